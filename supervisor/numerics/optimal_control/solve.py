"""Solve a control problem: by sequential quadratic programming (SQP) where that converges, and otherwise by IPOPT.

SQP is Newton's method on the Karush-Kuhn-Tucker (KKT) conditions. Each iteration solves the `CondensedQp` for a step d
and new multipliers, and moves both by the share

    min(1, radius / |d|)

Near the optimum it converges quadratically. It departs from the textbook (Nocedal and Wright, Numerical
Optimization, chapter 18; recalled) in having no line search on a merit function: the radius is halved when a step
undoes the one before. That is cheap but does not ensure convergence, so the interior-point method stands behind it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation, Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.problem import ControlProblem, Duals
from supervisor.numerics.solvers.kinks import narrowing
from supervisor.numerics.solvers.newton import Singular
from supervisor.numerics.solvers.nlp import Nlp, Status
from supervisor.numerics.solvers.rounded_nlp import NARROWING, WIDER, RoundedNlp

CONVERGED = 1e-3  # the last step's size; with exact Hessians the error left is about its square
BAND_SHARE = 1e-2  # the same for a model with kinks, as a share of the width to which they are rounded
STATIONARY = 1e-7  # the same for a step with a modified Hessian, which converges only linearly
TRUST_RADIUS = 0.5  # the longest step, in set-point ranges or typical sizes
RADIUS_GROWTH = 1.5  # after a step that did not overshoot
OVERSHOT = 0.5  # a step that undoes this share of the last one halves the radius
LEAST_TAU = 1e-2  # a change of tau is measured against tau, or against this if that is larger
SQP_ITERATIONS = 60
SQP_ITERATIONS_VIOLATED = 10  # a violated bound's penalty swamps the cost: SQP then converges soon or not at all
SQP_ITERATIONS_POLISH = 6  # from IPOPT's answer, where convergence is quadratic
SATURATED = 0.99  # a multiplier at this share of its penalty weight belongs to a violated bound
LARGEST_MULTIPLIER = 10.0  # IPOPT's cost is scaled down until the multipliers of violated bounds are this large
MERIT_TOLERANCE = 1e-6  # polishing may raise the merit function by this much, which is IPOPT's own error
INACTIVE = 1e-6  # IPOPT leaves multipliers up to this size on inactive bounds


@dataclass(frozen=True)
class Solution:
    """The outcome of a solve. Unless `status` is "optimal", the rest is only the last iterate.

    An optimum may still violate bounds that cannot be kept: see `StageCosts.excess`.
    """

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
    watch: Callable[[str], None] = lambda _: None,
) -> Solution:
    """The local optimum from `guess`. `watch` is told, in words, of each stage."""
    guess = replace(guess, start=problem.start, p=problem.p, ahead=problem.ahead)
    duals = duals or problem.no_duals()
    multipliers = np.abs(duals.results)
    violated = float(multipliers.max(where=multipliers >= SATURATED * problem.stage_costs.penalty_weights, initial=0.0))
    with np.errstate(all="ignore"):
        solution = sqp(
            collocation, problem, guess, duals, SQP_ITERATIONS_VIOLATED if violated else SQP_ITERATIONS, watch
        )
        if solution.status == "optimal":
            return solution
        if (slot := collocation.dynamics.width_slot) is not None:
            watch("Solving with the kinks rounded more widely")
            if (solution := _over_kinks(collocation, problem, guess, slot)).status == "optimal":
                return solution
        watch("Solving by the interior-point method, which is slower")
        rough = interior_point(collocation, problem, guess, 1 / max(violated / LARGEST_MULTIPLIER, 1.0))
        if rough.status != "optimal":
            return rough
        # The interior-point answer stays a little inside its bounds. SQP finds the exact active set.
        polished = sqp(collocation, problem, rough.path, rough.duals, SQP_ITERATIONS_POLISH)
    if polished.status == "optimal" and _merit(problem, polished) <= _merit(problem, rough) + MERIT_TOLERANCE:
        return replace(polished, iterations=rough.iterations + polished.iterations)
    return rough


def _over_kinks(collocation: Collocation, problem: ControlProblem, guess: Trajectory, slot: int) -> Solution:
    """SQP, by continuation from kinks that are rounded so widely that it converges. `slot` is the width's in p."""
    path, duals = guess, problem.no_duals()

    def solve(width: float, unknowns: Array) -> tuple[Solution, Array | None]:
        nonlocal path, duals
        p = np.where(np.arange(len(problem.p)) == slot, width, problem.p)
        w, u = np.split(unknowns, [guess.w.size])
        start = replace(
            path, p=p, w=w.reshape(guess.w.shape), u=problem.moves.nearest(u.reshape(guess.u.shape), path.lengths)
        )
        solution = sqp(collocation, replace(problem, p=p), start, duals)
        if solution.status != "optimal":
            return solution, None
        path, duals = solution.path, solution.duals
        return solution, np.append(path.w, path.u)

    return narrowing(solve, np.append(guess.w, guess.u), WIDER[-1], float(problem.p[slot]), NARROWING)


