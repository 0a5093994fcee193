"""The multiperiod problem of a complete structure, in the laws' coefficients alone.

The laws determine every period's steady state, so the problem has a handful of unknowns however many
periods there are, and Newton's method on its optimality conditions takes a few small QPs.
"""

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.multiperiod.full_space import Multiperiod, Solution
from supervisor.numerics.multiperiod.scenarios import ScenarioStates, ScenarioSteadyMap
from supervisor.numerics.solvers.batched_lu import Mask
from supervisor.numerics.solvers.qp import convexified, solve_qp

FLATTEST = 1e-5
REACH = 0.5  # of one step, in each scaled coefficient
KEPT = 1e-9  # a scaled limit counts as kept within this


def solve_reduced(problem: Multiperiod, start: Array, laws: Array | None = None) -> Solution | None:
    """A point that meets the optimality conditions on one branch of steady states. None proves nothing."""
    holding = ScenarioSteadyMap(problem.ensemble, problem.held)
    coefficients = problem.fitted(start) if laws is None else laws
    settled = holding.settle(start, problem.d, problem.terms @ coefficients.T)
    if not on_one_branch(settled):
        return None
    prices = np.zeros(settled.excess.shape)
    for _ in range(25):
        found = _step(problem, settled, prices)
        if found is None:
            return None
        move, prices, gain = found
        if (np.abs(move).max() < 1e-8 or abs(gain) < 1e-14) and settled.excess.max(initial=0.0) < 10 * KEPT:
            return Solution("optimal", settled.x, coefficients, float(problem.weights @ settled.rows[:, -1]))
        for share in (1.0, 0.3, 0.1):
            guess = settled.x + (settled.tangents @ (share * problem.terms @ move.T)[:, :, None])[:, :, 0]
            guess = np.where((guess > problem.ensemble.lower) & (guess < problem.ensemble.upper), guess, settled.x)
            trial = holding.settle(guess, problem.d, problem.terms @ (coefficients + share * move).T)
            if (trial.branches == settled.branches).all():
                settled, coefficients = trial, coefficients + share * move
                break
        else:
            return None
    return None


def on_one_branch(settled: ScenarioStates) -> bool:
    return bool(settled.branches[0] != 0 and (settled.branches == settled.branches[0]).all())


def _step(problem: Multiperiod, settled: ScenarioStates, prices: Array) -> tuple[Array, Array, float] | None:
    """(move of the coefficients, the limits' multipliers, the cost's predicted change) from the local QP."""
    ensemble, terms = problem.ensemble, problem.terms
    count, shape = len(problem.held) * terms.shape[1], (len(problem.held), terms.shape[1])
    slopes = settled.along(settled.tangents, np.zeros((problem.d.shape[1], shape[0])))
    gradient = ((problem.weights[:, None] * slopes[:, -1]).T @ terms).ravel()
    weights = np.zeros(settled.rows.shape)
    weights[:, -1] = problem.weights
    np.add.at(weights.T, ensemble.equations + ensemble.limit_slots, (prices * ensemble.signs).T)
    products = terms[:, :, None] * terms[:, None, :]
    hessian = np.tensordot(settled.curvature(weights), products, (0, 0)).transpose(0, 2, 1, 3).reshape(count, count)
    if not (np.isfinite(hessian).all() and np.isfinite(slopes).all()):
        return None
    pulls, excess = settled.limit_part(slopes), settled.excess

    def rows_of(chosen: Mask) -> Array:
        periods, limits = np.nonzero(chosen)
        return np.asarray((pulls[periods, limits][:, :, None] * terms[periods][:, None, :]).reshape(-1, count))

    unit = max(np.abs(gradient).max(), np.abs(hessian).max(), 1e-6)
    hessian = convexified((hessian + hessian.T) / (2 * unit), rows_of(prices > 0), FLATTEST)
    # Of thousands of limits a few bind. Each pass adds, for every limit, the period that breaks it most.
    chosen, box = prices > 0, np.full(count, REACH)
    for _ in range(20 + 5 * count):
        rows = rows_of(chosen)
        found = solve_qp(hessian, gradient / unit, (-box, box), rows, (np.full(len(rows), -np.inf), -excess[chosen]))
        if found is None:
            return None
        move = found.x.reshape(shape)
        ahead = np.where(chosen, 0.0, excess + (pulls @ (terms @ move.T)[:, :, None])[:, :, 0])
        broken = np.flatnonzero(ahead.max(axis=0) > KEPT + 1e-6 * np.abs(move).max())
        if not len(broken):
            prices = np.zeros(excess.shape)
            prices[chosen] = unit * np.maximum(found.multipliers, 0.0)
            return move, prices, float(gradient @ found.x)
        chosen[ahead.argmax(axis=0)[broken], broken] = True
    return None
