"""A step test made ready for fitting: the inputs on one grid of times, and the outputs' good samples."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from supervisor.errors import InputError
from supervisor.fitting.identification.responses import HeldInput
from supervisor.fitting.series import FEWEST_TO_JUDGE, Series
from supervisor.historian.columns import Record
from supervisor.model.compiled import Array
from supervisor.replay.feed import MISSED

GRID_PER_SAMPLE = 20  # the grid has at most this many times for each sample, however long the record's gaps are


@dataclass(frozen=True)
class StepTest:
    """Times are seconds from the first sample. `inputs` include the `disturbances`."""

    inputs: dict[str, HeldInput]
    rest: dict[str, float]  # where each input was before the test
    ranges: dict[str, tuple[float, float]]
    disturbances: list[str]
    outputs: dict[str, Series]
    units: dict[str, str]
    step: float
    span: float
    at_rest: bool  # the user says that the plant was steady before the first sample
    remarks: list[str]

    @classmethod
    def of(
        cls,
        record: Record,
        inputs: Sequence[str],
        outputs: Sequence[str],
        disturbances: Sequence[str] = (),
        before: Mapping[str, float] | None = None,
    ) -> "StepTest":
        """`before` gives the values at which inputs had rested, for a record that starts with the step."""
        start = min(column.times[0] for column in record.columns.values())
        columns = {name: Series(column.times - start, column.values) for name, column in record.columns.items()}
        causes = {name: columns[name] for name in (*inputs, *disturbances)}
        measured = {name: _while_known(columns[name].good.results, causes) for name in outputs}
        if short := {name: len(series) for name, series in measured.items() if len(series) < FEWEST_TO_JUDGE}:
            need = f"good samples, and a step test needs at least {FEWEST_TO_JUDGE}"
            raise InputError(*(f"{name} has {count} {need}" for name, count in short.items()))
        span = float(max(series.times[-1] for series in measured.values()))
        if span <= 0:
            raise InputError("all the samples have the same time")
        busiest = max(columns.values(), key=len)
        step = max(min(busiest.interval, span / FEWEST_TO_JUDGE), span / (GRID_PER_SAMPLE * len(busiest)))
        edges = step * np.arange(int(span / step) + 2, dtype=float)
        good = {name: series.good for name, series in causes.items()}
        rest = {name: float(series.values[0]) for name, series in good.items()} | dict(before or {})
        held = {name: HeldInput(step, _means(series, rest[name], edges)) for name, series in good.items()}
        visited = {name: np.append(series.values, rest[name]) for name, series in good.items()}
        ranges = {name: (float(values.min()), float(values.max())) for name, values in visited.items()}
        units = {name: column.unit for name, column in record.columns.items()}
        remarks = list(_unseen_moves({name: causes[name] for name in inputs}, busiest))
        return cls(held, rest, ranges, list(disturbances), measured, units, step, span, bool(before), remarks)

    @property
    def moved(self) -> list[str]:
        return [name for name, held in self.inputs.items() if held.values.any()]


def _while_known(output: Series, causes: Mapping[str, Series]) -> Series:
    """Without the samples that were taken while an input read Bad."""
    return output[np.all([np.isfinite(series.held(output.times)) for series in causes.values()], axis=0)]


def _means(series: Series, rest: float, edges: Array) -> Array:
    """The held input's mean change from `rest` between each two edges, so that a step between them keeps its time."""
    times = np.append(np.maximum(series.times, 0.0), max(edges[-1], series.times[-1]))
    times[0] = 0.0
    integral = np.append(0.0, np.cumsum((series.values - rest) * np.diff(times)))
    return np.asarray(np.diff(np.interp(edges, times, integral)) / np.diff(edges))


def _unseen_moves(inputs: Mapping[str, Series], busiest: Series) -> Iterator[str]:
    """A move in a gap is taken to come at the gap's end, which is probably too late."""
    for name, series in inputs.items():
        good, bad_at = series.good, series.times[np.isnan(series.values)]
        for slot in np.flatnonzero((np.diff(good.values) != 0) & (np.diff(good.times) > MISSED * busiest.interval)):
            begin, end = good.times[slot : slot + 2]
            heard = np.concatenate([[begin], busiest.times[(busiest.times > begin) & (busiest.times < end)], [end]])
            if np.diff(heard).max() > MISSED * busiest.interval or ((bad_at > begin) & (bad_at < end)).any():
                yield f"{name} moved in a gap, between {begin:g} s and {end:g} s; it is taken to have moved at the end"
                break
