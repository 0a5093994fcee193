"""Notice a second key: an unused column, such as `line`, that divides one tag's rows into several series.

A shift's or a batch's name also divides the rows, but into stretches that follow one another. Series run side by side:
one goes over the time that another has covered, they take turns from row to row, or the rows of a slow one are
inserted between those of a fast one.
"""

import math
from dataclasses import dataclass

from supervisor.errors import InputError
from supervisor.historian.advice import advise, advise_adding
from supervisor.historian.quality import truth
from supervisor.historian.rows import Cell, text
from supervisor.text import listing

MOST_SERIES = 50  # a column with more different cells is data
SHORTEST_STRETCH = 3600.0  # seconds; a label such as the hour or the weekday changes no faster
MOSTLY = 0.9


@dataclass
class _Part:
    """The rows that have one cell."""

    value: Cell  # in the first of them
    varies: bool = False  # whether another has another value
    rows: int = 0
    turns: int = 0  # rows that come soon after one of another part
    ties: int = 0  # rows that have the very time of one of another part
    inserted: int = 0  # single rows that fit between two of another part without delaying it
    retraced: int = 0  # rows of its first stretch that lie in a time already covered
    first_stretch: bool = True
    last: float = math.nan  # the time of its last row
    step: float = math.nan  # and the interval before that


class KeyWatch:
    """Follows one unused column through the rows of one series of times."""

    def __init__(self, index: int, title: str, long: bool) -> None:
        self._index, self._title, self._long = index, title, long
        self._parts: dict[str, _Part] = {}
        self._previous: _Part | None = None
        self._earliest, self._latest = math.inf, -math.inf
        self._covered = (math.inf, -math.inf)  # before the present stretch
        self.is_data = False

    def note(self, row: list[Cell], time: float, value: Cell) -> None:
        cell, previous = text(row[self._index]), self._previous
        if cell not in self._parts:
            self.is_data = len(self._parts) == MOST_SERIES
            self._parts[cell] = _Part(value)
        part = self._previous = self._parts[cell]
        step = abs(time - part.last)
        if part is not previous:
            self._covered = (self._earliest, self._latest)
            part.first_stretch = not part.rows
            part.turns += previous is None or abs(time - previous.last) < SHORTEST_STRETCH
            if previous is not None:
                part.ties += time == previous.last
                previous.inserted += MOSTLY * step <= part.step
        part.rows += 1
        part.varies |= value != part.value
        part.retraced += part.first_stretch and self._covered[0] <= time <= self._covered[1]
        part.last, part.step = time, step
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
        # Without a shared time, these are no keys: a flag, another tag's numbers, the value itself in words.
        flag = all(truth(cell) is not None for cell in self._parts)
        numbers = not self._long and any(cell.isdecimal() for cell in self._parts)
        if flag or numbers or not any(part.varies for part in parts):
            return False
        in_turns = all(part.rows > 1 and part.turns >= MOSTLY * part.rows for part in parts)
        return in_turns or any(part.inserted >= max(part.rows / 2, 2) for part in parts)
