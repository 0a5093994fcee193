"""What the estimator and the strategy are told in each cycle."""

from dataclasses import dataclass, field
from typing import Any, Literal

from supervisor.signals.forecast import Forecast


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
class CycleInput:
    """The checked readings and the set-points at one moment, and the state of any slow work."""

    time: float  # seconds of plant time; never goes back, and carries on across a restart
    cycle: int
    measured: dict[str, float]  # the measurements and signals that passed their checks
    loops: dict[str, Loop]
    in_control: bool = True  # false if this cycle's move is advice only
    busy: bool = False  # a request is still being worked on; another one would be ignored
    finished: Finished | None = None  # given once
    forecasts: dict[str, Forecast] = field(default_factory=dict)

    @property
    def setpoints(self) -> dict[str, float]:
        return {name: loop.value for name, loop in self.loops.items()}

    @property
    def manual(self) -> frozenset[str]:
        return frozenset(name for name, loop in self.loops.items() if loop.mode == "manual")
