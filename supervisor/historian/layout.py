"""Where the table starts, and the one role of each of its columns, judged from the first rows.

The roles are given out in this order: left out by a setting, time, tag, quality, value, unit, attribute. Whatever is
left is listed as unused, after a look at whether it could be a quality; the reader watches it for a second key.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice

from supervisor.historian import quality
from supervisor.historian.advice import advise
from supervisor.historian.head import SAMPLE_ROWS, Head, NoTable
from supervisor.historian.headings import ATTRIBUTES, TAG_WORDS, UNIT_WORDS, VALUE_WORDS
from supervisor.historian.names import Names, fold, split_unit
from supervisor.historian.numbers import is_number, is_value
from supervisor.historian.quality import Quality
from supervisor.historian.quality_columns import Owners, find_qualities, refuse_unused_quality
from supervisor.historian.rows import Cell, Row, Sheet, at, text
from supervisor.historian.time_columns import TimeColumns, Timing, align_headings
from supervisor.historian.value_names import matches, unit_of, value_names
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import listing

HEAD_ROWS = 200  # the table must start within these
MOST_TRIES = 10
MOST_KEYS = 20  # unused columns that are watched for being a second key, from the left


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
    """What each column of a table is."""

    above: list[list[Cell]]  # titles, headings and units
    first_line: int
    first_row: list[Cell]
    span: int  # the cells of the longest row at the top
    width: int  # the cells that a row may fill
    blocks: list[Block] = field(default_factory=list)
    chosen: dict[str, int] = field(default_factory=dict)  # each channel's column, unless there is a row per tag
    tag: int | None = None  # with a row per tag, the column that names it,
    attribute: int | None = None  # the one that adds PV or SP to that name,
    unit: int | None = None  # and the one that gives its unit
    where: dict[int, str] = field(default_factory=dict)  # what a row must have in these columns
    unused: dict[int, str] = field(default_factory=dict)  # the headings of the columns that have no role
    keys: dict[int, str] = field(default_factory=dict)  # those of them that could be a second key
    roles: list[str] = field(default_factory=list)  # in words, those that the blocks do not show
    skipped: dict[str, list[str]] = field(default_factory=dict)  # the headings of further columns, by the reason


def find_layout(sheet: Sheet, names: Names, options: ReplaySettings) -> Layout:
    """A title may hold a date too, so each place where times begin is tried in turn."""
    rows = list(islice(sheet.rows(None), HEAD_ROWS + SAMPLE_ROWS))
    failures: list[NoTable] = []
    last = None
    for start in range(min(len(rows), HEAD_ROWS)):
        head = align_headings(Head(sheet, rows, start), names, options.time_column)
        times = TimeColumns(head, names, options)
        starting = times.starting()
        if starting and starting != last:
            try:
                return _from_the_top(_Roles(head, times, names, options).layout(sheet.separator), rows)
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
        f"If one is there, name it with {advise('time_column', 'HEADING')}"
    )


def _from_the_top(layout: Layout, rows: list[Row]) -> Layout:
    """First rows of data whose times are damaged are no headings; they are to be reported like any other."""
    time, value = layout.blocks[0].timing.columns[0], layout.blocks[0].columns[0].index
    while len(layout.above) > 1 and at(layout.above[-1], time)[:1].isdigit() and is_number(at(layout.above[-1], value)):
        layout.above.pop()
        layout.first_line = rows[len(layout.above)][0]
    return layout


def nothing_matches(names: Names, what: str, present: list[str]) -> NoTable:
    wanted = [label for label, channel in names.channels.items() if channel.role == "measurement"]
    shown = listing(repr(name[:60]) for name in present) or "none"
    told = [f"{label} as {heading!r}" for label, heading in names.explicit.items()]
    example = next((name for name in present if len(name) < 300), "HEADING")
    return NoTable(
        f"no {what} matches a measurement. The file has {shown}; we looked for {listing(wanted)}, by name and by tag"
        f"{f', and for {listing(told)}' if told else ''}. Name one, as in {advise('columns', example, wanted[0])}"
    )


class _Roles:
    def __init__(self, head: Head, times: TimeColumns, names: Names, options: ReplaySettings) -> None:
        self._head, self._times, self._names, self._options = head, times, names, options
        self._rest = [index for index in range(head.width) if not head.is_empty(index)]

    def _claim(self, *columns: int | None) -> None:
        """These have their role, and are no candidates for another."""
        claimed = set(columns)
        self._rest = [index for index in self._rest if index not in claimed]

    def layout(self, separator: str) -> Layout:
        head, times, options = self._head, self._times, self._options
        headed = max(map(len, head.above), default=0)
        usual = Counter(map(len, head.sample)).most_common(1)[0][0]
        # Where commas separate, cells without a heading are more likely halves of numbers than remarks.
        width = headed if separator == "," and headed > 1 else max(headed, usual)
        layout = Layout(head.above, head.line, head.sample[0], head.width, width)
        ignored = [index for index in self._rest if any(head.is_called(index, name) for name in options.ignore)]
        self._claim(*ignored)
        layout.where = {head.find("where", name, self._rest)[0]: cell for name, cell in options.where.items()}
        self._claim(*layout.where, *times.kinds, *times.suffixes)
        layout.tag = self._tag_column()
        self._claim(layout.tag)
        qualities = self._wide(layout, ignored) if layout.tag is None else self._long(layout, layout.tag)
        refuse_unused_quality(head, self._rest, options)
        timed = {index for block in layout.blocks for index in (*block.timing.columns, *block.timing.suffixes)}
        judging = {one for block in layout.blocks for column in block.columns for one in column.qualities}
        layout.skipped = {
            "columns that replay.ignore leaves out": self._titles(ignored),
            "columns of times that time nothing that is used": self._titles({*times.kinds, *times.suffixes} - timed),
            "quality columns that judge nothing that is used": self._titles(q.column for q in {*qualities} - judging),
        }
        labels = (i for i in (*self._rest, layout.unit) if i is not None and all(map(_is_label, head.cells(i))))
        layout.keys = {index: head.reference(index) for index in islice(filter(head.cells, labels), MOST_KEYS)}
        return layout

    def _titles(self, columns: Iterable[int]) -> list[str]:
        return [self._head.title(index) for index in sorted(columns)]

    def _named(self, key: str) -> int | None:
        wanted = getattr(self._options, key)
        return None if wanted is None else self._head.find(key, wanted, self._rest)[0]

    def _tag_column(self) -> int | None:
        head, match, rest = self._head, self._names.match, self._rest
        if (told := self._named("tag_column")) is not None:
            return told
        worded = [index for index in rest if head.cells(index) and not head.has_values(index)]
        hits = Counter(index for index in worded for cell in head.cells(index) if match(text(cell)))
        # A title that lists the exported tags may happen to stand above the columns.
        rows = [row for row in head.above if not any(match(at(row, index)) for index in hits)]
        valued = self._options.value_column or head.headed(VALUE_WORDS, rest)
        if not valued and any(match(at(row, index)) for row in rows for index in rest):
            return None
        if hits:
            return hits.most_common(1)[0][0]
        # A file that is grouped by tag may begin with many rows of one that we do not use.
        further_down = [index for index in worded if any(map(match, head.words(index)))]
        return next(iter(further_down or (head.headed(TAG_WORDS, rest) if head.above else worded)), None)

    def _qualities(self, long: bool) -> dict[Quality, str]:
        head, names = self._head, self._options.quality_column
        told = {index for name in names for index in head.find("quality_column", name, self._rest)}
        qualities = find_qualities(head, self._rest, self._names, told, long)
        self._claim(*(one.column for one in qualities))
        return qualities

    def _long(self, layout: Layout, tag: int) -> Iterable[Quality]:
        head, value = self._head, self._named("value_column")
        self._claim(value)
        owners = self._qualities(long=True)
        qualities = [one for one, owner in owners.items() if not owner or one.worded] or list(owners)
        if value is None:
            value = self._value_column()
        if not head.above and value + 1 in self._rest:
            qualities = [Quality(value + 1, str(value + 2), "quality")]
        unit = next(filter(None, (split_unit(heading)[1] for heading in head.headings(value))), "")
        column = Column(value, head.title(value), unit, quality.decisive(qualities))
        layout.blocks = [Block(self._times.timing(self._times.kinds), [column])]
        layout.unit = next(iter(head.headed(UNIT_WORDS, self._rest)), None)
        self._claim(value, layout.unit, *(one.column for one in qualities))
        layout.attribute = next(filter(self._holds_attributes, self._rest), None)
        self._claim(layout.attribute)
        roles = {"tags": tag, "their attributes": layout.attribute, "values": value, "units": layout.unit}
        layout.roles = [f"{role} from {head.title(index)!r}" for role, index in roles.items() if index is not None]
        layout.unused = {index: head.title(index) for index in self._rest}
        return owners

    def _holds_attributes(self, index: int) -> bool:
        words = self._head.words(index)
        return 2 * sum(count for word, count in words.items() if fold(word) in ATTRIBUTES) > words.total()

    def _value_column(self) -> int:
        head, rest = self._head, self._rest
        offers = head.headed(VALUE_WORDS, rest) or [index for index in rest if head.has_values(index)]
        if len(offers) != 1:
            choice = [head.reference(index) for index in offers or rest]
            example = advise("value_column", choice[0] if choice else "HEADING")
            raise NoTable(
                "there is a row per tag, but which column has the values? The choice is "
                f"{listing(map(repr, choice)) or 'none'}; say so, as in {example}"
            )
        return offers[0]

    def _wide(self, layout: Layout, ignored: list[int]) -> Iterable[Quality]:
        head, names, qualities = self._head, self._names, self._qualities(long=False)
        values = self._rest
        named = value_names(head, values, self._times.kinds, names)
        counts = Counter(name.whole for name in named.values())
        titles = {index: name.whole if counts[name.whole] == 1 else str(index + 1) for index, name in named.items()}
        layout.chosen = names.assign({index: matches(head, index, named[index], names) for index in values}, titles)
        if not any(names.channels[label].role == "measurement" for label in layout.chosen):
            raise nothing_matches(names, "column", list(titles.values()))
        used = set(layout.chosen.values())
        self._claim(*used)
        layout.unused = {index: named[index].whole for index in self._rest}
        # A column that is left out still stands between its neighbours and the qualities and times beyond it.
        numeric = [i for i in sorted(values + ignored) if i in used or head.has_values(i)]
        owners, blocks = Owners(qualities, numeric, names), dict[tuple[int, ...], Block]()
        for index, group in self._times.of_values(layout.chosen, numeric).items():
            if group not in blocks:
                blocks[group] = Block(self._times.timing(group))
            own = quality.decisive(owners.of(index, named[index].whole))
            blocks[group].columns.append(Column(index, named[index].whole, unit_of(head, index, named[index]), own))
        layout.blocks = list(blocks.values())
        return qualities


def _is_label(cell: Cell) -> bool:
    """A word or a whole number, as the name of a line, a unit or an attribute would be."""
    return text(cell).isdecimal() or not is_value(cell)
