"""The upper level: the economic optimum of the whole trajectory. This is the slow work."""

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
from supervisor.strategies.drto.records import Plan, PlanRequest, Reference


def make_plan(formulation: Formulation, brief: PlanRequest) -> Plan:
    """Raises `NoResult` if there is no optimum. Bounds that cannot be kept are broken as little as possible."""
    problem, anchor = posed(formulation, brief)
    guess = brief.guess or first_guess(formulation, brief, problem, anchor)
    found = optimise(formulation.collocation, problem, guess, brief.duals)
    if found.status != "optimal":
        raise NoResult(EXPLANATIONS[found.status] if found.status != "infeasible" else "the equations have no solution")
    exact, found = raise_penalties(formulation.collocation, problem, found, TOLERANCE / 10)
    prices = None if exact is problem else exact.aims.prices
    excess = problem.aims.excess(found.results)[:, formulation.collocation.constrained_rows]
    cost = problem.cost(found.path, found.results)
    return Plan(brief.time, brief.task, found.path, found.duals, excess, anchor, cost, found.iterations, prices)


def posed(formulation: Formulation, brief: PlanRequest) -> tuple[ControlProblem, SteadyTarget | None]:
    task, now = brief.task, brief.conditions
    anchor = None if task.transition else formulation.anchor(task, now, brief.anchor)
    return formulation.pose(task, formulation.mesh(task), now, anchor, formulation.period or 0.0), anchor


def first_guess(
    formulation: Formulation, brief: PlanRequest, problem: ControlProblem, anchor: SteadyTarget | None
) -> Trajectory:
    """A straight line to the steady state in which the plan will end; with none, the plant left alone."""
    collocation, mesh, now = formulation.collocation, problem.mesh, brief.conditions
    lengths = mesh.lengths(min(max(1.0, mesh.span[0]), mesh.span[1]))
    if anchor is None and not formulation.batch:
        try:
            anchor = formulation.anchor(brief.task, now, brief.anchor)
        except NoResult:
            anchor = None
    if anchor is None:
        u = np.where(np.isnan(now.u), formulation.first_guess()[len(now.w) :], now.u)
        return _left_alone(
            formulation, now.w, problem.moves.nearest(np.tile(u, (len(lengths), 1)), lengths), now.p, lengths
        )
    guess = collocation.still(anchor.w, anchor.u, now.p, lengths)
    times = guess.edges[:-1, None] + lengths[:, None] * collocation.nodes[1:]
    way = guess.edges[brief.task.transition] if brief.task.transition else guess.edges[-1] / 3
    w = guess.w + (np.maximum(1 - times / way, 0)[:, :, None] * (now.w - anchor.w)).reshape(guess.w.shape)
    return replace(guess, w=w, u=problem.moves.nearest(guess.u, lengths))


def _left_alone(formulation: Formulation, w: Array, u: Array, p: Array, lengths: Array) -> Trajectory:
    """Simulated interval by interval; where that fails, it stays where it had got to."""
    collocation = formulation.collocation
    guess = replace(collocation.still(w, u[0], p, lengths), u=u)
    for slot, length in enumerate(lengths):
        for parts in (1, 16):
            found = collocation.simulate(
                collocation.still(w, u[slot], p, np.full(parts, length / parts)), tolerance=1e-6
            )
            if found:
                guess.w[slot] = collocation.resample(found[0], 0.0, lengths[slot : slot + 1]).w[0]
                break
        else:
            guess.w[slot:] = np.tile(w, collocation.points)
            break
        w = guess.w[slot, -len(w) :]
    return guess


def next_brief(
    formulation: Formulation, brief: PlanRequest, plan: Plan, course: Reference, reference: Trajectory, left: float
) -> PlanRequest:
    """`brief` with the reference in force as its guess. `left` are the seconds that its transition has to go.

    A shrinking horizon keeps intervals of about the length that it began with, and no fewer than a handful.
    """
    task, period, offset = brief.task, formulation.period or 0.0, brief.time - course.time
    if task.transition:
        left = max(left, period)
        count = max(round(task.transition * left / (left + task.elapsed)), min(4, int(left / period)), 1)
        task = replace(task, transition=min(count, task.transition))
    mesh = formulation.mesh(task)
    lengths = mesh.lengths(min(max(left / formulation.duration, mesh.span[0]), mesh.span[1]))
    guess = formulation.collocation.resample(reference, offset, lengths)
    if bool(task.transition) != bool(plan.task.transition):
        return replace(brief, task=task, guess=guess)
    # Each interval takes the multipliers of the one that it was; the end's belong to the end.
    middles = offset + guess.edges[:-1] + lengths / 2
    last = len(plan.path.lengths) - 1
    slots = np.minimum(course.first + np.searchsorted(reference.edges[1:], middles), max(last - 1, 0))
    if task.transition:
        slots[task.transition - 1 :] = np.arange(plan.task.transition - 1, last + 1)
    slots[-1] = last
    return replace(brief, task=task, guess=guess, duals=plan.duals.taken(slots))
