"""Exchanging certificates with a site: make ours, look at theirs, trust it on a person's word."""

import asyncio
import socket
from typing import Any
from urllib.parse import urlsplit

from cryptography import x509

from supervisor.errors import InputError, LinkError
from supervisor.opcua import certificates
from supervisor.opcua.causes import cause
from supervisor.opcua.endpoints import offered_chain
from supervisor.opcua.security import key_password
from supervisor.opcua.trust import Chain, validate
from supervisor.settings.tables.service import ServerSettings

VALID_DAYS = 5 * 365


def facts(certificate: x509.Certificate) -> dict[str, Any]:
    return {
        "subject": certificate.subject.rfc4514_string(),
        "uri": certificates.application_uri(certificate),
        "thumbprint": certificates.thumbprint(certificate),
        "expires": f"{certificate.not_valid_after_utc:%Y-%m-%d}",
    }


def ours(settings: ServerSettings) -> tuple[x509.Certificate, bool]:
    """(our certificate, whether it was made just now)."""
    path, key = settings.certificate, settings.private_key
    if settings.security == "none":
        raise InputError('opcua.security is "none", so no certificate is used; remove that line to use the default')
    if path is None or key is None or not (settings.server_certificate or settings.trust_folder):
        raise InputError(
            "say where the files go, by adding to [opcua]: "
            'certificate = "pki/ours.der", private_key = "pki/ours.key.pem" and server_certificate = "pki/server.der"'
        )
    unlock = key_password(settings)
    if path.exists() or {path.suffix.lower(), key.suffix.lower()}.intersection(certificates.PFX):  # we make no PFX
        own = certificates.read(path, unlock)
        certificates.read_key(key, own, unlock)
        return own, False
    if key.exists():
        raise InputError(f"{key} exists without {path}; restore the certificate, or move the key away")
    uri = settings.application_uri or f"urn:{socket.gethostname()}:rto-supervisor"
    return certificates.create(path, key, uri, "rto-supervisor", VALID_DAYS, unlock), True


def theirs(settings: ServerSettings) -> Chain:
    if settings.url is None:
        raise InputError("opcua.url: missing; give the server's address, like 'opc.tcp://host:4840'")
    url = settings.urls[0]
    try:
        return asyncio.run(asyncio.wait_for(offered_chain(settings, url), 3 * settings.timeout))
    except Exception as error:
        raise LinkError(cause(error, url)) from None


def is_trusted(settings: ServerSettings, offered: Chain) -> bool:
    if folder := settings.trust_folder:
        return folder.is_dir() and not validate(offered, folder, urlsplit(settings.urls[0]).hostname or "").objection
    pin = settings.server_certificate
    return pin is not None and pin.exists() and certificates.read(pin) == offered[0]


def trust(settings: ServerSettings, offered: Chain, thumbprint: str) -> None:
    """`thumbprint` comes from the server's own console, so it cannot have been swapped on the way."""
    actual = certificates.thumbprint(offered[0])
    if "".join(filter(str.isalnum, thumbprint)).upper() != actual:
        raise InputError(f"--trust: the server's thumbprint is {actual}, not {thumbprint}; nothing was trusted")
    if is_trusted(settings, offered):
        return
    path = settings.trust_folder / f"{actual}.der" if settings.trust_folder else settings.server_certificate
    assert path is not None
    if path.exists():
        raise InputError(f"{path} holds another certificate, or a revoked one; move it away to trust this one")
    certificates.save(offered[0], path)