def _merit(problem: ControlProblem, solution: Solution) -> float:
    """The L1 merit function: the cost plus the exact penalty."""
    return problem.cost(solution.path, solution.results) + float(
        (problem.stage_costs.penalty_weights * problem.stage_costs.excess(solution.results)).sum()
    )


def sqp(
    collocation: Collocation,
    problem: ControlProblem,
    path: Trajectory,
    duals: Duals,
    iterations: int = SQP_ITERATIONS,
    watch: Callable[[str], None] = lambda _: None,
) -> Solution:
    """SQP with exact Hessians, from `path` and `duals`."""
    radius, last = TRUST_RADIUS, np.zeros(path.u.size + 1)
    unknown = np.full(problem.stage_costs.linear.shape, np.nan)
    # Inside the band of a rounded kink every step is short, even one that is on its way out.
    slot = collocation.dynamics.width_slot
    converged = CONVERGED if slot is None else min(CONVERGED, BAND_SHARE * problem.p[slot])
    for iteration in range(1, iterations + 1):
        watch(f"Solving, iteration {iteration}")
        try:
            condensed = CondensedQp(collocation, problem, path, duals)
        except Singular:
            return Solution("not-a-number", path, unknown, duals, iteration)
        step = condensed.step(problem, condensed.shift(problem.start, problem.p), fallback="descent")
        if step.status == "infeasible":
            return Solution("infeasible", path, unknown, duals, iteration)
        q = problem.q(path)
        change, w = problem.q(step.path) - q, step.path.w - path.w
        size = max(np.abs(change[:-1]).max(), (np.abs(w) / np.maximum(np.abs(path.w), 1)).max())
        size = max(size, abs(change[-1]) / max(q[-1], LEAST_TAU))
        if size < (converged if step.status == "optimal" else STATIONARY):
            results = collocation.results(step.path)
            sound = np.isfinite(results).all() and collocation.within_domain(step.path)
            return Solution("optimal" if sound else "failed", step.path, results, step.duals, iteration)
        overshot = change @ last < -OVERSHOT * (last @ last)
        radius = min(radius, size) / 2 if overshot else min(RADIUS_GROWTH * radius, TRUST_RADIUS)
        share = min(1.0, radius / size)
        q, last = q + share * change, share * change
        moved = replace(path, lengths=problem.mesh.lengths(q[-1]), u=q[:-1].reshape(path.u.shape))
        path = replace(moved, w=collocation.defined(moved, path.w + share * w))
        duals = replace(
            step.duals, result_weights=duals.result_weights + share * (step.duals.result_weights - duals.result_weights)
        )
    return Solution("iteration-limit", path, unknown, duals, iterations)


