"""Times as people type them, for the commands that look into the journal."""

import re
from datetime import UTC, datetime, time, timedelta
from typing import Annotated

import typer

from supervisor.errors import InputError
from supervisor.settings.durations import parse_duration

FORMS = (
    "write it as 2026-03-01 14:05, with Z or +01:00 unless it is local time; as 14:05; or as an age: 90s, 15m, 8h, 7d"
)

Since = Annotated[str | None, typer.Option(metavar="TIME", help="The start: 2026-03-01, 06:00, or an age like 7d.")]
Before = Annotated[str | None, typer.Option("--until", metavar="TIME", help="The end, written like --since.")]


def moment(text: str, now: float, option: str) -> float:
    """Seconds since 1970. A time of day alone means its latest occurrence."""
    text = text.strip()
    try:
        if text == "now":
            return now
        if re.match(r"\d{1,2}:", text):
            clock = time.fromisoformat(text if text[2] == ":" else f"0{text}")
            when = datetime.combine(datetime.fromtimestamp(now, clock.tzinfo), clock)
            when -= timedelta(days=when.timestamp() > now)
        elif re.match(r"\d{4}-\d\d-\d\d", text):
            when = datetime.fromisoformat(text)
        else:
            return datetime.fromtimestamp(now - parse_duration(text.removesuffix(" ago")), UTC).timestamp()
        first, second = when.timestamp(), when.replace(fold=1).timestamp()
    except (ValueError, OverflowError, OSError, IndexError):
        raise InputError(f"{option}: {text!r} is not a time; {FORMS}") from None
    if first != second:
        fault = "came twice" if first < second else "was skipped"
        raise InputError(f"{option}: {text} {fault} when the clocks changed; add its offset from UTC, such as +01:00")
    return first


def period(since: str | None, until: str | None, now: float) -> tuple[float, float]:
    """An end that is not given is infinite."""
    start = -float("inf") if since is None else moment(since, now, "--since")
    end = float("inf") if until is None else moment(until, now, "--until")
    if start >= end:
        raise InputError("--since must be earlier than --until")
    return start, end
