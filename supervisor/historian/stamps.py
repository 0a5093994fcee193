"""The spellings of a date and a time of day."""

import re
import unicodedata
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import ClassVar, Literal, NamedTuple

from dateutil import parser

FIXED = "fixed"  # in place of an order, for a date that can be read only one way
EPOCH = date(1970, 1, 1).toordinal()
YEARS = range(1900, 2200)
# English, German, French, Spanish, Italian, Portuguese, Dutch and the Nordic languages, without accents.
MONTHS = (
    "jan january januar janner janv janvier ene enero gen gennaio janeiro januari",
    "feb february februar fev fevr fevrier febrero febbraio fevereiro februari",
    "mar march mrz marz maerz mars marzo marco mrt maart marts",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio maio mei maj",
    "jun june juni juin junio giu giugno junho",
    "jul july juli juil juillet julio lug luglio julho",
    "aug august aout ago agosto augustus augusti",
    "sep sept september septembre septiembre set settembre setembro",
    "oct october okt oktober octobre octubre ott ottobre out outubro",
    "nov november novembre noviembre novembro",
    "dec december dez dezember decembre dic diciembre dicembre dezembro des desember",
)
_CLOCK = re.compile(r"(?<![\d+])(2[0-4]|[01]?\d):([0-5]?\d)(?::([0-5]?\d|60)(?:[.,:](\d{1,9}))?)?(?![\d:])", re.ASCII)
DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-3])\.([0-5]\d)\.([0-5]\d)")
_OTHER_CLOCKS = (
    re.compile(r"(\d{8}|\d{4}-\d\d-\d\d)[T _-]?(\d\d)(\d\d)(\d\d)?(?!\d)(.*)"),
    re.compile(r"(\d{8})(\d\d)()()()"),
    re.compile(r"(\d+[./-]\w+[./-]\d+[T _-]+)(\d\d?)[.h-](\d\d)(?:[.-](\d\d))?(.*)"),
    re.compile(r"(.*)(?<!\d)(\d\d?)[時时](\d\d?)分(?:(\d\d?)秒)?(.*)"),
)
_HALF_DAY = re.compile(r"(?<![a-z])(?:(a)|p)\.? ?m\b\.?|(上午|午前|오전)|下午|午後|오후", re.IGNORECASE)
_ZONE = re.compile(
    r"\s*(?:(?P<offset>Z\b|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?(?!\d))(?: ?[\[(].*[\])]| [A-Z]{3,5}$)?"
    r"|[\[(]?(?P<name>[A-Z][a-z]+/[\w/+-]+|[A-Z]{1,4}[TZ]\b|UTC|MSK)[\])]?)"
)
_WEEKDAY = r"(?:[A-Za-z]{2,3}|[A-Za-z]+(?:day|tag|dag|di|woch))\.?,? "
_NUMERIC_DATE = re.compile(rf"(?:{_WEEKDAY})?(\d{{1,4}}) ?[./ -] ?(\d\d?) ?[./ -] ?(\d{{1,4}})\.?", re.ASCII)


class Stamp(NamedTuple):
    date: str
    seconds: float | None  # since midnight
    zone: str


class _Words(parser.parserinfo):
    MONTHS: ClassVar = [tuple(names.split()) for names in MONTHS]  # type: ignore[misc]
    JUMP: ClassVar = [*parser.parserinfo.JUMP, "de"]  # type: ignore[misc]


_WORDED = parser.parser(_Words())


def split(text: str) -> Stamp:
    """Take a time apart. Whether the rest is a date is for `days` to say."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    clock = _CLOCK.search(text) or _CLOCK.search(text := _with_colons(text))
    if clock is None:
        return Stamp(text, None, "")
    hours, minutes, seconds, fraction = clock.groups()
    day, half, zone = _around(text[: clock.start()], text[clock.end() :])
    hour = int(hours) if half is None or int(hours) > 12 else int(hours) % 12 + half
    return Stamp(day, hour * 3600 + int(minutes) * 60 + float(f"{seconds or 0}.{fraction or 0}"), zone)


def _with_colons(text: str) -> str:
    for form in _OTHER_CLOCKS:
        if match := form.fullmatch(text):
            day, hours, minutes, seconds, rest = match.groups()
            return f"{day} {hours}:{minutes or 0}:{seconds or 0}{rest}"
    return text


@lru_cache(4096)
def _around(before: str, after: str) -> tuple[str, int | None, str]:
    """From the text on each side of the clock: (the date, the hours that AM or PM adds, the zone)."""
    half = None
    if found := _HALF_DAY.search(f"{before} {after}"):
        half = 0 if found[1] or found[2] else 12
        before, after = _HALF_DAY.sub("", before), _HALF_DAY.sub("", after)
    zone = ""
    if found := _ZONE.match(after):
        zone, after = found["offset"] or found["name"], after[found.end() :]
    day = f"{re.sub(r'(?<=[0-9])T$| at $', '', before).strip(' ,_:@-')} {after.removesuffix('Uhr').strip(' ,')}"
    return day.strip(" '"), half, zone.strip()


@lru_cache(4096)
def days(text: str, year_first: bool = False) -> dict[str, int]:
    """Days since 1970, under each order in which the text is a date."""
    if not 6 <= len(text) <= 40:
        return {}
    plain = unicodedata.normalize("NFKD", re.sub("[日일]", "", re.sub("[年月년월]", "-", text)))
    plain = re.sub("[\u0300-\u036f]", "", plain)
    if re.fullmatch(r"\d{8}", plain):
        plain = f"{plain[:4]}-{plain[4:6]}-{plain[6:]}"
    match = _NUMERIC_DATE.fullmatch(plain)
    if match is None:
        return _worded(plain, year_first)
    a, b, c = match.groups()
    orders = (
        {FIXED: (a, b, c)}
        if len(a) == 4
        else {"day-first": (c, b, a), "month-first": (c, a, b), "year-first": (a, b, c)}
    )
    found = {}
    for order, (year, month, day) in orders.items():
        number = int(year) + {2: 2000 if int(year) < 70 else 1900}.get(len(year), 0)
        with suppress(ValueError):
            if number in YEARS:
                found[order] = date(number, int(month), int(day)).toordinal() - EPOCH
    return found


def _worded(text: str, year_first: bool) -> dict[str, int]:
    words = re.findall("[a-z]+", text.lower())
    if len(re.findall(r"\d+", text)) != 2 or not any(_WORDED.info.month(word) for word in words):
        return {}
    text = " ".join(re.findall(r"\d+|[^\W\d]+", text))
    try:
        # The library fills in whatever is not written, so a whole date is one that two defaults agree on.
        one, other = (
            _WORDED.parse(text, datetime(year, month, month), ignoretz=True, yearfirst=year_first).date()
            for year, month in ((2000, 1), (2004, 3))
        )
    except (ValueError, OverflowError):
        return {}
    return {FIXED: one.toordinal() - EPOCH} if one == other and one.year in YEARS else {}


def kind_of_time(cell: str | float) -> Literal["moment", "date", "clock"] | None:
    """What a cell spells out. A bare number is none of these, though it may be a time."""
    if not isinstance(cell, str) or not 4 <= len(cell) <= 90 or cell.replace(".", "", 1).isdigit():
        return None
    stamp = split(cell)
    if stamp.seconds is not None and stamp.date in ("", "1899-12-30", "1899-12-31"):  # a spreadsheet's day zero
        return "clock"
    if not days(stamp.date):
        return None
    return "date" if stamp.seconds is None else "moment"
