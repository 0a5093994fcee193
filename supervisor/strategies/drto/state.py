"""The plan in force from one cycle to the next: its arrival, its clock and its end."""

from dataclasses import dataclass, replace

from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.strategies.drto.records import Plan, Reference

PLAN_ADOPTED = Event("plan_adopted", "info", ("age", "duration", "iterations"))
PLAN_FAILED = Event("plan_failed", "warning", ("failures",))

LONGEST_WAIT = 8  # cycles between attempts, after several have failed


@dataclass(frozen=True)
class HoldingPoint:
    """Where an unstable plant is kept until the first plan arrives, and since when."""

    since: float
    w: Array
    u: Array


@dataclass
class PlanningStatus:
    """What has happened since the last plan was adopted."""

    time: float | None = None  # of the last cycle
    failure: str | None = None  # the message of the last attempt, if it failed
    failures: int = 0
    retry: int = 0  # the cycle of the next attempt
    expired: bool = False
    holding_point: HoldingPoint | None = None


# A slot for each, so that the journal stores a plan once and not with every cycle's reference.
PLAN = Slot("drto.plan", Plan)
REFERENCE = Slot("drto.reference", Reference)
STEADY_TARGET = Slot("drto.steady_target", SteadyTarget)
STATUS = Slot("drto.status", PlanningStatus)


@dataclass
class DrtoState:
    """What D-RTO remembers between cycles: the plan, its latest update, and how planning is going."""

    plan: Plan | None
    reference: Reference | None
    steady_target: SteadyTarget | None
    status: PlanningStatus

    @classmethod
    def read(cls, memory: Memory) -> "DrtoState":
        status = STATUS.read(memory) or PlanningStatus()
        return cls(PLAN.read(memory), REFERENCE.read(memory), STEADY_TARGET.read(memory), status)

    def write(self, memory: Memory, time: float) -> None:
        self.status.time = time
        PLAN.write(memory, self.plan)
        REFERENCE.write(memory, self.reference)
        STEADY_TARGET.write(memory, self.steady_target)
        STATUS.write(memory, self.status)

    def adopt(self, plan: Plan, reference: Reference, time: float) -> Note:
        self.plan, self.reference, self.steady_target, self.status = (
            plan,
            reference,
            plan.steady_target,
            PlanningStatus(),
        )
        age, duration = time - plan.time, float(plan.path.edges[-1])
        text = f"a plan for {duration:.0f} s is adopted, {age:.0f} s after its start"
        return PLAN_ADOPTED(text, age=age, duration=duration, iterations=plan.iterations)

    def fail(self, error: str, cycle: int) -> Note:
        """Record a failed re-optimisation. The wait before the next attempt doubles with each failure."""
        status = self.status
        status.failure, status.failures = error, status.failures + 1
        status.retry = cycle + min(2 ** min(status.failures - 1, 10), LONGEST_WAIT) - 1
        return PLAN_FAILED(f"the re-optimisation failed: {error}", failures=status.failures)

    def drop(self) -> None:
        self.plan = self.reference = None

    @property
    def in_transition(self) -> bool:
        return self.plan is not None and self.plan.horizon_spec.transition > 0

    def transition_ends(self) -> float:
        assert self.plan and self.reference
        left = max(self.plan.horizon_spec.transition - self.reference.first, 0)
        return self.reference.time + float(self.reference.lengths[:left].sum())

    def pause(self, time: float) -> None:
        """Stop the plan's clock for the time since the last cycle."""
        if self.reference and self.status.time is not None:
            self.reference = replace(self.reference, time=self.reference.time + time - self.status.time)

    def expire(self, time: float, grace: float) -> None:
        """Drop the plan if its end passed more than `grace` seconds ago."""
        if self.reference and time >= self.reference.time + self.reference.lengths.sum() + grace:
            self.drop()
            self.status.expired = True
