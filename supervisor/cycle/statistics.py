"""Counts over a run of cycles, kept alike by the daemon, `demo`, `simulate` and `replay`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from supervisor.cycle.state import Decision

MOST_CYCLES = 10_000_000  # of a run in virtual time


def troubled(mode: str, cause: str) -> bool:
    """Whether a cycle held. So does advice that cannot be worked out, and a stand-by that cannot see the plant."""
    return bool(cause) or mode in ("holding", "shed")


@dataclass
class TimeInMode:
    """Seconds of plant time by mode, and by the cause of each hold."""

    modes: dict[str, float] = field(default_factory=dict)
    held: dict[str, float] = field(default_factory=dict)

    def add(self, mode: str, cause: str, seconds: float) -> None:
        self.modes[mode] = self.modes.get(mode, 0.0) + seconds
        if troubled(mode, cause):
            # A shed outlasts its cause: it then waits for the operator.
            self.held[cause or mode] = self.held.get(cause or mode, 0.0) + seconds

    @property
    def seconds(self) -> float:
        return sum(self.modes.values())


@dataclass
class RunStatistics:
    """What the cycles of a run decided, in sum. It takes the same room however many there were."""

    cycles: int = 0
    writes: int = 0
    holds: int = 0  # cycles that were `troubled`
    reoptimisations: int = 0
    warnings: dict[str, str] = field(default_factory=dict)  # the first message of each warning event
    time: TimeInMode = field(default_factory=TimeInMode)
    last: "Decision | None" = None

    def add(self, decision: "Decision") -> None:
        if self.last is not None:
            self.time.add(self.last.mode, self.last.cause, decision.time - self.last.time)
        self.last = decision
        self.cycles += 1
        self.writes += len(decision.writes)
        if troubled(decision.mode, decision.cause):
            self.holds += 1
        if decision.request is not None:
            self.reoptimisations += 1
        for note in decision.notes:
            if note.level in ("warning", "error"):
                self.warnings.setdefault(note.event, f"at {decision.time:g} s, {note.message}")
