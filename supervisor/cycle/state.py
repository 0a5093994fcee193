"""What one cycle passes to the next, and what it decides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from supervisor.events import Note
from supervisor.memory import Memory
from supervisor.signals.checks import Reading, Track
from supervisor.signals.cycle_input import Finished, Loop, Request
from supervisor.strategies.interface import Proposal

Mode = Literal["advising", "standby", "off", "active", "holding", "shed"]
WriteOutcome = Literal["confirmed", "rounded", "clamped", "ignored", "overridden", "refused", "lost"]
Readings = Mapping[str, Reading]
UNKNOWN = "Unknown"  # the status of a write whose answer never came


@dataclass(frozen=True)
class Scan:
    """One read of the tags, by `Tag.key`; or the reason why there is none."""

    readings: Readings = field(default_factory=dict)
    fault: str | None = None
    session: int = 0  # changes with each new connection


@dataclass(frozen=True)
class Write:
    """A set-point write. `value` and `before` are in the model's unit; `raw` is what goes to the tag."""

    name: str
    value: float
    before: float
    raw: float
    cycle: int


@dataclass(frozen=True)
class Sent:
    """A write that has gone to the server and awaits its read-back."""

    write: Write
    status: str  # the server's answer, or UNKNOWN


@dataclass(frozen=True)
class ReadBack:
    """What the read-back showed of an earlier write."""

    write: Write
    outcome: WriteOutcome
    status: str
    value: float  # as read, in the model's unit


@dataclass(frozen=True)
class Clamp:
    """A value beyond which the DCS was seen not to let a set-point go."""

    value: float
    side: Literal["min", "max"]
    until: int  # the cycle from which a move beyond it is tried again

    def refuted_by(self, value: float) -> bool:
        return value > self.value if self.side == "max" else value < self.value


@dataclass(frozen=True)
class State:
    """All that one cycle passes to the next."""

    seed: int = 0
    cycle: int = 0
    mode: Mode = "standby"
    session: int | None = None
    quiet: int = 0  # reads in a row in which nobody else moved the heartbeat
    beat: float | None = None  # the heartbeat that we expect to read
    ours: bool = False  # whether we wrote it
    replaced: float | None = None  # what it held before that write, until the write shows
    rival: bool = False
    enabled: bool | None = None  # as last read; it outlives a lost link
    held_since: float | None = None
    shed: bool = False
    pulse: tuple[object, float] | None = None  # its value, and when that last changed
    tracks: dict[str, Track] = field(default_factory=dict)
    unverified: tuple[Sent, ...] = ()
    clamps: dict[str, Clamp] = field(default_factory=dict)
    write_faults: dict[str, str] = field(default_factory=dict)  # by set-point; until a write works or is needless
    retry_at: int = 0
    beat_fault: str | None = None
    memory: Memory = field(default_factory=Memory)
    busy: bool = False
    finished: Finished | None = None


@dataclass(frozen=True)
class Decision:
    """What one cycle decided: its mode and reason, and the values to write."""

    cycle: int
    time: float
    mode: Mode
    reason: str
    cause: str  # of a hold, as one of a few stable words; else empty
    measured: dict[str, float]
    loops: dict[str, Loop]
    proposal: Proposal | None
    writes: tuple[Write, ...]
    messages: dict[str, float | str]  # heartbeat, status, reason and advice, raw, by tag key
    read_backs: tuple[ReadBack, ...]
    request: Request | None
    notes: tuple[Note, ...]
