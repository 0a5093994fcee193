"""One cycle of D-RTO: estimate, update the plan or ask for a new one, and follow the reference."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from supervisor.errors import InputError, NoResult
from supervisor.estimation.basis import Basis
from supervisor.estimation.kalman import Estimate, KalmanFilter
from supervisor.estimation.situation import Finished, Memory, Request, Situation
from supervisor.events import Event, Note
from supervisor.numerics.anchor import Anchor
from supervisor.numerics.collocation import Trajectory
from supervisor.numerics.operation import Operation
from supervisor.numerics.stability import instability
from supervisor.strategies.drto.account import Account
from supervisor.strategies.drto.corrections import corrected
from supervisor.strategies.drto.follower import Follower
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.planner import make_plan, next_brief
from supervisor.strategies.drto.plans import Brief, Conditions, Course, Plan, Task, restored, stored
from supervisor.strategies.drto.progress import Campaigns, Progress
from supervisor.strategies.drto.trigger import Trigger, Verdict
from supervisor.strategies.interface import Proposal, Strategy

REOPTIMISING = Event("reoptimising", "info", ("lagrangian_change", "sensitivity_change", "threshold"))
PLAN_ADOPTED = Event("plan_adopted", "info", ("age", "duration", "iterations"))
PLAN_FAILED = Event("plan_failed", "warning", ("failures",))

FEWEST_CYCLES = 4  # in a horizon
LONGEST_WAIT = 8  # cycles between attempts, after several have failed


@dataclass
class Standing:
    """What the strategy remembers. Each field is an entry of its own, so the journal stores a plan only once."""

    plan: Plan | None = None
    course: Course | None = None
    anchor: Anchor | None = None
    status: dict[str, Any] = field(default_factory=dict)  # time, failure, failures, retry, waiting

    @classmethod
    def read(cls, memory: Memory) -> "Standing":
        kinds: dict[str, Any] = {"plan": Plan, "course": Course, "anchor": Anchor}
        found = {
            name: restored(kind, one) for name, kind in kinds.items() if (one := memory.working.get(f"drto.{name}"))
        }
        return cls(**found, status=dict(memory.working.get("drto.status", {})))

    def write(self, memory: Memory) -> None:
        memory.working.update({f"drto.{name}": stored(one) for name, one in vars(self).items()})

    def transition_ends(self) -> float:
        assert self.plan and self.course
        return self.course.time + float(
            self.course.lengths[: max(self.plan.task.transition - self.course.first, 0)].sum()
        )


class Drto(Strategy):
    makes_requests = True

    def __init__(self, operation: Operation) -> None:
        super().__init__(operation)
        self.formulation = formulation = Formulation(operation, closed_loop=True)
        self._settings, period = formulation.settings, self.setup.period
        if min(formulation.horizon, formulation.rolling) < FEWEST_CYCLES * period:
            key = "horizon" if formulation.horizon < FEWEST_CYCLES * period else "campaign.settle"
            raise InputError(f"drto.{key}: must cover at least {FEWEST_CYCLES} cycles of {period:g} s")
        self.filter, self.trigger = KalmanFilter(operation), Trigger(formulation)
        self._follower = Follower(formulation)
        self._campaigns = Campaigns(formulation) if formulation.campaign else None
        self._account = Account(formulation)
        self._unstable = not formulation.batch and instability(operation) is not None
        formulation.collocation.prepare()

    def work(self, request: Request) -> Any:
        brief = restored(Brief, request.payload)
        return stored(make_plan(self.formulation, brief))

    def propose(self, situation: Situation, basis: Basis, memory: Memory) -> Proposal:
        standing, notes = Standing.read(memory), list[Note]()
        if situation.finished is not None:
            notes.append(self._receive(situation.finished, standing, situation))
        with np.errstate(all="ignore"):
            try:
                proposal = self._decide(situation, basis, memory, standing, notes)
            except NoResult as error:
                proposal = Proposal(str(error), hold=True)
        standing.status["time"] = situation.time
        standing.write(memory)
        proposal.notes = notes + proposal.notes
        return proposal

    def _receive(self, finished: Finished, standing: Standing, situation: Situation) -> Note:
        status = standing.status
        if finished.error is not None:
            failures = status.get("failures", 0) + 1
            retry = situation.cycle + min(2 ** min(failures - 1, 10), LONGEST_WAIT) - 1
            status |= {"failure": finished.error, "failures": failures, "retry": retry}
            return PLAN_FAILED(f"the re-optimisation failed: {finished.error}", failures=failures)
        standing.plan = plan = restored(Plan, finished.result)
        standing.course = self.trigger.begin(plan, finished.request.payload["conditions"]["u"])
        standing.anchor, standing.status = plan.anchor, {}
        age, duration = situation.time - plan.time, float(plan.path.edges[-1])
        text = f"a plan for {duration:.0f} s is adopted, {age:.0f} s after its start"
        return PLAN_ADOPTED(text, age=age, duration=duration, iterations=plan.iterations)

    def _decide(
        self, situation: Situation, basis: Basis, memory: Memory, standing: Standing, notes: list[Note]
    ) -> Proposal:
        self._pause(situation, standing)
        estimate, progress = self._estimate(situation, basis, memory, standing, notes)
        basis = corrected(self.formulation, self.filter, estimate, standing.anchor, basis, memory)
        known = basis.known | estimate.parameters
        if progress.over and self.formulation.batch:
            standing.plan = standing.course = None
            objective = self.formulation.dynamics.objective(estimate.w, estimate.u, estimate.p)
            return Proposal("the batch is over", objective=objective, known=known)
        now = Conditions(estimate.w, estimate.u, estimate.p, *self.formulation.bounds(basis.bound, situation.loops))
        expired = self._expire(standing, situation.time)
        verdict, reference = self._examine(standing, situation, now)
        cause = self._cause(standing, progress, verdict, situation.time, expired)
        try:
            proposal = self._follow(standing, situation, now, verdict, reference)
        except NoResult as error:
            proposal = Proposal(str(error), hold=True)
            cause = cause or (str(error) if self._settings.trigger != "never" else "")
        if cause and not situation.busy and situation.cycle >= standing.status.get("retry", 0):
            proposal.request = Request("plan", stored(self._brief(standing, progress, situation, now, reference)))
            if self._settings.trigger != "always" or standing.plan is None:
                figures = {name: verdict.figures.get(name) for name in REOPTIMISING.fields[:2]}
                notes.append(REOPTIMISING(f"re-optimising: {cause}", **figures, threshold=self._settings.threshold))
        decision = "reoptimise" if proposal.request else "wait" if cause else "update" if verdict.update else "follow"
        proposal.figures = {"decision": decision, **verdict.figures, "threshold": self._settings.threshold}
        proposal.known = known
        if not proposal.hold:
            self._account.describe(proposal, situation, memory, estimate, standing.plan, standing.anchor, verdict)
            if reference is not None and standing.course is not None:
                offset = situation.time - standing.course.time
                proposal.plan = self._account.drawing(reference, offset, estimate, verdict)
            waiting = "re-optimising" if proposal.request or situation.busy else "to be re-optimised"
            proposal.reason += f"; {waiting}: {cause}" * bool(cause and standing.plan)
        return proposal

    def _pause(self, situation: Situation, standing: Standing) -> None:
        """A transition's clock stands still while our moves are only advice."""
        plan, course = standing.plan, standing.course
        if plan and course and plan.task.transition and not situation.in_control and not self.formulation.batch:
            standing.course = replace(
                course, time=course.time + situation.time - standing.status.get("time", plan.time)
            )

    def _estimate(
        self, situation: Situation, basis: Basis, memory: Memory, standing: Standing, notes: list[Note]
    ) -> tuple[Estimate, Progress]:
        progress = Progress(over=True)
        if self._campaigns:
            kept = memory.lasting.get("drto.progress")
            last = Progress(**{name: kept[name] for name in vars(progress) if name in kept}) if kept else None
            progress = self._campaigns.chosen(last, situation, notes)
            if self.formulation.batch and last and last.serial != progress.serial:
                self.filter.forget_states(memory)  # the vessel has been charged afresh
        estimate = self.filter.update(situation, basis.known, memory)
        notes += estimate.notes
        plan, course, formulation = standing.plan, standing.course, self.formulation
        fresh = situation.finished is not None and situation.finished.error is None
        if (
            fresh
            and plan
            and course
            and plan.task.transition
            and formulation.shortest < formulation.horizon
            and not formulation.batch
        ):
            standing.course = self.trigger.joined(plan, course, situation.time, estimate.w)
        if self._campaigns:
            current = standing.plan is not None and standing.plan.task.serial == progress.serial
            if self.formulation.batch and not current:
                standing.plan = standing.course = None
            under_way = current and standing.plan is not None and standing.plan.task.transition
            ends = standing.transition_ends() if under_way else None
            progress = self._campaigns.advanced(progress, situation, estimate.values, ends)
            memory.lasting["drto.progress"] = stored(progress)
        return estimate, progress

    def _expire(self, standing: Standing, time: float) -> bool:
        """Drop a plan that has run out. A steady end may be held for a while, until the next plan is there."""
        plan, course, formulation = standing.plan, standing.course, self.formulation
        if plan and course:
            grace = formulation.duration / 4 if plan.task.transition and not formulation.batch else 0.0
            if time >= course.time + course.lengths.sum() + grace:
                standing.plan = standing.course = None
                standing.status["expired"] = True
        return bool(standing.status.get("expired"))

    def _examine(self, standing: Standing, situation: Situation, now: Conditions) -> tuple[Verdict, Trajectory | None]:
        """The trigger's verdict, and the reference to follow: the update, or failing that the last good one."""
        plan, course = standing.plan, standing.course
        if plan is None or course is None:
            return Verdict(), None
        verdict = Verdict()
        if situation.time < course.time + course.lengths.sum():
            loops = map(situation.loops.__getitem__, self.formulation.dynamics.controls)
            led = [situation.in_control and loop.min <= loop.value <= loop.max for loop in loops]
            seen = replace(now, u=np.where(led, np.nan, now.u))
            verdict = self.trigger.examine(plan, course, situation.time, seen, standing.anchor)
        if verdict.update is None:
            return verdict, self.trigger.replay(plan, course)
        standing.course, standing.anchor = verdict.update.course, verdict.update.anchor
        return verdict, verdict.update.path

    def _cause(self, standing: Standing, progress: Progress, verdict: Verdict, time: float, expired: bool) -> str:
        """Why a new plan is wanted, if one is."""
        plan, settings = standing.plan, self._settings
        if plan is None:
            return "the plan has expired" if expired else "there is no plan yet"
        if plan.task.serial != progress.serial:
            return "the target has changed" if plan.task.target != progress.target else "the plant has left its target"
        if plan.task.transition and progress.over:
            return "the transition is over"
        if not plan.task.transition and time - plan.time >= self.formulation.rolling / 2:
            return "half of the horizon has passed"
        if "failure" in standing.status:
            return "the last attempt failed"
        if settings.trigger != "sensitivity":
            return "the trigger is always" if settings.trigger == "always" else ""
        if verdict.change == np.inf:
            return verdict.fault or "with the planned set-points the model now runs away"
        over = f"the change {verdict.change:.2g} is above the threshold {settings.threshold:g}"
        return verdict.fault or over * (verdict.change > settings.threshold)

    def _brief(
        self,
        standing: Standing,
        progress: Progress,
        situation: Situation,
        now: Conditions,
        reference: Trajectory | None,
    ) -> Brief:
        formulation, time, plan, course = self.formulation, situation.time, standing.plan, standing.course
        task = Task(progress.target, progress.serial, 0 if progress.over else self._settings.intervals)
        if formulation.batch and progress.began is not None:
            task = replace(task, elapsed=time - progress.began)
        brief = Brief(time, task, now, anchor=standing.anchor)
        if not (plan and course and reference) or plan.task.serial != progress.serial:
            return brief
        if task.transition and not formulation.batch:
            brief = replace(brief, task=replace(task, elapsed=course.elapsed + time - course.time))
        brief = next_brief(formulation, brief, plan, course, reference, standing.transition_ends() - time)
        # The guess may be what made the last attempt fail.
        return replace(brief, guess=None, duals=None) if standing.status.get("failures", 0) % 2 else brief

    def _follow(
        self, standing: Standing, situation: Situation, now: Conditions, verdict: Verdict, reference: Trajectory | None
    ) -> Proposal:
        failure, course = standing.status.get("failure"), standing.course
        if reference is None or course is None:
            if standing.status.get("expired") or failure:
                cause = f"the re-optimisation failed: {failure}" if failure else "the next is not ready"
                raise NoResult(
                    f"{'the plan has expired' if standing.status.get('expired') else 'there is no plan'}, and {cause}"
                )
            return self._wait(standing, situation, now)
        if failure and verdict.fault:
            raise NoResult(
                f"the re-optimisation failed ({failure}), and the last plan no longer holds: {verdict.fault}"
            )
        moves = self._follower.moves(reference, situation.time - course.time, situation, now)
        how = {"optimal": "updated plan", "feasible": "plan, updated to stay feasible"}
        return Proposal(
            f"following the {how[verdict.update.step.order] if verdict.update else 'last good plan'}", moves=moves
        )

    def _wait(self, standing: Standing, situation: Situation, now: Conditions) -> Proposal:
        """Until the first plan arrives, a plant that would run away is kept where it was found."""
        if not self._unstable:
            return Proposal("waiting for the first plan")
        if not situation.in_control or "waiting" not in standing.status:
            standing.status["waiting"] = {"since": situation.time, "w": now.w, "u": now.u}
        found = standing.status["waiting"]
        if situation.time - found["since"] > self.formulation.rolling:
            raise NoResult("the first plan has not arrived within a whole horizon")
        still = self.formulation.collocation.still(found["w"], found["u"], now.p, np.ones(1))
        moves = self._follower.moves(still, 0.0, situation, now)
        return Proposal("waiting for the first plan, and keeping the plant where it is", moves=moves)
