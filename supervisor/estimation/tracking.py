"""Parameters followed by the Kalman filter, for a plant that does not settle."""

from supervisor.errors import InputError, NoResult
from supervisor.estimation.kalman import KalmanFilter
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.situation import Memory, Situation
from supervisor.estimation.validation import Validation
from supervisor.events import Note
from supervisor.numerics.operation import Operation

OWNER = "tracking"


class Tracker:
    """The filter only suggests. What is used obeys the same bounds, rate and refusals as a steady fit."""

    def __init__(self, operation: Operation, parameters: Parameters, validation: Validation, window: float) -> None:
        self._operation, self._parameters, self._validation, self._window = operation, parameters, validation, window
        bounds = {name: (one.low, one.high) for name, one in parameters.ranges.items()}
        self._filter = KalmanFilter(operation, parameters.names, bounds, OWNER)

    @classmethod
    def if_wanted(
        cls, operation: Operation, parameters: Parameters, validation: Validation | None, window: float
    ) -> "Tracker | None":
        method = operation.setup.settings.estimation.method
        if method == "steady" or validation is None or not parameters.names:
            return None
        try:
            return cls(operation, parameters, validation, window)
        except InputError as error:
            if method == "filter":
                raise InputError(f'estimation.method: "filter" cannot be used: {error}') from None
            return None

    def follow(self, situation: Situation, known: dict[str, float], memory: Memory) -> list[Note]:
        last = memory.working.get(f"{OWNER}.last")
        if last is None:
            self.stop(memory)
            memory.lasting[f"{OWNER}.parameters"] = self._parameters.values(memory)
        estimate = self._filter.update(situation, known, memory, Validation.errors(memory))
        notes = list(estimate.notes)
        if last is None or situation.time - last["checked"] >= self._window:
            values = self._parameters.values(memory)
            if last is not None:
                notes += self._parameters.changes(last["values"], last["errors"], memory)
            errors = self._identified(situation, known, memory)
            last = {
                "time": situation.time,
                **(last or {}),
                "checked": situation.time,
                "values": values,
                "errors": errors,
            }
        windows = min((situation.time - last["time"]) / self._window, 1.0)
        errors = {name: max(estimate.sigma[name], last["errors"][name]) for name in estimate.sigma}
        self._parameters.follow(estimate.parameters, errors, windows, memory)
        memory.working[f"{OWNER}.last"] = last | {"time": situation.time}
        return notes

    @staticmethod
    def stop(memory: Memory) -> None:
        for part in (memory.working, memory.lasting):
            for key in [key for key in part if key.startswith(f"{OWNER}.")]:
                del part[key]

    def _identified(self, situation: Situation, known: dict[str, float], memory: Memory) -> dict[str, float]:
        """The filter starts out sure of itself, so it cannot say what the measurements would never show."""
        steady = self._operation.settle(situation.setpoints, known, situation.manual)
        if steady is None:
            raise NoResult("the model has no steady state at the present set-points")
        return self._validation.precisions(situation, steady, memory)
