"""The upper level: solves the problem of `problems` for a plan, from a warm or a cold start. This is the slow
work.
"""

from dataclasses import replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.exact_penalty import raise_penalties
from supervisor.numerics.optimal_control.problem import TOLERANCE, ControlProblem
from supervisor.numerics.optimal_control.solve import optimise
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.numerics.solvers.nlp import EXPLANATIONS
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.problems import pose
from supervisor.strategies.drto.records import Plan, PlanRequest, Reference

PLAN_TOLERANCE = TOLERANCE / 10  # on a plan's bounds, which leaves most of TOLERANCE to its updates
APPROACH_SHARE = 1 / 3  # of a rolling horizon, by default one time constant: the first guess reaches the target in it
SUBDIVISIONS = 16  # of an interval that cannot be simulated in one step
FEWEST_INTERVALS = 4  # of a shrinking horizon, so that several end conditions can still be met


def make_plan(formulation: Formulation, plan_request: PlanRequest) -> Plan:
    """Raises `NoResult` if there is no optimum. Bounds that cannot be kept are broken as little as possible."""
    problem, steady_target = posed(formulation, plan_request)
    guess = plan_request.guess or first_guess(formulation, plan_request, problem, steady_target)
    solution = optimise(formulation.collocation, problem, guess, plan_request.duals)
    if solution.status != "optimal":
        raise NoResult(
            EXPLANATIONS[solution.status] if solution.status != "infeasible" else "the equations have no solution"
        )
    exact, solution = raise_penalties(formulation.collocation, problem, solution, PLAN_TOLERANCE)
    penalty_weights = None if exact is problem else exact.stage_costs.penalty_weights
    excess = problem.stage_costs.excess(solution.results)[:, formulation.collocation.constrained_rows]
    cost = problem.cost(solution.path, solution.results)
    return Plan(
        plan_request.time,
        plan_request.horizon_spec,
        solution.path,
        solution.duals,
        excess,
        steady_target,
        cost,
        solution.iterations,
        penalty_weights,
    )


def posed(formulation: Formulation, plan_request: PlanRequest) -> tuple[ControlProblem, SteadyTarget | None]:
    """The request's control problem, and the steady target in which it ends if its horizon rolls."""
    horizon_spec, initial = plan_request.horizon_spec, plan_request.initial
    steady_target = (
        None
        if horizon_spec.transition
        else formulation.steady_target(horizon_spec, initial, plan_request.steady_target)
    )
    mesh = formulation.mesh(horizon_spec)
    lengths = plan_request.guess.lengths if plan_request.guess else mesh.first_lengths()
    edges = np.append(0.0, lengths.cumsum())
    return pose(
        formulation, horizon_spec, mesh, initial, steady_target, edges, formulation.period or 0.0
    ), steady_target


def first_guess(
    formulation: Formulation, plan_request: PlanRequest, problem: ControlProblem, steady_target: SteadyTarget | None
) -> Trajectory:
    """A cold start: a straight line to the steady target, or with none a simulation at constant set-points."""
    collocation, mesh, initial = formulation.collocation, problem.mesh, plan_request.initial
    lengths = mesh.first_lengths()
    if steady_target is None and not formulation.batch:
        try:
            steady_target = formulation.steady_target(plan_request.horizon_spec, initial, plan_request.steady_target)
        except NoResult:
            steady_target = None
    if steady_target is None:
        u = np.where(np.isnan(initial.u), formulation.first_guess()[len(initial.w) :], initial.u)
        return _open_loop_guess(
            formulation, initial.w, problem.moves.nearest(np.tile(u, (len(lengths), 1)), lengths), initial.p, lengths
        )
    guess = collocation.still(steady_target.w, steady_target.u, initial.p, lengths)
    times = guess.edges[:-1, None] + lengths[:, None] * collocation.nodes[1:]
    approach = (
        guess.edges[plan_request.horizon_spec.transition]
        if plan_request.horizon_spec.transition
        else guess.edges[-1] * APPROACH_SHARE
    )
    w = guess.w + (np.maximum(1 - times / approach, 0)[:, :, None] * (initial.w - steady_target.w)).reshape(
        guess.w.shape
    )
    return replace(guess, w=w, u=problem.moves.nearest(guess.u, lengths))


def _open_loop_guess(formulation: Formulation, w: Array, u: Array, p: Array, lengths: Array) -> Trajectory:
    """The response to `u`, simulated interval by interval. From an interval that fails on, the states stay constant."""
    collocation = formulation.collocation
    guess = replace(collocation.still(w, u[0], p, lengths), u=u)
    for slot, length in enumerate(lengths):
        for parts in (1, SUBDIVISIONS):
            simulated = collocation.simulate(
                collocation.still(w, u[slot], p, np.full(parts, length / parts)), tolerance=1e-6
            )
            if simulated:
                guess.w[slot] = collocation.resample(simulated[0], 0.0, lengths[slot : slot + 1]).w[0]
                break
        else:
            guess.w[slot:] = np.tile(w, collocation.points)
            break
        w = guess.w[slot, -len(w) :]
    return guess


def warm_started(
    formulation: Formulation,
    plan_request: PlanRequest,
    plan: Plan,
    reference: Reference,
    reference_path: Trajectory,
    remaining: float,
) -> PlanRequest:
    """The request with the reference in force as its guess. Its transition has `remaining` seconds to go.

    A shrinking horizon keeps intervals of about the length that it began with, and no fewer than FEWEST_INTERVALS.
    """
    horizon_spec, period, offset = (
        plan_request.horizon_spec,
        formulation.period or 0.0,
        plan_request.time - reference.time,
    )
    if horizon_spec.transition:
        remaining = max(remaining, period)
        count = max(
            round(horizon_spec.transition * remaining / (remaining + horizon_spec.elapsed)),
            min(FEWEST_INTERVALS, int(remaining / period)),
            1,
        )
        horizon_spec = replace(horizon_spec, transition=min(count, horizon_spec.transition))
    mesh = formulation.mesh(horizon_spec)
    lengths = mesh.lengths(min(max(remaining / formulation.duration, mesh.span[0]), mesh.span[1]))
    guess = formulation.collocation.resample(reference_path, offset, lengths)
    if bool(horizon_spec.transition) != bool(plan.horizon_spec.transition):
        return replace(plan_request, horizon_spec=horizon_spec, guess=guess)
    # Each new interval takes the multipliers of the old one that covers its middle. The terminal
    # constraints move with the end, so the last intervals take those of the old last intervals.
    middles = offset + guess.edges[:-1] + lengths / 2
    last = len(plan.path.lengths) - 1
    slots = np.minimum(reference.first + np.searchsorted(reference_path.edges[1:], middles), max(last - 1, 0))
    if horizon_spec.transition:
        slots[horizon_spec.transition - 1 :] = np.arange(plan.horizon_spec.transition - 1, last + 1)
    slots[-1] = last
    return replace(plan_request, horizon_spec=horizon_spec, guess=guess, duals=plan.duals.taken(slots))
