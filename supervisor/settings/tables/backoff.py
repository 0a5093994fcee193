"""`[backoff]`: margins kept inside the limits."""

from collections.abc import Iterator
from math import inf, isfinite
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.base import NotNegative, Positive, Table

if TYPE_CHECKING:
    from supervisor.settings.root import Settings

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
    memory: Positive | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.least > self.most:
            raise ValueError(f"least {self.least:g} is above most {self.most:g}")
        return self


class BackoffSettings(Table):
    fixed: Annotated[dict[str, NotNegative], BeforeValidator(_by_limit)] = Field(default_factory=dict)
    adapted: Annotated[dict[str, Adapted], BeforeValidator(_by_limit)] = Field(default_factory=dict)

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        if not self.fixed and not self.adapted:
            return
        ranges = _ranges(model, settings)
        limits = [
            f"{name}.{side}"
            for name, ends in ranges.items()
            for side, end in zip(SIDES, ends, strict=True)
            if isfinite(end)
        ]
        for table, names in (("fixed", self.fixed), ("adapted", self.adapted)):
            for name in names:
                if name not in limits:
                    yield f"backoff.{table}: there is no limit {name!r}{suggestion(name, limits)}"
        period = settings.supervisor.period
        for name, adapted in self.adapted.items():
            key, variable = f'backoff.adapted."{name}"', name.rpartition(".")[0]
            if name in self.fixed:
                yield f"{key}: this limit also has a fixed margin; keep one, or give that as least"
            if name in limits and variable not in settings.measurements:
                yield f"{key}: an adapted margin follows a measurement, so add [measurements.{variable}]"
            if adapted.memory and period and adapted.memory < FEWEST_CYCLES * period:
                yield f"{key}.memory: should span at least {FEWEST_CYCLES} cycles, {FEWEST_CYCLES * period:g} s"
        widest = self.fixed | {name: adapted.most for name, adapted in self.adapted.items()}
        for name, (low, high) in ranges.items():
            total = sum(widest.get(f"{name}.{side}", 0.0) for side in SIDES)
            if total > high - low >= 0:
                yield f"backoff: margins of {total:g} leave {name} no room between its limits, {low:g} and {high:g}"


def _ranges(model: CompiledModel, settings: "Settings") -> dict[str, tuple[float, float]]:
    """Each variable's limits as the strategies see them: the model's, `[plant]`'s and its set-point's."""
    ranges = {}
    for name, variable in model.variables.items():
        low, high = variable.min, variable.max
        if given := settings.plant.limits.get(name):
            low, high = low if given.min is None else given.min, high if given.max is None else given.max
        if own := settings.setpoints.get(name):
            low, high = max(low, -inf if own.min is None else own.min), min(high, inf if own.max is None else own.max)
        ranges[name] = low, high
    return ranges
