"""Who we are, and whom we believe."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.exceptions import InvalidSignature

from supervisor.errors import InputError, LinkError
from supervisor.opcua import certificates
from supervisor.settings.tables.service import OpcuaSettings, ServerSettings
from supervisor.settings.text import read_text

DEFAULT_URI = "urn:rto-supervisor:client"


def password(settings: ServerSettings) -> str | None:
    path = settings.password_file
    if settings.password_credential is not None:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if not folder:
            raise InputError(
                "opcua.password_credential: there are credentials only under systemd; elsewhere, "
                "set CREDENTIALS_DIRECTORY to the folder that holds the file"
            )
        path = Path(folder) / settings.password_credential
    if path is None:
        return None
    secret = read_text(path, comments=False).strip("\n")
    if not secret or "\n" in secret:
        raise InputError(f"{path} must hold the password alone, on one line")
    return secret


def securities(opcua: OpcuaSettings) -> dict[str | None, "Security"]:
    """For each server by its name. Raises `InputError` with the faults of them all."""
    ready, problems = {}, list[str]()
    for name, settings in opcua.by_name().items():
        try:
            ready[name] = Security(settings, name)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return ready


class Security:
    """The files that a server's table names. They are read now, and again at each connect, since sites renew them.

    Raises `InputError` with every fault. `server` names a further server.
    """

    def __init__(self, settings: ServerSettings, server: str | None = None) -> None:
        self.settings, self.table = settings, "opcua" if server is None else f"opcua.servers.{server}"
        self.known: dict[str, x509.Certificate] = {}  # by the setting that names it
        self._keys: dict[str, object] = {}
        self._password: str | None = None
        self._read()

    def _read(self) -> None:
        settings = self.settings
        problems = list(self._gaps())
        try:
            self._password = password(settings)
        except InputError as error:
            problems += error.problems
        pairs = (("certificate", "private_key"), ("user_certificate", "user_private_key"), ("server_certificate", ""))
        for name, key in pairs if settings.security != "none" else ():
            try:
                if path := getattr(settings, name):
                    self.known[name] = certificates.read(path)
                    if key and getattr(settings, key):
                        self._keys[name] = certificates.read_key(getattr(settings, key), self.known[name])
            except InputError as error:
                hint = (
                    "" if path.exists() or name == "user_certificate" else "; `rto-supervisor certificate` provides it"
                )
                problems.append(f"opcua.{name}: {error}{hint}")
        own = self.known.get("certificate")
        self._uri = (certificates.application_uri(own) if own else None) or settings.application_uri or DEFAULT_URI
        if settings.application_uri not in (None, self._uri):
            problems.append(
                f"opcua.application_uri: our certificate was made for {self._uri!r}, and the two must agree"
            )
        if problems:
            raise InputError(*(re.sub(r"^opcua(?=\.)", lambda _: self.table, problem) for problem in problems))

    def _gaps(self) -> Iterator[str]:
        settings = self.settings
        if settings.url is None:
            yield "opcua.url: missing; give the server's address, like 'opc.tcp://host:4840'"
        if settings.security == "none":
            return
        advice = 'then run `rto-supervisor certificate`; or say security = "none" for a plain channel'
        for key in ("certificate", "private_key"):
            if getattr(settings, key) is None:
                yield f"opcua.{key}: missing; name a file for it, {advice}"
        if settings.server_certificate is None and settings.trust_folder is None:
            yield f"opcua.server_certificate: missing; name a file for it (or a trust_folder), {advice}"
        if settings.trust_folder is not None and not settings.trust_folder.is_dir():
            yield f"opcua.trust_folder: {settings.trust_folder} is not a folder"

    def expiring(self) -> dict[str, str]:
        """In words, each certificate that has expired or soon will, by its setting."""
        return {
            f"{self.table}.{name}": f"{self.table}.{name} {'expires' if days > 0 else 'expired'} "
            f"on {certificate.not_valid_after_utc:%Y-%m-%d}"
            for name, certificate in self.known.items()
            if (days := certificates.days_left(certificate)) < certificates.WARNING_DAYS
        }

    async def client(self, url: str) -> Client:
        """A fresh client, ready to connect to a server whose certificate we trust."""
        settings = self.settings
        self._read()
        client = plain_client(settings, url)
        client.application_uri = self._uri
        if settings.security == "none":
            return client
        offered = await offered_certificate(settings, url)
        self._require_trusted(offered)
        own, key = self.known["certificate"], self._keys["certificate"]
        client.security_policy = _policy(settings)(offered, own, key, ua.MessageSecurityMode.SignAndEncrypt)
        client.uaclient.set_security(client.security_policy)
        if self._password is not None:
            client.set_user(settings.username)
            client.set_password(self._password)
        client.user_certificate = self.known.get("user_certificate")
        client.user_private_key = self._keys.get("user_certificate")
        return client

    def _require_trusted(self, offered: x509.Certificate) -> None:
        # Discovery is not authenticated. It is the channel, encrypted to this certificate, that proves the server.
        folder = self.settings.trust_folder
        if not (in_folder(offered, folder) if folder else offered == self.known["server_certificate"]):
            raise LinkError(
                f"the server's certificate (thumbprint {certificates.thumbprint(offered)}) is not "
                f"{'trusted by opcua.trust_folder' if folder else 'the one in opcua.server_certificate'}; if the site "
                "has renewed it, confirm the thumbprint with them and trust it with `rto-supervisor certificate`"
            )
        self.known["server_certificate"] = offered


def in_folder(offered: x509.Certificate, folder: Path) -> bool:
    """Whether the folder holds this certificate, or an authority that issued it and has not revoked it."""
    trusted, revoked = [], False
    for path in sorted(path for path in folder.iterdir() if path.is_file()):
        if path.suffix.lower() == ".crl":
            data = path.read_bytes()
            crl = (x509.load_pem_x509_crl if b"-----BEGIN" in data else x509.load_der_x509_crl)(data)
            revoked |= (
                crl.issuer == offered.issuer
                and crl.get_revoked_certificate_by_serial_number(offered.serial_number) is not None
            )
        elif path.suffix.lower() in (".der", ".pem", ".crt", ".cer"):
            trusted.append(certificates.read(path))
    return not revoked and any(certificate == offered or _issued(offered, certificate) for certificate in trusted)


def _issued(offered: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        offered.verify_directly_issued_by(authority)
        is_authority = authority.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    return is_authority and min(certificates.days_left(offered), certificates.days_left(authority)) > 0


@contextmanager
def closing_socket(client: Client) -> Iterator[None]:
    """The library leaves its socket open if a request to a hung server is cancelled."""
    try:
        yield
    finally:
        client.disconnect_socket()


def plain_client(settings: ServerSettings, url: str) -> Client:
    # The library's health probe uses its interval as a time-out too, so it must outlast ours.
    client = Client(url, timeout=settings.timeout, watchdog_intervall=max(settings.timeout, 1.0))
    client.name = client.description = "rto-supervisor"
    client.session_timeout = int(max(settings.session_timeout, 2 * settings.timeout) * 1000)  # the probe waits half
    client.secure_channel_timeout = int(settings.channel_lifetime * 1000)
    client.max_messagesize, client.max_chunkcount = settings.max_messagesize, settings.max_chunkcount
    return client


def _policy(settings: ServerSettings) -> type:
    return getattr(security_policies, f"SecurityPolicy{settings.security}")  # type: ignore[no-any-return]


async def offered_certificate(settings: ServerSettings, url: str) -> x509.Certificate:
    """What the server claims to be, on the endpoint with our policy."""
    client = plain_client(settings, url)
    with closing_socket(client):
        endpoints = await client.connect_and_get_server_endpoints()
    encrypted = [endpoint for endpoint in endpoints if endpoint.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt]
    policies = {endpoint.SecurityPolicyUri.rpartition("#")[2].replace("_", ""): endpoint for endpoint in encrypted}
    if settings.security not in policies:
        raise LinkError(
            f"the server offers no signed and encrypted endpoint with {settings.security}; "
            f"it offers {', '.join(policies) or 'none at all'}. Enable it there, or change opcua.security"
        )
    try:
        return certificates.first_of_chain(policies[settings.security].ServerCertificate or b"")
    except ValueError as error:
        raise LinkError(f"the server's certificate is malformed ({error}); have the site issue a new one") from None
