"""The nearest specified values that keep the limits.

min over s of |(s - wanted) / steps|^2 / 2   subject to   excess(s) <= 0
"""

from dataclasses import dataclass

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.steady.sqp import SqpStep, SteadyNlp
from supervisor.numerics.steady.steady_map import Sensitivities, SteadyState

# The KKT residual that a stalled projection may have, in steps, and as a share of the distance that is left.
KKT_ABSOLUTE, KKT_RELATIVE = 0.1, 0.01


@dataclass(frozen=True, kw_only=True)
class ProjectionProblem(SteadyNlp):
    """Another problem's limits, with half the squared distance from `wanted`, counted in `steps`, as the cost."""

    wanted: Array
    steps: Array

    @classmethod
    def of(cls, nlp: SteadyNlp, wanted: Array, steps: Array) -> "ProjectionProblem":
        return cls(nlp.map, nlp.signs, nlp.bounds, nlp.gradient_modifier, nlp.origin, wanted=wanted, steps=steps)

    def evaluate(self, steady: SteadyState) -> tuple[float, Array]:
        distance = (self.map.specified_values(steady.values) - self.wanted) / self.steps
        return float(distance @ distance) / 2, super().evaluate(steady)[1]

    def gradients(self, sensitivities: Sensitivities) -> tuple[Array, Array]:
        gradient = (self.map.specified_values(sensitivities.at.values) - self.wanted) / self.steps**2
        return gradient, super().gradients(sensitivities)[1]

    def hessian(self, sensitivities: Sensitivities, multipliers: Array) -> Array:
        hessian = np.diag(self.steps**-2.0)
        if multipliers.any():
            hessian += self.map.hessian(sensitivities, np.append(0.0, multipliers * self.signs))
        return hessian

    def is_solved_by(self, step: SqpStep) -> bool:
        """Whether limits account for the distance that is left. If not, it is the steady states that end there."""
        if step.status == "optimal" or step.violated.any():
            return True
        if (sensitivities := self.map.sensitivities(step.steady)) is None:
            return False
        gradient, jacobian = self.gradients(sensitivities)
        residual = np.abs((gradient + step.multipliers @ jacobian + step.bound_multipliers) * self.steps)
        allowed = KKT_ABSOLUTE + KKT_RELATIVE * np.abs(gradient * self.steps).max()
        return bool(residual[step.s != self.wanted].max(initial=0.0) < allowed)
