"""Where the table starts, and what each of its columns is, judged from the first rows."""

import re
from bisect import bisect
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import islice

from supervisor.errors import suggestion
from supervisor.historian import quality
from supervisor.historian.head import SAMPLE_ROWS, Head, NoTable, at
from supervisor.historian.headings import TAG_WORDS, UNIT_WORDS, VALUE_WORDS, is_about_time, quality_heading
from supervisor.historian.names import EXPLICIT, SHORTENED, Names, fold, setting, split_unit
from supervisor.historian.numbers import is_number
from supervisor.historian.quality import Quality
from supervisor.historian.sheets import Cell, Row, Sheet, text
from supervisor.historian.time_columns import TimeColumns, Timing
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import listing

HEAD_ROWS = 200  # the table must start within these
MOST_TRIES = 10


@dataclass(frozen=True)
class Column:
    """A column of values."""

    index: int
    heading: str
    unit: str
    qualities: tuple[Quality, ...]


@dataclass
class Block:
    """Columns that share their times. Some historians give each tag a time column of its own."""

    timing: Timing
    columns: list[Column] = field(default_factory=list)


@dataclass
class Layout:
    above: list[list[Cell]]  # titles, headings and units
    first_line: int
    span: int  # the cells of the longest row at the top
    width: int  # the cells that a row may fill
    blocks: list[Block] = field(default_factory=list)
    chosen: dict[str, int] = field(default_factory=dict)  # each channel's column, unless there is a row per tag
    unused: dict[int, str] = field(default_factory=dict)
    tag: int | None = None  # with a row per tag, the column that names it
    unit: int | None = None  # and the one that gives its unit


def find_layout(sheet: Sheet, names: Names, options: ReplaySettings) -> Layout:
    """A title may hold a date too, so each place where times begin is tried in turn."""
    rows = list(islice(sheet.rows(None), HEAD_ROWS + SAMPLE_ROWS))
    failures: list[NoTable] = []
    last = None
    for start in range(min(len(rows), HEAD_ROWS)):
        head = Head(rows, start)
        times = TimeColumns(head, names, options.time_column)
        starting = times.starting()
        if starting and starting != last:
            try:
                return _from_the_top(_Columns(head, times, names, options).layout(sheet.separator), rows)
            except NoTable as error:
                failures.append(error)
        if len(failures) == MOST_TRIES:
            break
        last = starting
    if failures:
        raise failures[-1]
    if len(rows) < 2:
        raise NoTable("there are no rows of data")
    line, row = rows[:6][-1]
    asked = f" under {listing(map(repr, options.time_column))}" if options.time_column else ""
    raise NoTable(
        f"found no column of dates and times{asked}; line {line} has {listing((repr(text(c)[:30]) for c in row), 4)}. "
        "If one is there, name it with --set replay.time_column=HEADING"
    )


def _from_the_top(layout: Layout, rows: list[Row]) -> Layout:
    """First rows of data whose times are damaged are no headings; they are to be reported like any other."""
    time, value = layout.blocks[0].timing.columns[0], layout.blocks[0].columns[0].index
    while len(layout.above) > 1 and at(layout.above[-1], time)[:1].isdigit() and is_number(at(layout.above[-1], value)):
        layout.above.pop()
        layout.first_line = rows[len(layout.above)][0]
    return layout


def nothing_matches(names: Names, what: str, found: list[str]) -> NoTable:
    wanted = [label for label, channel in names.channels.items() if channel.role == "measurement"]
    shown = listing(repr(one[:60]) for one in found) or "none"
    told = [f"{label} as {heading!r}" for label, heading in names.explicit.items()]
    return NoTable(
        f"no {what} matches a measurement. The file has {shown}; we looked for {listing(wanted)}, by name and by tag"
        f"{f', and for {listing(told)}' if told else ''}. "
        f"Name one, as in {setting(wanted[0], found[0][:60] if found else 'HEADING')}"
    )


