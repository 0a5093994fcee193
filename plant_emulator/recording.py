"""A historian's export as the course of a scenario's variables."""

from array import array
from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path

from supervisor.errors import InputError
from supervisor.historian.reader import read
from supervisor.replay.feed import longest_silence
from supervisor.replay.tags import scaling, wanted
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Scenario


class Recording:
    """A variable's good samples, by seconds from the file's start. The first and the last extend for ever."""

    def __init__(self, longest_ramp: float) -> None:
        """Samples are joined by straight lines, unless they lie further apart than `longest_ramp`."""
        self.times, self.values, self._longest_ramp = array("d"), array("d"), longest_ramp

    def at(self, time: float, since: float) -> float:
        """The value at `time`, as it is reached from the samples around `since`."""
        after = self._after(since)
        if after in (0, len(self.times)):
            return self.values[max(after - 1, 0)]
        start, end = self.times[after - 1 : after + 1]
        first, last = self.values[after - 1 : after + 1]
        return first if end - start > self._longest_ramp else first + (last - first) * (time - start) / (end - start)

    def next_sample(self, time: float) -> float:
        after = self._after(time)
        return self.times[after] if after < len(self.times) else float("inf")

    def _after(self, time: float) -> int:
        return bisect_right(self.times, time + 1e-6)  # adding a change's start and taking it off again rounds


def recordings(setup: Setup, scenario: Scenario) -> dict[tuple[Path, str], Recording]:
    """By file and variable. Each file is read once, so that its variables keep their timing."""
    names: dict[Path, dict[str, None]] = {}
    for change in scenario.changes:
        if change.file:
            names.setdefault(change.file, {})[change.name] = None
    return {(path, name): recording for path in names for name, recording in _read(setup, path, list(names[path]))}


def _read(setup: Setup, path: Path, names: list[str]) -> Iterator[tuple[str, Recording]]:
    options, drifting = setup.settings.replay, setup.model.names("disturbance")
    with read(path, wanted(setup, names), options) as export:
        silence = longest_silence(export, options.max_gap)
        recordings = {}
        for name in names:
            if name not in export.recorded or not export.recorded[name].good:
                raise InputError(f"{path} has no good sample of {name}; replay.columns.{name} can name its column")
            # A flow or a temperature drifts between samples. A price, a valve or a grade is changed in a step.
            recordings[name] = Recording(max(silence, 2 * export.recorded[name].interval) if name in drifting else 0.0)
        rules = {name: scaling(setup, name) for name in names}
        for time, name, value, fault in export.samples():
            if fault is None:
                recordings[name].times.append(round(time - export.first, 6))
                recordings[name].values.append(rules[name].from_raw(float(value)))
    yield from recordings.items()
