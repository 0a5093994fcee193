"""Rows that are no samples. Footers and damaged lines are left out; signs of a misreading are refused."""

from collections import Counter

from supervisor.errors import InputError
from supervisor.historian.layout import Block, Layout
from supervisor.historian.names import Names, fold
from supervisor.historian.numbers import is_number
from supervisor.historian.rows import Cell, at, text

UNREADABLE, UNTIMED, UNTAGGED, OVERFULL = "a time that cannot be read", "no time", "no tag", "more cells than headings"
# Rows that may be left out however short the file is. Beyond these, one in ten.
TOLERATED = {UNREADABLE: 2, OVERFULL: 2, UNTIMED: 20, UNTAGGED: 20}


class Strays:
    def __init__(self, layout: Layout, names: Names, separator: str) -> None:
        self._layout, self._names, self._separator = layout, names, separator
        self._headings = [_folded(row) for row in layout.above]
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self.chosen = 0

    def fits(self, line: int, row: list[Cell]) -> bool:
        """A cell too many means that a separator stood inside one, and that those after it have moved."""
        surplus = row[self._layout.width :]
        if not any(surplus):
            return True
        if self._separator == "," and all(is_number(cell) for cell in surplus if cell):
            raise InputError(
                f"line {line} has more numbers than there are headings, as when commas both separate cells and "
                "stand inside numbers; export it again with semicolons or tabs"
            )
        self._skip(OVERFULL, line, row)
        return False

    def is_chosen(self, line: int, row: list[Cell]) -> bool:
        """Whether a row has what `replay.where` asks for."""
        if all(at(row, index).casefold() == cell.casefold() for index, cell in self._layout.where.items()):
            self.chosen += 1
            return True
        self._skip("other cells than replay.where asks for", line, row)
        return False

    def is_tag(self, name: str, line: int, row: list[Cell]) -> bool:
        """With a row per tag, whether a row that is not of ours is of another."""
        if name and not self._is_heading(line, row):
            return True
        self._skip("the headings again" if name else UNTAGGED, line, row)
        return False

    def untimed(self, block: Block, line: int, row: list[Cell]) -> None:
        if self._is_heading(line, row):
            self._skip("the headings again", line, row)
        elif any(character.isdigit() for index in block.timing.columns for character in at(row, index)[:4]):
            self._skip(UNREADABLE, line, row)
        elif len(self._layout.blocks) == 1 or any(row[column.index] != "" for column in block.columns):
            self._skip(UNTIMED, line, row)

    def _is_heading(self, line: int, row: list[Cell]) -> bool:
        """Files are often joined end to end. Their columns must then be the same."""
        if any(map(is_number, row)) and row not in self._layout.above:
            return False
        cells = _folded(row)
        if cells in self._headings:
            return True
        times = [index for block in self._layout.blocks for index in block.timing.columns]
        # A title such as "Exported, 1 June" differs from file to file; the last full row above the data does not.
        full = [one for one in self._headings[-3:] if len(one) > max(times) and all(one[index] for index in times)]
        retitled = any(one[index] in cells and len(cells) > 1 for one in full[-1:] for index in times)
        if retitled or (self._layout.tag is None and any(self._names.match(text(cell)) for cell in row)):
            raise InputError(f"line {line}: a second table starts here, with other columns; give it a file of its own")
        return False

    def _skip(self, why: str, line: int, row: list[Cell]) -> None:
        self._counts[why] += 1
        if why not in self._examples:
            self._examples[why] = f"line {line}: {' | '.join(text(cell) for cell in row[:6] if cell != '')[:60]!r}"

    def refuse_many(self, taken: int) -> None:
        if self._layout.where and not self.chosen:
            raise InputError(f"replay.where: no row has {' and '.join(map(repr, self._layout.where.values()))}")
        for why, tolerated in TOLERATED.items():
            if (count := self._counts[why]) > (max(taken / 10, tolerated) if taken else 2):
                raise InputError(
                    f"{count:,} rows have {why}, too many to leave out; the first is {self._examples[why]}"
                )

    def in_words(self) -> list[str]:
        return [
            f"{count:,} row{'s' * (count > 1)} with {why} ({'first at ' * (count > 1)}{self._examples[why]})"
            for why, count in self._counts.items()
        ]


def _folded(row: list[Cell]) -> list[str]:
    cells = [fold(text(cell)) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells
