"""A site's certificate authorities, and what they issue. Each name has one key."""

from datetime import UTC, datetime, timedelta
from functools import cache
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509.oid import ExtendedKeyUsageOID

NOW, DAY = datetime.now(UTC), timedelta(days=1)
PEM = serialization.Encoding.PEM
AUTHORITIES = ("Root", "Issuing")
BOTH_ENDS = (ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH)


@cache
def key(name):
    return rsa.generate_private_key(65537, 2048)


def named(name):
    return x509.Name.from_rfc4514_string(f"CN={name}")


def issue(subject, issuer, signer=None, authority=None, start=-9, end=99, address="127.0.0.1", uses=BOTH_ENDS):
    """For the application `urn:SUBJECT`, on the host DCS-A and at `address`."""
    authority = subject in AUTHORITIES if authority is None else authority
    public, dates = key(subject).public_key(), (NOW + start * DAY, NOW + end * DAY)
    extensions = [
        x509.BasicConstraints(authority, None),
        x509.KeyUsage(True, True, True, True, False, authority, authority, False, False),
        x509.SubjectKeyIdentifier.from_public_key(public),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(key(issuer).public_key()),
    ]
    if not authority:
        hosts = [x509.DNSName("DCS-A"), x509.IPAddress(ip_address(address))]
        names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{subject}"), *hosts])
        extensions += [names, x509.ExtendedKeyUsage(uses)]
    builder = x509.CertificateBuilder(named(issuer), named(subject), public, x509.random_serial_number(), *dates)
    for extension in extensions:
        builder = builder.add_extension(extension, False)
    return builder.sign(key(signer or issuer), hashes.SHA256())


def publish_list(issuer, folder, *revoked, signer=None, end=1):
    """Write the authority's revocation list."""
    builder = x509.CertificateRevocationListBuilder(named(issuer), NOW - 9 * DAY, NOW + end * DAY)
    for certificate in revoked:
        builder = builder.add_revoked_certificate(
            x509.RevokedCertificateBuilder(certificate.serial_number, NOW - DAY).build()
        )
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{issuer}.crl").write_bytes(builder.sign(key(signer or issuer), hashes.SHA256()).public_bytes(PEM))


def save_chain(path, *chain):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(certificate.public_bytes(PEM) for certificate in chain))


def save_key(path, name, password=None):
    lock = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    path.write_bytes(key(name).private_bytes(PEM, serialization.PrivateFormat.PKCS8, lock))


def save_pfx(path, name, password, own, *issuers):
    lock = serialization.BestAvailableEncryption(password)
    path.write_bytes(pkcs12.serialize_key_and_certificates(b"", key(name), own, issuers, lock))
