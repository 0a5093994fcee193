"""Bring the model into line with the measurements."""

from supervisor.estimation.basis import Basis
from supervisor.estimation.situation import Memory, Situation
from supervisor.numerics.operation import Operation


class Adaptation:
    def __init__(self, operation: Operation) -> None:
        self._given = operation.model.names("disturbance", "parameter", "input")

    def update(self, situation: Situation, memory: Memory) -> Basis:
        """A non-critical measurement that has gone bad keeps its last good value."""
        fresh = {name: situation.measured[name] for name in self._given if name in situation.measured}
        memory.working["adaptation.known"] = known = memory.working.get("adaptation.known", {}) | fresh
        return Basis(dict(known))
