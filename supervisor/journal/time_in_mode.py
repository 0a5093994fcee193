"""Where the time went: seconds of plant time by mode, and by the cause of each hold."""

from dataclasses import dataclass, field

from supervisor.journal.status import troubled


@dataclass
class Tally:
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
