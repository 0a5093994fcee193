"""Multiperiod optimisation in the full space: the least mean cost, with some variables held on laws.

    min  sum_p w[p] cost(x[p], d[p])   over x and c
    with equations(x[p], d[p]) = 0,  limits(x[p], d[p]) <= 0,  |held(x[p], d[p]) - c terms[p]| <= ranges

p is a period, w its weight, d its disturbances and x its unknowns. c are the laws' coefficients, which all periods
share. Everything is in the scaled numbers of a `ScenarioModel`. IPOPT solves it, with block-diagonal derivatives.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array
from supervisor.numerics.multiperiod.scenarios import ScenarioModel
from supervisor.numerics.solvers.kinks import NARROWEST
from supervisor.numerics.solvers.nlp import Nlp, Status
from supervisor.numerics.solvers.rounded_nlp import RoundedNlp

OPTIONS: dict[str, Any] = {"mu_init": 1e-4, "max_iter": 300}


@dataclass(frozen=True)
class Multiperiod:
    """The data of the problem."""

    scenarios: ScenarioModel
    held: Sequence[str]
    d: Array
    weights: Array
    terms: Array  # the laws' terms in each period
    ranges: Array  # for each held variable, how far it may lie from its law

    def mean_cost(self, x: Array) -> float:
        return float(self.weights @ self.scenarios.evaluate(x, self.d)[0][:, -1])

    def fitted(self, x: Array) -> Array:
        """The laws nearest to what the held variables do at x, by least squares."""
        scenarios = self.scenarios
        values = scenarios.evaluate(x, self.d)[0][:, scenarios.equations + scenarios.slots(self.held)]
        return np.asarray(np.linalg.lstsq(self.terms, values)[0].T, dtype=float)


@dataclass(frozen=True)
class Solution:
    """Where a solver ended. The cost is NaN unless the status is "optimal"."""

    status: Status
    x: Array
    coefficients: Array  # a row for each held variable
    cost: float


def limit_ends(scenarios: ScenarioModel) -> tuple[Array, Array]:
    """The lower and upper limit of each constrained variable."""
    low, high = np.full(len(scenarios.constrained), -np.inf), np.full(len(scenarios.constrained), np.inf)
    below = scenarios.signs < 0
    low[scenarios.limit_slots[below]] = scenarios.bounds[below]
    high[scenarios.limit_slots[~below]] = scenarios.bounds[~below]
    return low, high


def _period_bounds(scenarios: ScenarioModel) -> tuple[tuple[Array, Array], list[int], tuple[Array, Array]]:
    """(bounds on x, the rows that are constraints, their bounds). A limit on an unknown is a plain bound."""
    lower, upper = scenarios.lower.copy(), scenarios.upper.copy()
    places = {name: place for place, name in enumerate(scenarios.unknowns)}
    rows, floor, ceiling = list(range(scenarios.equations)), [0.0] * scenarios.equations, [0.0] * scenarios.equations
    for slot, (name, low, high) in enumerate(zip(scenarios.constrained, *limit_ends(scenarios), strict=True)):
        if (place := places.get(name)) is not None:
            ratio = scenarios.sizes[slot] / scenarios.x_sizes[place]
            lower[place], upper[place] = max(lower[place], low * ratio), min(upper[place], high * ratio)
        elif np.isfinite(low) or np.isfinite(high):
            rows.append(scenarios.equations + slot)
            floor.append(low)
            ceiling.append(high)
    return (lower, upper), rows, (np.array(floor), np.array(ceiling))


class FullSolver:
    """With every period's x as an unknown: slower than `solve_reduced`, but for any number of held variables."""

    def __init__(self, problem: Multiperiod) -> None:
        self._problem = problem
        scenarios, (count, terms) = problem.scenarios, problem.terms.shape
        slots, ranged = scenarios.slots(problem.held), np.flatnonzero(problem.ranges)
        (lower, upper), kept, (floor, ceiling) = _period_bounds(scenarios)
        unbounded, (low, high) = np.full(len(slots) * terms, np.inf), limit_ends(scenarios)
        self._bounds = np.append(np.tile(lower, count), -unbounded), np.append(np.tile(upper, count), unbounded)
        # A period's constraints are some of its rows, each held variable less its law, and each range's
        # middle, since the range must itself lie inside its variable's limits.
        floor = np.concatenate([floor, -problem.ranges, (low[slots] + problem.ranges)[ranged]])
        ceiling = np.concatenate([ceiling, problem.ranges, (high[slots] - problem.ranges)[ranged]])
        self._ends = np.tile(floor, count), np.tile(ceiling, count)
        picked = [*kept, *(scenarios.equations + slots).tolist()]
        choice = ca.DM(ca.Sparsity.triplet(len(floor), scenarios.pattern.shape[0], list(range(len(picked))), picked), 1)
        law_signs = np.vstack([np.zeros((len(kept), len(slots))), -np.eye(len(slots)), np.eye(len(slots))[ranged]])
        laws = sparse.vstack([sparse.kron(law_signs, row[None], "csr") for row in problem.terms], "csc")
        self._nlp = _assemble(problem, choice, ca.DM(sparse.csc_matrix(laws)))

    def solve(self, start: Array) -> Solution:
        problem = self._problem
        result = self._nlp.solve(
            np.append(start, problem.fitted(start)), np.array([NARROWEST]), self._bounds, self._ends
        )
        x, coefficients = result.x[: start.size].reshape(start.shape), result.x[start.size :]
        cost = problem.mean_cost(x) if result.status == "optimal" else np.nan
        return Solution(result.status, x, coefficients.reshape(len(problem.held), problem.terms.shape[1]), cost)


