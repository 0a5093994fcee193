"""One cycle of D-RTO: estimate, update the plan or ask for a new one, and follow the reference."""

from dataclasses import replace
from typing import Any

import numpy as np

from supervisor.errors import InputError, NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.ekf.filter import Estimate, KalmanFilter
from supervisor.estimation.interface import Needs
from supervisor.events import Event, Note
from supervisor.memory import Memory, restored, stored
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.linear.stability import instability
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput, Request
from supervisor.strategies.drto.campaign import CampaignProgress, Campaigns
from supervisor.strategies.drto.diagnostics import PlanDiagnostics
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.mpc import Follower
from supervisor.strategies.drto.offset_free import offset_free
from supervisor.strategies.drto.planner import make_plan, next_brief
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition, Plan, PlanRequest
from supervisor.strategies.drto.state import DrtoState, PlanningStatus
from supervisor.strategies.drto.trigger import Trigger, TriggerResult
from supervisor.strategies.interface import Proposal, Strategy

REOPTIMISING = Event("reoptimising", "info", ("lagrangian_change", "sensitivity_change", "threshold"))

ALWAYS = "the trigger is always"
FEWEST_CYCLES = 4  # in a horizon


class Drto(Strategy):
    needs = Needs(dynamics=True)
    makes_requests = True

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        self.formulation = formulation = Formulation(plant, closed_loop=True)
        self._settings, period = formulation.settings, self.setup.period
        if min(formulation.horizon, formulation.rolling) < FEWEST_CYCLES * period:
            key = "horizon" if formulation.horizon < FEWEST_CYCLES * period else "campaign.settle"
            raise InputError(f"drto.{key}: must cover at least {FEWEST_CYCLES} cycles of {period:g} s")
        self.filter, self.trigger = KalmanFilter(plant), Trigger(formulation)
        self._follower = Follower(formulation)
        self._campaigns = Campaigns(formulation) if formulation.campaign else None
        self._account = PlanDiagnostics(formulation)
        self._unstable = not formulation.batch and instability(plant) is not None
        formulation.collocation.prepare()

    def work(self, request: Request) -> Any:
        brief = restored(PlanRequest, request.payload)
        return stored(make_plan(self.formulation, brief))

    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        standing, notes, finished = DrtoState.read(memory), list[Note](), cycle_input.finished
        if finished and finished.error is not None:
            notes.append(standing.fail(finished.error, cycle_input.cycle))
        elif finished:
            plan = restored(Plan, finished.result)
            course = self.trigger.begin(plan, finished.request.payload["conditions"]["u"])
            notes.append(standing.adopt(plan, course, cycle_input.time))
        with np.errstate(all="ignore"):
            try:
                proposal = self._cycle(cycle_input, corrected, memory, standing, notes)
            except NoResult as error:
                proposal = Proposal(str(error), hold=True)
        standing.write(memory, cycle_input.time)
        proposal.notes = notes + proposal.notes
        return proposal

    def _cycle(
        self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory, standing: DrtoState, notes: list[Note]
    ) -> Proposal:
        formulation = self.formulation
        progress = self._campaign(cycle_input, memory, standing, notes)
        estimate = self.filter.update(cycle_input, corrected.known, memory)
        notes += estimate.notes
        progress = self._keep_time(progress, cycle_input, estimate, memory, standing)
        corrected = offset_free(formulation, self.filter, estimate, standing.anchor, corrected, memory)
        if progress.over and formulation.batch:
            standing.drop()
            objective = formulation.dynamics.objective(estimate.w, estimate.u, estimate.p)
            proposal = Proposal(
                "no batch is running" if progress.began is None else "the batch is over", objective=objective
            )
        else:
            now = InitialCondition(
                estimate.w, estimate.u, estimate.p, *formulation.bounds(corrected.bound, cycle_input.loops)
            )
            proposal = self._decide(cycle_input, memory, standing, progress, estimate, now)
        proposal.known = corrected.known | estimate.parameters
        return proposal

    def _campaign(
        self, cycle_input: CycleInput, memory: Memory, standing: DrtoState, notes: list[Note]
    ) -> CampaignProgress:
        if self._campaigns is None:
            return CampaignProgress(over=True)
        kept = memory.lasting.get("drto.progress")
        last = (
            CampaignProgress(**{name: kept[name] for name in vars(CampaignProgress()) if name in kept})
            if kept
            else None
        )
        progress = self._campaigns.chosen(last, cycle_input, notes)
        if self.formulation.batch and last and last.serial != progress.serial:
            self.filter.forget_states(memory)  # the vessel has been charged afresh
            standing.status = PlanningStatus()
        if self.formulation.batch and standing.plan and standing.plan.task.serial != progress.serial:
            standing.drop()
        return progress

    def _keep_time(
        self,
        progress: CampaignProgress,
        cycle_input: CycleInput,
        estimate: Estimate,
        memory: Memory,
        standing: DrtoState,
    ) -> CampaignProgress:
        """A batch runs by the clock. A transition waits while our moves are only advice, and may overstay its end."""
        formulation, plan, time = self.formulation, standing.plan, cycle_input.time
        patient = standing.in_transition and not formulation.batch
        if patient and not cycle_input.in_control:
            standing.pause(time)
        just_adopted = standing.status.time is None
        if patient and just_adopted and plan and standing.course and formulation.shortest < formulation.horizon:
            standing.course = self.trigger.joined(plan, standing.course, time, estimate.w)
        if self._campaigns:
            under_way = plan and standing.in_transition and plan.task.serial == progress.serial
            ends = standing.transition_ends() if under_way else None
            progress = self._campaigns.advanced(progress, cycle_input, estimate.values, ends)
            memory.lasting["drto.progress"] = stored(progress)
        standing.expire(time, grace=formulation.duration / 4 * patient)
        return progress

    def _decide(
        self,
        cycle_input: CycleInput,
        memory: Memory,
        standing: DrtoState,
        progress: CampaignProgress,
        estimate: Estimate,
        now: InitialCondition,
    ) -> Proposal:
        settings = self._settings
        verdict, reference = self._examine(standing, cycle_input, now)
        cause = self._cause(standing, progress, verdict, cycle_input.time)
        try:
            proposal = self._follow(standing, cycle_input, now, verdict, reference)
        except NoResult as error:
            proposal = Proposal(str(error), hold=True)
            cause = cause or (str(error) if settings.trigger != "never" else "")
        if cause and not cycle_input.busy and cycle_input.cycle >= standing.status.retry:
            proposal.request = Request("plan", stored(self._brief(standing, progress, cycle_input, now, reference)))
            if cause != ALWAYS:
                figures = {name: verdict.figures.get(name) for name in REOPTIMISING.fields[:2]}
                proposal.notes.append(REOPTIMISING(f"re-optimising: {cause}", **figures, threshold=settings.threshold))
        decision = "reoptimise" if proposal.request else "wait" if cause else "update" if verdict.update else "follow"
        proposal.figures = {"decision": decision, **verdict.figures, "threshold": settings.threshold}
        if not proposal.hold:
            self._account.describe(proposal, cycle_input, memory, estimate, standing.plan, standing.anchor, verdict)
            if reference is not None and standing.course is not None:
                offset = cycle_input.time - standing.course.time
                proposal.plan = self._account.drawing(reference, offset, estimate, verdict)
            waiting = "re-optimising" if proposal.request or cycle_input.busy else "to be re-optimised"
            proposal.reason += f"; {waiting}: {cause}" * bool(cause and standing.plan)
        return proposal

    def _examine(
        self, standing: DrtoState, cycle_input: CycleInput, now: InitialCondition
    ) -> tuple[TriggerResult, Trajectory | None]:
        """The trigger's verdict, and the reference to follow: the update, or failing that the last good one."""
        plan, course = standing.plan, standing.course
        if plan is None or course is None:
            return TriggerResult(), None
        verdict = TriggerResult()
        if cycle_input.time < course.time + course.lengths.sum():
            loops = map(cycle_input.loops.__getitem__, self.formulation.dynamics.controls)
            led = [cycle_input.in_control and loop.min <= loop.value <= loop.max for loop in loops]
            seen = replace(now, u=np.where(led, np.nan, now.u))
            verdict = self.trigger.examine(plan, course, cycle_input.time, seen, standing.anchor)
        if verdict.update is None:
            return verdict, self.trigger.replay(plan, course)
        standing.course, standing.anchor = verdict.update.course, verdict.update.anchor
        return verdict, verdict.update.path

    def _cause(self, standing: DrtoState, progress: CampaignProgress, verdict: TriggerResult, time: float) -> str:
        """Why a new plan is wanted, if one is."""
        plan, settings = standing.plan, self._settings
        if plan is None:
            return "the plan has expired" if standing.status.expired else "there is no plan yet"
        if plan.task.serial != progress.serial:
            return "the target has changed" if plan.task.target != progress.target else "the plant has left its target"
        if plan.task.transition and progress.over:
            return "the transition is over"
        if not plan.task.transition and time - plan.time >= self.formulation.rolling / 2:
            return "half of the horizon has passed"
        if standing.status.failure:
            return "the last attempt failed"
        if settings.trigger != "sensitivity":
            return ALWAYS if settings.trigger == "always" else ""
        if verdict.change == np.inf:
            return verdict.fault or "with the planned set-points the model now runs away"
        over = f"the change {verdict.change:.2g} is above the threshold {settings.threshold:g}"
        return verdict.fault or over * (verdict.change > settings.threshold)

    def _brief(
        self,
        standing: DrtoState,
        progress: CampaignProgress,
        cycle_input: CycleInput,
        now: InitialCondition,
        reference: Trajectory | None,
    ) -> PlanRequest:
        formulation, time, plan, course = self.formulation, cycle_input.time, standing.plan, standing.course
        task = HorizonSpec(progress.target, progress.serial, 0 if progress.over else self._settings.intervals)
        if formulation.batch and progress.began is not None:
            task = replace(task, elapsed=time - progress.began)
        brief = PlanRequest(time, task, now, anchor=standing.anchor)
        if not (plan and course and reference) or plan.task.serial != progress.serial:
            return brief
        if task.transition and not formulation.batch:
            brief = replace(brief, task=replace(task, elapsed=course.elapsed + time - course.time))
        brief = next_brief(formulation, brief, plan, course, reference, standing.transition_ends() - time)
        # The guess may be what made the last attempt fail.
        return replace(brief, guess=None, duals=None) if standing.status.failures % 2 else brief

    def _follow(
        self,
        standing: DrtoState,
        cycle_input: CycleInput,
        now: InitialCondition,
        verdict: TriggerResult,
        reference: Trajectory | None,
    ) -> Proposal:
        failure, course = standing.status.failure, standing.course
        if reference is None or course is None:
            if standing.status.expired or failure:
                cause = f"the re-optimisation failed: {failure}" if failure else "the next is not ready"
                raise NoResult(
                    f"{'the plan has expired' if standing.status.expired else 'there is no plan'}, and {cause}"
                )
            return self._wait(standing, cycle_input, now)
        if failure and verdict.fault:
            raise NoResult(
                f"the re-optimisation failed ({failure}), and the last plan no longer holds: {verdict.fault}"
            )
        moves = self._follower.moves(reference, cycle_input.time - course.time, cycle_input, now)
        how = {"optimal": "updated plan", "feasible": "plan, updated to stay feasible"}
        return Proposal(
            f"following the {how[verdict.update.step.order] if verdict.update else 'last good plan'}", moves=moves
        )

    def _wait(self, standing: DrtoState, cycle_input: CycleInput, now: InitialCondition) -> Proposal:
        """Until the first plan arrives, a plant that would run away is kept where it was found."""
        if not self._unstable:
            return Proposal("waiting for the first plan")
        found = standing.status.found
        if found is None or not cycle_input.in_control:
            found = standing.status.found = {"since": cycle_input.time, "w": now.w, "u": now.u}
        if cycle_input.time - found["since"] > self.formulation.rolling:
            raise NoResult("the first plan has not arrived within a whole horizon")
        still = self.formulation.collocation.still(found["w"], found["u"], now.p, np.ones(1))
        moves = self._follower.moves(still, 0.0, cycle_input, now)
        return Proposal("waiting for the first plan, and keeping the plant where it is", moves=moves)
