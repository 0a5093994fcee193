"""A configuration's signals over the last window: whether they are steady, and their means."""

from dataclasses import dataclass

import numpy as np

from supervisor.estimation.steady.detection import Detector, DetectorState, Window
from supervisor.memory import Memory, Slot
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput
from supervisor.text import listing

SMALLEST = 0.1  # of its typical size: a signal near zero is judged against this
STATE = Slot("steady.detector", DetectorState)


@dataclass(frozen=True)
class SignalStatistics:
    """One signal over a window."""

    mean: float
    error: float  # its standard error
    uncertainty: float  # the standard deviation of the level at which it will settle, about the mean
    band: float  # a reading further than this from the mean is news


@dataclass(frozen=True)
class WindowStatistics:
    """A steady window. Measurements with a gap in it are absent."""

    measured: dict[str, SignalStatistics]
    setpoints: dict[str, float]


class SteadyStateDetector:
    """Watches the set-points and the `measured` variables, on a plant with this slowest `time_constant`."""

    def __init__(self, plant: OperatedPlant, measured: list[str], window: float, time_constant: float) -> None:
        setup, model = plant.setup, plant.model
        self._measured, self._setpoints, self.seconds = measured, list(setup.manipulated), window
        self._tail = max(time_constant / window, 1.0)  # what is left of a transient, in units of its drift
        deviations = [variable.deviation for variable in model.variables.values()]
        sizes = np.maximum(SMALLEST * plant.steady_map().sizes, deviations)[model.positions(measured)]
        low, high = np.array([(model.variables[name].min, model.variables[name].max) for name in self._setpoints]).T
        # A set-point counts from the foot of its range, so that its tolerance is a share of that range.
        self._zeros = np.append(np.zeros(len(measured)), low)
        self._labels = np.array([*measured, *(f"the set-point {name}" for name in self._setpoints)])
        settings = setup.settings.estimation.steady
        self._votes = np.array([label not in settings.ignore for label in self._labels])
        self._detector = Detector(settings, window, setup.period, np.append(sizes, high - low), int(self._votes.sum()))

    def update(self, cycle_input: CycleInput, memory: Memory) -> Window | None:
        readings = [cycle_input.measured.get(name, np.nan) for name in self._measured]
        values = np.array([*readings, *(cycle_input.loops[name].value for name in self._setpoints)]) - self._zeros
        state, window = self._detector.update(STATE.read(memory), cycle_input.time, values)
        STATE.write(memory, state)
        return window

    def unsteady(self, window: Window | None) -> str:
        """In words, why the plant is not steady; empty if it is."""
        if window is None:
            return f"the first {self.seconds:.0f} s of readings are not in yet"
        moving = self._labels[window.moving & self._votes].tolist()
        return f"{listing(moving, most=4)} {'is' if len(moving) == 1 else 'are'} still moving" if moving else ""

    def setpoints_moving(self, window: Window | None) -> bool:
        return window is None or bool(window.moving[len(self._measured) :].any())

    def statistics(self, window: Window) -> WindowStatistics:
        mean = window.mean + self._zeros
        columns = np.array([mean, window.error, np.hypot(window.error, self._tail * window.drift), window.band]).T
        measured = zip(self._measured, columns.tolist(), strict=False)
        return WindowStatistics(
            {name: SignalStatistics(*column) for name, column in measured if not np.isnan(column[0])},
            dict(zip(self._setpoints, mean[len(self._measured) :].tolist(), strict=True)),
        )
