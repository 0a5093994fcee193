"""What estimation and the strategies are told each cycle, and what they remember between cycles."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Loop:
    """A set-point as the DCS holds it now.

    It may be taken from `min` to `max` over time, and from `low` to `high` in this cycle. Both ranges
    already allow for the operator's limits, wind-up and the loop's mode; they shrink to `value` for a
    loop that cannot be moved. If `value` is outside its limits, they lie on the way back.
    """

    value: float
    min: float
    max: float
    low: float
    high: float
    mode: Literal["remote", "local", "manual"] = "remote"
    restriction: str = ""  # in words, why it is not entirely free


@dataclass(frozen=True)
class Request:
    """Slow work for the second worker. `payload` must be storable, like a value of `Memory`."""

    kind: str
    payload: Any = None


@dataclass(frozen=True)
class Finished:
    """What came of a request: the strategy's `result`, or else an `error` in words."""

    request: Request
    result: Any = None
    error: str | None = None


@dataclass(frozen=True)
class Situation:
    time: float  # seconds of plant time; never goes back, and carries on across a restart
    cycle: int
    measured: dict[str, float]  # the measurements and signals that passed their checks
    loops: dict[str, Loop]
    in_control: bool = True  # false if this cycle's move is advice only
    busy: bool = False  # a request is still being worked on; another one would be ignored
    finished: Finished | None = None  # given once

    @property
    def setpoints(self) -> dict[str, float]:
        return {name: loop.value for name, loop in self.loops.items()}

    @property
    def manual(self) -> frozenset[str]:
        return frozenset(name for name, loop in self.loops.items() if loop.mode == "manual")


@dataclass
class Memory:
    """All that one cycle passes to the next. Nothing else may: a worker can be replaced at any time.

    Values are what JSON holds (lists, not tuples), plus numpy arrays. Replace them; never change one in
    place. Keys are `owner.name`. `working` is emptied by a restart or new settings. `lasting` survives
    both and is stored for later releases to read, so key it by variable names and expect gaps.
    """

    working: dict[str, Any] = field(default_factory=dict)
    lasting: dict[str, Any] = field(default_factory=dict)

    def copy(self) -> "Memory":
        return Memory(dict(self.working), dict(self.lasting))