def interior_point(
    collocation: Collocation, problem: ControlProblem, guess: Trajectory, cost_weight: float = 1.0
) -> Solution:
    """IPOPT on the whole sparse problem, with its cost scaled by `cost_weight`.

    The exact penalty is made smooth by a slack variable on either side of each bounded result.
    """
    stage_costs, (intervals, controls), size = problem.stage_costs, guess.u.shape, collocation.size
    bounded = np.flatnonzero(np.isfinite(stage_costs.lower) | np.isfinite(stage_costs.upper))
    w, q, slack = ca.MX.sym("w", size, intervals), ca.MX.sym("q", guess.u.size + 1), ca.MX.sym("s", len(bounded), 2)
    v = ca.vertcat(
        w,
        ca.reshape(q[:-1], controls, intervals),
        (problem.mesh.fixed + q[-1] * ca.DM(problem.mesh.stretch)).T,
        ca.DM((np.tile(problem.p[collocation.varying], (intervals, 1)) + problem.ahead).T),
    )
    starts = ca.horzcat(problem.start, w[collocation.ends, :])[:, :intervals]
    p, width_slot = ca.MX.sym("p", len(problem.p)), collocation.dynamics.width_slot
    defects, results = collocation.interval.function.map(intervals)(v, starts, p)
    results = ca.vec(results)
    (matrix, offset, weights), (which, rows, floor, ceiling) = problem.differences, problem.move_rows
    squared = np.flatnonzero(stage_costs.quadratic).tolist()
    cost = (
        ca.dot(ca.sparsify(ca.DM(stage_costs.linear.ravel())), results)
        + ca.dot(
            stage_costs.quadratic.flat[squared], (results[squared, 0] - ca.DM(stage_costs.centre.flat[squared])) ** 2
        )
        / 2
        + ca.dot(weights, (ca.sparsify(ca.DM(matrix)) @ q - offset) ** 2)
        + problem.time_cost * q[-1]
        + ca.sum1(ca.DM(problem.effort) * (q - problem.q_reference) ** 2) / 2
        + ca.dot(ca.DM(stage_costs.penalty_weights.flat[bounded]), slack[:, 0] + slack[:, 1])
    )
    moves = ca.sparsify(ca.DM(rows)) @ q if len(rows) else ca.MX(0, 1)
    constraints = ca.vertcat(ca.vec(defects), moves, results[bounded.tolist(), 0] + slack[:, 0] - slack[:, 1])
    options: dict[str, Any] = {"mu_init": 1e-3, "nlp_scaling_method": "none", "obj_scaling_factor": cost_weight}
    parts = ca.vertcat(ca.vec(w), q, ca.vec(slack)), p, cost, constraints
    nlp = Nlp(*parts, **options) if width_slot is None else RoundedNlp(*parts, width_slot, **options)
    lower, upper = (np.tile(ends, intervals) for ends in collocation.outer_domain(guess))
    zeros, slacks = np.zeros(guess.w.size), np.zeros(slack.numel())
    result = nlp.solve(
        np.concatenate([guess.w.ravel(), problem.q(guess), slacks]),
        problem.p,
        (
            np.concatenate([lower, problem.bounds[0], slacks]),
            np.concatenate([upper, problem.bounds[1], slacks + np.inf]),
        ),
        (
            np.concatenate([zeros, floor, stage_costs.lower.flat[bounded]]),
            np.concatenate([zeros, ceiling, stage_costs.upper.flat[bounded]]),
        ),
    )
    chosen = slice(len(zeros), len(zeros) + q.numel())
    u, tau = result.x[chosen][:-1].reshape(guess.u.shape), result.x[chosen][-1]
    path = replace(guess, lengths=problem.mesh.lengths(tau), u=u, w=result.x[: len(zeros)].reshape(guess.w.shape))
    of_q, of_rows = (
        np.where(np.abs(part) > INACTIVE, part, 0.0)
        for part in (result.x_multipliers[chosen], result.multipliers[len(zeros) :])
    )
    reached, of_results = collocation.results(path), np.zeros(stage_costs.linear.shape)
    of_results.flat[bounded] = of_rows[len(which) :]
    of_moves = np.bincount(which, of_rows[: len(which)], u.size).astype(float).reshape(u.shape)
    duals = Duals(
        stage_costs.gradient(reached) + of_results, of_results, of_q[:-1].reshape(u.shape), of_moves, float(of_q[-1])
    )
    return Solution(result.status, path, reached, duals, result.iterations)
