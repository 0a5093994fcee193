"""From a row's time cells to seconds since 1970, UTC."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import chain, combinations, groupby

from supervisor.errors import InputError
from supervisor.historian.rows import Cell, text
from supervisor.historian.stamps import DOTTED_CLOCK, FIXED, Stamp, days, split
from supervisor.settings.tables.replay import ReplaySettings, find_zone

DAY = 86400
START = datetime(1970, 1, 1)
LATEST = 7e9  # seconds; about the end of stamps.YEARS
SERIAL_START = -25569 * DAY  # spreadsheets count days from 1899-12-30
UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
# (seconds in one count, the time of count zero, whether it is a wall clock's). A number is of the first kind
# that makes it a time from 1990 to 2100. So epoch seconds end in 2055, and epoch nanoseconds begin in 1991.
COUNTS = {
    "spreadsheet days": (float(DAY), SERIAL_START, True),
    "millionths of spreadsheet days": (DAY / 1e6, SERIAL_START, True),
    "LabVIEW seconds": (1.0, -2082844800, False),
    ".NET ticks": (1e-7, -62135596800, True),
    "epoch seconds": (1.0, 0, False),
    "epoch milliseconds": (1e-3, 0, False),
    "epoch microseconds": (1e-6, 0, False),
    "epoch nanoseconds": (1e-9, 0, False),
    "Windows file times": (1e-7, -11644473600, False),
}
# Only those with one meaning: CST, IST and BST each have several.
ABBREVIATIONS = {
    "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2,
    "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "BRT": -3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
}  # fmt: skip
PLACES = {"IST": "Asia/Kolkata", "BST": "Europe/London"}  # for advice on an abbreviation with several meanings
FUTURE = 10 * 365 * DAY  # a count that comes out further ahead than this was not meant as a date
PACKED = "digits without separators"
_PACKED = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-4])(?:\d\d){0,2})?")
_COUNT = re.compile(r"-?\d+(?:[.,]\d*)?(?:[eE][+-]?\d\d?)?", re.ASCII)


def iso(time: float) -> str:
    moment = START + timedelta(milliseconds=round(time * 1000))
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds") + "Z"


def count_of(cell: Cell) -> float | None:
    if isinstance(cell, str):
        return float(cell.replace(",", ".")) if len(cell) < 40 and _COUNT.fullmatch(cell) else None
    return cell if math.isfinite(cell) else None


def kind_of_count(cell: Cell) -> str | None:
    """Which kind of time a bare number is, if its size makes it one."""
    return PACKED if _PACKED.fullmatch(text(cell)) else _kind_by_size(count_of(cell) or 0.0)


def _kind_by_size(count: float) -> str | None:
    return next((kind for kind, (size, zero, _) in COUNTS.items() if 6.3e8 < zero + count * size < 4.1e9), None)


def _abbreviated(name: str) -> tzinfo | None:
    return timezone(timedelta(hours=ABBREVIATIONS[name])) if name in ABBREVIATIONS else None


class Calendar:
    """A file has one order of day, month and year. It is the one that fits all of `dates`."""

    def __init__(self, order: str | None, dates: Callable[[], Iterable[str]]) -> None:
        self.order, self._told, self._dates = order, order is not None, dates
        self._needed_order, self._latest_day = False, 0  # of the month, among the dates that needed none

    def day(self, date: str, line: int) -> int | None:
        found = days(date, self._told and self.order == "year-first")
        if not found or FIXED in found:
            if found and self._latest_day <= 12:
                self._latest_day = max(self._latest_day, (START + timedelta(found[FIXED])).day)
            return found.get(FIXED)
        self._needed_order = True
        self.order = self.order or self._settle(date, line)
        if self.order not in found:
            source = "replay.date_order says" if self._told else "other dates in the file are"
            raise InputError(f"line {line}: the date {date!r} cannot be {self.order}, as {source}")
        return found[self.order]

    def refuse_half_converted(self) -> None:
        """A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text."""
        if self._needed_order and 0 < self._latest_day <= 12:
            raise InputError(
                "only the dates up to the 12th are stored as dates, so the spreadsheet has probably swapped their day "
                "and month; replay the file that it was made from"
            )

    def _settle(self, date: str, line: int) -> str:
        spans = {order: (day, day) for order, day in days(date).items()}
        telling: dict[tuple[str, str], str] = {}  # for two orders, the first date that they read differently
        for other, _ in groupby(chain([date], self._dates())):
            found = days(other)
            if common := [order for order in spans if order in found]:
                spans = {one: (min(spans[one][0], found[one]), max(spans[one][1], found[one])) for one in common}
                telling = {
                    pair: other for pair in combinations(common, 2) if found[pair[0]] != found[pair[1]]
                } | telling
            if len(spans) == 1:
                break
        orders = _customary(date, {order: last - first for order, (first, last) in spans.items()})
        example = next((telling[pair] for pair in combinations(orders, 2) if pair in telling), None)
        if example is None:
            return orders[0]
        meanings = (f"{one.day} {one:%B %Y}" for one in (START + timedelta(days(example)[order]) for order in orders))
        raise InputError(
            f"{f'line {line}: ' * (example == date)}the date {example!r} can be {' or '.join(meanings)}, and no other "
            f"shows which; say so with {' or '.join(f'--set replay.date_order={order}' for order in orders)}"
        )


def _customary(date: str, spans: dict[str, int]) -> list[str]:
    """Drop the orders that nobody writes this way, unless they bring the file's dates closer together."""
    unusual = ["year-first"] * ("-" not in date) + ["month-first"] * ("." in date)
    usual = [span for order, span in spans.items() if order not in unusual]
    return [order for order, span in spans.items() if order not in unusual or span < min(usual, default=math.inf)]


