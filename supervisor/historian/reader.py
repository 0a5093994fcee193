"""Read an export once from top to bottom, and leave its samples in order of time."""

import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path

from supervisor.errors import InputError, NoResult, suggestion
from supervisor.historian.advice import advise
from supervisor.historian.clock import Calendar, Clock, kind_of_count
from supervisor.historian.export import Export, Recorded
from supervisor.historian.head import NoTable
from supervisor.historian.headings import with_attribute
from supervisor.historian.keys import KeyWatch
from supervisor.historian.layout import Block, Column, Layout, find_layout, nothing_matches
from supervisor.historian.names import Names, split_unit
from supervisor.historian.numbers import Numbers, is_number
from supervisor.historian.order import WHOLE_FILE, Order
from supervisor.historian.quality import Marks
from supervisor.historian.rows import Cell, Row, Sheet, at, text
from supervisor.historian.sheets import open_sheets
from supervisor.historian.spool import BATCH, Spool
from supervisor.historian.stamps import kind_of_time, split
from supervisor.historian.strays import Strays
from supervisor.historian.workbook import continued
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import listing

Progress = Callable[[str, float], None]  # the stage, and the share of it that is done
MOST_STRANGERS = 1000  # unused tags that are remembered by name


def read(
    path: Path, names: Names, options: ReplaySettings, progress: Progress = lambda *_: None, zone: str = ""
) -> Export:
    """Use the result in a `with`. At least one of the measurements among `names` has samples in it.

    `zone` is that of times which give none, in place of UTC.
    """
    if not any(channel.role == "measurement" for channel in names.channels.values()):
        raise InputError("measurements: missing; add a table [measurements.NAME] for each variable to be read")
    try:
        with ExitStack() as on_failure:
            sheet, layout, other_sheets = _find_table(path, names, options)
            spool = Spool()
            on_failure.callback(spool.close)
            export = _Reader(sheet, layout, names, options, spool, zone).read(progress)
            export.skipped += other_sheets
            on_failure.pop_all()
            return export
    except InputError as error:
        placed = (f"{path}{',' if one.startswith('line ') else ':'} {one}" for one in error.problems)
        raise InputError(*placed) from None
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    except sqlite3.OperationalError as error:
        raise NoResult(f"cannot sort {path} in the temporary folder ({error}); set TMPDIR to one with room") from None


def _find_table(path: Path, names: Names, options: ReplaySettings) -> tuple[Sheet, Layout, list[str]]:
    """(the sheet that has the data, its layout, why each other sheet is skipped)."""
    tables: list[tuple[Sheet, Layout]] = []
    failures, skipped = [], []
    for sheet in open_sheets(path, options, names.spellings):
        if sheet.unread:
            skipped.append(f"sheet {sheet.name!r}: {sheet.unread}")
        elif tables and _carries_on(sheet, tables[-1][1]):
            tables[-1] = continued(tables[-1][0], sheet), tables[-1][1]
        else:
            try:
                tables.append((sheet, find_layout(sheet, names, options)))
            except NoTable as error:
                failures.append(f"sheet {sheet.name!r}: {error}" if sheet.name else str(error))
    if len(tables) > 1:
        raise InputError(
            f"the sheets {listing(repr(sheet.name) for sheet, _ in tables)} all have data; "
            f"choose, as in {advise('sheet', tables[0][0].name)}"
        )
    if not tables:
        raise InputError(*(failures + skipped)[:5] or ["there are no rows of data"])
    return *tables[0], skipped + [re.split(r"; |\. ", failure)[0] for failure in failures]


def _carries_on(sheet: Sheet, layout: Layout) -> bool:
    """A table too long for one sheet goes on in the next without headings: its first rows are like the table's."""
    index = layout.blocks[0].timing.columns[0]

    def shape(row: list[Cell]) -> tuple[object, ...]:
        time = at(row, index)
        return len(row), bool(kind_of_time(time)), is_number(time), kind_of_count(time)

    shapes = {shape(row) for _, row in islice(sheet.rows(None), 3)}
    return bool(layout.above) and shapes == {shape(layout.first_row)}


@dataclass
class _Source:
    """A column of values; or, with a row per tag, one tag's share of it."""

    number: int
    column: Column
    heading: str
    unit: str
    model_unit: str
    cells: int = 0
    empty: int = 0
    watches: list[KeyWatch] = field(default_factory=list)


