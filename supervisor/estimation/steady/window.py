"""A configuration's signals over the last window: which of them count, and over how long."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from supervisor.errors import listing
from supervisor.estimation.steady.detection import Detector, Window
from supervisor.memory import Memory
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.stability import poles
from supervisor.numerics.solvers.casadi_calls import pick
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.estimation import LEAST_CYCLES
from supervisor.signals.cycle_input import CycleInput

MOST_CYCLES = 1000  # a mode slower than this is a drift to be followed, not a transient to be waited for
SMALLEST = 0.1  # of its typical size: a signal near zero is judged against this


@dataclass(frozen=True)
class SignalStatistics:
    """One signal over a window."""

    mean: float
    error: float  # its standard error
    doubt: float  # how far the level at which it will settle may be from the mean
    band: float  # a reading further than this from the mean is news


@dataclass(frozen=True)
class WindowStatistics:
    """Signals with a gap in the window are absent."""

    measured: dict[str, SignalStatistics]
    setpoints: dict[str, SignalStatistics]
    residuals: dict[str, SignalStatistics]  # measured minus the dynamic model


def time_constant(plant: OperatedPlant) -> float:
    """The slowest of the model's modes with its set-points held, and of its loops, in seconds."""
    model, setpoints = plant.model, plant.setup.settings.setpoints
    lags = [one.lag for one in setpoints.values() if one.manipulates]
    # A loop of unknown speed is taken to be as slow as the plant without it.
    ways = {plant.steady_map().specified, *([tuple(model.names("input"))] if None in lags else [])}
    rates = np.abs(np.concatenate([poles(model, plant.reference, held).real for held in ways]))
    longest = MOST_CYCLES * plant.setup.period
    modes = [min(1 / rate, longest) for rate in rates.tolist() if rate > 1e-9]
    # A PI loop creeps in at the end, for longer than its lag says.
    return max([0.0, *modes, *(2 * lag for lag in lags if lag)])


def telling(model: CompiledModel, measured: list[str]) -> list[str]:
    """The measurements without those that touch only the objective, such as a live price."""
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, values, _ = model.function(point)
    shown = {*measured, *(limit.variable for limit in model.limits)}
    outputs = pick(values, model.positions(name for name in model.names("output") if name in shown))
    used = ca.which_depends(ca.vertcat(rates, residuals, outputs, point[0]), point, 1, False)
    idle = {name for name in model.names("disturbance", "parameter") if not used[model.index[name]]}
    return [name for name in measured if name not in idle]


class SteadyStateDetector:
    """Watches the measurements and the set-points, and averages the residuals of the `responses` beside them."""

    def __init__(self, plant: OperatedPlant) -> None:
        setup, model = plant.setup, plant.model
        settings = setup.settings.estimation.steady
        self.measured = telling(model, list(setup.settings.measurements))
        self._setpoints = list(setup.manipulated)
        given = {
            *model.names("disturbance", "parameter"),
            *setup.fixed_inputs,
            *set(setup.manipulated) & set(setup.manipulated.values()),
        }
        self.responses = residuals = [name for name in self.measured if name not in given]
        slowest, delays = time_constant(plant), setup.settings.estimation.filter.delay.values()
        self.window = settings.window or max(slowest, LEAST_CYCLES * setup.period, *(2 * delay for delay in delays))
        self._tail = max(slowest / self.window, 1.0)  # what is left of a transient, in units of its drift

        sizes = np.maximum(SMALLEST * plant.steady_map().sizes, [one.deviation for one in model.variables.values()])
        spans = [model.variables[name].max - model.variables[name].min for name in self._setpoints]
        floors = np.concatenate([sizes[model.positions(self.measured)], spans, sizes[model.positions(residuals)]])
        # A set-point counts from the foot of its range, so that its tolerance is a share of that range.
        self._zeros = np.zeros(len(floors))
        self._own = slice(len(self.measured), len(self.measured) + len(spans))
        self._zeros[self._own] = [model.variables[name].min for name in self._setpoints]
        self._labels = np.array([*self.measured, *(f"the set-point {name}" for name in self._setpoints), *residuals])
        self._votes = np.array([name not in settings.ignore for name in self._labels])
        self._votes[self._own.stop :] = False
        self._detector = Detector(settings, self.window, setup.period, floors, int(self._votes.sum()))

    def update(self, cycle_input: CycleInput, residuals: Array, memory: Memory) -> "Look":
        values = np.array(
            [
                *(cycle_input.measured.get(name, np.nan) for name in self.measured),
                *(cycle_input.loops[name].value for name in self._setpoints),
                *residuals,
            ]
        )
        return Look(self, self._detector.update(cycle_input.time, values - self._zeros, memory.working))

    def unsteady(self, window: Window | None) -> str:
        if window is None:
            return f"the first {self.window:.0f} s of readings are not in yet"
        moving = self._labels[window.moving & self._votes].tolist()
        return f"{listing(moving, most=4)} {'is' if len(moving) == 1 else 'are'} still moving" if moving else ""

    def setpoints_moving(self, window: Window | None) -> bool:
        return window is None or bool(window.moving[self._own].any())

    def survey(self, window: Window) -> WindowStatistics:
        doubt: Array = 3 * window.error + 1.5 * self._tail * window.drift
        columns = iter(np.array([window.mean + self._zeros, window.error, doubt, window.band]).T.tolist())
        groups = [
            {
                name: SignalStatistics(*column)
                for name, column in zip(names, columns, strict=False)
                if not np.isnan(column[0])
            }
            for names in (self.measured, self._setpoints, self.responses)
        ]
        return WindowStatistics(*groups)


@dataclass(frozen=True)
class Look:
    """This cycle's view of the window. The averages are worked out only if they are asked for."""

    surveyor: SteadyStateDetector
    window: Window | None

    @cached_property
    def unsteady(self) -> str:
        """In words, why the plant is not steady; empty if it is."""
        return self.surveyor.unsteady(self.window)

    @property
    def setpoints_moving(self) -> bool:
        return self.surveyor.setpoints_moving(self.window)

    @cached_property
    def survey(self) -> WindowStatistics:
        return WindowStatistics({}, {}, {}) if self.window is None else self.surveyor.survey(self.window)
