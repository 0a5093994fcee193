"""Reduced-space SQP for the multiperiod problem of a complete structure, in the laws' coefficients c alone.

    min  sum_p w[p] cost(x[p](c))   subject to   limits(x[p](c)) <= 0

The laws determine every period's steady state x[p], so the problem has a handful of unknowns however many
periods there are. Each QP takes in the limits by constraint generation. There is no merit function: a step is
shortened only to keep every period on its branch, and on any failure the caller turns to the full space.
"""

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.multiperiod.full_space import Multiperiod, Solution
from supervisor.numerics.multiperiod.scenarios import ScenarioStates, ScenarioSteadyMap
from supervisor.numerics.solvers.batched_lu import Mask
from supervisor.numerics.solvers.nlp import Status
from supervisor.numerics.solvers.qp import convexified, solve_qp

ITERATIONS = 25
DAMPING = (1.0, 0.3, 0.1)
CONVERGED = 1e-8  # the last step, in the scaled coefficients
ROUNDING = 1e-14  # a predicted change of the scaled cost below this is none
FLATTEST = 1e-5  # the least curvature of the scaled QP
REACH = 0.5  # the trust region: the longest step in each scaled coefficient
KEPT = 1e-9  # a scaled limit counts as kept within this


def solve_reduced(problem: Multiperiod, start: Array, laws: Array | None = None) -> Solution:
    """A KKT point on one branch of steady states. A failure does not show that the problem is infeasible."""
    steady_map = ScenarioSteadyMap(problem.scenarios, problem.held)
    coefficients = problem.fitted(start) if laws is None else laws
    states = steady_map.solve(start, problem.d, problem.terms @ coefficients.T)

    def ended(status: Status) -> Solution:
        cost = float(problem.weights @ states.rows[:, -1]) if status == "optimal" else np.nan
        return Solution(status, states.x, coefficients, cost)

    if not on_one_branch(states):
        return ended("failed")
    multipliers = np.zeros(states.excess.shape)
    for _ in range(ITERATIONS):
        step = _step(problem, states, multipliers)
        if step is None:
            return ended("failed")
        move, multipliers, predicted = step
        if (np.abs(move).max() < CONVERGED or abs(predicted) < ROUNDING) and states.excess.max(initial=0.0) < 10 * KEPT:
            return ended("optimal")
        for damping in DAMPING:
            guess = states.x + (states.tangents @ (damping * problem.terms @ move.T)[:, :, None])[:, :, 0]
            guess = np.where((guess > problem.scenarios.lower) & (guess < problem.scenarios.upper), guess, states.x)
            trial = steady_map.solve(guess, problem.d, problem.terms @ (coefficients + damping * move).T)
            if (trial.branches == states.branches).all():
                states, coefficients = trial, coefficients + damping * move
                break
        else:
            return ended("stalled")
    return ended("iteration-limit")


def on_one_branch(states: ScenarioStates) -> bool:
    """Whether every period has a steady state, and the Jacobian's determinant has one sign in all."""
    return bool(states.branches[0] != 0 and (states.branches == states.branches[0]).all())


def _step(problem: Multiperiod, states: ScenarioStates, multipliers: Array) -> tuple[Array, Array, float] | None:
    """(move of the coefficients, the limits' multipliers, the cost's predicted change) from the local QP."""
    scenarios, terms = problem.scenarios, problem.terms
    count, shape = len(problem.held) * terms.shape[1], (len(problem.held), terms.shape[1])
    jacobian = states.along(states.tangents, np.zeros((problem.d.shape[1], shape[0])))
    gradient = ((problem.weights[:, None] * jacobian[:, -1]).T @ terms).ravel()
    weights = np.zeros(states.rows.shape)
    weights[:, -1] = problem.weights
    np.add.at(weights.T, scenarios.equations + scenarios.limit_slots, (multipliers * scenarios.signs).T)
    products = terms[:, :, None] * terms[:, None, :]
    hessian = np.tensordot(states.hessian(weights), products, (0, 0)).transpose(0, 2, 1, 3).reshape(count, count)
    if not (np.isfinite(hessian).all() and np.isfinite(jacobian).all()):
        return None
    limit_jacobian, excess = states.limit_part(jacobian), states.excess

    def rows_of(working_set: Mask) -> Array:
        periods, limits = np.nonzero(working_set)
        return np.asarray((limit_jacobian[periods, limits][:, :, None] * terms[periods][:, None, :]).reshape(-1, count))

    cost_scale = max(np.abs(gradient).max(), np.abs(hessian).max(), 1e-6)
    hessian = convexified((hessian + hessian.T) / (2 * cost_scale), rows_of(multipliers > 0), FLATTEST)
    # Of thousands of limits a few bind. Each pass adds, for every limit, the period that breaks it most.
    working_set, box = multipliers > 0, np.full(count, REACH)
    for _ in range(20 + 5 * count):
        rows = rows_of(working_set)
        qp = solve_qp(
            hessian, gradient / cost_scale, (-box, box), rows, (np.full(len(rows), -np.inf), -excess[working_set])
        )
        if qp is None:
            return None
        move = qp.x.reshape(shape)
        predicted_excess = np.where(working_set, 0.0, excess + (limit_jacobian @ (terms @ move.T)[:, :, None])[:, :, 0])
        violated = np.flatnonzero(predicted_excess.max(axis=0) > KEPT + 1e-6 * np.abs(move).max())
        if not len(violated):
            multipliers = np.zeros(excess.shape)
            multipliers[working_set] = cost_scale * np.maximum(qp.multipliers, 0.0)
            return move, multipliers, float(gradient @ qp.x)
        working_set[predicted_excess.argmax(axis=0)[violated], violated] = True
    return None
