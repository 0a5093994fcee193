"""Who may connect to the emulator: exactly the client and user that the configuration describes."""

import hmac
import os
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509

from supervisor.opcua import certificates
from supervisor.opcua.security import key_password, password
from supervisor.settings.setup import Setup
from supervisor.settings.tables.service import ServerSettings

APPLICATION_URI = "urn:rto-supervisor:emulator"


class Access:
    """Who may connect to the emulated server, and how securely.

    Also the server's user manager. Nobody is ever an administrator.
    """

    def __init__(self, setup: Setup, opcua: ServerSettings) -> None:
        self._opcua = opcua
        self._password = password(opcua)
        self._unlock = key_password(opcua)
        self._user = certificates.read(opcua.user_certificate, self._unlock) if opcua.user_certificate else None
        emulator = setup.settings.emulator
        # Under systemd the emulator has a state directory of its own, and may not write to the daemon's.
        folder = Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0] or setup.state_dir)
        self.thumbprint: str | None = None  # of our certificate, once `guard` has read it
        self._certificate = emulator.certificate or folder / "emulator.der"
        self._key = emulator.private_key or self._certificate.with_suffix(".key.pem")

    async def guard(self, server: Server) -> None:
        opcua = self._opcua
        server.allow_remote_admin(False)
        token = (
            ua.UserNameIdentityToken
            if opcua.username
            else ua.X509IdentityToken
            if self._user
            else ua.AnonymousIdentityToken
        )
        server.set_identity_tokens([token])
        if opcua.security == "none" and not opcua.username:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            await server.set_application_uri(APPLICATION_URI)
            return
        if not self._certificate.exists():
            certificates.create(self._certificate, self._key, APPLICATION_URI, "plant-emulator", days=3650)
        own = certificates.read(self._certificate)
        self.thumbprint = certificates.thumbprint(own)
        await server.set_application_uri(certificates.application_uri(own) or APPLICATION_URI)
        server.iserver.certificate, server.iserver.private_key = own, certificates.read_key(self._key, own)
        policies = [f"{opcua.security}_{'Sign' if opcua.sign_only else 'SignAndEncrypt'}"]
        if opcua.security == "none":  # the library takes the password's encryption from another endpoint
            policies = ["NoSecurity", "Basic256Sha256_SignAndEncrypt"]
        server.set_security_policy([ua.SecurityPolicyType[policy] for policy in policies])
        server.set_certificate_validator(self._known_client)

    async def _known_client(self, certificate: x509.Certificate, _: Any) -> None:
        path = self._opcua.certificate
        if path is None or not path.exists() or certificates.read(path, self._unlock) != certificate:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: bytes | None = None
    ) -> User | None:
        if self._password is not None:
            known = username == self._opcua.username and hmac.compare_digest(
                (password or "").encode(), self._password.encode()
            )
        elif self._user is not None:
            known = certificate == certificates.der(self._user)
        else:
            # The library opens an unsecured channel for discovery; it must not carry a session too.
            known = self._opcua.security == "none" or bool(certificate)
        return User(role=UserRole.User) if known else None
