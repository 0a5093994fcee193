"""Each cycle: how far the plan's sensitivities have moved, and an update of the plan that has been checked."""

from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.errors import NoResult, listing
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp, QpUpdate
from supervisor.numerics.optimal_control.problem import TOLERANCE, ControlProblem
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.numerics.solvers.newton import Singular
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import InitialCondition, Plan, Reference

STRAY = 0.05  # of a state's size: how far that model may be from the update's own prediction
EXPECTED = 0.05  # of its size: the range of a disturbance that declares no deviation


@dataclass(frozen=True)
class Update:
    course: Reference
    path: Trajectory  # on the nonlinear model
    results: Array
    step: QpUpdate
    anchor: SteadyTarget | None


@dataclass(frozen=True)
class TriggerResult:
    """`figures` are for the log. There is either an update, or a `fault` in words."""

    figures: dict[str, float | int | str | bool | None] = field(default_factory=dict)
    change: float = 0.0  # to compare with the threshold
    update: Update | None = None
    fault: str = ""


class Trigger:
    """Works on the rest of the plan from the start of the present interval, for which the plan is still optimal.

    The states' deviation from the plan, as it is now, is taken to have been there at that start.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._collocation = formulation, formulation.collocation
        model, typical = formulation.model, formulation.dynamics.typical
        self._ranges = np.array(
            [model.variables[name].deviation or EXPECTED * typical[model.index[name]] for name in formulation.varying]
        )
        # Nothing but saved work: an expansion serves all the cycles of one interval.
        self._expansions: dict[tuple[bytes, int], CondensedQp] = {}

    def begin(self, plan: Plan, previous: Array) -> Reference:
        path, lead = plan.path, self._formulation.period or 0.0
        return Reference(plan.time, 0, plan.task.elapsed, previous, lead, path.start, path.p, path.lengths, path.u)

    def joined(self, plan: Plan, course: Reference, time: float, w: Array) -> Reference:
        """A new transition of free length, entered where it comes closest to the plant, and no later than is due.

        While it was worked out the plant followed another reference, or none.
        """
        n, path = self._formulation.dynamics.states, plan.path
        ages = np.linspace(min(time - plan.time, path.edges[plan.task.transition]), 0.0, 21)
        travel = np.maximum(np.ptp(path.w[:, self._collocation.ends], axis=0), 1e-3)
        misfit = (((self._collocation.at(path, ages)[:, :n] - w[:n]) / travel) ** 2).sum(axis=1)
        return replace(course, time=time - float(ages[np.argmin(misfit)]))

    def examine(
        self, plan: Plan, course: Reference, time: float, now: InitialCondition, near: SteadyTarget | None
    ) -> TriggerResult:
        """`now.u` is the present set-point where that overrules the course's own, and otherwise NaN."""
        if (now.p != plan.path.p)[self._formulation.dynamics.modes].any():
            return TriggerResult(fault="a loop has changed between manual and auto")
        course, share = _advanced(course, time)
        try:
            problem, anchor = self.problem(plan, course, self._seen_from_start(plan, course, share, now), near)
            expansion = self.expansion(plan, course.first, problem)
        except Singular:
            return TriggerResult(fault="the model has no derivatives along the plan")
        except NoResult as error:
            return TriggerResult(fault=str(error))
        shift = expansion.shift(problem.start, problem.p)
        figures, change = self._figures(expansion, problem, shift)
        found = self.update(plan, expansion, problem, shift)
        if isinstance(found, str):
            return TriggerResult(figures | {"update": "rejected"}, change, fault=found)
        step, path, results = found
        changes = int((step.duals.active() != expansion.duals.active()).sum())
        course = replace(course, start=path.start, p=path.p, lengths=path.lengths, u=path.u)
        figures |= {"update": step.order, "active_set_changes": changes}
        return TriggerResult(figures, change, Update(course, path, results, step, anchor))

    def _seen_from_start(self, plan: Plan, course: Reference, share: float, now: InitialCondition) -> InitialCondition:
        path, dynamics, first = plan.path, self._formulation.dynamics, course.first
        planned, start = self._collocation.at(path, path.edges[first] + np.array([share * path.lengths[first], 0.0]))
        w = dynamics.inside(start + now.w - planned, np.clip(now.w, *dynamics.domain))
        count = len(self._formulation.constrained)
        u = np.minimum(np.maximum(course.previous, now.lower[count:]), now.upper[count:])
        return replace(now, w=w, u=np.where(np.isnan(now.u), u, now.u))

    def problem(
        self, plan: Plan, course: Reference, now: InitialCondition, near: SteadyTarget | None
    ) -> tuple[ControlProblem, SteadyTarget | None]:
        formulation = self._formulation
        anchor = plan.anchor and formulation.anchor(plan.task, now, near or plan.anchor)
        task, mesh = formulation.tail(plan.task, course.first, course.elapsed)
        problem = formulation.pose(task, mesh, now, anchor, course.lead, plan.anchor)
        return problem if plan.prices is None else problem.priced(plan.prices[course.first :]), anchor

    def expansion(self, plan: Plan, first: int, problem: ControlProblem) -> CondensedQp:
        key = (np.append(plan.path.u, [plan.time, plan.cost]).tobytes(), first)
        if key not in self._expansions:
            self._expansions.clear()
            duals = plan.duals.taken(slice(first, None))
            self._expansions[key] = CondensedQp(self._collocation, problem, self._rest(plan, first), duals)
        return self._expansions[key]

    def _rest(self, plan: Plan, first: int) -> Trajectory:
        path = plan.path
        start = path.w[first - 1, self._collocation.ends] if first else path.start
        return Trajectory(start, path.p, path.lengths[first:], path.u[first:], path.w[first:])

    def _figures(
        self, expansion: CondensedQp, problem: ControlProblem, shift: Array
    ) -> tuple[dict[str, float | int | str | bool | None], float]:
        """Both figures are shares of the plan's cost scale; S counts over each disturbance's expected range."""
        change = expansion.change(problem, shift)
        if change is None:
            return {"lagrangian_change": None, "sensitivity_change": None}, np.inf
        moved = float(np.abs(change.sensitivities * self._ranges).max(initial=0.0))
        return {"lagrangian_change": change.unexplained, "sensitivity_change": moved}, max(
            moved, abs(change.unexplained)
        )

    def update(
        self, plan: Plan, expansion: CondensedQp, problem: ControlProblem, shift: Array
    ) -> tuple[QpUpdate, Trajectory, Array] | str:
        """The quadratic programme's answer and its course on the nonlinear model, or in words why it will not do."""
        collocation = self._collocation
        step = expansion.step(problem, shift, self._formulation.settings.update)
        if step is None:
            return "no update keeps the set-points' limits"
        guess = step.path.along(collocation.defined(expansion.path, step.path.w))
        found = collocation.simulate(guess, expansion.linear.chain, 1e-4)
        if found is None or not collocation.within_domain(found[0]):
            return "the update runs away on the nonlinear model"
        path, results = found
        if broken := self._formulation.broken(problem.aims, results, plan.excess[-len(results) :] + TOLERANCE):
            return f"the update breaks {listing(f'{name} by {excess:.3g}' for name, excess in broken.items())}"
        if (np.abs(path.w - step.path.w) > STRAY * np.maximum(np.abs(path.w), 1)).any():
            return "the nonlinear model strays from the update's prediction"
        return step, path, results

    def replay(self, plan: Plan, course: Reference) -> Trajectory:
        """The states along a course, which passed the check when it was made."""
        rest = self._rest(plan, course.first)
        guess = Trajectory(course.start, course.p, course.lengths, course.u, rest.w)
        if all((getattr(guess, name) == getattr(rest, name)).all() for name in ("start", "p", "u")):
            return rest
        found = self._collocation.simulate(guess, tolerance=1e-6)
        return found[0] if found else guess


def _advanced(course: Reference, time: float) -> tuple[Reference, float]:
    """The course without the intervals that are over, and how much of its first one is. Its `start` is stale."""
    edges = course.time + np.append(0.0, np.cumsum(course.lengths))
    done = min(int(np.searchsorted(edges[1:], time + 1e-9)), int(np.flatnonzero(course.lengths)[-1]))
    share = min(max((time - edges[done]) / course.lengths[done], 0.0), 1.0)
    if not done:
        return course, share
    later = replace(
        course, time=float(edges[done]), first=course.first + done, lengths=course.lengths[done:], u=course.u[done:]
    )
    elapsed = course.elapsed + later.time - course.time
    return replace(later, elapsed=elapsed, previous=course.u[done - 1], lead=float(course.lengths[done - 1])), share
