"""The name and the unit of each column of values, from the rows of headings above it."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from supervisor.historian.head import Head
from supervisor.historian.headings import (
    ATTRIBUTES,
    OTHER_THAN_VALUE,
    VALUE_WORDS,
    is_about_time,
    last_part,
    with_attribute,
)
from supervisor.historian.names import EXPLICIT, Names, fold, split_unit
from supervisor.historian.numbers import is_number
from supervisor.historian.rows import at


@dataclass(frozen=True)
class Name:
    """A column's name. Under a heading that it shares with others, it has two parts, as in FI100.PV."""

    whole: str
    shared: str = ""  # the first part, if there are two


def value_names(head: Head, values: list[int], times: Collection[int], names: Names) -> dict[int, Name]:
    """From the one row that names most of our tags; descriptions and units may stand above or below it."""

    def merit(named: dict[int, Name]) -> tuple[int, int]:
        return sum(bool(names.match(name.whole)) for name in named.values()), len(named)

    rows = range(len(head.above))
    timed = [row for row in reversed(rows) if any(is_about_time(at(head.above[row], index)) for index in times)]
    best = max((_names_in(head, row, values) for row in (*timed, *rows)), key=merit, default={})
    return {index: best.get(index) or Name(head.title(index)) for index in values}


def _names_in(head: Head, row: int, values: list[int]) -> dict[int, Name]:
    """A heading reaches over the empty cells to its right, as a merged cell does, if their columns have their own."""
    cells, parts = head.above[row], {index: _part(head, row, index) for index in values}
    starts: dict[int, int] = {}  # where each column's heading stands
    start = None
    for index in range(head.width):
        start = index if at(cells, index) else start
        if (
            index in parts
            and start is not None
            and (start == index or parts[index] or start != next(reversed(starts.values()), None))
        ):
            starts[index] = start
    # If the same part also comes before the first heading, the headings stand in the middle of their columns.
    if {parts[index] for index in values if index not in starts} & {parts[index] for index in starts} - {""}:
        starts = {index: start for index, start in starts.items() if start == index}
    sharing, named = Counter(at(cells, start) for start in starts.values()), {}
    for index, start in starts.items():
        heading, part = at(cells, start), parts[index]
        shared = sharing[heading] > 1 or (start != index and fold(part) not in VALUE_WORDS)
        if start == index and last_part(heading) in ATTRIBUTES and fold(part) not in ATTRIBUTES:
            shared = False  # FI100.PV is whole, and what stands below it is a description
        if part and (shared or fold(part) in OTHER_THAN_VALUE):
            named[index] = Name(with_attribute(heading, part), heading)
        else:
            named[index] = Name(heading)
    return named


def _part(head: Head, row: int, index: int) -> str:
    """What is written below a row of headings to tell this column from its neighbours."""
    below = [cell for cells in head.above[row + 1 :] if (cell := at(cells, index)) and not is_number(cell)]
    return next((cell for cell in below if fold(cell) in ATTRIBUTES), below[0] if below else "")


def matches(head: Head, index: int, name: Name, names: Names) -> dict[str, int]:
    """The channels that a column could be. A setting may name it by any text of its own above it, or by its number."""
    ranks = dict(names.match(name.whole))
    own = [heading for heading in head.headings(index) if heading != name.shared]
    for rank, headings in ((EXPLICIT + 1, [str(index + 1)]), (EXPLICIT, own)):
        for heading in headings:
            ranks |= {label: rank for label, how in names.match(heading).items() if how == EXPLICIT}
    return ranks


def unit_of(head: Head, index: int, name: Name) -> str:
    heading, headings = name.shared or name.whole, head.headings(index)
    below = headings[: headings.index(heading)] if heading in headings else headings[:1] * bool(name.shared)
    short = (cell.strip("[]()") for cell in below if re.fullmatch(r"\S{1,12}|deg \w", cell) and not is_number(cell))
    no_units = ("", *VALUE_WORDS, *(ATTRIBUTES if name.shared else ()))
    return next((unit for unit in (split_unit(heading)[1], *short) if fold(unit) not in no_units), "")
