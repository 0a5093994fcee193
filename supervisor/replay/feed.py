"""What the DCS would have shown in each cycle: the newest sample of every tag, and never a later one."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from supervisor.historian.export import Export, Sample
from supervisor.settings.setup import Setup
from supervisor.signals.checks import Reading, bad

MISSED = 10  # samples that may fail to come before it counts as a gap
HOUR = 3600.0
LONGEST_SILENCE = 25 * HOUR  # a daily sample's, on the day that the clocks go back
ROUNDING = 1e-5  # seconds


class Moment(NamedTuple):
    """A cycle's time, how long its decision stands, and its readings by tag key. In a gap there are none."""

    time: float
    seconds: float
    readings: dict[str, Reading] | None


def longest_silence(export: Export, told: float | None) -> float:
    """For how long the whole file may have no sample before that is a gap. On change, a steady plant logs nothing."""
    busiest = max(export.recorded.values(), key=lambda column: column.good + column.bad)
    if told or busiest.interval > LONGEST_SILENCE:
        return told or HOUR
    return min(max(MISSED * busiest.interval, 0.0 if busiest.even else HOUR), LONGEST_SILENCE)


class Feed:
    """An export's samples as the readings of successive cycles.

    Times are seconds from the first sample. A gap takes one cycle, however long it is.
    """

    def __init__(self, setup: Setup, export: Export) -> None:
        self._export, self._period, told = export, setup.period, setup.settings.replay.max_gap
        self._keys = {label: tag.key for label, tag in setup.settings.recorded_tags().items()}
        self.silence = max(longest_silence(export, told), self._period)
        self._patience = {
            label: max(MISSED * column.interval, told or 0.0, self._period)
            for label, column in export.recorded.items()
            if column.even and column.channel.role == "measurement"
        }
        self._constant = {
            self._keys[name]: Reading(signal.to_raw(signal.value), age=0.0)
            for name, signal in setup.settings.signals.items()
            if name not in export.recorded
        }

    def exceeds(self, cycles: int) -> bool:
        export = self._export
        if export.last - export.first <= cycles * self._period:
            return False
        times = (sample[0] for sample in export.samples())
        return sum(min(later - time, self.silence) for time, later in pairwise(times)) > cycles * self._period

    def __iter__(self) -> Iterator[Moment]:
        first, period = self._export.first, self._period
        newest: dict[str, Sample] = {}
        count, heard = 0, 0.0
        for sample in self._export.samples():
            time = sample[0] - first
            while count * period < time - ROUNDING:
                if count * period - heard > self.silence:
                    resumed = math.ceil((time - ROUNDING) / period)
                    yield Moment(count * period, (resumed - count) * period, None)
                    count = resumed
                else:
                    yield Moment(count * period, period, self._readings(newest, first + count * period))
                    count += 1
            newest[sample[1]], heard = sample, time
        yield Moment(count * period, period, self._readings(newest, first + count * period))

    def _readings(self, newest: dict[str, Sample], now: float) -> dict[str, Reading]:
        readings = dict(self._constant)
        for label, column in self._export.recorded.items():
            time, _, value, fault = newest.get(label, (now, label, "", "no sample yet"))
            if now - time > self._patience.get(label, math.inf):
                fault = "no recent sample"
            # Between two of the historian's samples the live tag was fresh, so only a late one has an age.
            age = max(now - time - column.interval, 0.0)
            readings[self._keys[label]] = bad(repr(fault)) if fault else Reading(value, age=age)
        return readings
