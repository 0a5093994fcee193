"""The sensitivity-based trigger of Kadam and others 2003, with the parametric update of the plan.

L is the plan's Lagrangian and S = dL/dd its sensitivity to the disturbances d. With the plan's set-points and
multipliers frozen, each cycle evaluates both at the new states x and disturbances, and re-optimises if

    max(|dL - dL/dx . dx - S . dd|, max_i |dS_i| * range_i) > threshold

Otherwise the `CondensedQp` updates the plan. This departs from the paper in three ways. Only the part of dL that the
old sensitivities do not predict counts. A change of the active set is not also required. And each update is simulated
on the nonlinear model: one that fails that check sets the trigger off too.

A price enters L linearly, so neither term sees that cheap hours have moved. A variable with a forecast therefore also
counts with the sum over the intervals k of |dL/dd_k * (the change of d_k)|.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp, QpUpdate, Shift
from supervisor.numerics.optimal_control.problem import TOLERANCE, ControlProblem
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.numerics.solvers.newton import Singular
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.problems import pose
from supervisor.strategies.drto.records import InitialCondition, Plan, Reference
from supervisor.text import listing

PREDICTION_ERROR = 0.05  # of a state's size: how far the nonlinear model may be from the update's linear prediction
DEFAULT_DEVIATION = 0.05  # of its size: the range of a disturbance that declares no deviation
CHECK_TOLERANCE = 1e-4  # of the simulation that checks an update: well below TOLERANCE
ENTRY_POINTS = 21  # the times along a new transition that are compared with the plant
LEAST_TRAVEL = 1e-3  # of a state's size: one that moves less in a transition must not decide where it is entered


@dataclass(frozen=True)
class Update:
    """An accepted update: the new reference, its trajectory and results on the nonlinear model, and the step behind
    it.
    """

    reference: Reference
    path: Trajectory  # on the nonlinear model
    results: Array
    step: QpUpdate
    steady_target: SteadyTarget | None


@dataclass(frozen=True)
class UpdateResult:
    """The outcome of an update and its check: the `update` if it is accepted, and otherwise the `fault` in words."""

    status: Literal["accepted", "infeasible", "diverged", "violates-bounds", "inaccurate"]
    fault: str = ""
    update: Update | None = None


@dataclass(frozen=True)
class TriggerResult:
    """What the trigger found in a cycle: `figures` for the log, and either an `update` or a `fault` in words."""

    figures: dict[str, float | int | str | bool | None] = field(default_factory=dict)
    change: float = 0.0  # to compare with the threshold
    update: Update | None = None
    fault: str = ""


class Trigger:
    """Tests and updates the plan in force.

    It works on the rest of the plan from the start of the present interval. By the principle of optimality that rest is
    optimal for its own problem. The states' present deviation from the plan is taken to have been there at that start.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._collocation = formulation, formulation.collocation
        model, typical = formulation.model, formulation.dynamics.typical
        self._ranges = np.array(
            [
                model.variables[name].deviation or DEFAULT_DEVIATION * typical[model.index[name]]
                for name in formulation.varying
            ]
        )
        self._foreseen = [formulation.varying.index(name) for name in formulation.plant.setup.settings.forecasts]
        # Only a cache, not state: one condensed programme serves all the cycles of an interval.
        self._cache: dict[tuple[bytes, int], CondensedQp] = {}

    def begin(self, plan: Plan, previous: Array) -> Reference:
        """The reference of a plan that has just been adopted. `previous` are the set-points before it."""
        path, lead = plan.path, self._formulation.period or 0.0
        return Reference(
            plan.time,
            0,
            plan.horizon_spec.elapsed,
            previous,
            lead,
            path.start,
            path.p,
            path.lengths,
            path.u,
            path.ahead,
        )

    def joined(self, plan: Plan, reference: Reference, time: float, w: Array) -> Reference:
        """The reference of a new transition of free length, entered at the point that is closest to the plant.

        While the plan was worked out the plant followed another reference, or none. So it may be behind the plan's
        clock, and only points up to the plan's age are considered.
        """
        n, path = self._formulation.dynamics.states, plan.path
        ages = np.linspace(min(time - plan.time, path.edges[plan.horizon_spec.transition]), 0.0, ENTRY_POINTS)
        travel = np.maximum(np.ptp(path.w[:, self._collocation.ends], axis=0), LEAST_TRAVEL)
        distance = (((self._collocation.at(path, ages)[:, :n] - w[:n]) / travel) ** 2).sum(axis=1)
        return replace(reference, time=time - float(ages[np.argmin(distance)]))

    def examine(
        self, plan: Plan, reference: Reference, time: float, initial: InitialCondition, near: SteadyTarget | None
    ) -> TriggerResult:
        """Evaluate the trigger and update the plan.

        `initial.u` is the present set-point where that overrules the reference's own, and otherwise NaN.
        """
        if (initial.p != plan.path.p)[self._formulation.dynamics.modes].any():
            return TriggerResult(fault="a loop has changed between manual and auto")
        reference, share = _advanced(reference, time)
        try:
            problem, steady_target = self.problem(
                plan, reference, self._seen_from_start(plan, reference, share, initial), near, time
            )
            condensed = self.condensed(plan, reference.first, problem)
        except Singular:
            return TriggerResult(fault="the model has no derivatives along the plan")
        except NoResult as error:
            return TriggerResult(fault=str(error))
        shift = condensed.shift(problem.start, problem.p, problem.ahead)
        figures, change = self._figures(condensed, problem, shift)
        result = self.update(plan, reference, steady_target, condensed, problem, shift)
        if result.update is None:
            return TriggerResult(figures | {"update": "rejected"}, change, fault=result.fault)
        step = result.update.step
        changes = int((step.duals.active() != condensed.duals.active()).sum())
        return TriggerResult(figures | {"update": step.status, "active_set_changes": changes}, change, result.update)

    def _seen_from_start(
        self, plan: Plan, reference: Reference, share: float, initial: InitialCondition
    ) -> InitialCondition:
        """The initial condition moved back to the start of the present interval, of which `share` has passed."""
        path, dynamics, first = plan.path, self._formulation.dynamics, reference.first
        planned, start = self._collocation.at(path, path.edges[first] + np.array([share * path.lengths[first], 0.0]))
        w = dynamics.inside(start + initial.w - planned, np.clip(initial.w, *dynamics.domain))
        count = len(self._formulation.constrained)
        u = np.minimum(np.maximum(reference.previous, initial.lower[count:]), initial.upper[count:])
        return replace(initial, w=w, u=np.where(np.isnan(initial.u), u, initial.u))

    def problem(
        self,
        plan: Plan,
        reference: Reference,
        initial: InitialCondition,
        near: SteadyTarget | None,
        time: float | None = None,
    ) -> tuple[ControlProblem, SteadyTarget | None]:
        """The problem of the rest of the plan for a new initial condition, and its new steady target.

        With forecasts a plan is soon made afresh, and keeps its steady target until then.
        """
        formulation, steady_target = self._formulation, plan.steady_target
        if steady_target and not initial.forecasts:
            steady_target = formulation.steady_target(plan.horizon_spec, initial, near or steady_target)
        edges = np.append(0.0, reference.lengths.cumsum()) - (0.0 if time is None else time - reference.time)
        horizon_spec, mesh = formulation.tail(plan.horizon_spec, reference.first, reference.elapsed)
        problem = pose(
            formulation, horizon_spec, mesh, initial, steady_target, edges, reference.lead, plan.steady_target
        )
        return problem if plan.penalty_weights is None else problem.with_penalties(
            plan.penalty_weights[reference.first :]
        ), steady_target

    def condensed(self, plan: Plan, first: int, problem: ControlProblem) -> CondensedQp:
        key = (np.append(plan.path.u, [plan.time, plan.cost]).tobytes(), first)
        if key not in self._cache:
            self._cache.clear()
            duals = plan.duals.taken(slice(first, None))
            self._cache[key] = CondensedQp(self._collocation, problem, self._rest(plan, first), duals)
        return self._cache[key]

    def _rest(self, plan: Plan, first: int) -> Trajectory:
        path = plan.path
        start = path.w[first - 1, self._collocation.ends] if first else path.start
        return path.part(slice(first, None), start)

    def _figures(
        self, condensed: CondensedQp, problem: ControlProblem, shift: Shift
    ) -> tuple[dict[str, float | int | str | bool | None], float]:
        """The figures are shares of the plan's cost scale; S counts over each disturbance's expected range."""
        change = condensed.change(problem, shift)
        if change.status == "diverged":
            return {"lagrangian_change": None, "sensitivity_change": None}, np.inf
        moved = float(np.abs(change.sensitivities * self._ranges).max(initial=0.0))
        figures = {"lagrangian_change": change.unexplained, "sensitivity_change": moved}
        if self._foreseen:
            path, varying = condensed.path, self._collocation.varying
            revision = (problem.p - path.p)[varying] + problem.ahead - path.ahead
            figures["forecast_change"] = float(np.abs(condensed.by_ahead * revision)[:, self._foreseen].sum())
        return dict(figures), max(map(abs, figures.values()))

    def update(
        self,
        plan: Plan,
        reference: Reference,
        steady_target: SteadyTarget | None,
        condensed: CondensedQp,
        problem: ControlProblem,
        shift: Shift,
    ) -> UpdateResult:
        """Solve the quadratic programme, and check its answer on the nonlinear model."""
        collocation = self._collocation
        step = condensed.step(problem, shift, self._formulation.settings.update)
        if step.status == "infeasible":
            return UpdateResult("infeasible", "no update keeps the set-points' limits")
        guess = step.path.along(collocation.defined(condensed.path, step.path.w))
        simulated = collocation.simulate(guess, condensed.linear.chain, CHECK_TOLERANCE)
        if simulated is None or not collocation.within_domain(simulated[0]):
            return UpdateResult("diverged", "the update runs away on the nonlinear model")
        path, results = simulated
        if broken := self._formulation.broken(problem.stage_costs, results, plan.excess[-len(results) :] + TOLERANCE):
            violations = listing(f"{name} by {excess:.3g}" for name, excess in broken.items())
            return UpdateResult("violates-bounds", f"the update breaks {violations}")
        if (np.abs(path.w - step.path.w) > PREDICTION_ERROR * np.maximum(np.abs(path.w), 1)).any():
            return UpdateResult("inaccurate", "the nonlinear model strays from the update's prediction")
        reference = replace(reference, start=path.start, p=path.p, lengths=path.lengths, u=path.u, ahead=path.ahead)
        return UpdateResult("accepted", update=Update(reference, path, results, step, steady_target))

    def replay(self, plan: Plan, reference: Reference) -> Trajectory:
        """The trajectory of a reference, simulated again. It passed the check when it was made."""
        rest = self._rest(plan, reference.first)
        guess = Trajectory(reference.start, reference.p, reference.lengths, reference.u, rest.w, reference.ahead)
        if all(np.all(getattr(guess, name) == getattr(rest, name)) for name in ("start", "p", "u", "ahead")):
            return rest
        simulated = self._collocation.simulate(guess, tolerance=1e-6)
        return simulated[0] if simulated else guess


def _advanced(reference: Reference, time: float) -> tuple[Reference, float]:
    """The reference without the intervals that are over, and the share of its first interval that has passed.

    Its `start` is not moved on: the update replaces that.
    """
    edges = reference.time + np.append(0.0, np.cumsum(reference.lengths))
    done = min(int(np.searchsorted(edges[1:], time + 1e-9)), int(np.flatnonzero(reference.lengths)[-1]))
    share = min(max((time - edges[done]) / reference.lengths[done], 0.0), 1.0)
    if not done:
        return reference, share
    later = replace(
        reference,
        time=float(edges[done]),
        first=reference.first + done,
        lengths=reference.lengths[done:],
        u=reference.u[done:],
    )
    elapsed = reference.elapsed + later.time - reference.time
    return replace(
        later, elapsed=elapsed, previous=reference.u[done - 1], lead=float(reference.lengths[done - 1])
    ), share
