"""Lexicographic exact penalty: a bound gives way only if it cannot be kept, never because that pays.

    min  cost + sum_i rho_i * excess_i

has the constrained problem's solution once each weight rho_i exceeds that constraint's multiplier. The multipliers are
not known in advance, so the weights are raised until the violation is as small as that of the feasibility problem,
which has no cost. This follows the steering rule of Byrd, Nocedal and Waltz 2008 (recalled), but applies it to whole
solves and not to each step, and to several priorities in turn.
"""

from dataclasses import replace

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation
from supervisor.numerics.optimal_control.problem import ControlProblem
from supervisor.numerics.optimal_control.solve import Solution, optimise

PENALTY_GROWTH, ROUNDS = 30.0, 6  # large steps, since each costs a solve; together they span nine decades
NEAR_LEAST = 1.01  # a violation within this factor of the least one counts as the least
PROXIMAL_WEIGHT = 1e-3  # on the distance from the present set-points, which makes the least violation unique


def raise_penalties(
    collocation: Collocation, problem: ControlProblem, solution: Solution, tolerance: float
) -> tuple[ControlProblem, Solution]:
    """The problem with exact penalty weights, and its optimum. `solution` is the optimum for the present weights.

    Bounds with equal weights have the same priority, and a larger weight comes first. A priority is left alone if its
    violation is within `tolerance`.
    """
    initial_weights = problem.stage_costs.penalty_weights
    for priority in np.unique(initial_weights)[::-1]:
        at_priority, at_or_above = initial_weights == priority, initial_weights >= priority
        if _excess(problem, solution, at_priority).max() <= tolerance:
            continue
        least = optimise(
            collocation,
            _feasibility_problem(
                problem, solution, at_or_above, problem.stage_costs.penalty_weights[at_priority].max()
            ),
            solution.path,
        )
        if least.status != "optimal":
            continue
        enough = NEAR_LEAST * _excess(problem, least, at_priority) + tolerance
        for _ in range(ROUNDS):
            if (_excess(problem, solution, at_priority) <= enough).all():
                break
            raised = problem.with_penalties(
                problem.stage_costs.penalty_weights * np.where(at_or_above, PENALTY_GROWTH, 1.0)
            )
            resolved = optimise(collocation, raised, solution.path, solution.duals)
            if resolved.status != "optimal":
                resolved = optimise(collocation, raised, least.path)
            if resolved.status != "optimal":
                break
            problem, solution = raised, resolved
    return problem, solution


def _excess(problem: ControlProblem, solution: Solution, chosen: Array) -> Array:
    """Each result's violation of the `chosen` bounds, summed over the intervals."""
    return np.asarray((problem.stage_costs.excess(solution.results) * chosen).sum(axis=0))


def _feasibility_problem(
    problem: ControlProblem, solution: Solution, at_or_above: Array, largest_weight: float
) -> ControlProblem:
    """Minimise the violation of the bounds `at_or_above` a priority, with no regard to cost or to other bounds."""
    stage_costs = problem.stage_costs
    lower, upper = np.where(at_or_above, stage_costs.lower, -np.inf), np.where(at_or_above, stage_costs.upper, np.inf)
    penalty_weights = stage_costs.penalty_weights / largest_weight
    return replace(
        problem,
        stage_costs=replace(
            stage_costs,
            linear=0 * penalty_weights,
            quadratic=0 * penalty_weights,
            lower=lower,
            upper=upper,
            penalty_weights=penalty_weights,
        ),
        moves=replace(problem.moves, weights=0 * problem.moves.weights),
        time_cost=0.0,
        effort=PROXIMAL_WEIGHT,
        q_reference=problem.q(solution.path),
    )
