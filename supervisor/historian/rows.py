"""What every kind of file is turned into: numbered rows of cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from supervisor.errors import InputError

MOST_COLUMNS = 100_000

Cell = str | float  # only a workbook has numbers that are not text
Row = tuple[int, list[Cell]]
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Sheet:
    """`rows(progress)` starts from the top each time, and leaves out empty rows."""

    form: str  # in words
    rows: Callable[[Progress | None], Iterator[Row]]
    name: str = ""
    separator: str = ""
    unread: str = ""  # why it was not opened, if it was not
    lines: int = 0  # in a workbook, the number of the last row
    seams: dict[int, str] = field(default_factory=dict)  # the first line and the name of each sheet that continues it


def refuse_too_wide(line: int, row: list[Cell]) -> None:
    if len(row) > MOST_COLUMNS:
        raise InputError(f"line {line} has more than the limit of {MOST_COLUMNS:,} columns")


def text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def at(row: list[Cell], index: int) -> str:
    return text(row[index]) if index < len(row) else ""
