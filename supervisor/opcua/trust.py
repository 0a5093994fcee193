"""Whether a trust folder vouches for a server's certificate (OPC UA Part 4, 6.1.3).

A certificate that is itself in the folder is trusted as it is, unless it is revoked. Any other needs a chain of
authorities, from the folder or from the server, of which one is in the folder. Every certificate of that chain
must be in date and unrevoked, and the server's must name the host that we connect to.

The other steps of Part 4 give doubts, which are warned of, or refused with `strict_certificates`.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from ipaddress import ip_address
from pathlib import Path
from typing import cast

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.types import CertificateIssuerPublicKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from supervisor.errors import InputError
from supervisor.opcua import certificates

LONGEST_CHAIN = 6  # of those that a server sends, so that it cannot keep us searching
Chain = Sequence[x509.Certificate]  # each followed by its issuer


@dataclass(frozen=True)
class Verdict:
    """What validation found, in words. A certificate is trusted if there is no objection."""

    objection: str = ""
    doubts: tuple[str, ...] = ()


def validate(offered: Chain, folder: Path, host: str) -> Verdict:
    """Judge the first of the certificates that a server offers, by the best chain that can be made for it."""
    trusted, lists = _contents(folder)
    own = offered[0]
    if own in trusted:
        return Verdict("it is revoked" if _is_revoked(own, lists) else "")
    known = list(dict.fromkeys([*trusted, *offered[1:LONGEST_CHAIN]]))
    anchored = (chain for chain in _chains([own], known) if any(authority in trusted for authority in chain))
    findings = [(list(_faults(chain, lists, host)), tuple(_doubts(chain, lists))) for chain in anchored]
    if not findings:
        return Verdict("neither it nor an authority that issued it is there")
    faults, doubts = min(findings, key=lambda finding: (len(finding[0]), len(finding[1])))
    return Verdict(", and ".join(faults), doubts)


def pinned(folder: Path, host: str) -> list[x509.Certificate]:
    """The folder's unrevoked certificates that name an application, those that also name this host first."""
    trusted, lists = _contents(folder)
    servers = (each for each in trusted if certificates.application_uri(each) and not _is_revoked(each, lists))
    return sorted(dict.fromkeys(servers), key=lambda certificate: host.lower() not in _hosts(certificate))


def session_doubts(certificate: x509.Certificate, application_uri: str | None, policy: str) -> Iterator[str]:
    """The steps that compare a certificate with the session: its URI, and its key's length (Part 7)."""
    if (named := certificates.application_uri(certificate)) != application_uri:
        yield f"it is for the application {named!r}, but the server calls itself {application_uri!r}"
    key, least = certificate.public_key(), 1024 if policy == "Basic256" else 2048
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < least:
        yield f"its key has {key.key_size} bits, fewer than {least}"


def _contents(folder: Path) -> tuple[list[x509.Certificate], list[x509.CertificateRevocationList]]:
    trusted, lists = [], []
    for path in sorted(path for path in folder.iterdir() if path.is_file()):
        if path.suffix.lower() == ".crl":
            data = certificates.content(path)
            try:
                lists.append((x509.load_pem_x509_crl if b"-----BEGIN" in data else x509.load_der_x509_crl)(data))
            except ValueError:
                raise InputError(f"{path} is not a revocation list in DER or PEM form") from None
        elif path.suffix.lower() in (".der", ".pem", ".crt", ".cer"):
            trusted += certificates.read_chain(path)
    return trusted, lists


def _chains(start: Chain, known: Chain) -> Iterator[Chain]:
    """Each way to continue a chain as far as its issuers are known."""
    issuers = [issuer for issuer in known if issuer not in start and _issued(start[-1], issuer, len(start) - 1)]
    if not issuers or (len(start) > 1 and start[-1].subject == start[-1].issuer):  # a root ends it
        yield start
        return
    for issuer in issuers:
        yield from _chains([*start, issuer], known)


def _issued(certificate: x509.Certificate, issuer: x509.Certificate, authorities_below: int) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
        constraints = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        return False
    with suppress(x509.ExtensionNotFound):
        if not issuer.extensions.get_extension_for_class(x509.KeyUsage).value.key_cert_sign:
            return False
    return constraints.ca and (constraints.path_length is None or authorities_below <= constraints.path_length)


def _faults(chain: Chain, lists: Sequence[x509.CertificateRevocationList], host: str) -> Iterator[str]:
    now = datetime.now(UTC)
    for certificate in chain:
        name = "it" if certificate is chain[0] else f"its issuer {certificate.subject.rfc4514_string()!r}"
        if _is_revoked(certificate, lists):
            yield f"{name} is revoked"
        if now < certificate.not_valid_before_utc:
            yield f"{name} is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
        if now > certificate.not_valid_after_utc:
            yield f"{name} expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    with suppress(ValueError):
        host = str(ip_address(host))  # an IPv6 address has many spellings
    if host.lower() not in (hosts := _hosts(chain[0])):
        yield f"it is for the hosts {hosts}, not {host!r}"


def _doubts(chain: Chain, lists: Sequence[x509.CertificateRevocationList]) -> Iterator[str]:
    if chain[-1].subject != chain[-1].issuer:
        yield f"the authority {chain[-1].issuer.rfc4514_string()!r} is not in the folder"
    for authority in chain[1:]:
        if not any(_is_current(crl, authority) for crl in lists):
            yield f"the folder has no current revocation list from {authority.subject.rfc4514_string()!r}"
    with suppress(x509.ExtensionNotFound, ValueError):
        uses = chain[0].extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
        if ExtendedKeyUsageOID.SERVER_AUTH not in uses:
            yield "it was not issued for use by a server"


def _is_current(crl: x509.CertificateRevocationList, authority: x509.Certificate) -> bool:
    key = cast(CertificateIssuerPublicKeyTypes, authority.public_key())  # it has verified a certificate
    in_date = crl.next_update_utc is None or datetime.now(UTC) <= crl.next_update_utc
    return in_date and crl.issuer == authority.subject and crl.is_signature_valid(key)


def _is_revoked(certificate: x509.Certificate, lists: Sequence[x509.CertificateRevocationList]) -> bool:
    return any(
        crl.issuer == certificate.issuer
        and crl.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
        for crl in lists
    )


def _hosts(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (x509.ExtensionNotFound, ValueError):
        return []
    return [str(name.value).lower() for name in names if isinstance(name, x509.DNSName | x509.IPAddress)]
