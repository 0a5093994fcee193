"""Values as strict JSON, and numbers as people read them."""

import math
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """As strict JSON: arrays become lists, and a figure that does not exist becomes null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def number(value: Any, unit: str = "", digits: int = 6) -> str:
    """A figure with its unit, or a dash if it does not exist. Text is left as it is."""
    value = plain(value)
    if value is None:
        return "-"
    if isinstance(value, float):
        value = f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"
    return f"{value} {unit}".rstrip()
