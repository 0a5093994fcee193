"""Prices that are high enough: a bound gives way only if it cannot be kept, never because that pays."""

from dataclasses import replace

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation
from supervisor.numerics.optimal_control.problem import ControlProblem
from supervisor.numerics.optimal_control.solve import Solution, optimise

RAISE, ROUNDS = 30.0, 6
NEAR = 1.01  # times the least excess is as good as the least
STAY = 1e-3  # the effort that makes the least excess unique


def raise_penalties(
    collocation: Collocation, problem: ControlProblem, found: Solution, kept: float
) -> tuple[ControlProblem, Solution]:
    """The problem with exact prices, and its optimum. `found` is the optimum at the prices that it came with.

    Bounds of one price are a rank, and a dearer rank comes first. Where a rank is broken by more than `kept`,
    the least excess is found with no regard to cost or to lower ranks, and the price is raised until that is met.
    """
    given = problem.aims.prices
    for rank in np.unique(given)[::-1]:
        own, counted = given == rank, given >= rank
        if _excess(problem, found, own).max() <= kept:
            continue
        least = optimise(collocation, _costless(problem, found, counted, problem.aims.prices[own].max()), found.path)
        if least.status != "optimal":
            continue
        enough = NEAR * _excess(problem, least, own) + kept
        for _ in range(ROUNDS):
            if (_excess(problem, found, own) <= enough).all():
                break
            dearer = problem.priced(problem.aims.prices * np.where(counted, RAISE, 1.0))
            again = optimise(collocation, dearer, found.path, found.duals)
            if again.status != "optimal":
                again = optimise(collocation, dearer, least.path)
            if again.status != "optimal":
                break
            problem, found = dearer, again
    return problem, found


def _excess(problem: ControlProblem, found: Solution, chosen: Array) -> Array:
    """Of each result, over all the intervals."""
    return np.asarray((problem.aims.excess(found.results) * chosen).sum(axis=0))


def _costless(problem: ControlProblem, found: Solution, counted: Array, rank: float) -> ControlProblem:
    aims = problem.aims
    lower, upper = np.where(counted, aims.lower, -np.inf), np.where(counted, aims.upper, np.inf)
    prices = aims.prices / rank
    return replace(
        problem,
        aims=replace(aims, linear=0 * prices, quadratic=0 * prices, lower=lower, upper=upper, prices=prices),
        moves=replace(problem.moves, weights=0 * problem.moves.weights),
        time_cost=0.0,
        effort=STAY,
        reference=problem.q(found.path),
    )