class _Reader:
    def __init__(
        self, sheet: Sheet, layout: Layout, names: Names, options: ReplaySettings, spool: Spool, zone: str
    ) -> None:
        self._sheet, self._layout, self._names, self._options, self._spool = sheet, layout, names, options, spool
        self._calendar = Calendar(options.date_order, self._dates)
        self._clocks = [
            Clock(options, self._calendar, one.timing.zone or zone, one.timing.unit) for one in layout.blocks
        ]
        self._numbers = Numbers(options.decimal, sheet.separator, self._values)
        self._order, self._marks = Order(options.repeated_hour), Marks()
        self._strays = Strays(layout, names, sheet.separator)
        self._sources: dict[int, _Source] = {}
        self._numbered: dict[tuple[str, ...], int] = {}  # with a row per tag, each spelling's source
        self._strangers: dict[str, None] = {}

    def _data(self, progress: Callable[[float], None] | None = None) -> Iterator[Row]:
        layout = self._layout
        for line, row in self._sheet.rows(progress):
            if line >= layout.first_line:
                yield line, row if len(row) >= layout.span else row + [""] * (layout.span - len(row))

    def _dates(self) -> Iterator[str]:
        columns = [block.timing.columns[0] for block in self._layout.blocks]
        return (split(text(row[index])).date for _, row in self._data() for index in columns)

    def _values(self) -> Iterator[Cell]:
        """Ours first: another column may hold something that only looks like a number."""
        ours = [column.index for block in self._layout.blocks for column in block.columns]
        for columns in filter(None, (ours, list(self._layout.unused))):
            yield from (row[index] for _, row in self._data() for index in columns)

    def read(self, progress: Progress) -> Export:
        rows = self._data(lambda share: progress("Reading", share))
        if self._layout.where:
            rows = (row for row in rows if self._strays.is_chosen(*row))
        chosen = self._read_wide(rows) if self._layout.tag is None else self._read_long(rows, self._layout.tag)
        self._strays.refuse_many(self._order.rows)
        self._check_times()
        for number in chosen.values():
            for watch in self._sources[number].watches:
                watch.refuse_key(self._sources[number].heading, self._options.ignore)
        recorded, faults = self._recorded(chosen), self._marks.faults(self._options.good_quality)
        progress("Sorting", 0.0)
        self._spool.sort(self._order.direction, self._order.is_second)
        export = Export(self._spool, recorded, faults, self._how_read(), self._what_skipped(recorded))
        export.zone = next((clock.zone_name or "UTC" for clock in self._clocks if clock.wall), None)
        cells = sum(one.cells for one in self._sources.values())
        export.take_stock(lambda count: progress("Sorting", min(count / cells, 1.0)))
        return export

    def _read_wide(self, rows: Iterator[Row]) -> dict[str, int]:
        blocks = []
        units = {index: self._names.channels[label].unit for label, index in self._layout.chosen.items()}
        for block, clock in zip(self._layout.blocks, self._clocks, strict=True):
            sources = {
                one.index: _Source(one.index, one, one.heading, one.unit, units[one.index]) for one in block.columns
            }
            self._sources |= sources
            sources[block.columns[0].index].watches = self._watches()
            blocks.append((block, clock, list(sources.values())))
        for line, row in rows:
            if line in self._sheet.seams:
                self._refuse_overlap(line, row)
            if self._strays.fits(line, row):
                for block, clock, own in blocks:
                    self._take(block, clock, own, line, row)
        return self._layout.chosen

    def _watches(self) -> list[KeyWatch]:
        return [KeyWatch(index, title, self._layout.tag is not None) for index, title in self._layout.keys.items()]

    def _refuse_overlap(self, line: int, row: list[Cell]) -> None:
        """A sheet without headings that goes over the same time again has other tags."""
        block = self._layout.blocks[0]
        when, series = self._clocks[0].read(block.timing.cells(row), line), self._order.series[block.columns[0].index]
        if when and not (when[0] >= series.latest if series.direction > 0 else when[0] <= series.earliest):
            raise InputError(
                f"the sheet {self._sheet.seams[line]!r} has no headings, and its times do not carry on from the sheet "
                f"before it; give it headings, or read the first alone with {advise('sheet', self._sheet.name)}"
            )

    def _read_long(self, rows: Iterator[Row], tag: int) -> dict[str, int]:
        block, clock, unit = self._layout.blocks[0], self._clocks[0], self._layout.unit
        source_of = lru_cache(100_000)(self._source_of)
        attribute, joined = self._layout.attribute, lru_cache(100_000)(with_attribute)
        for line, row in rows:
            name = text(row[tag])
            if name and attribute is not None:
                name = joined(name, text(row[attribute]))
            source = source_of(name)
            if source is None:
                new = name not in self._strangers and self._strays.is_tag(name, line, row)
                if new and len(self._strangers) < MOST_STRANGERS:
                    self._strangers[name[:300]] = None
            elif self._strays.fits(line, row):
                if unit is not None and not source.unit:
                    source.unit = at(row, unit)
                if when := self._take(block, clock, [source], line, row):
                    self._order.series[WHOLE_FILE].note(*when, line)
        headings = {number: one.heading for number, one in self._sources.items()}
        return self._names.assign({number: self._names.match(one) for number, one in headings.items()}, headings)

    def _source_of(self, name: str) -> _Source | None:
        if not (matches := self._names.match(name)):
            return None
        column = self._layout.blocks[0].columns[0]
        number = self._numbered.setdefault((name.casefold(), *matches), len(self._numbered))
        units = split_unit(name)[1] or column.unit, self._names.channels[next(iter(matches))].unit
        return self._sources.setdefault(number, _Source(number, column, name, *units, watches=self._watches()))

    def _take(
        self, block: Block, clock: Clock, sources: list[_Source], line: int, row: list[Cell]
    ) -> tuple[float, float] | None:
        """Spool a row's samples. Returns what the clock read."""
        if (when := clock.read(block.timing.cells(row), line)) is None:
            self._strays.untimed(block, line, row)
            return None
        (time, shift), series = when, sources[0].number
        self._order.series[series].note(time, shift, line)
        if sources[0].watches and not shift:
            for watch in sources[0].watches:
                if not watch.is_data:
                    watch.note(row, time, row[sources[0].column.index])
        for source in sources:
            column, mark = source.column, 0
            value = row[column.index]
            source.cells += 1
            if value == "":
                source.empty += 1
            else:
                value = self._numbers.read(value, line, source.unit or source.model_unit)
            if column.qualities:
                cells = tuple([(one, text(row[one.column])[:60]) for one in column.qualities])
                mark = self._marks.number(cells, not isinstance(value, str))
            if shift:
                self._spool.set_aside((time, source.number, value, mark), series, line, shift)
            else:
                self._spool.pending.append((time, source.number, value, mark))
        if len(self._spool.pending) >= BATCH:
            self._spool.flush()
        return when

    def _check_times(self) -> None:
        if self._sheet.name:
            self._calendar.refuse_half_converted()
        if all(clock.dates_only for clock in self._clocks):
            self._order.refuse_shared_days()
        if any(clock.wall and not clock.zone_name for clock in self._clocks):
            self._order.refuse_local_time()

    def _recorded(self, chosen: dict[str, int]) -> dict[str, Recorded]:
        recorded, told = {}, self._options.empty_cells
        for label, number in chosen.items():
            one, channel = self._sources[number], self._names.channels[label]
            # A column that is mostly empty was logged on change, or seldom; a hole in a full one is a lost sample.
            empty_is_bad = told == "bad" if told else self._layout.tag is not None or one.empty < one.cells / 2
            if one.cells > one.empty or (one.cells and empty_is_bad):
                recorded[label] = Recorded(channel, number, one.heading, one.unit, empty_is_bad, one.empty)
        measured = [label for label in chosen if self._names.channels[label].role == "measurement"]
        if not measured:
            raise nothing_matches(self._names, "tag", list(self._strangers))
        if not recorded.keys() & measured:
            headings = (repr(self._sources[chosen[label]].heading) for label in measured)
            raise InputError(f"there are no samples under {listing(headings)}")
        return recorded

    def _how_read(self) -> list[str]:
        layout = self._layout
        shape = "a column per tag" if layout.tag is None else "a row per tag"
        mark = {".": ", decimal points", ",": ", decimal commas"}.get(self._numbers.mark, "")
        newest = ", newest first" if self._order.direction < 0 else ""
        if turns := self._order.turns:
            newest += f", out of order in {turns:,} place{'s' * (turns > 1)}"
        said = [f"{self._sheet.form}{mark}, {shape} from line {layout.first_line}{newest}"]
        for block, clock in list(zip(layout.blocks, self._clocks, strict=True))[:10]:
            zone = f"in {clock.zone_name}" if clock.zone_name else "without a zone, taken as UTC (see replay.timezone)"
            of = f" of {listing((repr(one.heading) for one in block.columns), 3)}" * (len(layout.blocks) > 1)
            facts = [f"times{of} from {block.timing.heading}", clock.kind or self._calendar.order, zone * clock.wall]
            said.append(", ".join(filter(None, facts)))
        said += [", ".join(layout.roles)] * bool(layout.roles)
        columns = (column for block in layout.blocks for column in block.columns)
        if qualities := {repr(one.heading): None for column in columns for one in column.qualities}:
            said.append(f"quality from {listing(qualities)}")
        return list(dict.fromkeys(said))

    def _what_skipped(self, recorded: dict[str, Recorded]) -> list[str]:
        said, used = self._strays.in_words(), {one.source for one in recorded.values()}
        idle = [one.heading for one in self._sources.values() if one.number not in used]
        columns, tags = list(self._layout.unused.values()), list(self._strangers)
        unused = columns if self._layout.tag is None else tags
        unused += idle
        reasons = {"columns that are not used": columns, "tags that are not used": tags, **self._layout.skipped}
        said += [f"{why}: {listing(repr(name[:60]) for name in names)}" for why, names in reasons.items() if names]
        for label, wanted in self._names.explicit.items():
            if label not in recorded:
                said.append(f"replay.columns: no samples of {wanted!r} for {label}{suggestion(wanted, unused)}")
        return said
