"""Exports, or the journal, as runs: stretches of time in which all that drives the plant is known."""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

import numpy as np

from supervisor.errors import InputError
from supervisor.fitting.series import Series
from supervisor.historian.advice import advise
from supervisor.historian.reader import Progress, read
from supervisor.journal.reader import read_journal
from supervisor.replay.feed import MISSED, longest_silence
from supervisor.replay.tags import scaling, unit_warning, wanted
from supervisor.settings.setup import Setup
from supervisor.text import listing


@dataclass(frozen=True)
class Run:
    """Good samples in the model's units, by variable."""

    source: str
    setpoints: dict[str, Series]  # of the loops in auto, and of the inputs that the supervisor sets
    given: dict[str, Series]  # other inputs, disturbances, prices, and the valves of the loops in `manual`
    responses: dict[str, Series]  # at the times of sampling, so an analyser's are before its results came
    manual: frozenset[str]  # loops whose valve was recorded, but not their set-point

    @property
    def start(self) -> float:
        return float(min(series.times[0] for series in self.responses.values()))

    @property
    def end(self) -> float:
        return float(max(series.times[-1] for series in self.responses.values()))


@dataclass
class Records:
    runs: list[Run] = field(default_factory=list)
    read: list[str] = field(default_factory=list)  # in words, how each source was understood
    warnings: list[str] = field(default_factory=list)


def from_exports(setup: Setup, paths: Sequence[Path], progress: Progress) -> Records:
    records, labels, tags = Records(), _labels(setup), setup.settings.recorded_tags()
    for path in paths:
        with read(path, wanted(setup, labels), setup.settings.replay, progress) as export:
            columns = _Columns()
            for time, label, value, fault in export.samples():
                columns.add(label, time, np.nan if fault else scaling(setup, label).from_raw(float(value)))
            records.read += [f"{path.name}: {remark}" for remark in export.read]
            records.read += [f"{path.name}: skipped {remark}" for remark in export.skipped]
            for label in (label for label in export.recorded if label in tags):
                records.warnings += unit_warning(tags[label], export.recorded[label], scaling(setup, label))
            _add(records, setup, path.name, columns.series(), longest_silence(export, setup.settings.replay.max_gap))
    return _usable(records)


def from_journal(setup: Setup, seconds: float) -> Records:
    """Its last `seconds`. The plant went on unseen between two starts of the daemon, so no run spans one."""
    records, labels = Records(), _setpoint_labels(setup)
    with read_journal(setup.state_dir) as reader:
        since = last.wall - seconds if (last := reader.latest()) else 0.0
        written = {(write["cycle_id"], write["name"]) for write in reader.writes(since)}
        for number, entries in groupby(reader.cycles(since), lambda entry: entry.run):
            columns, before = _Columns(), None
            for entry in entries:
                for name in setup.settings.measurements:
                    columns.add(name, entry.time, entry.record["measured"].get(name, np.nan))
                for name, label in labels.items():
                    # What one cycle wrote is first read in the next, but it has held since it was written.
                    since_when = before if before and (before.id, name) in written else entry
                    columns.add(label, since_when.time, entry.setpoints.get(name, np.nan))
                before = entry
            _add(records, setup, "the journal", columns.series(), MISSED * reader.run(number)["period"])
    records.read.append(f"the journal in {setup.state_dir}")
    return _usable(records)


class _Columns:
    def __init__(self) -> None:
        self._samples: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def add(self, label: str, time: float, value: float) -> None:
        self._samples[label].extend((time, value))

    def series(self) -> dict[str, Series]:
        return {label: Series(*np.reshape(pairs, (-1, 2)).T) for label, pairs in self._samples.items()}


def _setpoint_labels(setup: Setup) -> dict[str, str]:
    return {tag.name: label for label, tag in setup.settings.recorded_tags().items() if tag.role == "setpoint"}


def _labels(setup: Setup) -> list[str]:
    """What to look for in a file. With no measurement configured, that is any variable."""
    model, settings = setup.model, setup.settings
    measured = list(settings.measurements) or model.shown_names("state", "algebraic", "output")
    labels = [*measured, *_setpoint_labels(setup).values(), *model.names("input", "disturbance")]
    return [label for label in dict.fromkeys(labels) if label not in settings.estimation.parameters]


def _add(records: Records, setup: Setup, source: str, columns: Mapping[str, Series], silence: float) -> None:
    """Give each column its part in the model, and cut the record at its gaps."""
    model, settings, labels = setup.model, setup.settings, _setpoint_labels(setup)
    columns = {label: _checked(setup, label, series) for label, series in columns.items()}
    columns = {label: series for label, series in columns.items() if len(series.good)}
    setpoints = {name: columns[label] for name, label in labels.items() if label in columns}
    unset = {name: valve for name, valve in setup.manipulated.items() if name not in setpoints}
    if absent := [name for name, valve in unset.items() if valve not in columns]:
        hint = advise("columns", "HEADING", labels[absent[0]])
        records.warnings.append(f"{source} has no good sample of the set-point {listing(absent)}; name it with {hint}")
        return
    measured = {name: columns[name] for name in model.variables if name in columns}
    measured = {name: series for name, series in measured.items() if labels.get(name) != name}
    moved = {valve for name, valve in setup.manipulated.items() if name in setpoints}
    causes = {*model.names("input", "disturbance", "parameter")} - moved - {*settings.estimation.parameters}
    given = {name: series for name, series in measured.items() if name in causes}
    expected = [name for name in model.variables if name in settings.measurements or name in model.names("input")]
    if nominal := [name for name in expected if name in causes and name not in given]:
        records.warnings.append(f"{source} has no good sample of {listing(nominal)}, so the model's value is used")
    solved = {*model.names("state", "algebraic", "output"), *(moved - setpoints.keys())}
    delays = settings.estimation.filter.delay
    responses = {
        name: series.good.earlier(delays.get(name, 0.0)) for name, series in measured.items() if name in solved
    }
    manual = frozenset(name for name, valve in unset.items() if valve != name)
    for start, end in _stretches([*setpoints.values(), *given.values()], list(columns.values()), silence):
        within = {name: series[(series.times >= start) & (series.times <= end)] for name, series in responses.items()}
        if within := {name: series for name, series in within.items() if len(series)}:
            records.runs.append(Run(source, _good(setpoints), _good(given), within, manual))


def _checked(setup: Setup, label: str, series: Series) -> Series:
    """A reading outside its valid range is Bad."""
    if (rules := setup.settings.measurements.get(label)) is None:
        return series
    low, high = -np.inf if rules.min is None else rules.min, np.inf if rules.max is None else rules.max
    return Series(series.times, np.where((series.values >= low) & (series.values <= high), series.values, np.nan))


def _good(columns: Mapping[str, Series]) -> dict[str, Series]:
    return {name: series.good for name, series in columns.items()}


def _stretches(drivers: list[Series], columns: list[Series], silence: float) -> Iterator[tuple[float, float]]:
    """A gap is a time longer than `silence` with no sample at all, or with a driver that reads Bad."""
    times = np.unique(np.concatenate([series.times for series in columns] or [np.zeros(0)]))
    for series in drivers:
        times = times[np.isfinite(series.held(times))]
    for stretch in np.split(times, np.flatnonzero(np.diff(times) > silence) + 1):
        if len(stretch):
            yield stretch[0], stretch[-1]


def _usable(records: Records) -> Records:
    records.warnings = list(dict.fromkeys(records.warnings))
    if not records.runs:
        nothing = "the records have no good sample of anything that the model predicts: a state, algebraic or output"
        raise InputError(*records.warnings or [nothing])
    return records
