"""Values as strict JSON, and times and shadow prices as people read them."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from supervisor.text import SECONDS

CORRECTION_HEADINGS = ("Corrected", "To, or by", "Times its expected error")
PRICE_HEADINGS = ("Active limit", "Configured", "Unit", "Shadow price", "Unit")


def plain(value: Any) -> Any:
    """As strict JSON: arrays become lists, and a figure that does not exist becomes null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):  # a NumPy scalar or array
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def noticeable(gain: float | None, objective: float | None) -> float | None:
    """Zero for a gain below the digits shown of the objective: at an optimum, what is left is round-off."""
    return gain if gain is None or abs(gain) >= 1e-8 * abs(objective or 0.0) else 0.0


def time_unit(seconds: float) -> str:
    """The largest of h, min and s in which this time is still at least five."""
    return next((unit for unit in ("h", "min") if seconds >= 5 * SECONDS[unit]), "s")


def time_scale(seconds: float) -> tuple[str, float]:
    """For a plot of so long a time: (the title of its axis, the seconds in its unit)."""
    return f"Time ({time_unit(seconds)})", SECONDS[time_unit(seconds)]


def local_time(wall: float, precise: bool = False) -> str:
    """In a form that `explain` and `report` accept."""
    return datetime.fromtimestamp(wall).astimezone().isoformat(" ", "milliseconds" if precise else "seconds")


def printable(text: str) -> str:
    """One line, with no control character that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def price_rows(active: Mapping[str, float], run: Mapping[str, Any]) -> list[list[Any]]:
    """Rows under `PRICE_HEADINGS`. `run` is the journal's description of the run."""
    rows = []
    for limit, price in active.items():
        unit = run["units"].get(limit.rpartition(".")[0], "")
        rows.append([limit, run["limits"].get(limit), unit, price, f"{run['objective_unit']} per {unit or 'unit'}"])
    return rows


def correction_rows(corrections: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    return [[printable(entry["what"]), entry["amount"], round(entry["size"], 2)] for entry in corrections]
