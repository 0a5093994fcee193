"""What the words of a heading say about its column."""

import re
from collections.abc import Iterable
from functools import lru_cache

from supervisor.historian import quality
from supervisor.historian.names import fold, split_unit

# As `fold` leaves them, with the likeliest first.
TAG_WORDS = (
    "tagname", "tag", "varname", "tagpath", "variable", "variablename", "pointname", "point", "itemid", "item",
    "nodeid", "signal", "name", "parameter", "sensor", "channel", "messstelle", "tagid", "tagindex", "metric",
)  # fmt: skip
VALUE_WORDS = (
    "value", "varvalue", "val", "realvalue", "floatvalue", "numericvalue", "tagvalue", "iptrendvalue", "wert",
    "messwert", "valeur", "valor", "valore", "waarde", "reading", "pv", "avg", "average", "mean",
)  # fmt: skip
# What is added to a tag's name to say which of its figures a column or a row holds.
OTHER_THAN_VALUE = ("sp", "setpoint", "soll", "sollwert", "op", "out", "mv", "max", "maximum", "minimum")
ATTRIBUTES = (
    *OTHER_THAN_VALUE,
    "pv",
    "cv",
    "ist",
    "istwert",
    "mode",
    "min",
    "avg",
    "average",
    "mean",
    "stddev",
    "count",
)
UNIT_WORDS = ("unit", "units", "uom", "engunits", "engunit", "eu", "einheit", "unite", "unidad")
_TIME = re.compile(
    r"(?:source|server|sample|local|utc|unix|epoch|elapsed|event|log|start|end|excel|date|ip ?trend)*"
    r"(?:time(?:stamp|string)?|tstamp|date|datum|zeit(?:stempel|punkt)?|uhrzeit|horodatage|heure|fecha|hora|tijd"
    r"|epoch|unix|utc|ts|t|elapsed|seconds|minutes|hours|时间|時間|日時|время)"
    r"(?:utc|local|unix|epoch|ms|us|ns|s|sec|seconds|millis|min|h|\d+)*"
)
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), "h"),
    "ms": "ms",
}
_ZONE = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|Etc|US)/[\w/+-]+"
    r"|(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|(?<![\d:])[+-]\d\d:\d\d|(?i:utc|gmt)(?![a-z]| Standard| Daylight)"
    r"|(?<![A-Za-z])(?:[CEW]ES?T|MES?Z|(?:[ABCEIJKMP]|A[CEW]|NZ)[SD]T)(?![A-Za-z])"
)


@lru_cache(4096)
def is_about_time(heading: str) -> bool:
    name = split_unit(heading)[0]
    return bool(_TIME.fullmatch(fold(name)) or re.search(r"(?i:[ ._]time(stamp)?)$", name))


def is_temperature(heading: str) -> bool:
    """Whether a heading that could be a time's, such as T or T1, is as likely to be a temperature's."""
    name, unit = split_unit(heading)
    return bool(re.fullmatch(r"T[Ss]?|[Tt][Ss]?[ _-]?\d+", name)) and unit.casefold() not in _TIME_UNITS


def time_owner(heading: str) -> str | None:
    """What a heading says beside a word for time: `feed` of FeedTime and of Timestamp (feed). None if it has none."""
    rest, count = re.subn(
        r"(?i)time ?stamp|date ?time|time|stamp|date|zeit(?:stempel|punkt)?|datum", " ", heading[:300]
    )
    return rest.strip(" ()[]_.:-") if count else None


def last_part(tag: str) -> str:
    """The pv of FI100.PV."""
    return re.split(r"[\s._:/-]", tag)[-1].casefold()


def with_attribute(tag: str, attribute: str) -> str:
    """FI100 and PV as FI100.PV, unless the tag's name ends so already."""
    return tag if attribute.casefold() in ("", last_part(tag)) else f"{tag}.{attribute}"


def zone_in(heading: str) -> str:
    """The zone that a heading or a title names. A place's name says more than an offset beside it."""
    found = _ZONE.findall(heading[:300])
    return str(max(found, key=lambda one: "/" in one, default=""))


def time_unit_in(headings: Iterable[str]) -> str:
    words = (word for heading in headings for word in re.findall("[a-z]+", heading.casefold())[-1:])
    return next((_TIME_UNITS[word] for word in words if word in _TIME_UNITS), "")


def quality_heading(heading: str) -> tuple[str, str] | None:
    """For a quality column's heading: (its word, the name that it belongs to, if it gives one)."""
    heading = heading[:300]
    if (word := re.sub(r"\d+$", "", fold(heading))) in quality.HEADINGS and not re.fullmatch(r"qc?\d+", fold(heading)):
        return word, ""
    name, bracketed = split_unit(heading)
    pairs = [(bracketed, name), (name, bracketed)]
    for cut in re.finditer(r"[\s._:/|-]+|(?<=[a-z0-9])(?=[A-Z])", heading):
        before, after = heading[: cut.start()], heading[cut.end() :]
        pairs += [(after, before), (before, after)]
    known = [(fold(word), owner) for word, owner in pairs if fold(word) in quality.HEADINGS]
    return max(known, key=lambda pair: len(pair[0]), default=None)
