"""What one cycle passes to the next, and what it decides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from supervisor.events import Note
from supervisor.memory import Memory
from supervisor.signals.checks import Reading, Track
from supervisor.signals.cycle_input import Finished, Loop, Request
from supervisor.signals.forecast import Forecast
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
    forecasts: dict[str, Forecast] = field(default_factory=dict)  # as they stood at the read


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
    time: float
    reached: float  # the nearest that the set-point has come to the written value
    advanced_at: float  # when it came there
    unseen: float = 0.0  # its age at the last read that did not show it


@dataclass(frozen=True)
class ReadBack:
    """What the read-back showed of an earlier write."""

    write: Write
    outcome: WriteOutcome
    status: str
    value: float  # as read, in the model's unit
    late: bool = False  # this corrects an earlier verdict


@dataclass(frozen=True)
class Clamp:
    """A value beyond which the DCS was seen not to let a set-point go."""

    value: float
    side: Literal["min", "max"]
    until: int  # the cycle from which a move beyond it is tried again

    def refuted_by(self, value: float) -> bool:
        return value > self.value if self.side == "max" else value < self.value


@dataclass(frozen=True)
class Beat:
    """A value that we wrote to the heartbeat, and that has not read back yet."""

    value: float
    sent: float
    unseen: float = 0.0  # its age at the last read


@dataclass(frozen=True)
class Heartbeat:
    """What we know of the heartbeat tag, and of who is writing it."""

    seed: int = 0
    shown: float | None = None  # as last read in this session
    quiet: int = 0  # cycles in a row in which nobody else moved it
    rival: bool = False  # someone else moved it, and we have not listened out their silence yet
    contest: int = 0  # counts that writer's beats down after a collision with ours
    collisions: int = 0  # with that writer, since one of us was last seen to have the tag alone
    in_flight: tuple[Beat, ...] = ()
    orphans: tuple[float, ...] = ()  # beats from before we gave up our claim, which may yet show
    echoes: int = 0  # beats of ours that have read back since we last listened
    proof: int = 1  # the echoes that prove us the one writer
    lag: float = 0.0  # see `pace`
    rested: bool = False  # a toggle left out its last beat
    refusal: str | None = None
    reconnects: int = 0  # since a beat, ours or another writer's, was last read


@dataclass(frozen=True)
class State:
    """All that one cycle passes to the next."""

    heartbeat: Heartbeat = Heartbeat()
    cycle: int = 0
    session: int | None = None
    enabled: bool | None = None  # as last read; it outlives a lost link
    enable_doubted_until: float | None = None  # before then, a false `enable` may come from a DCS that is starting
    status: float | None = None  # the status tag, as last read
    held_since: float | None = None
    shed: bool = False
    pulse: tuple[object, float] | None = None  # its value, and when that last changed
    tracks: dict[str, Track] = field(default_factory=dict)
    unverified: tuple[Sent, ...] = ()  # writes with no verdict yet
    doubtful: tuple[Sent, ...] = ()  # writes that were judged not to have arrived, and still may
    # These five are by set-point.
    lags: dict[str, float] = field(default_factory=dict)  # see `pace`
    clamps: dict[str, Clamp] = field(default_factory=dict)
    drops: dict[str, int] = field(default_factory=dict)  # moves in a row that the second read overturned
    overrides: dict[str, int] = field(default_factory=dict)  # writes in a row that were overridden
    write_faults: dict[str, str] = field(default_factory=dict)  # until a write works or is needless
    retry_at: int = 0
    memory: Memory = field(default_factory=Memory)
    busy: bool = False
    finished: Finished | None = None

    @property
    def awaited(self) -> list[str]:
        """The set-points whose last write has no verdict yet. They are not moved again until it has."""
        return [sent.write.name for sent in self.unverified]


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
