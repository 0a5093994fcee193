"""Which columns hold the time, and what their headings say about it."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice, takewhile

from supervisor.errors import InputError
from supervisor.historian.advice import advise, advise_adding
from supervisor.historian.clock import count_of, kind_of_count
from supervisor.historian.head import SAMPLE_ROWS, Head, NoTable
from supervisor.historian.headings import is_about_time, is_temperature, time_owner, time_unit_in, zone_in
from supervisor.historian.names import Names, split_unit
from supervisor.historian.numbers import is_number
from supervisor.historian.rows import Cell, at, text
from supervisor.historian.stamps import DOTTED_CLOCK, kind_of_time, split
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import listing


@dataclass(frozen=True)
class Timing:
    columns: tuple[int, ...]  # the time's, or the date's and the time of day's
    suffixes: tuple[int, ...]  # those that hold its AM or PM, and its zone
    heading: str
    zone: str
    unit: str  # of a count that has no date

    def cells(self, row: list[Cell]) -> list[Cell]:
        cells = [row[index] for index in self.columns]
        if self.suffixes and isinstance(cells[-1], str) and ":" in cells[-1]:
            cells[-1] = " ".join([cells[-1], *(text(row[index]) for index in self.suffixes)])
        return cells


def align_headings(head: Head, names: Names, told: list[str] | None) -> Head:
    """R writes no heading over its first column, so that the others stand one place too far left."""
    headings, row = (head.above or [[]])[-1], head.sample[0]
    short = len(headings) == len(row) - 1 > 0 and all(len(other) == len(row) for other in head.sample[:3])
    if not short or not any(other[-1] != "" for other in head.sample) or any(map(kind_of_time, headings)):
        return head
    time = next((index for index, cell in enumerate(row) if kind_of_time(cell)), None)
    first = at(headings, 0)
    if time is None or not first or _says_time(at(headings, time)):
        return head
    if time > 0:
        shifted = _says_time(at(headings, time - 1))
    elif told or names.match(first):
        shifted = not told or "1" in told
    else:
        raise InputError(
            f"line {head.line} has one cell more than there are headings; if the times have no heading, say so with "
            f"{advise('time_column', '1')}, and if they have, with {advise('time_column', first)}"
        )
    rows = list(head.rows)
    rows[head.start - 1] = (rows[head.start - 1][0], ["", *headings])
    return Head(head.sheet, rows, head.start) if shifted else head


def _says_time(heading: str) -> bool:
    return is_about_time(heading) or time_owner(heading) is not None


class TimeColumns:
    """A column's kind is moment, date, clock (the time of day), or count (a bare number)."""

    def __init__(self, head: Head, names: Names, options: ReplaySettings) -> None:
        self._head, self._names, self._told, self._ignored = head, names, options.time_column, options.ignore

    def _cells(self, index: int) -> list[Cell]:
        """The first cells of a column. Those of an analyser's times may come far down."""
        cells = self._head.cells(index)
        if cells or not any(map(_says_time, self._head.headings(index))):
            return cells
        return [*islice(self._head.words(index), SAMPLE_ROWS)]

    def starting(self) -> list[int]:
        """The columns that have a time in the first row, and in most of those after it."""
        row, above = self._head.sample[0], [*(self._head.above or [[]])[-1]]
        above += [""] * len(row)
        # A column of counts does not start under a number, which spares a wide table of them a long search.
        fresh = (
            index for index, cell in enumerate(row) if cell != "" and not (is_number(cell) and is_number(above[index]))
        )
        return [index for index in fresh if self._of_cell(index, row[index]) and self._is_time(index)]

    def _is_time(self, index: int) -> bool:
        return bool(self._of_column(index)) and not (index and self._is_suffix(index))

    @cached_property
    def suffixes(self) -> list[int]:
        return [index for index in range(1, self._head.width) if self._is_suffix(index)]

    def _is_suffix(self, index: int) -> bool:
        """A zone, or an AM or PM, straight after a time of day. Elsewhere PM may well be a shift."""
        cells = [text(cell) for cell in self._cells(index)[:3]]
        if not cells or not all(cell in ("AM", "PM") or zone_in(cell) == cell for cell in cells):
            return False
        return any(":" in text(cell) or cell in ("AM", "PM") for cell in self._cells(index - 1)[:3])

    @cached_property
    def kinds(self) -> dict[int, str]:
        columns = (index for index in range(self._head.width) if index not in self.suffixes)
        kinds = {index: kind for index in columns if (kind := self._of_column(index))}
        doubtful = [i for i in kinds if kinds[i] == "count" and any(map(is_temperature, self._head.headings(i)))]
        if not self._told and len(doubtful) < len(kinds):
            kinds = {index: kind for index, kind in kinds.items() if index not in doubtful}
        for index in kinds:  # 13.05.00 is a date too, but not straight after another
            if kinds.get(index - 1) == "date" and DOTTED_CLOCK.fullmatch(text(self._cells(index)[0])):
                kinds[index] = "clock"
        return kinds

    def _of_cell(self, index: int, cell: Cell) -> str | None:
        if self._told and not any(self._head.is_called(index, one) for one in self._told):
            return None
        if any(self._head.is_called(index, one) for one in self._ignored):
            return None
        if kind := kind_of_time(cell):
            return kind
        if count_of(cell) is None:
            return "clock" if DOTTED_CLOCK.fullmatch(text(cell)) else None
        headings = self._head.headings(index)
        dated = kind_of_count(cell)
        # Many a meter reads like a spreadsheet's day, so that kind needs more: the first column is of it too.
        telling = dated != "spreadsheet days" or dated == kind_of_count(self._head.sample[0][0])
        hinted = index == 0 or (telling and any(map(_says_time, headings)))
        likely = any(map(is_about_time, headings)) or (dated and hinted)
        return "count" if self._told or (likely and not any(map(self._names_a_tag, headings))) else None

    def _names_a_tag(self, heading: str) -> bool:
        """A column t is not the variable T if another column is headed T."""
        titles = {self._head.title(index) for index in self._head.called(split_unit(heading)[0])} - {heading}
        others = {split_unit(title)[0] for title in titles}
        return bool(self._names.match(heading).keys() - others)

    def _of_column(self, index: int) -> str | None:
        cells = self._cells(index)
        if not any(self._of_cell(index, cell) for cell in cells[:3]):
            return None
        found = [self._of_cell(index, cell) for cell in cells]
        strays = [cell for cell, kind in zip(cells, found, strict=True) if kind is None]
        # A footer can outnumber the rows of a short file; a title's date stands above numbers.
        if len(strays) > len(cells) / 2 and (any(map(is_number, strays)) or len(cells) == SAMPLE_ROWS):
            return None
        if any(kind == "moment" and split(text(cell)).seconds for cell, kind in zip(cells, found, strict=True)):
            return "moment"
        kind = Counter(filter(None, found)).most_common(1)[0][0]
        return "date" if kind == "moment" else kind

    def of_values(self, chosen: Mapping[str, int], numeric: list[int]) -> dict[int, tuple[int, ...]]:
        """The time columns of each chosen column: those whose heading names its tag, or else the nearest before it.

        If the file has values before its first times and none after its last, they are the nearest after it.
        """
        head, runs = self._head, self._runs()
        named: dict[int, list[int]] = {}
        for index in self.kinds:
            for heading in head.headings(index):
                for label in self._names.match(time_owner(heading) or "").keys() & chosen.keys():
                    named.setdefault(chosen[label], []).append(index)
        starts = [run[0] for run in runs]
        sizes = Counter(bisect(starts, index) for index in numeric)
        regular = len(sizes) == len(runs) and len(set(sizes.values())) == 1
        trailing = len(runs) > 1 and numeric[0] < starts[0] and numeric[-1] < starts[-1]
        # A row's number before the times, and the time of saving after the values, make no such file.
        trailing &= min(chosen.values()) < starts[0] or self._is_paired(starts[-1], starts[0], regular=False)
        groups = {}
        for index in sorted(set(chosen.values())):
            run = runs[max(bisect(starts, index) - (not trailing), 0)]
            if self._is_whole(own := named.get(index, [])):
                run = run if {*own} <= {*run} and self.kinds[own[0]] == "date" else own
            elif run is not runs[0] and not self._is_paired(run[0], runs[0][0], regular):
                both = [head.reference(column) for column in sorted({column for some in runs for column in some})]
                extra = (head.reference(column) for column in run if column not in runs[0])
                raise InputError(
                    f"{head.title(index)!r} stands beside a second column of times, {head.title(run[0])!r}; if those "
                    f"are its times, say so with {advise('time_column', both)}, and if not, with "
                    f"{advise_adding('ignore', self._ignored, *extra)}"
                )
            groups[index] = tuple(run)
        return groups

    def _runs(self) -> list[list[int]]:
        """Neighbouring time columns that give a whole time between them."""
        runs = groupby(enumerate(self.kinds), lambda pair: pair[1] - pair[0])
        whole: list[list[int]] = []
        for run in ([index for _, index in run] for _, run in runs):
            if self._is_whole(run):
                whole.append(run)
            elif (
                whole
                and {"date", "clock"} == {self.kinds[index] for index in whole[0]}
                and self.kinds[run[0]] == "clock"
            ):
                whole.append(run + [index for index in whole[0] if self.kinds[index] == "date"])  # it shares the date
        whole = [run for run in whole if self._told or not self._stands_still(run)] or whole[:1]
        # Beside times that are spelled out, a number under Run time is more likely a meter's.
        spelled = [run for run in whole if any(self.kinds[index] != "count" for index in run)]
        whole = [run for run in whole if run in spelled or not spelled or self._told]
        return whole if len(whole) > 1 else [list(self.kinds)]

    def _stands_still(self, run: list[int]) -> bool:
        """As the time of the export does, or that of an analysis whose result is repeated in every row."""
        columns = [self._cells(index) for index in run]
        if len(self._head.namesakes(run[0])) > 1:  # one of a row of pairs, all headed alike
            return False
        return all(len(cells) > 1 and len(set(cells)) == 1 for cells in columns) and not all(
            len(set(self._cells(index))) == 1 for index in self.kinds
        )

    def _is_paired(self, index: int, first: int, regular: bool) -> bool:
        """Whether a later time column plainly begins a table of its own, or says the same as the first.

        `regular` is whether every time column has as many columns of values as the others.
        """
        head = self._head
        own, others = ([re.findall(r"[^\W\d_]+", one) for one in head.headings(i)] for i in (index, first))
        alike = (one[-1:] == other[-1:] and (len(one) > 1) == (len(other) > 1) for one in own for other in others)
        set_apart = head.is_empty(index - 1)
        return bool(
            self._told
            or not own
            or set_apart
            or any(alike)
            or any(map(self._names.match, head.headings(index)))
            or (regular and self.kinds[index] != "count" and any(map(_says_time, head.headings(index))))
            or self._cells(index) == self._cells(first)
        )

    def _is_whole(self, run: list[int]) -> bool:
        """Elapsed times are whole where there is nothing else."""
        elapsed = set(self.kinds.values()) == {"count"}
        return any(self.kinds[index] in ("moment", "date") or self._count(index) or elapsed for index in run)

    def _count(self, index: int) -> str | None:
        return kind_of_count(self._cells(index)[0]) if self.kinds[index] == "count" else None

    def timing(self, group: Collection[int]) -> Timing:
        columns = self._best(group)
        headings = [one for index in columns for one in self._head.headings(index)]
        titles = (" ".join(map(text, row)) for row in self._head.above)
        stated = [title for title in titles if re.search(r"time ?zone|zeitzone|times (are )?in", title, re.IGNORECASE)]
        named = (next(filter(is_about_time, self._head.headings(i)), self._head.title(i)) for i in columns)
        # Under "Time (s)", 45000 is no spreadsheet's day, but under "Time_ms" a large number does have a date.
        undated = self._count(columns[0]) in (None, "spreadsheet days")
        return Timing(
            columns,
            tuple(takewhile(self.suffixes.__contains__, (columns[-1] + 1, columns[-1] + 2))),
            " and ".join(map(repr, named)),
            next(filter(None, map(zone_in, headings + stated)), ""),
            time_unit_in(headings) if undated else "",
        )

    def _best(self, group: Collection[int]) -> tuple[int, ...]:
        """Of several ways of giving the time: spelled out before counted, and with a zone before without."""
        moments, dates, clocks, counts = (
            [index for index in group if self.kinds[index] == kind] for kind in ("moment", "date", "clock", "count")
        )
        dated = list(filter(self._count, counts))
        fractions = [i for i in counts if all(0 <= (count_of(cell) or 0) < 1 for cell in self._cells(i))]
        if moments:
            return (max(moments, key=self._merit),)
        if (dates or dated) and (clocks or fractions):
            return (dates + dated)[0], (clocks + fractions)[0]
        if dated or (not clocks and bool(dates) != bool(counts)):
            return ((dated or dates or counts)[0],)
        shown = listing(repr(self._head.title(index)) for index in group)
        raise NoTable(
            f"{shown}: found no date with a time of day; both are needed, in one column or in two "
            "(see replay.time_column)"
        )

    def _merit(self, index: int) -> tuple[bool, bool]:
        """A column that never changes is the time of the export, or the start of its range."""
        cells = self._cells(index)
        return len(set(cells)) > 1, bool(split(text(cells[0])).zone or any(map(zone_in, self._head.headings(index))))