class _Columns:
    def __init__(self, head: Head, times: TimeColumns, names: Names, options: ReplaySettings) -> None:
        self._head, self._times, self._names, self._options = head, times, names, options

    def layout(self, separator: str) -> Layout:
        head, times = self._head, self._times
        rest = [index for index in range(head.width) if index not in times.kinds and index not in times.suffixes]
        headed = max(map(len, head.above), default=0)
        usual = Counter(map(len, head.sample)).most_common(1)[0][0]
        # Where commas separate, cells without a heading are more likely halves of numbers than remarks.
        width = headed if separator == "," and headed > 1 else max(headed, usual)
        layout = Layout(head.above, head.line, head.width, width)
        layout.tag = self._tag_column(rest)
        if layout.tag is None:
            self._wide(layout, rest)
        else:
            self._long(layout, [index for index in rest if index != layout.tag])
        return layout

    def _named(self, key: str, rest: list[int]) -> int | None:
        if (wanted := getattr(self._options, key)) is None:
            return None
        if found := [index for index in rest if self._head.is_called(index, wanted)]:
            return found[0]
        raise NoTable(f"replay.{key}: there is no column {wanted!r}{suggestion(wanted, map(self._head.title, rest))}")

    def _tag_column(self, rest: list[int]) -> int | None:
        head, match = self._head, self._names.match
        if (told := self._named("tag_column", rest)) is not None:
            return told
        worded = [index for index in rest if head.cells(index) and not any(map(is_number, head.cells(index)))]
        hits = Counter(index for index in worded for cell in head.cells(index) if match(text(cell)))
        # A title that lists the exported tags may happen to stand above the columns.
        rows = [row for row in head.above if not any(match(at(row, index)) for index in hits)]
        valued = self._options.value_column or head.headed(VALUE_WORDS, rest)
        if not valued and any(match(at(row, index)) for row in rows for index in rest):
            return None
        if hits:
            return hits.most_common(1)[0][0]
        # A file that is grouped by tag may begin with many rows of one that we do not use.
        return next(iter(head.headed(TAG_WORDS, rest) if head.above else worded), None)

    def _qualities(self, rest: list[int]) -> dict[Quality, str]:
        """The quality columns, each with the name that its heading adds to the word."""
        found = {}
        for index in rest:
            headings = self._head.headings(index)
            for heading in headings:
                if (parts := quality_heading(heading)) and self._is_quality(index, heading, parts[0]):
                    found[Quality(index, heading, parts[0])] = parts[1] or next(filter(self._names.match, headings), "")
                    break
        return found

    def _is_quality(self, index: int, heading: str, word: str) -> bool:
        """As a product's quality is not, nor a flow that is called Q."""
        codes = [quality.code(text(cell)) for cell in self._head.cells(index) if is_number(cell)]
        named = heading in self._names.taken or min(self._names.match(heading).values(), default=SHORTENED) < SHORTENED
        if named or None in codes:
            return False
        return word != "q" or not codes or 192 in codes or {*codes} <= {0, 1}

    def _long(self, layout: Layout, rest: list[int]) -> None:
        head, value = self._head, self._named("value_column", rest)
        owners = self._qualities([index for index in rest if index != value])
        qualities = [one for one, owner in owners.items() if not owner] or list(owners)
        if value is None:
            value = self._value_column([index for index in rest if index not in (one.column for one in owners)])
        if not head.above and value + 1 in rest:
            qualities = [Quality(value + 1, str(value + 2), "quality")]
        unit = next(filter(None, (split_unit(one)[1] for one in head.headings(value))), "")
        column = Column(value, head.title(value), unit, quality.decisive(qualities))
        layout.blocks = [Block(self._times.timing(self._times.kinds), [column])]
        layout.unit = next(iter(head.headed(UNIT_WORDS, rest)), None)
        used = (value, layout.unit, *(one.column for one in column.qualities))
        layout.unused = {index: head.title(index) for index in rest if index not in used and head.cells(index)}

    def _value_column(self, rest: list[int]) -> int:
        head = self._head
        offers = head.headed(VALUE_WORDS, rest) or [index for index in rest if any(map(is_number, head.cells(index)))]
        if len(offers) != 1:
            shown = listing(repr(head.title(index)) for index in offers or rest) or "none"
            raise NoTable(
                f"there is a row per tag, but which column has the values? The choice is {shown}; "
                "say so with --set replay.value_column=HEADING"
            )
        return offers[0]

    def _wide(self, layout: Layout, rest: list[int]) -> None:
        head, qualities = self._head, self._qualities(rest)
        coded = {one.column for one in qualities}
        values = [index for index in rest if index not in coded and (head.headings(index) or head.cells(index))]
        headings = self._value_headings(values)
        counts = Counter(headings.values())
        titles = {index: one if counts[one] == 1 else str(index + 1) for index, one in headings.items()}
        layout.chosen = self._names.assign({index: self._match(index, headings[index]) for index in values}, titles)
        if not any(self._names.channels[label].role == "measurement" for label in layout.chosen):
            raise nothing_matches(self._names, "column", list(titles.values()))
        used = set(layout.chosen.values())
        layout.unused = {index: headings[index] for index in values if index not in used}
        numeric = [index for index in values if index in used or any(map(is_number, head.cells(index)))]
        groups, owners = self._times.groups(), _Owners(qualities, numeric, self._names)
        blocks: dict[int, Block] = {}
        for index in sorted(used):
            slot = max((slot for slot, group in enumerate(groups) if group[0] < index), default=0)
            if slot not in blocks:
                blocks[slot] = Block(self._times.timing(groups[slot]))
            own = quality.decisive(owners.of(index, headings[index]))
            blocks[slot].columns.append(Column(index, headings[index], self._unit(index, headings[index]), own))
        layout.blocks = list(blocks.values())

    def _value_headings(self, values: list[int]) -> dict[int, str]:
        """From the one row that names most of our tags; descriptions and units may stand above or below it."""
        head = self._head

        def name(row: list[Cell], index: int) -> str:
            # Over a pair of time and value, the tag's name may stand above the time.
            paired = index - 1 in self._times.kinds and fold(head.title(index)) in (*VALUE_WORDS, str(index + 1))
            return at(row, index) or (at(row, index - 1) if paired and self._names.match(at(row, index - 1)) else "")

        def merit(row: list[Cell]) -> tuple[int, int]:
            cells = [name(row, index) for index in values]
            return sum(bool(self._names.match(cell)) for cell in cells), sum(map(bool, cells))

        timed = [row for row in reversed(head.above) if any(is_about_time(at(row, i)) for i in self._times.kinds)]
        best = max(timed + head.above, key=merit, default=[])
        return {index: name(best, index) or head.title(index) for index in values}

    def _match(self, index: int, heading: str) -> dict[str, int]:
        """A setting may name a column by any text above it, or else by its number."""
        found = dict(self._names.match(heading))
        for rank, names in ((EXPLICIT + 1, [str(index + 1)]), (EXPLICIT, self._head.headings(index))):
            for name in names:
                found |= {label: rank for label, how in self._names.match(name).items() if how == EXPLICIT}
        return found

    def _unit(self, index: int, heading: str) -> str:
        headings = self._head.headings(index)
        below = headings[: headings.index(heading)] if heading in headings else []
        short = (one.strip("[]()") for one in below if re.fullmatch(r"\S{1,12}|deg \w", one) and not is_number(one))
        return next((one for one in (split_unit(heading)[1], *short) if fold(one) not in ("", *VALUE_WORDS)), "")


class _Owners:
    """Which quality columns speak of which column of values."""

    def __init__(self, qualities: dict[Quality, str], values: list[int], names: Names) -> None:
        self._names, self._values = names, values
        self._named: defaultdict[str, list[Quality]] = defaultdict(list)
        for one, owner in qualities.items():
            for key in self._keys(owner) if owner else ():
                self._named[key].append(one)
        self._bare: defaultdict[int, list[Quality]] = defaultdict(list)  # by the number of values to their left
        for one in (one for one, owner in qualities.items() if not owner):
            self._bare[bisect(values, one.column)].append(one)

    def _keys(self, heading: str) -> list[str]:
        return [fold(split_unit(heading)[0]), *(f"={label}" for label in self._names.match(heading))]

    def of(self, index: int, heading: str) -> list[Quality]:
        """Those that name the column, or else the bare ones beside it. If these come only once, they serve many."""
        if named := {one: None for key in self._keys(heading) for one in self._named[key]}:
            return list(named)
        place, leading = bisect(self._values, index), 0 in self._bare
        if len(self._bare) == 1 and (leading or place <= min(self._bare)):
            return self._bare[min(self._bare)]
        return self._bare.get(place - leading, [])
