"""Local time, with its changes of the clock. A zone of None is this machine's."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from math import ceil, floor

import tzlocal

DAY = 86400.0


def utc_offset(moment: float, zone: tzinfo | None) -> float:
    """The seconds by which the local clock is ahead of UTC."""
    return (datetime.fromtimestamp(moment, UTC).astimezone(zone).utcoffset() or timedelta()).total_seconds()


def stretches(begin: float, end: float, zone: tzinfo | None) -> Iterator[tuple[float, float, float]]:
    """The time from `begin` to `end`, cut where the clocks change: (from, until, the offset from UTC) of each part."""
    while True:
        offset, until = utc_offset(begin, zone), min(begin + DAY, end)  # no zone changes twice in a day
        if utc_offset(until, zone) != offset:
            before, until = floor(begin), ceil(until)
            while until - before > 1:
                middle = (before + int(until)) // 2
                before, until = (middle, until) if utc_offset(middle, zone) == offset else (before, middle)
        elif until >= end:
            yield begin, end, offset
            return
        yield begin, until, offset
        begin = until


def midnight_before(moment: float, zone: tzinfo | None) -> float:
    """When the local day began."""
    return datetime.fromtimestamp(moment, zone).replace(hour=0, minute=0, second=0, microsecond=0, fold=0).timestamp()


def machine_zone() -> str:
    """The name of this machine's zone, or its present offset if it has no name."""
    try:
        name = tzlocal.get_localzone_name()
    except (LookupError, ValueError):
        name = None
    return name or datetime.now().astimezone().strftime("%z")
