"""The flexibility index along one ray: how far the disturbances can go while the limits can still be kept.

    max t   subject to   equations(x, t ray) = 0,   limits(x, t ray) <= 0,   |held - law(t ray)| <= ranges

x are the unknowns and t ray the disturbances, in a `ScenarioModel`'s scaled numbers. It departs from the
usual single NLP in raising the bound on t in stages, so that the solver cannot jump an infeasible gap.
"""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.multiperiod.scenarios import ScenarioModel
from supervisor.numerics.solvers.casadi_calls import pick
from supervisor.numerics.solvers.nlp import Nlp

SLACK = 1e-7  # on the scaled limits, so that a set-point may sit on one
STAGE = 0.5  # by how much t may grow in a stage, as a share of itself or of 1
BINDING = 1e-4  # a smaller multiplier is the interior-point method's residue, not an active limit


class RaySearch:
    """The NLP for one control structure, built once and solved for any ray."""

    def __init__(
        self, scenarios: ScenarioModel, held: Sequence[str], law: Callable[[Expression], Expression], ranges: Array
    ) -> None:
        self._scenarios = scenarios
        x, t = ca.SX.sym("x", len(scenarios.unknowns)), ca.SX.sym("t")
        ray = ca.SX.sym("ray", len(scenarios.disturbances))
        rows, first = scenarios.function(x, t * ray), scenarios.equations
        excess = ca.DM(scenarios.signs) * (
            pick(rows, (first + scenarios.limit_slots).tolist()) - ca.DM(scenarios.bounds)
        )
        offsets = pick(rows, (first + scenarios.slots(held)).tolist()) - law(t * ray)
        self._nlp = Nlp(ca.vertcat(x, t), ray, -t, ca.vertcat(pick(rows, range(first)), offsets, excess), mu_init=1e-4)
        zeros, count = np.zeros(first), len(scenarios.limits)
        self._floor = np.concatenate([zeros, -ranges, np.full(count, -np.inf)])
        self._ceiling = np.concatenate([zeros, ranges, np.full(count, SLACK)])

    def along(self, ray: Array, start: Array, end: float) -> tuple[float, int | None]:
        """(t, the limit that stops it, if one does). The search starts from the unknowns `start`, and ends at `end`."""
        scenarios, reached, x = self._scenarios, 0.0, start
        while reached < end:
            ahead = min(reached + STAGE * max(reached, 1.0), end)
            bounds = np.append(scenarios.lower, reached), np.append(scenarios.upper, ahead)
            result = self._nlp.solve(np.append(x, reached), ray, bounds, (self._floor, self._ceiling))
            if result.status != "optimal":
                return reached, None
            if result.x[-1] < ahead - 1e-6:
                multipliers = result.multipliers[len(self._floor) - len(scenarios.limits) :]
                return float(result.x[-1]), int(multipliers.argmax()) if multipliers.max(
                    initial=0.0
                ) > BINDING else None
            # Start the next stage a little short, so that a limit which falls on this one's end is still named.
            reached, x = (ahead if ahead == end else ahead - 1e-3), result.x[:-1]
        return end, None
