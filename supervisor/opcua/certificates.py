"""X.509 files: making ours, and reading anyone's."""

import os
import socket
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from supervisor.errors import InputError
from supervisor.settings.text import unicode_encoding

WARNING_DAYS = 30
PFX = (".pfx", ".p12")
LOCKED = "or its password is not the one in key_password_file, where spaces count too"


def content(path: Path) -> bytes:
    """A file's bytes; PEM text that an editor has saved in some other encoding is turned back to ASCII."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    text = data.decode(unicode_encoding(data), errors="ignore")
    return text.encode() if "-----BEGIN" in text else data


def read(path: Path, password: bytes | None = None) -> x509.Certificate:
    return read_chain(path, password)[0]


def read_chain(path: Path, password: bytes | None = None) -> list[x509.Certificate]:
    """A certificate, and any of its issuers that follow it in the file."""
    if path.suffix.lower() in PFX:
        return _read_pfx(path, password)[1]
    data = content(path)
    try:
        return x509.load_pem_x509_certificates(data) if b"-----BEGIN" in data else split_chain(data)
    except ValueError:
        raise InputError(f"{path} is not a certificate in DER or PEM form") from None


def split_chain(data: bytes) -> list[x509.Certificate]:
    """Certificates in DER form, one after another. Whatever follows them is padding."""
    chain: list[x509.Certificate] = []
    while not chain or data.startswith(b"\x30\x82"):
        length = 4 + int.from_bytes(data[2:4]) if data[1:2] == b"\x82" else len(data)
        chain.append(x509.load_der_x509_certificate(data[:length]))
        data = data[length:]
    return chain


def _read_pfx(path: Path, password: bytes | None) -> tuple[object, list[x509.Certificate]]:
    for attempt in (password, None):
        with suppress(ValueError, UnsupportedAlgorithm):
            key, own, issuers = pkcs12.load_key_and_certificates(content(path), attempt)
            if chain := [own, *issuers] if own else issuers:
                return key, chain
    raise InputError(f"{path} is not a PFX file with a certificate, {LOCKED}")


def _read_any_key(path: Path, password: bytes | None) -> object:
    if path.suffix.lower() in PFX:
        return _read_pfx(path, password)[0]
    data = content(path)
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    for attempt in (password, None):  # the password may be the other key's
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            return load(data, attempt)
    raise InputError(f"{path} is not a private key in DER or PEM form, {LOCKED}")


def read_key(path: Path, certificate: x509.Certificate, password: bytes | None = None) -> rsa.RSAPrivateKey:
    key = _read_any_key(path, password)
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{path} is not the RSA key of the certificate that goes with it")
    return key


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def save(certificate: x509.Certificate, path: Path) -> None:
    encoding = serialization.Encoding.PEM if path.suffix.lower() == ".pem" else serialization.Encoding.DER
    _write(path, certificate.public_bytes(encoding), 0o644)


def _write(path: Path, data: bytes, mode: int) -> None:
    """Only ever creates: a certificate or key that a site has trusted is never replaced."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}") from None


def create(
    path: Path, key_path: Path, uri: str, name: str, days: int, password: bytes | None = None
) -> x509.Certificate:
    """A self-signed application certificate, and its key, readable by its owner alone."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    subject = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, name), x509.NameAttribute(NameOID.ORGANIZATION_NAME, "rto-supervisor")]
    )
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=True, content_commitment=True, key_encipherment=True, data_encipherment=True,
        key_agreement=False, key_cert_sign=True, crl_sign=False, encipher_only=False, decipher_only=False,
    )  # fmt: skip
    names = [x509.UniformResourceIdentifier(uri), x509.DNSName(socket.gethostname())]
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # the server's clock may be behind ours
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]), critical=False
        )
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    secret = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, lock)
    _write(key_path, secret, 0o600)
    save(certificate, path)
    return certificate


def application_uri(certificate: x509.Certificate) -> str | None:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, because that is what the servers' own tools display."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def days_left(certificate: x509.Certificate) -> float:
    return (certificate.not_valid_after_utc - datetime.now(UTC)) / timedelta(days=1)
