"""An export that has been read: its samples in order of time, and an account of them."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from supervisor.historian import quality
from supervisor.historian.names import Channel
from supervisor.historian.spool import Spool

# (time, the channel's label, the value, the fault if it is bad)
Sample = tuple[float, str, float | str, str | None]
MOST_FAULTS = 20


@dataclass
class Recorded:
    """What the file has of one channel."""

    channel: Channel
    source: int
    heading: str
    unit: str
    empty_is_bad: bool
    empty: int  # cells
    good: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    least: float = math.inf
    greatest: float = -math.inf
    doubled: int = 0  # samples at the time of another
    interval: float = 0.0  # the median time between samples
    even: bool = False  # whether it was logged by the clock, and not on change

    @property
    def bad(self) -> int:
        return self.faults.total()


@dataclass
class Export:
    spool: Spool
    recorded: dict[str, Recorded]
    verdicts: list[str | None]  # the fault that each combination of quality cells reports
    read: list[str]  # in words, how the file was understood
    skipped: list[str]
    first: float = math.inf
    last: float = -math.inf
    zone: str | None = None  # in which its times were taken to be, if they are those of a local clock

    def samples(self) -> Iterator[Sample]:
        users: dict[int, list[Recorded]] = {}
        for one in self.recorded.values():
            users.setdefault(one.source, []).append(one)
        verdicts = self.verdicts
        for time, source, value, mark in self.spool:
            for one in users.get(source, ()):
                fault, channel = verdicts[mark], one.channel
                if fault == quality.OVERRIDDEN and channel.accept_override:
                    fault = None
                if fault or not isinstance(value, str):
                    yield time, channel.label, value, fault
                elif value or one.empty_is_bad:
                    yield time, channel.label, *_worded(value, channel)

    def take_stock(self, progress: Callable[[int], None]) -> None:
        """Count the samples, and find how often each channel was logged."""
        previous: dict[str, float] = {}
        intervals: dict[str, Counter[float]] = {label: Counter() for label in self.recorded}
        for count, (time, label, value, fault) in enumerate(self.samples()):
            one = self.recorded[label]
            if fault is not None:
                one.faults[fault if fault in one.faults or len(one.faults) < MOST_FAULTS else "other"] += 1
            else:
                one.good += 1
                if not isinstance(value, str) and not one.least <= value <= one.greatest:
                    one.least, one.greatest = min(one.least, value), max(one.greatest, value)
            if label in previous:
                intervals[label][_rounded(time - previous[label])] += 1
            else:
                self.first = min(self.first, time)
            previous[label] = self.last = time
            if count % 4096 == 0:
                progress(count)
        for label, one in self.recorded.items():
            one.doubled = intervals[label].pop(0.0, 0)
            one.interval, one.even = _usual(intervals[label])

    def __enter__(self) -> "Export":
        return self

    def __exit__(self, *_: object) -> None:
        self.spool.close()


def _worded(text: str, channel: Channel) -> tuple[float | str, str | None]:
    if channel.modes and text and not quality.BAD.search(text):
        return text, None
    if channel.switch and (flag := quality.truth(text)) is not None:
        return float(flag), None
    return text, text or "empty"


def _rounded(interval: float) -> float:
    """To ten binary digits, so that the tally stays small. Whole minutes and hours mostly come through exactly."""
    return interval - math.remainder(interval, math.ulp(interval) * 2**43)


def _usual(intervals: Counter[float]) -> tuple[float, bool]:
    """(the lower median, whether two in three of at least three intervals are within a tenth of it)."""
    total, below = intervals.total(), 0
    for median in sorted(intervals):
        below += intervals[median]
        if below >= total / 2:
            near = sum(count for interval, count in intervals.items() if abs(interval - median) <= median / 10)
            return median, total >= 3 and 3 * near >= 2 * total
    return 0.0, False
