"""`[supervisor]`, `[opcua]` and `[journal]`: how the daemon runs and connects."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, model_validator

from supervisor.errors import InputError, suggestion
from supervisor.registry import STRATEGIES
from supervisor.settings.tables.base import (
    Count,
    Duration,
    FilePath,
    Positive,
    Printable,
    Seconds,
    Table,
    one_of,
    with_time_unit,
    without_controls,
)


class SupervisorSettings(Table):
    """`[supervisor]`: the mode, the strategy and the cycle's timing."""

    mode: Literal["advisory", "closed-loop"] = "advisory"
    strategy: Annotated[str, one_of(STRATEGIES)] = "rte"
    period: Annotated[Seconds, Field(ge=0.01, le=7 * 86400)] | None = None
    shed_after: Duration = 300.0
    deadline: Duration | None = None  # wall seconds for a cycle's solve
    slow_deadline: Duration = 600.0  # wall seconds for a re-optimisation or a study
    state_dir: FilePath | None = None


def _opc_tcp(url: str) -> str:
    parts = urlsplit(url)
    if "@" in parts.netloc:
        raise ValueError("a user name or password does not belong in the url: use username and password_file")
    without_controls(url)
    if parts.scheme != "opc.tcp" or not parts.hostname or parts.port is None or url != url.strip():
        raise ValueError("should look like 'opc.tcp://host:4840'")
    return url


def _one_or_pair(given: Any) -> str | list[str]:
    urls = given if isinstance(given, list) else [given]
    if not all(isinstance(url, str) for url in urls) or len(urls) not in (1, 2) or len(set(urls)) < len(urls):
        raise ValueError("should look like 'opc.tcp://host:4840', or be a list of two different ones")
    return [_opc_tcp(url) for url in urls] if isinstance(given, list) else _opc_tcp(given)


class ServerSettings(Table):
    """A server's address, security and request limits."""

    url: Annotated[str | list[str], PlainValidator(_one_or_pair)] | None = None
    ignore_service_level: bool = False
    security: Literal["none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "Basic256"] = (
        "Basic256Sha256"
    )
    sign_only: bool = False
    certificate: FilePath | None = None
    private_key: FilePath | None = None
    key_password_file: FilePath | None = None
    server_certificate: FilePath | None = None
    trust_folder: FilePath | None = None
    strict_certificates: bool = False
    application_uri: Printable | None = None
    username: Printable | None = None
    password_file: FilePath | None = None
    password_credential: Printable | None = None
    user_certificate: FilePath | None = None
    user_private_key: FilePath | None = None
    timeout: Annotated[Seconds, Field(gt=0, le=60)] = 5.0  # wall seconds, as are the next two
    session_timeout: Duration = 30.0
    channel_lifetime: Duration = 3600.0
    max_nodes: Count = 100  # per request, when the server states no limit
    max_messagesize: Annotated[int, Field(ge=0, lt=2**32)] = 0
    max_chunkcount: Annotated[int, Field(ge=0, lt=2**32)] = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        passwords = sum(source is not None for source in (self.password_file, self.password_credential))
        rules = {
            "a password is never sent over a plain channel as it is: remove username, set a security policy, "
            "or give the server_certificate to encrypt it to": (
                self.username is not None
                and self.security == "none"
                and not (self.server_certificate or self.trust_folder)
            ),
            "sign_only needs a security policy": self.sign_only and self.security == "none",
            "username goes with exactly one of password_file and password_credential": (
                passwords != (self.username is not None)
            ),
            "user_certificate and user_private_key go together": (
                (self.user_certificate is None) != (self.user_private_key is None)
            ),
            "user_certificate needs a security policy, and excludes username": (
                self.user_certificate is not None and (self.security == "none" or self.username is not None)
            ),
            "give server_certificate or trust_folder, not both": bool(self.server_certificate and self.trust_folder),
        }
        if broken := [rule for rule, fails in rules.items() if fails]:
            raise ValueError("; ".join(broken))
        return self

    @property
    def urls(self) -> list[str]:
        return [self.url] if isinstance(self.url, str) else self.url or []


class OpcuaSettings(ServerSettings):
    """`[opcua]`: the control system's server, and the further ones that are only read."""

    servers: dict[str, ServerSettings] = Field(default_factory=dict)

    def by_name(self) -> dict[str | None, ServerSettings]:
        """Every server. The control system's comes first, and has no name."""
        return dict([(None, self), *self.servers.items()])

    def server(self, name: str | None) -> ServerSettings:
        """The one that `--server` names."""
        if name is not None and name not in self.servers:
            raise InputError(f"--server: there is no [opcua.servers.{name}]{suggestion(name, list(self.servers))}")
        return self.by_name()[name]


class JournalSettings(Table):
    """`[journal]`: how much history is kept."""

    keep_days: Annotated[Positive, with_time_unit(86400)] = 90.0
    max_megabytes: Annotated[float, Field(ge=1)] = 1000.0
