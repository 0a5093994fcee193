"""`[measurements]`, `[signals]`, `[setpoints]` and `[handshake]`: the tags, and what each is for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from supervisor.settings.tables.address import Bit, Index, Member, ReadAddress, WrittenAddress
from supervisor.settings.tables.base import Count, Duration, NotNegative, Positive, Table, ordered
from supervisor.settings.tables.node import Node

Role = Literal[
    "measurement", "setpoint", "remote", "manual", "low_limit", "high_limit", "windup_low", "windup_high",
    "advice", "enable", "heartbeat", "status", "reason", "pulse", "readback", "forecast",
]  # fmt: skip
LOOP_ROLES: tuple[Role, ...] = ("remote", "manual", "low_limit", "high_limit", "windup_low", "windup_high", "advice")
HANDSHAKE_ROLES: tuple[Role, ...] = ("enable", "heartbeat", "status", "reason", "pulse")
WRITTEN_ROLES: tuple[Role, ...] = ("setpoint", "advice", "heartbeat", "status", "reason")


def tag_key(role: Role, name: str = "") -> str:
    """How readings and writes name a tag: `measurement:Fa`, `setpoint:Fb`, `enable`."""
    return f"{role}:{name}" if name else role


@dataclass(frozen=True)
class Tag:
    """One value that is exchanged with the control system."""

    role: Role
    name: str  # the variable that it belongs to; empty for the handshake
    setting: str  # where the configuration names it
    node: str | None
    index: int | None = None
    member: str | None = None
    bit: int | None = None
    server: str | None = None  # the name of a further server

    @property
    def key(self) -> str:
        return tag_key(self.role, self.name)


class Analogue(Table):
    """A number on a tag. The model's value is scale * raw + offset; everything else is in the model's unit."""

    node: Node | None = None
    index: Index | None = None
    member: Member | None = None
    min: float | None = None
    max: float | None = None
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _invertible(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        return self

    _ordered = ordered()

    def from_raw(self, raw: float) -> float:
        return self.scale * raw + self.offset

    def to_raw(self, value: float) -> float:
        return (value - self.offset) / self.scale


def _uncertain(status: str) -> str:
    if not status.startswith("Uncertain"):
        raise ValueError(f"should be the name of an Uncertain status, like 'UncertainSubNormal', not {status!r}")
    return status


class Measurement(Analogue):
    """A tag that is read, with the checks that its readings must pass."""

    critical: bool = True
    sigma: Positive | None = None
    server: str | None = None
    bit: Bit | None = None
    max_age: Duration | None = None
    frozen_after: Duration | None = None
    max_jump: Positive | None = None
    accept_override: bool = False
    accept_limited: bool = False
    accept_uncertain: list[Annotated[str, AfterValidator(_uncertain)]] = Field(default_factory=list)


class Signal(Measurement):
    """A tag that is read like a measurement but is no model variable, such as a grade's number."""

    value: float = 0.0  # what the emulator serves at the start


ModeValues = Annotated[list[int | str], Field(min_length=1)]


class Setpoint(Analogue):
    """A tag that is written, with its move limits and the tags of its loop."""

    max_step: Positive | None = None
    deadband: NotNegative | None = None
    every: Count = 1
    manipulates: str | None = None
    lag: Duration | None = None
    readback: ReadAddress | None = None
    remote: ReadAddress | None = None
    remote_when: ModeValues | None = None
    manual: ReadAddress | None = None
    manual_when: ModeValues | None = None
    low_limit: ReadAddress | None = None
    high_limit: ReadAddress | None = None
    windup_low: ReadAddress | None = None
    windup_high: ReadAddress | None = None
    advice: WrittenAddress | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.deadband is not None and self.max_step is not None and self.deadband > self.max_step / 2:
            raise ValueError("deadband must be a small share of max_step, at most half")
        for role in ("remote", "manual"):
            if getattr(self, f"{role}_when") and not getattr(self, role):
                raise ValueError(f"{role}_when needs the tag {role}")
        return self

    def tags(self, name: str) -> Iterator[Tag]:
        yield Tag("setpoint", name, f"setpoints.{name}.node", self.node, self.index, self.member)
        roles: tuple[Role, ...] = ("readback", *LOOP_ROLES)
        for role in roles:
            if address := getattr(self, role):
                yield Tag(role, name, f"setpoints.{name}.{role}", **vars(address))


class Handshake(Table):
    """`[handshake]`: the tags by which the DCS and the supervisor watch each other."""

    enable: ReadAddress | None = None
    heartbeat: WrittenAddress | None = None
    heartbeat_max: Count | None = None
    heartbeat_cleared: bool = False
    status: WrittenAddress | None = None
    reason: WrittenAddress | None = None
    pulse: ReadAddress | None = None
    pulse_timeout: Duration | None = None
    listen_cycles: Annotated[int, Field(ge=2)] = 3

    def tags(self) -> Iterator[Tag]:
        for role in HANDSHAKE_ROLES:
            if address := getattr(self, role):
                yield Tag(role, "", f"handshake.{role}", **vars(address))
