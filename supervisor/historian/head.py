"""The first rows of a file, divided into those above the data and a sample of the data."""

from collections.abc import Sequence
from functools import cached_property

from supervisor.errors import InputError
from supervisor.historian.names import fold, split_unit
from supervisor.historian.sheets import Cell, Row, text

SAMPLE_ROWS = 30


class NoTable(InputError):
    """These rows are not what we look for, though other rows or another sheet may be."""


class Head:
    """Supposes that the data begin at `rows[start]`."""

    def __init__(self, rows: list[Row], start: int) -> None:
        self.line = rows[start][0]
        self.above = [row for _, row in rows[:start]]
        self.sample = [row for _, row in rows[start : start + SAMPLE_ROWS]]
        self.width = max(map(len, self.above + self.sample))
        self._headings: dict[int, list[str]] = {}

    @cached_property
    def _upwards(self) -> list[list[Cell]]:
        """A title alone in its row belongs to no column."""
        return [row for row in reversed(self.above) if row.count("") + (row[0] != "") < len(row)]

    def headings(self, index: int) -> list[str]:
        """The texts above a column, from the nearest upwards."""
        if index not in self._headings:
            self._headings[index] = [heading for row in self._upwards if (heading := at(row, index))]
        return self._headings[index]

    def title(self, index: int) -> str:
        return next(iter(self.headings(index)), str(index + 1))

    def cells(self, index: int) -> list[Cell]:
        return [row[index] for row in self.sample if index < len(row) and row[index] != ""]

    def is_called(self, index: int, wanted: str) -> bool:
        names = (name for heading in self.headings(index) for name in (heading, split_unit(heading)[0]))
        return wanted == str(index + 1) or fold(wanted) in map(fold, names)

    def headed(self, words: Sequence[str], columns: list[int]) -> list[int]:
        """The columns under the first of these words that heads any."""
        folded = {index: [fold(split_unit(one)[0]) for one in self.headings(index)] for index in columns}
        return next(filter(None, ([index for index in columns if word in folded[index]] for word in words)), [])


def at(row: list[Cell], index: int) -> str:
    return text(row[index]) if index < len(row) else ""
