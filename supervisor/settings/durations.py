"""Durations as people type them, in settings and in flags: `90 s`, `15 min`, `2h`, `1h 30min`."""

import re

FORM = 'write a number of seconds, or a number with its unit, such as "15 min" (ms, s, min, h, d or w)'
SECONDS = {
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
    **dict.fromkeys(("w", "week", "weeks"), 604800.0),
}
_TERM = re.compile(r"\s*([0-9]+(?:\.[0-9]*)?|\.[0-9]+)\s*([a-z]+)")
_LONGEST = 60  # characters


def parse_duration(text: str) -> float:
    """The seconds in a text that gives each of its numbers a unit. Any other text is a ValueError."""
    typed = text.strip().lower()
    terms = _TERM.findall(typed) if len(typed) <= _LONGEST else []
    if not terms or _TERM.sub("", typed) or any(unit not in SECONDS for _, unit in terms):
        hint = "a decimal mark is a point" if re.search(r"\d,\d", text) else FORM
        raise ValueError(f"{text!r:.60} is not a duration; {hint}")
    # To the nanosecond, so that 1.1 h is 3960 s exactly.
    return round(sum(float(number) * SECONDS[unit] for number, unit in terms), 9)
