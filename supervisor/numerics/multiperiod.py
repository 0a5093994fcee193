"""The multiperiod problem: the least mean cost with all limits kept, and some variables held on laws.

    min  sum_p w[p] cost(x[p], d[p])   over x and c
    with equations(x[p], d[p]) = 0,  limits(x[p], d[p]) <= 0,  |held(x[p], d[p]) - c terms[p]| <= ranges

Everything is in the scaled numbers of an `Ensemble`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.ensemble import Ensemble
from supervisor.numerics.nlp import Nlp, Status


@dataclass(frozen=True)
class Multiperiod:
    ensemble: Ensemble
    held: Sequence[str]
    d: Array
    weights: Array
    terms: Array  # the laws' terms in each period
    ranges: Array  # for each held variable, how far it may lie from its law

    def fitted(self, x: Array) -> Array:
        """The laws nearest to what the held variables do at x, by least squares."""
        ensemble = self.ensemble
        values = ensemble.evaluate(x, self.d)[0][:, ensemble.equations + ensemble.slots(self.held)]
        return np.asarray(np.linalg.lstsq(self.terms, values)[0].T, dtype=float)


@dataclass(frozen=True)
class Solution:
    status: Status
    x: Array
    coefficients: Array  # a row for each held variable
    cost: float


def limit_ends(ensemble: Ensemble) -> tuple[Array, Array]:
    """The lower and upper limit of each watched variable."""
    low, high = np.full(len(ensemble.watched), -np.inf), np.full(len(ensemble.watched), np.inf)
    below = ensemble.signs < 0
    low[ensemble.limit_slots[below]] = ensemble.bounds[below]
    high[ensemble.limit_slots[~below]] = ensemble.bounds[~below]
    return low, high


def _period_bounds(ensemble: Ensemble) -> tuple[tuple[Array, Array], list[int], tuple[Array, Array]]:
    """(bounds on x, the rows that are constraints, their bounds). A limit on an unknown is a plain bound."""
    lower, upper = ensemble.lower.copy(), ensemble.upper.copy()
    places = {name: place for place, name in enumerate(ensemble.unknowns)}
    rows, floor, ceiling = list(range(ensemble.equations)), [0.0] * ensemble.equations, [0.0] * ensemble.equations
    for slot, (name, low, high) in enumerate(zip(ensemble.watched, *limit_ends(ensemble), strict=True)):
        if (place := places.get(name)) is not None:
            ratio = ensemble.sizes[slot] / ensemble.x_sizes[place]
            lower[place], upper[place] = max(lower[place], low * ratio), min(upper[place], high * ratio)
        elif np.isfinite(low) or np.isfinite(high):
            rows.append(ensemble.equations + slot)
            floor.append(low)
            ceiling.append(high)
    return (lower, upper), rows, (np.array(floor), np.array(ceiling))


def solve_full(problem: Multiperiod, start: Array) -> Solution:
    """With every period's x as an unknown: slower than `solve_reduced`, but for any number of held variables."""
    ensemble, count = problem.ensemble, len(problem.d)
    slots = ensemble.slots(problem.held)
    (lower, upper), kept, (floor, ceiling) = _period_bounds(ensemble)
    x, d = ca.SX.sym("x", len(lower)), ca.SX.sym("d", problem.d.shape[1])
    c, terms = ca.SX.sym("c", problem.terms.shape[1] * len(slots)), ca.SX.sym("terms", problem.terms.shape[1])
    rows = ensemble.function(x, d)
    laws = ca.reshape(c, terms.numel(), len(slots)).T @ terms
    parts = [*(rows[row] for row in kept), *(rows[ensemble.equations + slot] - laws[j] for j, slot in enumerate(slots))]
    floor, ceiling = np.append(floor, -problem.ranges), np.append(ceiling, problem.ranges)
    # A range must itself lie inside its variable's limits.
    low, high = limit_ends(ensemble)
    for j in np.flatnonzero(problem.ranges):
        parts.append(laws[int(j)])
        floor = np.append(floor, low[slots[j]] + problem.ranges[j])
        ceiling = np.append(ceiling, high[slots[j]] - problem.ranges[j])
    period = ca.Function("period", [x, d, terms, c], [ca.densify(ca.vertcat(ca.SX(0, 1), *parts)), rows[-1]])

    z = ca.MX.sym("z", count * len(lower) + c.numel())
    every_x, shared = ca.vertsplit(z, [0, count * len(lower), z.numel()])
    constraints, costs = period.map(count)(ca.reshape(every_x, -1, count), problem.d.T, problem.terms.T, shared)
    # With nothing held the periods are independent, and equal weights solve the rare ones as well as the rest.
    weights = count * problem.weights if len(slots) else np.ones(count)
    nlp = Nlp(z, ca.MX.sym("p", 0), costs @ weights, ca.vec(constraints), mu_init=1e-4, max_iter=300)
    endless = np.full(c.numel(), np.inf)
    result = nlp.solve(
        np.append(start, problem.fitted(start)),
        np.zeros(0),
        (np.append(np.tile(lower, count), -endless), np.append(np.tile(upper, count), endless)),
        (np.tile(floor, count), np.tile(ceiling, count)),
    )
    found = result.x[: start.size].reshape(start.shape)
    cost = problem.weights @ ensemble.evaluate(found, problem.d)[0][:, -1] if result.status == "optimal" else np.nan
    return Solution(result.status, found, result.x[start.size :].reshape(len(slots), terms.numel()), float(cost))
