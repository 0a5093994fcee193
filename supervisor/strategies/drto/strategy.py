"""One cycle of D-RTO: estimate, update the plan or ask for a new one, and follow the reference."""

from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np

from supervisor.errors import InputError, NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.interface import Needs
from supervisor.events import Event, Note
from supervisor.memory import Memory, restored, stored
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.linear.stability import instability
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput, Request
from supervisor.signals.forecast import too_short
from supervisor.strategies.drto.campaign import PROGRESS, CampaignProgress, Campaigns
from supervisor.strategies.drto.diagnostics import PlanDiagnostics
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.mpc import LowerLevel
from supervisor.strategies.drto.planner import PLAN_TOLERANCE, make_plan, warm_started
from supervisor.strategies.drto.records import Estimate, HorizonSpec, InitialCondition, Plan, PlanRequest
from supervisor.strategies.drto.state import DrtoState, HoldingPoint, PlanningStatus
from supervisor.strategies.drto.trigger import Trigger, TriggerResult
from supervisor.strategies.interface import Proposal, Strategy

REOPTIMISING = Event("reoptimising", "info", ("lagrangian_change", "sensitivity_change", "threshold"))

ALWAYS = "the trigger is always"
ROLLING = "the horizon moves on along the forecasts"
RENEWAL_SHARE = (
    0.1  # of its intervals: a plan with forecasts is then made afresh, so that it keeps looking as far ahead
)
FEWEST_CYCLES = 4  # in a horizon
GRACE = 0.25  # of a transition's usual length: how long its plan is followed beyond its end