def _assemble(problem: Multiperiod, choice: ca.DM, laws: ca.DM) -> Nlp | RoundedNlp:
    """Constraints choice rows(x[p]) + laws c, with the derivatives laid out block by block."""
    scenarios, count, size = problem.scenarios, len(problem.d), len(problem.scenarios.unknowns)
    # With nothing held the periods are independent, and equal weights solve the rare ones as well as the rest.
    weights = ca.DM(count * problem.weights if len(problem.held) else np.ones(count))
    z, p = ca.MX.sym("z", count * size + laws.shape[1]), ca.MX.sym("width")
    flat, c = ca.vertsplit(z, [0, count * size, z.numel()])
    x, d = ca.reshape(flat, size, count), problem.d.T
    smooth = scenarios.rounded_function
    rows = smooth.map(count)(x, d, p) if smooth else scenarios.function.map(count)(x, d)
    constraints = ca.vec(choice @ rows) + laws @ c
    if smooth:
        return RoundedNlp(z, p, rows[-1, :] @ weights, constraints, 0, **OPTIONS)

    blocks = choice @ scenarios.evaluate.function.map(count)(x, d)[1]
    jacobian = ca.horzcat(_diagonal(blocks, count, size), laws)
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", constraints.numel())
    last = ca.DM(ca.Sparsity.triplet(choice.shape[1], 1, [choice.shape[1] - 1], [0]), 1)
    row_weights = choice.T @ ca.reshape(multipliers, choice.shape[0], count) + weight * (last @ weights.T)
    hessian = _diagonal(scenarios.hessian[1].function.map(count)(x, d, ca.densify(row_weights)), count, size)
    derivatives = (
        ca.Function("jacobian", [z, p], [ca.densify(constraints), jacobian]),
        ca.Function(
            "hessian", [z, p, weight, multipliers], [ca.triu(ca.diagcat(hessian, ca.MX(c.numel(), c.numel())))]
        ),
    )
    return Nlp(z, p, rows[-1, :] @ weights, constraints, derivatives, **OPTIONS)


def _diagonal(blocks: ca.MX, count: int, width: int) -> ca.MX:
    """The first `width` columns of blocks that stand side by side, laid along the diagonal."""
    starts = range(0, blocks.shape[1], blocks.shape[1] // count)
    edges = [edge for start in starts for edge in (start, start + width)]
    return ca.diagcat(*ca.horzsplit(blocks, [*edges, blocks.shape[1]])[::2])
