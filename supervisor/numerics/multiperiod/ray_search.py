"""How far the disturbances can go in one direction while some point within the set-point ranges keeps the limits."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.multiperiod.scenarios import ScenarioModel
from supervisor.numerics.solvers.casadi_calls import pick
from supervisor.numerics.solvers.nlp import Nlp

SLACK = 1e-7  # on the scaled limits, so that a set-point may sit on one


class RaySearch:
    """max t with equations(x, t ray) = 0, limits <= 0 and |held - law(t ray)| <= ranges, in scaled numbers."""

    def __init__(
        self, ensemble: ScenarioModel, held: Sequence[str], law: Callable[[Expression], Expression], ranges: Array
    ) -> None:
        self._ensemble = ensemble
        x, t = ca.SX.sym("x", len(ensemble.unknowns)), ca.SX.sym("t")
        ray = ca.SX.sym("ray", len(ensemble.disturbances))
        rows, first = ensemble.function(x, t * ray), ensemble.equations
        excess = ca.DM(ensemble.signs) * (pick(rows, (first + ensemble.limit_slots).tolist()) - ca.DM(ensemble.bounds))
        offsets = pick(rows, (first + ensemble.slots(held)).tolist()) - law(t * ray)
        self._nlp = Nlp(ca.vertcat(x, t), ray, -t, ca.vertcat(pick(rows, range(first)), offsets, excess), mu_init=1e-4)
        zeros, count = np.zeros(first), len(ensemble.limits)
        self._floor = np.concatenate([zeros, -ranges, np.full(count, -np.inf)])
        self._ceiling = np.concatenate([zeros, ranges, np.full(count, SLACK)])

    def along(self, ray: Array, start: Array, end: float) -> tuple[float, int | None]:
        """(t, the limit that stops it, if one does). t is let out in stages, so as not to jump a gap."""
        ensemble, reached, x = self._ensemble, 0.0, start
        while reached < end:
            ahead = min(max(reached + 0.5, 1.5 * reached), end)
            bounds = np.append(ensemble.lower, reached), np.append(ensemble.upper, ahead)
            result = self._nlp.solve(np.append(x, reached), ray, bounds, (self._floor, self._ceiling))
            if result.status != "optimal":
                return reached, None
            if result.x[-1] < ahead - 1e-6:
                prices = result.multipliers[len(self._floor) - len(ensemble.limits) :]
                return float(result.x[-1]), int(prices.argmax()) if prices.max(initial=0.0) > 1e-4 else None
            # Start the next stage a little short, so that a limit which falls on this one's end is still named.
            reached, x = (ahead if ahead == end else ahead - 1e-3), result.x[:-1]
        return end, None
