"""Which way a file's times run, and what that tells of the hour that autumn repeats."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import timedelta

from supervisor.errors import InputError
from supervisor.historian.clock import DAY, START

HOUR = 3600
WHOLE_FILE = -1


@dataclass
class Night:
    """One series' rows within a repeated hour: the first two lines at which it steps up (1), down (-1) or stays (0)."""

    line: int
    time: float
    steps: dict[int, list[int]] = field(default_factory=lambda: {1: [], -1: [], 0: []})


class Series:
    """Times in the order of the file: those of a time column, or of one tag's rows."""

    def __init__(self) -> None:
        self.steps: Counter[int] = Counter()
        self.nights: dict[int, Night] = {}
        self.suspects: dict[int, int] = {}  # a step's direction to a line where it could be the clocks going back
        self.earliest, self.latest, self._last = math.inf, -math.inf, math.nan

    @property
    def direction(self) -> int:
        return 1 if self.steps[1] >= self.steps[-1] else -1

    def note(self, time: float, shift: float, line: int) -> None:
        """`shift` is not zero in a repeated hour."""
        last, self._last = self._last, time
        step = (time > last) - (time < last)
        self.steps[step] += 1
        if step and step not in self.suspects and time // HOUR == last // HOUR and _clocks_may_change(time):
            self.suspects[step] = line
        if not shift:
            self.earliest, self.latest = min(self.earliest, time), max(self.latest, time)
            return
        night = self.nights.setdefault(_season(time), Night(line, time))
        if line != night.line and len(night.steps[step]) < 2:
            night.steps[step].append(line)

    def turn(self, time: float, ties: bool) -> int | None:
        """The line at which the hour starts over, if there is exactly one."""
        steps = self.nights[_season(time)].steps
        lines = steps[-self.direction] or (steps[0] if ties else [])
        return lines[0] if len(lines) == 1 else None


def _season(time: float) -> int:
    """The same for all of one repeated hour, and for no other: no zone changes its clocks on a Wednesday noon."""
    return int((time + DAY / 2) // (7 * DAY))


def _clocks_may_change(time: float) -> bool:
    if (time + HOUR) % DAY >= 5 * HOUR:
        return False
    moment = START + timedelta(seconds=time + HOUR)
    return moment.weekday() == 6 and moment.month in (4, 10, 11)


class Order:
    def __init__(self, repeated_hour: str | None) -> None:
        self._told = repeated_hour
        self.series: defaultdict[int, Series] = defaultdict(Series)

    def _own(self) -> list[Series]:
        return [one for key, one in self.series.items() if key != WHOLE_FILE]

    @property
    def direction(self) -> int:
        return 1 if sum(one.steps[1] - one.steps[-1] for one in self.series.values()) >= 0 else -1

    @property
    def rows(self) -> int:
        return sum(one.steps.total() for one in self._own())

    @property
    def turns(self) -> int:
        """How often a time runs against the others, but for the repeated hour."""
        return sum(max(one.steps[-one.direction] - len(one.nights), 0) for one in self._own())

    def is_second(self, key: int, line: int, time: float) -> bool:
        """Whether a row in the repeated hour belongs to its second pass."""
        own, whole = self.series[key], self.series.get(WHOLE_FILE)
        # With a row per tag in order of time, the other tags place one that is seldom sampled.
        ordered = whole is not None and whole.steps[-whole.direction] <= len(whole.nights)
        for series in (own, whole) if whole and ordered else (own,):
            if (turn := series.turn(time, ties=series is own)) is not None:
                return (line >= turn) == (series.direction > 0)
        if self._told:
            return self._told == "second"
        night = own.nights[_season(time)]
        before, after = (whole or own).earliest < time, (whole or own).latest > time
        if before != after and not night.steps[-own.direction] and not night.steps[0]:
            return after
        raise InputError(
            f"line {night.line}: the clocks went back, so this time came twice, and the order of the rows does not "
            "show which is meant; say so with --set replay.repeated_hour=first or --set replay.repeated_hour=second"
        )

    def refuse_shared_days(self) -> None:
        """For dates without a time of day: several samples on each mean that its column was not understood."""
        if any(one.steps[0] - 1 > one.steps[1] + one.steps[-1] for one in self._own()):
            raise InputError(
                "there are several samples a day, but no time of day; if it has a column, write it like 13:05:00"
            )

    def refuse_local_time(self) -> None:
        """For times that were taken as UTC for want of a zone: two hours must not be shuffled into one."""
        for series in self.series.values():
            back = -series.direction
            if back in series.suspects and series.steps[back] <= 1 + (series.latest - series.earliest) / (365 * DAY):
                raise InputError(
                    f"line {series.suspects[back]}: an hour starts over here, as when the clocks go back in autumn; "
                    "name the zone, as in --set replay.timezone=Europe/Berlin (or UTC, if that is what it is)"
                )
