"""The plan in force from one cycle to the next: its arrival, its clock and its end."""

from dataclasses import dataclass, field, replace
from typing import Any

from supervisor.events import Event, Note
from supervisor.memory import Memory, restored, stored
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.strategies.drto.records import Plan, Reference

PLAN_ADOPTED = Event("plan_adopted", "info", ("age", "duration", "iterations"))
PLAN_FAILED = Event("plan_failed", "warning", ("failures",))

LONGEST_WAIT = 8  # cycles between attempts, after several have failed


@dataclass
class PlanningStatus:
    """What has happened since the last plan was adopted."""

    time: float | None = None  # of the last cycle
    failure: str | None = None
    failures: int = 0
    retry: int = 0  # the cycle of the next attempt
    expired: bool = False
    found: dict[str, Any] | None = None  # where an unstable plant is kept until there is a plan


@dataclass
class DrtoState:
    """Each field is an entry of the memory on its own, so that the journal stores a plan only once."""

    plan: Plan | None = None
    course: Reference | None = None
    anchor: SteadyTarget | None = None
    status: PlanningStatus = field(default_factory=PlanningStatus)

    @classmethod
    def read(cls, memory: Memory) -> "DrtoState":
        kinds: dict[str, Any] = {"plan": Plan, "course": Reference, "anchor": SteadyTarget, "status": PlanningStatus}
        return cls(
            **{key: restored(kind, one) for key, kind in kinds.items() if (one := memory.working.get(f"drto.{key}"))}
        )

    def write(self, memory: Memory, time: float) -> None:
        self.status.time = time
        memory.working.update({f"drto.{name}": stored(one) for name, one in vars(self).items()})

    def adopt(self, plan: Plan, course: Reference, time: float) -> Note:
        self.plan, self.course, self.anchor, self.status = plan, course, plan.anchor, PlanningStatus()
        age, duration = time - plan.time, float(plan.path.edges[-1])
        text = f"a plan for {duration:.0f} s is adopted, {age:.0f} s after its start"
        return PLAN_ADOPTED(text, age=age, duration=duration, iterations=plan.iterations)

    def fail(self, error: str, cycle: int) -> Note:
        status = self.status
        status.failure, status.failures = error, status.failures + 1
        status.retry = cycle + min(2 ** min(status.failures - 1, 10), LONGEST_WAIT) - 1
        return PLAN_FAILED(f"the re-optimisation failed: {error}", failures=status.failures)

    def drop(self) -> None:
        self.plan = self.course = None

    @property
    def in_transition(self) -> bool:
        return self.plan is not None and self.plan.task.transition > 0

    def transition_ends(self) -> float:
        assert self.plan and self.course
        left = max(self.plan.task.transition - self.course.first, 0)
        return self.course.time + float(self.course.lengths[:left].sum())

    def pause(self, time: float) -> None:
        """Stop the plan's clock for the time since the last cycle."""
        if self.course and self.status.time is not None:
            self.course = replace(self.course, time=self.course.time + time - self.status.time)

    def expire(self, time: float, grace: float) -> None:
        if self.course and time >= self.course.time + self.course.lengths.sum() + grace:
            self.drop()
            self.status.expired = True
