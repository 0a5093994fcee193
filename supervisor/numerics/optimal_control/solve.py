"""Solve a control problem: by Newton steps where they converge, and otherwise by the interior-point solver."""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation, Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.problem import ControlProblem, Duals
from supervisor.numerics.solvers.newton import Singular
from supervisor.numerics.solvers.nlp import Nlp, Status

CONVERGED = 1e-3  # the last step's size; with exact Hessians the error left is about its square
STRIDE = 0.5  # the longest step, in set-point ranges or typical sizes
FEW, MANY = 10, 60  # Newton steps


@dataclass(frozen=True)
class Solution:
    """Even if "optimal", it may break bounds that cannot be kept: see `Aims.excess`."""

    status: Status
    path: Trajectory
    results: Array
    duals: Duals
    iterations: int


def optimise(
    collocation: Collocation,
    problem: ControlProblem,
    guess: Trajectory,
    duals: Duals | None = None,
    careful: bool = False,
) -> Solution:
    """`careful` starts with the interior-point solver, which is slower but seldom misled by a poor guess."""
    guess = replace(guess, start=problem.start, p=problem.p)
    duals = duals or problem.no_duals()
    # A broken bound's price swamps the cost: Newton's method then converges soon or not at all.
    paid = float(np.abs(duals.results).max(where=np.abs(duals.results) >= 0.99 * problem.aims.prices, initial=0.0))
    with np.errstate(all="ignore"):
        if not careful and (found := newton(collocation, problem, guess, duals, FEW if paid else MANY)):
            return found
        rough = interior_point(collocation, problem, guess, 1 / max(paid / 10, 1.0))
        if rough.status != "optimal":
            return (newton(collocation, problem, guess, problem.no_duals()) if careful else None) or rough
        # The interior-point answer stays a little inside its bounds, so its active set is a guess.
        exact = newton(collocation, problem, rough.path, rough.duals, iterations=6)
    if exact and _merit(problem, exact) <= _merit(problem, rough) + 1e-6:
        return replace(exact, iterations=rough.iterations + exact.iterations)
    return rough


def _merit(problem: ControlProblem, found: Solution) -> float:
    return problem.cost(found.path, found.results) + float(
        (problem.aims.prices * problem.aims.excess(found.results)).sum()
    )


def newton(
    collocation: Collocation, problem: ControlProblem, path: Trajectory, duals: Duals, iterations: int = MANY
) -> Solution | None:
    """Sequential quadratic programming with exact Hessians. None if it does not converge."""
    stride, last = STRIDE, np.zeros(path.u.size + 1)
    for iteration in range(1, iterations + 1):
        try:
            expansion = CondensedQp(collocation, problem, path, duals)
        except Singular:
            return None
        step = expansion.step(problem, expansion.shift(problem.start, problem.p), fallback="descent")
        if step is None:
            return None
        q = problem.q(path)
        change, w = problem.q(step.path) - q, step.path.w - path.w
        size = max(np.abs(change[:-1]).max(), (np.abs(w) / np.maximum(np.abs(path.w), 1)).max())
        size = max(size, abs(change[-1]) / max(q[-1], 1e-2))
        if size < (CONVERGED if step.order == "optimal" else 1e-7):
            results = collocation.results(step.path)
            return (
                Solution("optimal", step.path, results, step.duals, iteration)
                if _sound(collocation, step.path, results)
                else None
            )
        # A step that undoes the last one has overshot.
        stride = min(stride, size) / 2 if change @ last < -0.5 * (last @ last) else min(1.5 * stride, STRIDE)
        share = min(1.0, stride / size)
        q, last = q + share * change, share * change
        moved = replace(path, lengths=problem.mesh.lengths(q[-1]), u=q[:-1].reshape(path.u.shape))
        path = replace(moved, w=collocation.defined(moved, path.w + share * w))
        duals = replace(step.duals, weights=duals.weights + share * (step.duals.weights - duals.weights))
    return None


def _sound(collocation: Collocation, path: Trajectory, results: Array) -> bool:
    return bool(np.isfinite(results).all()) and collocation.within_domain(path)


