"""The model as it is believed to be now: what an estimator hands to a strategy."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.events import Note
from supervisor.model.compiled import Array, Limit
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.steady.sqp import SteadyNlp
from supervisor.numerics.steady.steady_map import Sensitivities, SteadyMap, SteadyState

OBJECTIVE = ""  # the objective's key among the gradient modifiers; no variable has this name
Rows = dict[str, dict[str, float]]  # a matrix, by the names of its rows and columns


@dataclass(frozen=True)
class ValidatedSteadyState:
    """A steady state whose data have been checked for gross errors."""

    time: float
    known: dict[str, float]  # like `CorrectedModel.known`, but averaged over the window
    bands: dict[str, float]  # how far a known value may stray from that and still be the same

    def changed(self, known: Mapping[str, float]) -> list[str]:
        """What has changed since, by more than its noise."""
        return [name for name, band in self.bands.items() if abs(known.get(name, np.nan) - self.known[name]) > band]


@dataclass(frozen=True)
class LimitPrediction:
    """What will become of these `limits`. Each array has a row for each lead, and then a column for each limit."""

    limits: tuple[Limit, ...]
    leads: Leads
    excess: Array  # over the limit, with the set-points left alone
    response: Array  # of that excess to a unit step in each set-point
    variance: Array  # of its error, by the filter's own account
    revision: Array  # made by this cycle's readings
    margins: Array  # to keep at each lead
    following: Array  # the response of each set-point's own variable, in place of a limit's, to the same steps
    binding: np.ndarray | bool = True  # false for a limit where the settings keep the corrections from steering


@dataclass(frozen=True)
class Correction:
    """One of the filter's corrections, for people. `size` is in standard deviations of its prior."""

    name: str
    what: str
    amount: str
    size: float


@dataclass
class CorrectedModel:
    """The values that make the model match the plant now, and the margins to keep inside its limits."""

    known: dict[str, float]  # measured or estimated disturbances, parameters and inputs; what is absent is nominal
    corrections: dict[str, float] = field(default_factory=dict)  # the estimator's own values, which take precedence
    bias: dict[str, float] = field(default_factory=dict)  # variable to plant minus model, at the present set-points
    backoff: dict[str, float] = field(default_factory=dict)  # limit's name to the margin kept inside it
    notes: list[Note] = field(default_factory=list)
    hold: str | None = None  # why nothing should be built on this
    steady: ValidatedSteadyState | None = None  # only while the plant is steady
    unsteady: str = ""  # otherwise in words, why it is not
    # Plant minus model in the gradient of the objective or of a limited variable, by set-point.
    gradient_modifiers: Rows = field(default_factory=dict)
    hessian_modifier: Rows = field(default_factory=dict)  # the same in the objective's Hessian
    trust_region: dict[str, list[float]] = field(default_factory=dict)  # the set-points' ends within which those hold
    probe: dict[str, float] | None = None  # set-points to go to for the sake of learning them
    unexplained: dict[str, float] = field(
        default_factory=dict
    )  # limit to how much nearer its reading is than its estimate
    disregarded: list[str] = field(default_factory=list)  # faulty sensors that are not obeyed even on a limit
    states: Array | None = None  # the w of `Dynamics`, in the model's units
    prediction: LimitPrediction | None = None
    # For people: what each sensor was predicted to read, the prediction error behind each margin, and the corrections.
    predicted: dict[str, float] = field(default_factory=dict)
    spread: dict[str, float] = field(default_factory=dict)
    largest: list[Correction] = field(default_factory=list)

    @property
    def exogenous(self) -> dict[str, float]:
        """The values to solve the model with."""
        return self.known | self.corrections

    def problem_only(self) -> "CorrectedModel":
        """Without what does not enter the steady-state problem."""
        return replace(
            self, notes=[], steady=None, unsteady="", states=None, prediction=None, predicted={}, spread={}, largest=[]
        )

    def bound(self, limit: Limit) -> float:
        """Where the model's variable must stop for the plant to keep this limit, with its margin."""
        margin = self.backoff.get(limit.name, 0.0) + self.unexplained.get(limit.name, 0.0)
        return limit.value - self.bias.get(limit.variable, 0.0) - limit.sign * margin

    def nlp(self, steady_map: SteadyMap, setpoints: Mapping[str, float]) -> SteadyNlp:
        """The steady-state problem with these corrections, for one of an `OperatedPlant`'s maps."""
        limits, specified = steady_map.model.limits, steady_map.specified
        signs, bounds = np.array([limit.sign for limit in limits]), np.array([self.bound(limit) for limit in limits])
        if not self.gradient_modifiers:
            return SteadyNlp(steady_map, signs, bounds)

        def matrix(entries: Rows, rows: tuple[str, ...]) -> Array:
            return np.array([[entries.get(row, {}).get(column, 0.0) for column in specified] for row in rows])

        gradients = matrix(self.gradient_modifiers, (OBJECTIVE, *steady_map.constrained))
        hessian = steady_map.model.sense * matrix(self.hessian_modifier, specified)
        origin = np.array([setpoints.get(name, 0.0) for name in specified])
        return ModifiedProblem(steady_map, signs, bounds, gradients, origin, hessian_modifier=hessian)


@dataclass(frozen=True, kw_only=True)
class ModifiedProblem(SteadyNlp):
    """The problem with second-order modifiers too: it adds d' hessian_modifier d / 2 to the cost, d = s - origin."""

    hessian_modifier: Array

    def evaluate(self, steady: SteadyState) -> tuple[float, Array]:
        cost, excess = super().evaluate(steady)
        return cost + float(self._move(steady) @ self.hessian_modifier @ self._move(steady)) / 2, excess

    def gradients(self, sensitivities: Sensitivities) -> tuple[Array, Array]:
        gradient, jacobian = super().gradients(sensitivities)
        return gradient + self.hessian_modifier @ self._move(sensitivities.at), jacobian

    def hessian(self, sensitivities: Sensitivities, multipliers: Array) -> Array:
        return super().hessian(sensitivities, multipliers) + self.hessian_modifier

    def _move(self, steady: SteadyState) -> Array:
        assert self.origin is not None
        return self.map.specified_values(steady.values) - self.origin
