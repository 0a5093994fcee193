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
Outcome = Literal["confirmed", "rounded", "clamped", "ignored", "overridden", "refused", "lost"]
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
    write: Write
    status: str  # the server's answer, or UNKNOWN


@dataclass(frozen=True)
class Settled:
    """What the read-back showed of an earlier write."""

    write: Write
    outcome: Outcome
    status: str
    read_back: float


@dataclass(frozen=True)
class Clamp:
    """A value beyond which the DCS was seen not to let a set-point go."""

    value: float
    side: Literal["min", "max"]
    until: int  # a cycle

    def refuted_by(self, value: float) -> bool:
        return value > self.value if self.side == "max" else value < self.value


@dataclass(frozen=True)
class State:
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
    unsettled: tuple[Sent, ...] = ()
    clamps: dict[str, Clamp] = field(default_factory=dict)
    write_faults: dict[str, str] = field(default_factory=dict)  # each lasts until a write takes, or none is needed
    retry_at: int = 0
    beat_fault: str | None = None
    memory: Memory = field(default_factory=Memory)
    busy: bool = False
    finished: Finished | None = None


@dataclass(frozen=True)
class Decision:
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
    settled: tuple[Settled, ...]
    request: Request | None
    notes: tuple[Note, ...]
