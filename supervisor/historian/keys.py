"""Notice a second key: an unused column, such as `line`, that divides one tag's rows into several series.

A shift's or a batch's name also divides the rows, but into stretches that follow one another. Series run side by side:
either one goes over the time that another has covered, or they take turns from row to row.
"""

import math
from dataclasses import dataclass

from supervisor.errors import InputError
from supervisor.historian.advice import advise, advise_adding
from supervisor.historian.rows import Cell, text
from supervisor.text import listing

MOST_SERIES = 50  # a column with more different cells is data
SHORTEST_STRETCH = 3600.0  # seconds; a label such as the hour or the weekday changes no faster
MOSTLY = 0.9


@dataclass
class _Part:
    """The rows that have one cell."""

    rows: int = 0
    turns: int = 0  # rows that come soon after one of another part
    ties: int = 0  # those of them that have its very time
    retraced: int = 0  # rows of its first stretch that lie in a time already covered
    first_stretch: bool = True


class KeyWatch:
    """Follows one unused column through the rows of one series of times."""

    def __init__(self, index: int, title: str, long: bool) -> None:
        self._index, self._title, self._long = index, title, long
        self._parts: dict[str, _Part] = {}
        self._last, self._last_time = "", math.nan
        self._earliest, self._latest = math.inf, -math.inf
        self._covered = (math.inf, -math.inf)  # before the present stretch
        self.is_data = False

    def note(self, row: list[Cell], time: float) -> None:
        cell = text(row[self._index])
        if cell not in self._parts:
            self.is_data = len(self._parts) == MOST_SERIES
            self._parts[cell] = _Part()
        part = self._parts[cell]
        if cell != self._last or math.isnan(self._last_time):
            self._covered = (self._earliest, self._latest)
            part.first_stretch = not part.rows
            part.turns += math.isnan(self._last_time) or abs(time - self._last_time) < SHORTEST_STRETCH
            part.ties += time == self._last_time
        part.rows += 1
        part.retraced += part.first_stretch and self._covered[0] <= time <= self._covered[1]
        self._last, self._last_time = cell, time
        self._earliest, self._latest = min(self._earliest, time), max(self._latest, time)

    def refuse_key(self, heading: str, ignored: list[str]) -> None:
        if self.is_data or len(self._parts) < 2 or not self._side_by_side():
            return
        cells = [cell for cell in self._parts if cell]
        ignore = advise_adding("ignore", ignored, self._title)
        raise InputError(
            f"the column {self._title!r} divides the rows of {heading!r} into several series "
            f"({listing((repr(cell[:60]) for cell in cells), 6)}); choose one, as in "
            f"{advise('where', cells[0], self._title)}, or, if they are one series, {ignore}"
        )

    def _side_by_side(self) -> bool:
        parts = self._parts.values()
        if any(part.retraced > 1 or part.ties >= max(MOSTLY * part.rows, 2) for part in parts):
            return True
        worded = all(cell and not cell.isdecimal() for cell in self._parts)
        alone = [part.rows > 1 and part.turns >= MOSTLY * part.rows for part in parts]
        if self._long:  # words beside a tag's name are likely to name something too, which may be seldom sampled
            return any(alone) if worded else all(alone)
        return worded and all(alone)  # with a column per tag, numbers that keep changing are just another tag
