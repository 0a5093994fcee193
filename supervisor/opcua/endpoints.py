"""Our client, and what a server offers it."""

import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from asyncua import Client, ua
from cryptography import x509

from supervisor.errors import LinkError
from supervisor.opcua import certificates
from supervisor.settings.tables.service import ServerSettings

# Basic128Rsa15 is left out, since its padding is known to give the plain text away.
PASSWORD_POLICIES = ("Aes256Sha256RsaPss", "Aes128Sha256RsaOaep", "Basic256Sha256", "Basic256")
MODES = {ua.MessageSecurityMode.Sign: " (sign_only)"}
USERS = {
    ua.UserTokenType.Anonymous: "anonymous",
    ua.UserTokenType.UserName: "username",
    ua.UserTokenType.Certificate: "user_certificate",
}


class NoDiscovery(LinkError):
    """The server answers, but will not list its endpoints on an unsecured channel."""


class GuardedClient(Client):  # type: ignore[misc]
    """A client that sends a password only encrypted. The library would send it as it is, if the server asked."""

    def __init__(self, settings: ServerSettings, url: str) -> None:
        # The library's health probe uses its interval as a time-out too, so it must outlast ours.
        super().__init__(url, timeout=settings.timeout, watchdog_intervall=max(settings.timeout, 1.0))
        self.name = self.description = "rto-supervisor"
        self.session_timeout = int(max(settings.session_timeout, 2 * settings.timeout) * 1000)  # the probe waits half
        self.secure_channel_timeout = int(settings.channel_lifetime * 1000)
        self.max_messagesize, self.max_chunkcount = settings.max_messagesize, settings.max_chunkcount
        self.password_recipient: x509.Certificate | None = None  # the pinned server, on an unsecured channel
        self.review: Callable[[str | None], None] = lambda application_uri: None

    async def create_session(self) -> ua.CreateSessionResult:
        """`review` hears what the server calls itself, and may object before any secret is sent."""
        session, policy = await super().create_session(), self.security_policy
        self.review(self.find_endpoint(session.ServerEndpoints, policy.Mode, policy.URI).Server.ApplicationUri)
        return session

    async def activate_session(self, *arguments: Any, **options: Any) -> Any:
        if self.password_recipient is not None:  # in place of whichever certificate the server has sent
            self.security_policy.peer_certificate = certificates.der(self.password_recipient)
        return await super().activate_session(*arguments, **options)

    def server_policy(self, token_type: ua.UserTokenType) -> ua.UserTokenPolicy:
        policy = super().server_policy(token_type)
        encrypted = self.security_policy.Mode == ua.MessageSecurityMode.SignAndEncrypt
        if token_type != ua.UserTokenType.UserName or encrypted:
            return policy
        for offered in (policy, *self._policy_ids):
            if offered.TokenType == token_type and policy_name(offered.SecurityPolicyUri) in PASSWORD_POLICIES:
                return offered
        raise LinkError(
            "the server offers no safe way to encrypt the password on this channel, so it was not sent; "
            "use an encrypted endpoint"
        )


@contextmanager
def closing_socket(client: Client) -> Iterator[None]:
    """The library leaves its socket open if a request to a hung server is cancelled."""
    try:
        yield
    finally:
        client.disconnect_socket()


@contextmanager
def abandoning_unanswered(client: Client) -> Iterator[None]:
    """If the request inside gets no answer, the connection is reset at once.

    After an ordinary close the kernel goes on offering the request for minutes. A write could then
    land when a cut cable is mended, long after the other server of a pair has taken over.
    """
    _reset_on_close(client, True)
    try:
        yield
    except LinkError as error:
        if not isinstance(error.__cause__, ua.UaStatusCodeError):  # a status is an answer
            client.disconnect_socket()
        raise
    finally:
        _reset_on_close(client, False)


def _reset_on_close(client: Client, reset: bool) -> None:
    transport = getattr(client.uaclient.protocol, "transport", None)
    if transport is not None and not transport.is_closing():
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))


def policy_name(uri: str | None) -> str:
    """As `opcua.security` spells it."""
    return (uri or "").rpartition("#")[2].replace("_", "").replace("None", "none")


def security_mode(settings: ServerSettings) -> ua.MessageSecurityMode:
    if settings.security == "none":
        return ua.MessageSecurityMode.None_
    return ua.MessageSecurityMode.Sign if settings.sign_only else ua.MessageSecurityMode.SignAndEncrypt


async def discover(settings: ServerSettings, url: str) -> list[ua.EndpointDescription]:
    client = GuardedClient(settings, url)
    with closing_socket(client):
        await client.connect_socket()
        await client.send_hello()
        try:
            await client.open_secure_channel()
            endpoints = list(await client.get_endpoints())
        except Exception as error:  # servers refuse with a status, by hanging up, or by silence
            raise NoDiscovery(
                f"the server will not list its endpoints on an unsecured channel [{type(error).__name__}]; "
                "get its certificate from the site, and name that file in server_certificate or put it in trust_folder"
            ) from error
        with suppress(Exception):
            await client.close_secure_channel()
        return endpoints


def offers(endpoints: Sequence[ua.EndpointDescription]) -> str:
    """The endpoints in the words of our settings."""
    listed = []
    for endpoint in endpoints:
        users = dict.fromkeys(USERS.get(token.TokenType, "a token") for token in endpoint.UserIdentityTokens or ())
        security = policy_name(endpoint.SecurityPolicyUri) + MODES.get(endpoint.SecurityMode, "")
        listed.append(f"{security} with {' or '.join(users) or 'no user'}")
    return f"it offers {', '.join(dict.fromkeys(listed)) or 'none at all'}"


async def offered_chain(settings: ServerSettings, url: str) -> list[x509.Certificate]:
    """What the server claims to be on the endpoint with our policy, and the issuers that it sends with that."""
    endpoints, wanted = await discover(settings, url), (settings.security, security_mode(settings))
    ours = [item for item in endpoints if (policy_name(item.SecurityPolicyUri), item.SecurityMode) == wanted]
    if not ours:
        mode = "" if settings.security == "none" else "signed " if settings.sign_only else "signed and encrypted "
        raise LinkError(
            f"the server offers no {mode}endpoint with {settings.security}; "
            f"{offers(endpoints)}. Enable it there, or change opcua.security"
        )
    sent = next((item.ServerCertificate for item in (*ours, *endpoints) if item.ServerCertificate), None)
    if sent is None:
        raise LinkError("the server shows no certificate, so nothing can be encrypted to it")
    try:
        return certificates.split_chain(sent)
    except ValueError as error:
        raise LinkError(f"the server's certificate is malformed ({error}); have the site issue a new one") from None
