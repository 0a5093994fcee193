"""How far inside each limit to stay."""

from supervisor.estimation.basis import Basis
from supervisor.estimation.situation import Memory, Situation
from supervisor.numerics.operation import Operation


class Margins:
    def __init__(self, operation: Operation) -> None:
        self._fixed = operation.setup.settings.backoff.fixed

    def update(self, situation: Situation, basis: Basis, memory: Memory) -> None:
        basis.backoff = dict(self._fixed)
