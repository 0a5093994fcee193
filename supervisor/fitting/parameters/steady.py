"""A model with no states, against the means of the windows in which the plant was steady."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from supervisor.errors import NoResult
from supervisor.estimation.steady.detection import BLOCKS, Detector
from supervisor.estimation.steady.window import SMALLEST
from supervisor.fitting.parameters.predictor import Observed, parameters
from supervisor.fitting.parameters.records import Run
from supervisor.fitting.series import Series, spikes
from supervisor.model.compiled import Array
from supervisor.numerics.steady.least_squares import SteadyFit
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.text import assignments

MOST_READINGS = 10 * BLOCKS  # that the detector is given in a window
STILL = 0.1  # of an input's range in the run: rows that differ by more are not averaged, however like noise they look


@dataclass(frozen=True)
class Point:
    """One steady state of the plant."""

    run: int
    time: float
    setpoints: dict[str, float]
    given: dict[str, float]
    responses: dict[str, float]


class SteadyPredictor:
    """A `Predictor`. If the records have no steady window, each sample is taken as a steady state."""

    def __init__(self, plant: OperatedPlant, runs: list[Run]) -> None:
        self._plant, self._runs = plant, runs
        self.unknowns, self.warnings = parameters(plant.setup), []
        self._names = [unknown.name for unknown in self.unknowns]
        self._points = [point for number, run in enumerate(runs) for point in _windows(plant, number, run)]
        self.method = f"least squares on {len(self._points):,} steady windows"
        if not self._points:
            self._points = [point for number, run in enumerate(runs) for point in _rows(number, run)]
            self.method = f"least squares on {len(self._points):,} samples"
            self.warnings.append("no window was steady, so each sample is taken as a steady state")
        self._responses = list(dict.fromkeys(name for point in self._points for name in point.responses))
        self._fits = {run.manual: SteadyFit(plant.steady_map(run.manual), self._responses, self._names) for run in runs}
        places: dict[tuple[int, str], list[int]] = {}
        for slot, point in enumerate(self._points):
            for name in point.responses:
                places.setdefault((point.run, name), []).append(slot)
        self.observed = [Observed(name, run, self._samples(name, slots)) for (run, name), slots in places.items()]
        pairs = [(slot, self._responses.index(name)) for (_, name), slots in places.items() for slot in slots]
        self._places: tuple[NDArray[np.intp], ...] = tuple(np.transpose(pairs))
        self._states: list[SteadyState] = []

    def predict(self, values: Array) -> Array:
        fitted, states = dict(zip(self._names, values.tolist(), strict=True)), list[SteadyState]()
        for slot, point in enumerate(self._points):
            near = self._states[slot] if self._states else states[-1] if states else None
            specified, manual = point.given | point.setpoints, self._runs[point.run].manual
            state = self._plant.steady_state(specified, point.given | fitted, manual, near.values if near else None)
            if state is None:
                raise NoResult(f"the model has no steady state at {assignments(specified | fitted)}")
            states.append(state)
        self._states, positions = states, self._plant.model.positions(self._responses)
        return np.array([state.values[positions] for state in states])[self._places]

    def jacobian(self, values: Array) -> Array:
        fits = (self._fits[self._runs[point.run].manual] for point in self._points)
        return np.array([fit.sensitivity(state) for fit, state in zip(fits, self._states, strict=True)])[self._places]

    def first_guesses(self, weights: Array) -> list[Array]:
        return [np.array([unknown.guess for unknown in self.unknowns])]

    def refine(self, values: Array, tolerances: Array) -> bool:
        return False  # a steady state is solved exactly

    def _samples(self, name: str, slots: list[int]) -> Series:
        points = [self._points[slot] for slot in slots]
        return Series(np.array([point.time for point in points]), np.array([point.responses[name] for point in points]))


def _windows(plant: OperatedPlant, number: int, run: Run) -> Iterator[Point]:
    """The steady windows that do not overlap, by the daemon's own test."""
    model, settings = plant.model, plant.setup.settings
    interval = min(series.interval for series in run.responses.values())
    seconds = settings.estimation.steady.window or BLOCKS * max(interval, settings.supervisor.period or 0.0)
    if seconds > run.end - run.start or seconds < BLOCKS * interval:
        return
    step = max(interval, seconds / MOST_READINGS)
    times = run.start + step * np.arange(1, int((run.end - run.start) / step + 1e-9) + 1)
    responses = {name: series[~spikes(series.values)].results for name, series in run.responses.items()}
    voters = [(name, one) for name, one in (*run.given.items(), *responses.items()) if one.interval <= seconds / BLOCKS]
    voters = [(name, one) for name, one in voters if name not in settings.estimation.steady.ignore]
    voters += run.setpoints.items()
    floors = SMALLEST * plant.steady_map(run.manual).sizes[model.positions(name for name, _ in voters)]
    detector, state, last = Detector(settings.estimation.steady, seconds, step, floors, len(voters)), None, -np.inf
    readings = np.reshape([series.held(times) for _, series in voters], (len(voters), len(times))).T
    inputs = [*run.setpoints.values(), *(one for name, one in run.given.items() if name in model.names("input"))]
    allowed = [STILL * np.ptp(series.values) for series in inputs]
    for time, values in zip(times.tolist(), readings, strict=True):
        state, window = detector.update(state, time, values)
        if window is None or window.moving.any() or time - last < seconds - step / 2:
            continue
        span = np.linspace(time - seconds, time, round(seconds / step) + 1)
        if all(np.ptp(series.held(span)) <= most for series, most in zip(inputs, allowed, strict=True)):
            last, read = time, {name: _between(series, time - seconds, time) for name, series in responses.items()}
            means = {name: float(values.mean()) for name, values in read.items() if len(values)}
            yield Point(number, time, _means(run.setpoints, span[1:]), _means(run.given, span[1:]), means)


def _rows(number: int, run: Run) -> Iterator[Point]:
    rows: dict[float, dict[str, float]] = {}
    for name, series in run.responses.items():
        results = series.results
        for time, value in zip(results.times.tolist(), results.values.tolist(), strict=True):
            rows.setdefault(time, {})[name] = value
    for time in sorted(rows):
        yield Point(
            number, time, _means(run.setpoints, np.array([time])), _means(run.given, np.array([time])), rows[time]
        )


def _means(columns: Mapping[str, Series], times: Array) -> dict[str, float]:
    return {name: float(series.held(times).mean()) for name, series in columns.items()}


def _between(series: Series, start: float, end: float) -> Array:
    return series.values[slice(*np.searchsorted(series.times, [start, end], "right"))]
