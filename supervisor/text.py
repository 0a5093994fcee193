"""Numbers and names as people read them in messages, tables and reports."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0, "year": 365 * 86400.0}  # in each unit of time


def control_character(text: str) -> str:
    """The first character that a terminal would obey instead of showing it. It is empty if there is none."""
    match = re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]", text)
    return match[0] if match else ""


def with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}".rstrip()


def quantity(value: float | str | None, unit: str = "", digits: int = 4) -> str:
    """A value to so many significant digits, with its unit: "1.235 kg/s".

    Integers and text are shown whole. A value that is missing or not finite is a dash.
    """
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "-"
    return with_unit(f"{value:.{digits}g}" if isinstance(value, float) else str(value), unit)


def number(value: Any, unit: str = "", digits: int = 6) -> str:
    """A `quantity` for pages and logs: "1,234,567" in place of "1.23457e+06", and never "-0"."""
    if hasattr(value, "tolist"):  # a NumPy scalar or array
        value = value.tolist()
    if isinstance(value, float):
        value = f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else value + 0.0
    return quantity(value, unit, digits)


def duration(seconds: float) -> str:
    """In the largest unit that still gives a figure of at least two."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def rounded(value: float, digits: int = 6) -> float:
    """The value to so many significant digits."""
    return float(f"{value:.{digits}g}")


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, cut short when they are many."""
    shown = list(names)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def assignments(values: Mapping[str, float], digits: int = 6) -> str:
    """Named values for a message, as "a = 1, b = 2", cut short when they are many."""
    return listing(f"{name} = {value:.{digits}g}" for name, value in values.items())
