"""Who we are, and whom we believe."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

from asyncua import Client
from asyncua.crypto import security_policies
from cryptography import x509

from supervisor.errors import InputError, LinkError
from supervisor.opcua import certificates, trust
from supervisor.opcua.endpoints import GuardedClient, NoDiscovery, offered_chain, security_mode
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
    return None if path is None else _secret(path)


def key_password(settings: ServerSettings) -> bytes | None:
    return _secret(settings.key_password_file).encode() if settings.key_password_file else None


def _secret(path: Path) -> str:
    lines = [line for line in read_text(path, comments=False).split("\n") if line.strip()]
    if len(lines) != 1:
        raise InputError(f"{path} must hold the password alone, on one line")
    return lines[0]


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
        self._issuers: dict[str, list[x509.Certificate]] = {}
        self._keys: dict[str, object] = {}
        self._password: str | None = None
        self._shown: dict[str, x509.Certificate] = {}  # by url: the server's, at the last connect
        self._doubts: dict[str, list[str]] = {}  # about each of those
        self._read()

    def _read(self) -> None:
        settings = self.settings
        problems, unlock = list(self._gaps()), None
        try:
            self._password, unlock = password(settings), key_password(settings)
        except InputError as error:
            problems += error.problems
        pairs = (("certificate", "private_key"), ("user_certificate", "user_private_key"), ("server_certificate", ""))
        for name, key in pairs if settings.security != "none" else pairs[2:] if settings.username else ():
            try:
                if path := getattr(settings, name):
                    self.known[name], *self._issuers[name] = certificates.read_chain(path, unlock)
                    if key and getattr(settings, key):
                        self._keys[name] = certificates.read_key(getattr(settings, key), self.known[name], unlock)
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
        if settings.security == "none" and settings.username is None:
            return
        advice = 'then run `rto-supervisor certificate`; or say security = "none" for a plain channel'
        for key in ("certificate", "private_key") if settings.security != "none" else ():
            if getattr(settings, key) is None:
                yield f"opcua.{key}: missing; name a file for it, {advice}"
        if settings.server_certificate is None and settings.trust_folder is None:
            yield f"opcua.server_certificate: missing; name a file for it (or a trust_folder), {advice}"
        if settings.trust_folder is not None and not settings.trust_folder.is_dir():
            yield f"opcua.trust_folder: {settings.trust_folder} is not a folder"

    def expiring(self) -> dict[str, str]:
        """In words, each certificate that has expired or soon will, by its setting. Of a pair's, the earlier."""
        watched = dict(self.known)
        if self._shown:
            watched.setdefault("server_certificate", min(self._shown.values(), key=certificates.days_left))
        return {
            f"{self.table}.{name}": f"{self.table}.{name} {'expires' if days > 0 else 'expired'} "
            f"on {certificate.not_valid_after_utc:%Y-%m-%d}"
            for name, certificate in watched.items()
            if (days := certificates.days_left(certificate)) < certificates.WARNING_DAYS
        }

    def weaknesses(self) -> dict[str, str]:
        """In words, each choice that is weaker than the default, by its setting. A plain channel speaks for itself."""
        settings = self.settings
        choices = {
            "sign_only": (settings.sign_only, "values are signed, but anyone on the network can read them"),
            "security": (settings.security == "Basic256", "Basic256 rests on SHA-1, and is deprecated"),
            "username": (
                settings.security == "none" and settings.username is not None,
                "only the password is encrypted; anyone on the network can read and alter the rest",
            ),
        }
        return {f"{self.table}.{key}": f"{self.table}.{key}: {text}" for key, (made, text) in choices.items() if made}

    def doubt(self, url: str) -> str:
        """In words, what Part 4 would have refused at the last connect; empty if nothing."""
        if not (doubts := self._doubts.get(url)):
            return ""
        return (
            f"the certificate of {url} is accepted, though {', and '.join(doubts)}; "
            f"once that is mended, set {self.table}.strict_certificates"
        )

    async def clients(self, url: str) -> list[Client]:
        """Fresh clients, each for a certificate that we trust, to be tried in turn.

        There is only one, unless the server will not say which of the trust folder's certificates it has.
        """
        self._read()
        if self.settings.security == "none" and self._password is None:
            return [self._client(url)]
        servers, doubts = await self._trusted_servers(url)
        return [self._secure_client(url, server, doubts) for server in servers]

    def _client(self, url: str) -> GuardedClient:
        client = GuardedClient(self.settings, url)
        client.application_uri = self._uri
        if self._password is not None:
            client.set_user(self.settings.username)
            client.set_password(self._password)
        return client

    def _secure_client(self, url: str, server: x509.Certificate, doubts: tuple[str, ...]) -> Client:
        settings, client = self.settings, self._client(url)

        def review(application_uri: str | None) -> None:
            every = [*doubts, *trust.session_doubts(server, application_uri, settings.security)]
            if every and settings.strict_certificates:
                raise LinkError(
                    f"the server's certificate is refused by {self.table}.strict_certificates: {', and '.join(every)}"
                )
            self._shown[url], self._doubts[url] = server, every

        client.review = review
        if settings.security == "none":
            client.password_recipient = server
            return client
        client.security_policy = getattr(security_policies, f"SecurityPolicy{settings.security}")(
            server,
            self.known["certificate"],
            self._keys["certificate"],
            security_mode(settings),
            host_cert_chain=self._issuers["certificate"],
        )
        client.uaclient.set_security(client.security_policy)
        client.user_certificate = self.known.get("user_certificate")
        client.user_private_key = self._keys.get("user_certificate")
        return client

    async def _trusted_servers(self, url: str) -> tuple[list[x509.Certificate], tuple[str, ...]]:
        """(the certificates that the server may have, the doubts about their chain)."""
        # Discovery is not authenticated. It is the channel, encrypted to this certificate, that proves the server.
        folder, host = self.settings.trust_folder, urlsplit(url).hostname or ""
        try:
            chain = await offered_chain(self.settings, url)
        except NoDiscovery:
            if pinned := trust.pinned(folder, host) if folder else [self.known["server_certificate"]]:
                return pinned, ()
            raise
        if folder:
            verdict = trust.validate(chain, folder, host)
            if not verdict.objection:
                return chain[:1], verdict.doubts
            fault = f"trusted by {self.table}.trust_folder: {verdict.objection}"
        elif chain[0] == self.known["server_certificate"]:
            return chain[:1], ()
        else:
            fault = f"the one in {self.table}.server_certificate"
        raise LinkError(
            f"the server's certificate (thumbprint {certificates.thumbprint(chain[0])}) is not {fault}; if the "
            "site has renewed it, confirm the thumbprint with them and trust it with `rto-supervisor certificate`"
        )
