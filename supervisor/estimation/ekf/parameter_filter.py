"""Parameters followed by the Kalman filter, for a plant that does not settle."""

from supervisor.errors import InputError, NoResult
from supervisor.estimation.ekf.filter import KalmanFilter
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.steady.gross_errors import GrossErrorDetection
from supervisor.events import Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

OWNER = "tracking"


class ParameterFilter:
    """The filter only suggests. What is used obeys the same bounds, rate and refusals as a steady fit."""

    def __init__(
        self, plant: OperatedPlant, parameters: Parameters, validation: GrossErrorDetection, window: float
    ) -> None:
        self._plant, self._parameters, self._validation, self._window = plant, parameters, validation, window
        bounds = {name: (one.low, one.high) for name, one in parameters.ranges.items()}
        self._filter = KalmanFilter(plant, parameters.names, bounds, OWNER)

    @classmethod
    def if_wanted(
        cls, plant: OperatedPlant, parameters: Parameters, validation: GrossErrorDetection | None, window: float
    ) -> "ParameterFilter | None":
        method = plant.setup.settings.estimation.method
        if method == "steady" or validation is None or not parameters.names:
            return None
        try:
            return cls(plant, parameters, validation, window)
        except InputError as error:
            if method == "filter":
                raise InputError(f'estimation.method: "filter" cannot be used: {error}') from None
            return None

    def follow(self, cycle_input: CycleInput, known: dict[str, float], memory: Memory) -> list[Note]:
        last = memory.working.get(f"{OWNER}.last")
        if last is None:
            self.stop(memory)
            memory.lasting[f"{OWNER}.parameters"] = self._parameters.values(memory)
        estimate = self._filter.update(cycle_input, known, memory, GrossErrorDetection.errors(memory))
        notes = list(estimate.notes)
        if last is None or cycle_input.time - last["checked"] >= self._window:
            values = self._parameters.values(memory)
            if last is not None:
                notes += self._parameters.changes(last["values"], last["errors"], memory)
            errors = self._identified(cycle_input, known, memory)
            last = {
                "time": cycle_input.time,
                **(last or {}),
                "checked": cycle_input.time,
                "values": values,
                "errors": errors,
            }
        windows = min((cycle_input.time - last["time"]) / self._window, 1.0)
        errors = {name: max(estimate.sigma[name], last["errors"][name]) for name in estimate.sigma}
        self._parameters.follow(estimate.parameters, errors, windows, memory)
        memory.working[f"{OWNER}.last"] = last | {"time": cycle_input.time}
        return notes

    @staticmethod
    def stop(memory: Memory) -> None:
        for part in (memory.working, memory.lasting):
            for key in [key for key in part if key.startswith(f"{OWNER}.")]:
                del part[key]

    def _identified(self, cycle_input: CycleInput, known: dict[str, float], memory: Memory) -> dict[str, float]:
        """The filter starts out sure of itself, so it cannot say what the measurements would never show."""
        steady = self._plant.steady_state(cycle_input.setpoints, known, cycle_input.manual)
        if steady is None:
            raise NoResult("the model has no steady state at the present set-points")
        return self._validation.precisions(cycle_input, steady, memory)
