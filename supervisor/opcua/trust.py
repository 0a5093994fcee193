"""Whether a trust folder vouches for a server's certificate (after OPC UA Part 4, 6.1.3).

A certificate that is itself in the folder is trusted as it is, unless it is revoked. Any other needs a chain of
authorities, from the folder or from the server, of which one is in the folder. Every certificate of that chain
must be in date and unrevoked, and the server's must name the host that we connect to.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from supervisor.errors import InputError
from supervisor.opcua import certificates

LONGEST_CHAIN = 6  # of those that a server sends, so that it cannot keep us searching
Chain = Sequence[x509.Certificate]  # each followed by its issuer


def objection(offered: Chain, folder: Path, host: str) -> str:
    """Why the first of the certificates that a server offers is not trusted; empty if it is."""
    trusted, lists = _contents(folder)
    own = offered[0]
    if own in trusted:
        return "it is revoked" if _is_revoked(own, lists) else ""
    known = list(dict.fromkeys([*trusted, *offered[1:LONGEST_CHAIN]]))
    anchored = (chain for chain in _chains([own], known) if any(authority in trusted for authority in chain))
    faults = (list(_faults(chain, lists, host)) for chain in anchored)
    fewest: list[str] = min(faults, key=len, default=["neither it nor an authority that issued it is there"])
    return ", and ".join(fewest)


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