def interior_point(
    collocation: Collocation, problem: ControlProblem, guess: Trajectory, weight: float = 1.0
) -> Solution:
    """The whole sparse problem at once, its cost scaled by `weight`. Each bounded result has a slack on either side."""
    aims, (intervals, controls), size = problem.aims, guess.u.shape, collocation.size
    bounded = np.flatnonzero(np.isfinite(aims.lower) | np.isfinite(aims.upper))
    w, q, slack = ca.MX.sym("w", size, intervals), ca.MX.sym("q", guess.u.size + 1), ca.MX.sym("s", len(bounded), 2)
    v = ca.vertcat(
        w,
        ca.reshape(q[:-1], controls, intervals),
        (problem.mesh.fixed + q[-1] * ca.DM(problem.mesh.stretch)).T,
        ca.repmat(ca.DM(problem.p[collocation.varying]), 1, intervals),
    )
    starts = ca.horzcat(problem.start, w[collocation.ends, :])[:, :intervals]
    defects, results = collocation.interval.function.map(intervals)(v, starts, problem.p)
    results = ca.vec(results)
    (matrix, offset, weights), (which, rows, floor, ceiling) = problem.differences, problem.move_rows
    squared = np.flatnonzero(aims.quadratic).tolist()
    cost = (
        ca.dot(ca.sparsify(ca.DM(aims.linear.ravel())), results)
        + ca.dot(aims.quadratic.flat[squared], (results[squared, 0] - ca.DM(aims.centre.flat[squared])) ** 2) / 2
        + ca.dot(weights, (ca.sparsify(ca.DM(matrix)) @ q - offset) ** 2)
        + problem.time_cost * q[-1]
        + ca.sum1(ca.DM(problem.effort) * (q - problem.reference) ** 2) / 2
        + ca.dot(ca.DM(aims.prices.flat[bounded]), slack[:, 0] + slack[:, 1])
    )
    moves = ca.sparsify(ca.DM(rows)) @ q if len(rows) else ca.MX(0, 1)
    constraints = ca.vertcat(ca.vec(defects), moves, results[bounded.tolist(), 0] + slack[:, 0] - slack[:, 1])
    options: dict[str, Any] = {"mu_init": 1e-3, "nlp_scaling_method": "none", "obj_scaling_factor": weight}
    nlp = Nlp(ca.vertcat(ca.vec(w), q, ca.vec(slack)), ca.MX(0, 1), cost, constraints, **options)
    lower, upper = (np.tile(ends, intervals) for ends in collocation.outer_domain(guess))
    zeros, slacks = np.zeros(guess.w.size), np.zeros(slack.numel())
    found = nlp.solve(
        np.concatenate([guess.w.ravel(), problem.q(guess), slacks]),
        np.zeros(0),
        (
            np.concatenate([lower, problem.bounds[0], slacks]),
            np.concatenate([upper, problem.bounds[1], slacks + np.inf]),
        ),
        (
            np.concatenate([zeros, floor, aims.lower.flat[bounded]]),
            np.concatenate([zeros, ceiling, aims.upper.flat[bounded]]),
        ),
    )
    chosen = slice(len(zeros), len(zeros) + q.numel())
    u, tau = found.x[chosen][:-1].reshape(guess.u.shape), found.x[chosen][-1]
    path = replace(guess, lengths=problem.mesh.lengths(tau), u=u, w=found.x[: len(zeros)].reshape(guess.w.shape))
    of_q, of_rows = (
        one * (np.abs(one) > 1e-6) for one in (found.x_multipliers[chosen], found.multipliers[len(zeros) :])
    )
    reached, of_results = collocation.results(path), np.zeros(aims.linear.shape)
    of_results.flat[bounded] = of_rows[len(which) :]
    of_moves = np.bincount(which, of_rows[: len(which)], u.size).astype(float).reshape(u.shape)
    duals = Duals(aims.slopes(reached) + of_results, of_results, of_q[:-1].reshape(u.shape), of_moves, float(of_q[-1]))
    return Solution(found.status, path, reached, duals, found.iterations)
