"""The model as it is believed to be now: what estimation hands to a strategy."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from supervisor.events import Note
from supervisor.model.compiled import Array, Limit
from supervisor.numerics.steady.sqp import SteadyNlp
from supervisor.numerics.steady.steady_map import Sensitivities, SteadyMap, SteadyState

OBJECTIVE = ""  # the objective's key among the slopes; no variable has this name


@dataclass(frozen=True)
class ValidatedSteadyState:
    """The steady state that was last validated."""

    time: float
    known: dict[str, float]  # like `CorrectedModel.known`, but averaged over the window
    bands: dict[str, float]  # how far a known value may stray from that and still be the same

    def left(self, known: Mapping[str, float]) -> list[str]:
        """What has changed since, by more than its noise."""
        return [name for name, band in self.bands.items() if abs(known.get(name, np.nan) - self.known[name]) > band]


@dataclass
class CorrectedModel:
    known: dict[str, float]  # disturbances, parameters and inputs; what is absent is nominal
    bias: dict[str, float] = field(default_factory=dict)  # variable to plant minus model, at the present set-points
    backoff: dict[str, float] = field(default_factory=dict)  # limit's name to the margin kept inside it
    notes: list[Note] = field(default_factory=list)
    hold: str | None = None  # why nothing should be built on this
    calm: ValidatedSteadyState | None = None  # only while the plant is steady
    unsteady: str = ""  # otherwise in words, why it is not
    # Plant minus model in the slope of the objective or of a limited variable, by set-point.
    slopes: dict[str, dict[str, float]] = field(default_factory=dict)
    curvature: dict[str, dict[str, float]] = field(default_factory=dict)  # the same in the objective's Hessian
    region: dict[str, list[float]] = field(default_factory=dict)  # the set-points' ends within which those are trusted
    probe: dict[str, float] | None = None  # set-points to go to for the sake of learning them

    def bound(self, limit: Limit) -> float:
        """Where the model's variable must stop for the plant to keep this limit, with its margin."""
        return limit.value - self.bias.get(limit.variable, 0.0) - limit.sign * self.backoff.get(limit.name, 0.0)

    def nlp(self, steady_map: SteadyMap, setpoints: Mapping[str, float]) -> SteadyNlp:
        """The model's steady-state problem with these corrections, for one of an `Operation`'s maps."""
        limits = steady_map.model.limits
        signs, bounds = np.array([one.sign for one in limits]), np.array([self.bound(one) for one in limits])
        if not self.slopes:
            return SteadyNlp(steady_map, signs, bounds)
        rows = (self.slopes.get(name, {}) for name in (OBJECTIVE, *steady_map.constrained))
        gradient_modifier = np.array([[row.get(name, 0.0) for name in steady_map.specified] for row in rows])
        hessian_modifier = np.array(
            [[self.curvature.get(a, {}).get(b, 0.0) for b in steady_map.specified] for a in steady_map.specified]
        )
        origin = np.array([setpoints.get(name, 0.0) for name in steady_map.specified])
        return ModifiedProblem(
            steady_map,
            signs,
            bounds,
            gradient_modifier,
            origin,
            hessian_modifier=steady_map.model.sense * hessian_modifier,
        )


@dataclass(frozen=True, kw_only=True)
class ModifiedProblem(SteadyNlp):
    """Also adds d' bend d / 2 to the cost, where d = s - origin."""

    hessian_modifier: Array

    def evaluate(self, steady: SteadyState) -> tuple[float, Array]:
        cost, excess = super().evaluate(steady)
        return cost + float(self._move(steady) @ self.hessian_modifier @ self._move(steady)) / 2, excess

    def gradients(self, slopes: Sensitivities) -> tuple[Array, Array]:
        gradient, rows = super().gradients(slopes)
        return gradient + self.hessian_modifier @ self._move(slopes.at), rows

    def hessian(self, slopes: Sensitivities, multipliers: Array) -> Array:
        return super().hessian(slopes, multipliers) + self.hessian_modifier

    def _move(self, steady: SteadyState) -> Array:
        assert self.origin is not None
        return self.map.specified_values(steady.values) - self.origin
