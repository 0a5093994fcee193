"""The records that pass between the cycles and the workers."""

from dataclasses import dataclass, field

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.problem import Duals
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.signals.forecast import Forecast


@dataclass(frozen=True)
class Estimate:
    """The plant now: w, u and p as in `Dynamics`, and the model's values there."""

    w: Array
    u: Array
    p: Array
    values: Array


@dataclass(frozen=True)
class InitialCondition:
    """The plant now, scaled as in `Dynamics`. The bounds are on the constrained variables, then on u."""

    w: Array
    u: Array  # NaN where the present set-point is not known
    p: Array
    lower: Array
    upper: Array
    forecasts: dict[str, Forecast] = field(default_factory=dict)


@dataclass(frozen=True)
class HorizonSpec:
    """The horizon to plan: a transition of `transition` intervals to a campaign's `target`, or with none a rolling
    one.
    """

    target: int | None = None
    serial: int = 0  # tells one campaign from the next
    transition: int = 0
    elapsed: float = 0.0  # seconds of the transition that are already over
    lengths: list[float] = field(default_factory=list)  # of a rolling horizon's intervals, if they are unequal


@dataclass(frozen=True)
class PlanRequest:
    """A request for a plan that starts at `time`, with a guess at it if there is one."""

    time: float
    horizon_spec: HorizonSpec
    initial: InitialCondition
    guess: Trajectory | None = None
    duals: Duals | None = None
    steady_target: SteadyTarget | None = None


@dataclass(frozen=True)
class Plan:
    """An optimum of the upper level. It does not change until the next one replaces it."""

    time: float
    horizon_spec: HorizonSpec
    path: Trajectory
    duals: Duals
    excess: Array  # of each constrained variable over its bounds, in each interval
    steady_target: SteadyTarget | None
    cost: float
    iterations: int
    penalty_weights: Array | None = None  # of its bounds, where they had to be raised


@dataclass(frozen=True)
class Reference:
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
    ahead: Array | float = 0.0
