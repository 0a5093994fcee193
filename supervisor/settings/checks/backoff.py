"""Checks of `[backoff]` against the limits and the measurements."""

from collections.abc import Iterator
from math import isfinite

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.settings.root import Settings
from supervisor.settings.tables.backoff import FEWEST_CYCLES, SIDES


def backoff_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    backoff = settings.backoff
    if not backoff.fixed and not backoff.adapted:
        return
    operated = settings.with_setpoint_ranges(settings.plant.altered(model))
    ranges = {name: (variable.min, variable.max) for name, variable in operated.variables.items()}
    limits = [
        f"{name}.{side}"
        for name, ends in ranges.items()
        for side, end in zip(SIDES, ends, strict=True)
        if isfinite(end)
    ]
    for table, names in (("fixed", backoff.fixed), ("adapted", backoff.adapted)):
        for name in names:
            if name not in limits:
                yield f"backoff.{table}: there is no limit {name!r}{suggestion(name, limits)}"
    period = settings.supervisor.period
    for name, adapted in backoff.adapted.items():
        key, variable = f'backoff.adapted."{name}"', name.rpartition(".")[0]
        if name in backoff.fixed:
            yield f"{key}: this limit also has a fixed margin; keep one, or give that as least"
        if name in limits and variable not in settings.measurements:
            yield f"{key}: an adapted margin follows a measurement, so add [measurements.{variable}]"
        if adapted.memory and period and adapted.memory < FEWEST_CYCLES * period:
            yield f"{key}.memory: should span at least {FEWEST_CYCLES} cycles, {FEWEST_CYCLES * period:g} s"
    widest = backoff.fixed | {name: adapted.most for name, adapted in backoff.adapted.items()}
    for name, (low, high) in ranges.items():
        total = sum(widest.get(f"{name}.{side}", 0.0) for side in SIDES)
        if total > high - low >= 0:
            yield f"backoff: margins of {total:g} leave {name} no room between its limits, {low:g} and {high:g}"