class Clock:
    """Reads one time column, or a date column with its time of day and its zone."""

    def __init__(self, options: ReplaySettings, calendar: Calendar, zone: str, unit: str) -> None:
        """`zone` and `unit` are what the headings say. A heading's CET or +01:00 may well hide summer time."""
        self._calendar, self._unit = calendar, options.time_unit or unit
        self.zone_name = "UTC" if zone.upper() in ("UTC", "GMT") else options.timezone or zone
        self._zone = find_zone(self.zone_name) or _abbreviated(self.zone_name) if self.zone_name else UTC
        self.kind = ""  # of count, once one has been read
        self.dates_only = True
        self.wall = False  # whether any time has come without a zone

    def read(self, cells: Sequence[Cell], line: int) -> tuple[float, float] | None:
        """(the time, how much later it may be instead because the clocks went back), or None if there is none."""
        count = count_of(cells[0])
        if count is None or self._is_packed(text(cells[0])):
            stamp = split(text(cells[0]))
            day = self._calendar.day(stamp.date, line)
            if day is None:
                return None
            wall, zone = day * DAY + (stamp.seconds or 0.0), stamp.zone
        else:
            counted = self._counted(count, cells[0], line)
            if counted is None:
                return None
            wall, zone = counted
        if len(cells) > 1:
            stamp = _time_of_day(cells[1])
            if stamp.seconds is None:
                return None
            wall, zone = wall // DAY * DAY + stamp.seconds, stamp.zone or zone
        self.dates_only &= wall % DAY == 0 and not zone
        return self._in_utc(wall, zone, line)

    def _is_packed(self, cell: str) -> bool:
        """2025061708 is an hour of 2025, unless the column is known to count seconds: then it is one of 2034."""
        if not _PACKED.fullmatch(cell) or self.kind not in ("", PACKED) or (self._unit and len(cell) == 10):
            return False
        self.kind = PACKED
        return True

    def _counted(self, count: float, cell: Cell, line: int) -> tuple[float, str] | None:
        if self._unit:
            self.kind, time = f"counts of {self._unit} from 1970", count * UNITS[self._unit]
            if abs(time) < LATEST:
                return time, "UTC"
        kind = _kind_by_size(count)
        if kind is None and not self.kind:
            raise InputError(
                f"line {line}: the time {text(cell)!r} is no date; if it counts from a start, give its unit with "
                "--set replay.time_unit=s (or ms, min, h)"
            )
        if kind not in COUNTS or self._unit or kind != (self.kind or kind):
            return None
        if isinstance(cell, str) and re.fullmatch(r"\d[.,]\d{1,5}E\+\d\d", cell):
            raise InputError(f"line {line}: a spreadsheet has rounded the time to {cell}; export the file again")
        size, zero, wall = COUNTS[kind]
        time = zero + count * size
        if not self.kind and time > datetime.now(UTC).timestamp() + FUTURE:
            raise InputError(
                f"line {line}: as {kind}, the time {text(cell)} would lie in {iso(time)[:4]}; if it counts from 1970 "
                "or from a start, give its unit with --set replay.time_unit=s (or ms, min, h)"
            )
        self.kind = kind
        # Days with five or six decimals cannot hit a whole second.
        coarse = size == DAY and abs(time - round(time)) < DAY * 10.0 ** -len(repr(count).partition(".")[2])
        return round(time, 0 if coarse else 3), "" if wall else "UTC"

    def _in_utc(self, wall: float, written: str, line: int) -> tuple[float, float]:
        zone = _written_zone(written) if written else self._zone
        self.wall |= not written
        if (zone is None or written in ABBREVIATIONS) and self.zone_name and self._zone:  # Manila has a PST too
            for fold in (0, 1):
                local = (START + timedelta(seconds=wall)).replace(tzinfo=self._zone, fold=fold)
                if local.tzname() == written:
                    return local.timestamp(), 0.0
        if zone is None:
            raise InputError(
                f"line {line}: the time zone {written or self.zone_name!r} is unknown, or has several meanings; name "
                f"the place that uses it, as in --set replay.timezone={PLACES.get(written, 'America/Chicago')}"
            )
        if (offset := _offset_all_day(zone, wall // DAY)) is not None:
            return wall - offset, 0.0
        first, second = _offsets(zone, wall)
        if first < second:
            raise InputError(
                f"line {line}: the clocks in {zone} skipped {iso(wall)[:-1].replace('T', ' ')}. If the historian "
                f"ignores summer time, give its offset: --set replay.timezone={_spelled(first)}"
            )
        return wall - first, first - second


def _time_of_day(cell: Cell) -> Stamp:
    count = count_of(cell)
    if count is not None and 0 <= count < 1:
        return Stamp("", round(count * DAY, 3), "")
    return split(text(cell).replace(".", ":") if DOTTED_CLOCK.fullmatch(text(cell)) else text(cell))


@lru_cache(256)
def _written_zone(name: str) -> tzinfo | None:
    return _abbreviated(name) or find_zone(name)


@lru_cache(4096)
def _offset_all_day(zone: tzinfo, day: float) -> float | None:
    offsets = {*_offsets(zone, day * DAY), *_offsets(zone, (day + 1) * DAY - 1)}
    return offsets.pop() if len(offsets) == 1 else None


def _offsets(zone: tzinfo, wall: float) -> tuple[float, float]:
    """The zone's offset before and after any change of the clocks that covers this wall time."""
    moment = START + timedelta(seconds=wall)
    first, second = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return first.total_seconds(), second.total_seconds()


def _spelled(offset: float) -> str:
    return f"{'-' if offset < 0 else '+'}{abs(offset) // 3600:02.0f}:{abs(offset) % 3600 // 60:02.0f}"
