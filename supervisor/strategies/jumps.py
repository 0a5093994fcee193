"""Tells the log, once, where the model jumps."""

from dataclasses import dataclass

from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import CompiledModel
from supervisor.numerics.solvers.switches import jump_warnings

MODEL_JUMP = Event("model_jump", "warning")


@dataclass(frozen=True)
class Told:
    """Its presence says that the warnings have been logged."""


TOLD = Slot("jumps.told", Told)


class JumpWarnings:
    def __init__(self, model: CompiledModel) -> None:
        self._notes = [MODEL_JUMP(warning) for warning in jump_warnings(model)]

    def due(self, memory: Memory) -> list[Note]:
        if not self._notes or TOLD.read(memory):
            return []
        TOLD.write(memory, Told())
        return self._notes
