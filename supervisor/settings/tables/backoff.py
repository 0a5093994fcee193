"""`[backoff]`: margins kept inside the limits."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from supervisor.settings.tables.base import Duration, NotNegative, Positive, Table, ordered

Confidence = Annotated[float, Field(gt=0.5, lt=1)]
SIDES = ("min", "max")
FEWEST_CYCLES = 10  # a spread cannot be judged from less


def _by_limit(table: Any) -> Any:
    """TOML reads an unquoted `C2.min = 1` as a table within a table; it means the same as `"C2.min" = 1`."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value and not key.endswith((".min", ".max")) and set(value) <= set(SIDES)
        for name, entry in {f"{key}.{side}": value[side] for side in value}.items() if nested else [(key, value)]:
            earlier = flat.get(name)
            flat[name] = earlier | entry if isinstance(earlier, dict) and isinstance(entry, dict) else entry
    return flat


class Adapted(Table):
    """A margin that follows the measured spread, between `least` and `most`."""

    most: Positive
    least: NotNegative = 0.0
    confidence: Confidence = 0.95
    memory: Duration | None = None

    _ordered = ordered("least", "most")


class BackoffSettings(Table):
    """`[backoff]`: the margins, by the limit's name."""

    fixed: Annotated[dict[str, NotNegative], BeforeValidator(_by_limit)] = Field(default_factory=dict)
    adapted: Annotated[dict[str, Adapted], BeforeValidator(_by_limit)] = Field(default_factory=dict)
