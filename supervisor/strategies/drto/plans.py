"""The records that pass between the cycles and the workers, and their storable form."""

from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, cast, get_args, get_type_hints

from supervisor.model.compiled import Array
from supervisor.numerics.anchor import Anchor
from supervisor.numerics.collocation import Trajectory
from supervisor.numerics.control_problem import Duals

Record = TypeVar("Record")


@dataclass(frozen=True)
class Conditions:
    """The plant now, scaled as in `Dynamics`. The bounds are on the planner's watched variables, then on u."""

    w: Array
    u: Array  # NaN where the present set-point is not known
    p: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Task:
    """What to plan. With no `transition` intervals, the horizon rolls."""

    target: int | None = None
    serial: int = 0  # tells one campaign from the next
    transition: int = 0
    elapsed: float = 0.0  # seconds of the transition that are already over


@dataclass(frozen=True)
class Brief:
    """A request for a plan that starts at `time`, with a guess at it if there is one."""

    time: float
    task: Task
    conditions: Conditions
    guess: Trajectory | None = None
    duals: Duals | None = None
    anchor: Anchor | None = None


@dataclass(frozen=True)
class Plan:
    """An optimum of the upper level. It does not change until the next one replaces it."""

    time: float
    task: Task
    path: Trajectory
    duals: Duals
    excess: Array  # of each watched variable over its bounds, in each interval
    anchor: Anchor | None
    cost: float
    iterations: int
    prices: Array | None = None  # of its bounds, where they had to be raised


@dataclass(frozen=True)
class Course:
    """The reference in force: the plan from its interval `first` on, as last updated. It begins at `time`.

    The states are left out, because this is stored every cycle and they can be simulated again.
    """

    time: float
    first: int
    elapsed: float  # seconds of the transition before `time`
    previous: Array  # the set-points before `time`, which lasted `lead` seconds
    lead: float
    start: Array
    p: Array
    lengths: Array
    u: Array


def stored(record: Any) -> Any:
    """A record as nested dictionaries, which the journal can hold."""
    if record is None:
        return None
    parts, own = _parts(cast(Any, type(record))), vars(record)
    return {name: stored(own[name]) if part else own[name] for name, part in parts.items()}


def restored(kind: type[Record], data: dict[str, Any]) -> Record:
    parts = _parts(cast(Any, kind))
    return kind(**{name: restored(part, one) if (part := parts[name]) and one else one for name, one in data.items()})


@cache
def _parts(kind: Any) -> dict[str, Any]:
    """Each field's own record type, if it has one."""
    hints = get_type_hints(kind)
    return {
        field.name: next((one for one in (hints[field.name], *get_args(hints[field.name])) if is_dataclass(one)), None)
        for field in fields(kind)
    }
