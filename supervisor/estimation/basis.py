"""The model as it is believed to be now: what estimation hands to a strategy."""

from dataclasses import dataclass, field

from supervisor.events import Note
from supervisor.model.compiled import Limit


@dataclass
class Basis:
    known: dict[str, float]  # disturbances, parameters and inputs; what is absent is nominal
    bias: dict[str, float] = field(default_factory=dict)  # variable to plant minus model
    backoff: dict[str, float] = field(default_factory=dict)  # limit's name to the margin kept inside it
    notes: list[Note] = field(default_factory=list)
    hold: str | None = None  # why nothing should be built on this

    def bound(self, limit: Limit) -> float:
        """Where the model's variable must stop for the plant to keep this limit, with its margin."""
        return limit.value - self.bias.get(limit.variable, 0.0) - limit.sign * self.backoff.get(limit.name, 0.0)
