"""Checks of `[estimation]` against the model and the tags."""

from collections.abc import Iterator

from supervisor.model.compiled import CompiledModel
from supervisor.settings.checks.names import listed_twice, not_among
from supervisor.settings.root import Settings
from supervisor.settings.tables.base import misnamed
from supervisor.settings.tables.estimation import LEAST_CYCLES


def estimation_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    estimation = settings.estimation
    yield from misnamed(model, "estimation.parameters", estimation.parameters, "parameter", "disturbance")
    yield from listed_twice("estimation.parameters", estimation.parameters)
    yield from not_among("estimation.bounds", estimation.bounds, estimation.parameters, "in estimation.parameters")
    yield from not_among("estimation.probes", estimation.probes, settings.setpoints, "a set-point")
    yield from not_among("estimation.steady.ignore", estimation.steady.ignore, settings.measurements, "a measurement")
    yield from _outside_bounds(model, settings)
    window, period = estimation.steady.window, settings.supervisor.period
    if window and period and window < LEAST_CYCLES * period:
        yield f"estimation.steady.window: it must span {LEAST_CYCLES} cycles, which is {LEAST_CYCLES * period:g} s"
    responses = {
        *model.names("state", "algebraic", "output"),
        *(setpoint.manipulates for setpoint in settings.setpoints.values()),
    }
    if estimation.modifiers == "gradient" and not (responses - set(settings.setpoints)) & set(settings.measurements):
        yield 'estimation.modifiers: "gradient" needs a measurement of something that the set-points affect'
    tuning, estimated = estimation.filter, [*model.names("state"), *estimation.parameters]
    for key, names in (("uncertainty", tuning.uncertainty), ("drift", tuning.drift)):
        yield from not_among(
            f"estimation.filter.{key}", sorted(names), estimated, "a state or one of estimation.parameters"
        )
    yield from not_among("estimation.filter.delay", sorted(tuning.delay), settings.measurements, "a measurement")


def _outside_bounds(model: CompiledModel, settings: Settings) -> Iterator[str]:
    for name, bounds in settings.estimation.bounds.items():
        if name in model.variables:
            value = settings.plant.values.get(name, model.variables[name].value)
            if (bounds.min is not None and value < bounds.min) or (bounds.max is not None and value > bounds.max):
                yield f"estimation.bounds.{name}: they leave out its nominal value, {value:g}"
