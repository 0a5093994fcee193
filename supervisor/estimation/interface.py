"""What every estimator is given, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput


@dataclass(frozen=True)
class Needs:
    """What a strategy asks of the rest of the supervisor. No other code looks at a strategy's name."""

    steady_state: bool = False  # it acts only on a validated steady state
    dynamics: bool = False  # it plans on the dynamic model, so the plant may have no steady state
    probing: bool = False  # it makes the moves that modifier adaptation asks for


class Estimator(ABC):
    """Turns readings into a corrected model. Built once in each worker; its state belongs in the `Memory`.

    The constructor raises `InputError` for settings that it cannot work with.
    """

    def __init__(self, plant: OperatedPlant, needs: Needs) -> None:
        self.plant, self.needs = plant, needs

    @abstractmethod
    def update(self, cycle_input: CycleInput, memory: Memory) -> CorrectedModel:
        """One cycle's work. The same arguments always give the same answer."""
