"""The first rows of a file, divided into those above the data and a sample of the data."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from supervisor.errors import InputError, suggestion
from supervisor.historian.names import fold, split_unit
from supervisor.historian.numbers import is_value
from supervisor.historian.rows import Cell, Row, Sheet, at, text
from supervisor.historian.stamps import kind_of_time

SAMPLE_ROWS = 30
FEW_WORDS = 50  # different ones that each column may keep
MOST_WORDS = 200_000  # that all the columns of a file may keep beyond those


class NoTable(InputError):
    """These rows are not what we look for, though other rows or another sheet may be."""


class Head:
    """Supposes that the data begin at `rows[start]`."""

    def __init__(self, sheet: Sheet, rows: list[Row], start: int) -> None:
        self.sheet, self.rows, self.start = sheet, rows, start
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

    def reference(self, index: int) -> str:
        """What a setting would call this column alone."""
        title = self.title(index)
        return title if self.namesakes(index) == [index] and len(title) < 300 else str(index + 1)

    def namesakes(self, index: int) -> list[int]:
        """The columns that this one's title stands for, itself among them."""
        return self.called(self.title(index))

    def called(self, name: str) -> list[int]:
        return self._called.get(fold(name), [])

    @cached_property
    def _called(self) -> dict[str, list[int]]:
        called: dict[str, list[int]] = {}
        for index in range(self.width):
            names = (name for heading in self.headings(index) for name in (heading, split_unit(heading)[0]))
            for name in {*map(fold, names)} or {str(index + 1)}:
                called.setdefault(name, []).append(index)
        return called

    def find(self, key: str, wanted: str, columns: list[int]) -> list[int]:
        """Those of the columns that the setting `key` means by `wanted`. There is at least one."""
        if called := [index for index in columns if self.is_called(index, wanted)]:
            return called
        raise NoTable(f"replay.{key}: there is no column {wanted!r}{suggestion(wanted, map(self.title, columns))}")

    def words(self, index: int) -> Counter[str]:
        """The cells of a column of words or OPC codes, counted over the whole file. One of numbers has none."""
        return self._words.get(index, Counter()) if self._may_be_worded(index) else Counter()

    def _may_be_worded(self, index: int) -> bool:
        return not self.has_values(index) or "192" in map(text, self.cells(index))

    @cached_property
    def _words(self) -> dict[int, Counter[str]]:
        """The first rows may not show what a column is, so this takes one more pass through the file."""
        words = {index: Counter[str]() for index in range(self.width) if self._may_be_worded(index)}
        words = {index: seen for index, seen in words.items() if not any(map(kind_of_time, self.cells(index)[:1]))}
        room = MOST_WORDS
        for line, row in self.sheet.rows(None):
            if line >= self.line and row not in self.above:
                for index, seen in words.items():
                    if (word := at(row, index)[:300]) and (
                        word in seen or len(seen) < FEW_WORDS or (room := room - 1) > 0
                    ):
                        seen[word] += 1
        return words

    def has_values(self, index: int) -> bool:
        return any(map(is_value, self.cells(index)))

    def is_empty(self, index: int) -> bool:
        return not (self.headings(index) or self.cells(index) or self.words(index))

    def cells(self, index: int) -> list[Cell]:
        return [row[index] for row in self.sample if index < len(row) and row[index] != ""]

    def is_called(self, index: int, wanted: str) -> bool:
        """Of t and T, the one that is spelled just so."""
        called = self.called(wanted)
        exact = [column for column in called if wanted in self.headings(column)]
        return wanted == str(index + 1) or index in (exact or called)

    def headed(self, words: Sequence[str], columns: list[int]) -> list[int]:
        """The columns under the first of these words that heads any."""
        folded = {index: [fold(split_unit(one)[0]) for one in self.headings(index)] for index in columns}
        return next(filter(None, ([index for index in columns if word in folded[index]] for word in words)), [])
