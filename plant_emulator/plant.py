"""The process, its instruments and a scenario, moving through time together."""

import numpy as np

from plant_emulator.forecasts import Following
from plant_emulator.process import Controller, Process
from plant_emulator.scenario import Schedule
from plant_emulator.sensors import Instrument
from plant_emulator.truth import Start
from plant_emulator.tuning import tunings
from supervisor.errors import NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import SENSOR_FAULTS, Scenario, Sensor

ROUND_OFF = 1e-6  # of a variable's typical size: a plant that is no further beyond a limit is at it
TABLE_EDGE = 1e-3  # of a table's range: a plant that is held at its end may be this far beyond it


class Plant:
    """The true process under its scenario, with the figures by which a run is judged."""

    def __init__(self, setup: Setup, scenario: Scenario, start: Start, began: float | None = None) -> None:
        """`began` is the date of time zero, in seconds since 1970. With none, forecasts count from time zero."""
        settings, model = setup.settings, start.model
        self.time = 0.0
        self.warnings: dict[str, str] = {}  # why the run may not be the rehearsal that was meant, by kind
        tuned, misses = tunings(setup, start)
        if misses:
            self.warnings["loop_lag"] = f"at 0 s, self-tuned, {'; '.join(misses)}: tune them under emulator.loops"
        self.loops = {
            name: Controller(name, setup.manipulated[name], tuning, start.setpoints[name])
            for name, tuning in tuned.items()
        }
        self.fallbacks = [
            Controller(name, fallback.manipulates, fallback, 0.0, auto=False)
            for name, fallback in settings.emulator.fallback.items()
        ]
        self.process = Process(start, [*self.loops.values(), *self.fallbacks])
        self._signals = {name: signal.value for name, signal in settings.signals.items()}
        base = {name: setup.model.variables[name].value for name in settings.forecasts}
        base |= model.named(start.point) | self._signals
        following = Following(setup, start.files, model.names("disturbance", "parameter"), began)
        self.schedule = Schedule(scenario, base, setup.period, start.files.recordings(setup, scenario), following.at)
        sensors = settings.emulator.sensors | scenario.sensors
        self.instruments = {
            name: Instrument(
                sensors.get(name, Sensor()),
                [fault for fault in scenario.faults if fault.name == name and fault.fault in SENSOR_FAULTS],
                [scenario.seed, 1, slot],
                setup.period,
            )
            for slot, name in enumerate([*settings.measurements, *settings.signals])
        }
        self._limits = [limit for limit in setup.operated.limits if limit.variable in model.variables]
        self._limited = model.positions(limit.variable for limit in self._limits)
        self._signs, self._bounds = (
            np.array([getattr(limit, key) for limit in self._limits]) for key in ("sign", "value")
        )
        self._worst, self._beyond = np.zeros((2, len(self._limits)))
        self._round_off = ROUND_OFF * typical_sizes(model)[self._limited]
        self._tabulated = [variable for variable in model.variables.values() if np.isfinite(variable.tabulated[0])]

    @property
    def mean_objective(self) -> float:
        return self.process.earned / self.time if self.time else self.process.objective

    @property
    def violation(self) -> dict[str, float]:
        """Each limit's worst excess so far, sampled at least once a cycle."""
        return {limit.name: float(worst) for limit, worst in zip(self._limits, self._worst, strict=True)}

    @property
    def time_beyond(self) -> dict[str, float]:
        """The seconds so far for which each limit was passed by more than round-off."""
        return {limit.name: float(seconds) for limit, seconds in zip(self._limits, self._beyond, strict=True)}

    def set_input(self, name: str, value: float) -> None:
        """An input that is its own set-point. A local loop may be driving it instead."""
        self.process.point[self.process.model.index[name]] = value
        for fallback in self.fallbacks:
            if fallback.valve == name:
                fallback.output = value

    def run_to(self, time: float) -> None:
        """Advance to `time`, which must not lie beyond the schedule's next break."""
        try:
            if time > self.time:
                self.process.solve_algebraics()
                before = self._excess()
                self.process.advance(time - self.time, self._of_the_model(self.schedule.values(time, since=self.time)))
                self._count_time_beyond(before, self._excess(), time - self.time)
                self.time = time
            self.process.point = self.process.model.point(
                self._of_the_model(self.schedule.values(time)), self.process.point
            )
            for controller in self.process.controllers:
                if instrument := self.instruments.get(controller.variable):
                    controller.offset = instrument.error(time)
            self.process.solve_algebraics()
        except NoResult as error:
            raise NoResult(f"at {self.time:g} s, {error}") from None
        np.fmax(self._worst, self._excess(), out=self._worst)
        self._watch_tables()
        signals = self._signals | self.schedule.values(time)
        for name, instrument in self.instruments.items():
            instrument.sense(signals[name] if name in self._signals else self.process.sensed(name), time)

    def _excess(self) -> Array:
        return np.asarray(self._signs * (self.process.values[self._limited] - self._bounds))

    def _count_time_beyond(self, before: Array, after: Array, seconds: float) -> None:
        """Each excess is taken to move in a straight line from `before` to `after`."""
        most = np.maximum(before, after) - self._round_off
        if (beyond := most > 0).any():
            self._beyond[beyond] += seconds * most[beyond] / np.maximum(np.abs(after - before), most)[beyond]

    def _watch_tables(self) -> None:
        for variable in self._tabulated:
            value, (low, high) = self.process.value(variable.name), variable.tabulated
            if max(low - value, value - high) > TABLE_EDGE * (high - low):
                reading = f"the true plant reads a table at {variable.name} = {value:.6g}, outside {low:g} to {high:g}"
                self.warnings.setdefault("table_range", f"at {self.time:g} s, {reading}")

    def _of_the_model(self, values: dict[str, float]) -> dict[str, float]:
        return {name: value for name, value in values.items() if name not in self._signals}