class Drto(Strategy):
    """The two-level strategy. `propose` runs a cycle; `work` re-optimises, in another worker, when a cycle asks for
    it.
    """

    needs = Needs(dynamics=True)
    makes_requests = True

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        self.formulation = formulation = Formulation(plant, closed_loop=True)
        self._settings, period = formulation.settings, self.setup.period
        if min(formulation.horizon, formulation.rolling) < FEWEST_CYCLES * period:
            key = "horizon" if formulation.horizon < FEWEST_CYCLES * period else "campaign.settle"
            raise InputError(f"drto.{key}: must cover at least {FEWEST_CYCLES} cycles of {period:g} s")
        self.trigger = Trigger(formulation)
        self._lower_level = LowerLevel(formulation)
        self._campaigns = Campaigns(formulation) if formulation.campaign else None
        self._diagnostics = PlanDiagnostics(formulation)
        self._unstable = not formulation.batch and instability(plant) is not None
        formulation.collocation.prepare()

    def work(self, request: Request) -> Any:
        plan_request = restored(PlanRequest, request.payload)
        return stored(make_plan(self.formulation, plan_request))

    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        state, notes, finished = DrtoState.read(memory), list[Note](), cycle_input.finished
        if finished and finished.error is not None:
            notes.append(state.fail(finished.error, cycle_input.cycle))
        elif finished:
            plan = restored(Plan, finished.result)
            reference = self.trigger.begin(plan, restored(PlanRequest, finished.request.payload).initial.u)
            notes.append(state.adopt(plan, reference, cycle_input.time))
        with np.errstate(all="ignore"):
            try:
                proposal = self._cycle(cycle_input, corrected, memory, state, notes)
            except NoResult as error:
                proposal = Proposal(str(error), hold=True)
        state.write(memory, cycle_input.time)
        proposal.notes = notes + proposal.notes
        return proposal

    def _cycle(
        self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory, state: DrtoState, notes: list[Note]
    ) -> Proposal:
        formulation = self.formulation
        progress = self._campaign(cycle_input, memory, state, notes)
        estimate = self._estimate(cycle_input, corrected)
        progress = self._keep_time(progress, cycle_input, estimate, memory, state)
        if progress.over and formulation.batch:
            state.drop()
            objective = formulation.dynamics.objective(estimate.w, estimate.u, estimate.p)
            proposal = Proposal(
                "no batch is running" if progress.began is None else "the batch is over", objective=objective
            )
        else:
            initial = InitialCondition(
                estimate.w,
                estimate.u,
                estimate.p,
                *formulation.bounds(corrected.bound, cycle_input.loops),
                cycle_input.forecasts,
            )
            notes += too_short(cycle_input.forecasts, _reach(formulation, progress, state, cycle_input.time))
            proposal = self._decide(cycle_input, corrected, memory, state, progress, estimate, initial)
        return proposal

    def _estimate(self, cycle_input: CycleInput, corrected: CorrectedModel) -> Estimate:
        """Between batches the states are not estimated, and the first guess stands in."""
        dynamics = self.formulation.dynamics
        if corrected.states is None and not self.formulation.batch:
            raise NoResult("the estimator gives no states to plan from")
        w = (
            self.formulation.first_guess()[: dynamics.size]
            if corrected.states is None
            else corrected.states / dynamics.sizes
        )
        u = np.array([cycle_input.loops[name].value for name in dynamics.controls]) / dynamics.spans
        p = dynamics.p(corrected.exogenous, cycle_input.manual)
        return Estimate(w, u, p, dynamics.values(w, u, p))

    def _campaign(
        self, cycle_input: CycleInput, memory: Memory, state: DrtoState, notes: list[Note]
    ) -> CampaignProgress:
        if self._campaigns is None:
            return CampaignProgress(over=True)
        last = PROGRESS.read(memory)
        progress = self._campaigns.chosen(last, cycle_input, notes)
        if self.formulation.batch and last and last.serial != progress.serial:
            state.status = PlanningStatus()
        if self.formulation.batch and state.plan and state.plan.horizon_spec.serial != progress.serial:
            state.drop()
        return progress

    def _keep_time(
        self,
        progress: CampaignProgress,
        cycle_input: CycleInput,
        estimate: Estimate,
        memory: Memory,
        state: DrtoState,
    ) -> CampaignProgress:
        """Advance the plan's clock and the campaign.

        A batch runs by the clock. A transition is paused while the moves are only advice, and may run on past its end.
        """
        formulation, plan, time = self.formulation, state.plan, cycle_input.time
        can_wait = state.in_transition and not formulation.batch
        if can_wait and not cycle_input.in_control:
            state.pause(time)
        just_adopted = state.status.time is None
        if can_wait and just_adopted and plan and state.reference and formulation.shortest < formulation.horizon:
            state.reference = self.trigger.joined(plan, state.reference, time, estimate.w)
        if self._campaigns:
            under_way = plan and state.in_transition and plan.horizon_spec.serial == progress.serial
            ends = state.transition_ends() if under_way else None
            progress = self._campaigns.advanced(progress, cycle_input, estimate.values, ends)
            PROGRESS.write(memory, progress)
        state.expire(time, grace=GRACE * formulation.duration if can_wait else 0.0)
        return progress

    def _decide(
        self,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        memory: Memory,
        state: DrtoState,
        progress: CampaignProgress,
        estimate: Estimate,
        initial: InitialCondition,
    ) -> Proposal:
        settings = self._settings
        trigger_result, reference_path = self._examine(state, cycle_input, initial)
        cause = self._cause(state, progress, trigger_result, cycle_input.time)
        try:
            proposal = self._follow(state, cycle_input, corrected, initial, trigger_result, reference_path)
        except NoResult as error:
            proposal = Proposal(str(error), hold=True)
            cause = cause or (str(error) if settings.trigger != "never" else "")
        if cause and not cycle_input.busy and cycle_input.cycle >= state.status.retry:
            proposal.request = Request(
                "plan", stored(self._plan_request(state, progress, cycle_input, initial, reference_path))
            )
            if cause not in (ALWAYS, ROLLING):
                figures = {name: trigger_result.figures.get(name) for name in REOPTIMISING.fields[:2]}
                proposal.notes.append(REOPTIMISING(f"re-optimising: {cause}", **figures, threshold=settings.threshold))
        decision = (
            "reoptimise" if proposal.request else "wait" if cause else "update" if trigger_result.update else "follow"
        )
        proposal.figures = {"decision": decision, **trigger_result.figures, "threshold": settings.threshold}
        if not proposal.hold:
            if reference_path is not None and state.reference is not None:
                offset = cycle_input.time - state.reference.time
                proposal.plan = self._diagnostics.preview(reference_path, offset, estimate, trigger_result)
            self._diagnostics.describe(
                proposal, cycle_input, memory, estimate, state.plan, state.steady_target, trigger_result
            )
            waiting = "re-optimising" if proposal.request or cycle_input.busy else "to be re-optimised"
            if cause and state.plan:
                proposal.reason += f"; {waiting}: {cause}"
        return proposal

    def _examine(
        self, state: DrtoState, cycle_input: CycleInput, initial: InitialCondition
    ) -> tuple[TriggerResult, Trajectory | None]:
        """The trigger's result, and the trajectory to follow: the update, or failing that the last good one."""
        plan, reference = state.plan, state.reference
        if plan is None or reference is None:
            return TriggerResult(), None
        trigger_result = TriggerResult()
        if cycle_input.time < reference.time + reference.lengths.sum():
            loops = map(cycle_input.loops.__getitem__, self.formulation.dynamics.controls)
            following = [cycle_input.in_control and loop.min <= loop.value <= loop.max for loop in loops]
            seen = replace(initial, u=np.where(following, np.nan, initial.u))
            trigger_result = self.trigger.examine(plan, reference, cycle_input.time, seen, state.steady_target)
        if trigger_result.update is None:
            return trigger_result, self.trigger.replay(plan, reference)
        state.reference, state.steady_target = trigger_result.update.reference, trigger_result.update.steady_target
        return trigger_result, trigger_result.update.path

    def _cause(self, state: DrtoState, progress: CampaignProgress, trigger_result: TriggerResult, time: float) -> str:
        """Why a new plan is wanted, if one is."""
        plan, settings = state.plan, self._settings
        if plan is None:
            return "the plan has expired" if state.status.expired else "there is no plan yet"
        if plan.horizon_spec.serial != progress.serial:
            return (
                "the target has changed"
                if plan.horizon_spec.target != progress.target
                else "the plant has left its target"
            )
        if plan.horizon_spec.transition and progress.over:
            return "the transition is over"
        if not plan.horizon_spec.transition and time - plan.time >= self.formulation.rolling / 2:
            return "half of the horizon has passed"
        if (
            plan.horizon_spec.lengths
            and time >= plan.time + plan.path.edges[ceil(RENEWAL_SHARE * len(plan.path.lengths))]
        ):
            return ROLLING
        if state.status.failure:
            return "the last attempt failed"
        if settings.trigger != "sensitivity":
            return ALWAYS if settings.trigger == "always" else ""
        if trigger_result.change == np.inf:
            return trigger_result.fault or "with the planned set-points the model now runs away"
        over = f"the change {trigger_result.change:.2g} is above the threshold {settings.threshold:g}"
        return trigger_result.fault or (over if trigger_result.change > settings.threshold else "")

    def _plan_request(
        self,
        state: DrtoState,
        progress: CampaignProgress,
        cycle_input: CycleInput,
        initial: InitialCondition,
        reference_path: Trajectory | None,
    ) -> PlanRequest:
        formulation, time, plan, reference = self.formulation, cycle_input.time, state.plan, state.reference
        horizon_spec = HorizonSpec(progress.target, progress.serial, 0 if progress.over else self._settings.intervals)
        if formulation.batch and progress.began is not None:
            horizon_spec = replace(horizon_spec, elapsed=time - progress.began)
        horizon_spec = formulation.aligned(horizon_spec, initial)
        plan_request = PlanRequest(time, horizon_spec, initial, steady_target=state.steady_target)
        if not (plan and reference and reference_path) or plan.horizon_spec.serial != progress.serial:
            return plan_request
        if horizon_spec.transition and not formulation.batch:
            plan_request = replace(
                plan_request, horizon_spec=replace(horizon_spec, elapsed=reference.elapsed + time - reference.time)
            )
        plan_request = warm_started(
            formulation, plan_request, plan, reference, reference_path, state.transition_ends() - time
        )
        # The warm start may be what made the last attempt fail, so every second retry starts cold.
        return replace(plan_request, guess=None, duals=None) if state.status.failures % 2 else plan_request

    def _follow(
        self,
        state: DrtoState,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        initial: InitialCondition,
        trigger_result: TriggerResult,
        reference_path: Trajectory | None,
    ) -> Proposal:
        failure, plan, reference = state.status.failure, state.plan, state.reference
        if reference_path is None or plan is None or reference is None:
            if state.status.expired or failure:
                cause = f"the re-optimisation failed: {failure}" if failure else "the next is not ready"
                raise NoResult(f"{'the plan has expired' if state.status.expired else 'there is no plan'}, and {cause}")
            return self._wait(state, cycle_input, corrected, initial)
        if failure and trigger_result.fault:
            raise NoResult(
                f"the re-optimisation failed ({failure}), and the last plan no longer holds: {trigger_result.fault}"
            )
        priorities, excess = self.formulation.priorities, plan.excess[reference.first :].max(axis=0)
        if state.steady_target and not initial.forecasts:
            excess = excess + state.steady_target.relaxation[: len(excess)]
        given_up = np.flatnonzero((excess > PLAN_TOLERANCE) & (priorities < priorities.max(initial=1.0))).tolist()
        offset = cycle_input.time - reference.time
        move = self._lower_level.move(reference_path, offset, cycle_input, corrected, initial, given_up)
        how = {"optimal": "updated plan", "feasible": "plan, updated to stay feasible"}
        followed = how[trigger_result.update.step.status] if trigger_result.update else "last good plan"
        return Proposal(f"following the {followed}{move.remark}", moves=move.values)

    def _wait(
        self, state: DrtoState, cycle_input: CycleInput, corrected: CorrectedModel, initial: InitialCondition
    ) -> Proposal:
        """Until the first plan arrives nothing moves, except that an unstable plant is kept where it was found."""
        if not self._unstable:
            return Proposal("waiting for the first plan")
        point = state.status.holding_point
        if point is None or not cycle_input.in_control:
            point = state.status.holding_point = HoldingPoint(cycle_input.time, initial.w, initial.u)
        if cycle_input.time - point.since > self.formulation.rolling:
            raise NoResult("the first plan has not arrived within a whole horizon")
        still = self.formulation.collocation.still(point.w, point.u, initial.p, np.ones(1))
        move = self._lower_level.move(still, 0.0, cycle_input, corrected, initial)
        return Proposal(
            "waiting for the first plan, and keeping the plant where it is" + move.remark, moves=move.values
        )


def _reach(formulation: Formulation, progress: CampaignProgress, state: DrtoState, time: float) -> float:
    """How many seconds ahead the plans look."""
    if progress.over:
        return formulation.rolling
    return state.reference.time + float(state.reference.lengths.sum()) - time if state.reference else 0.0
