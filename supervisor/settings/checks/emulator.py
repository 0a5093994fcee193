"""Checks of `[emulator]` against the tags and the true plant's model."""

from collections.abc import Iterator

from supervisor.model.compiled import CompiledModel
from supervisor.settings.checks.names import not_among
from supervisor.settings.root import Settings
from supervisor.settings.tables.base import misnamed
from supervisor.settings.tables.emulator import SENSOR_FAULTS


def emulator_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    emulator = settings.emulator
    looped = [name for name, setpoint in settings.setpoints.items() if setpoint.manipulates]
    measured = [*settings.measurements, *settings.signals]
    yield from not_among("emulator.loops", emulator.loops, looped, "a set-point that manipulates an input")
    yield from not_among("emulator.sensors", emulator.sensors, measured, "a measurement")
    direct = [name for name in settings.setpoints if name not in looped]
    for name, fallback in emulator.fallback.items():
        key = f"emulator.fallback.{name}.manipulates"
        yield from not_among(key, [fallback.manipulates], direct, "an input that is a set-point")
    for title, scenario in emulator.scenarios.items():
        key = f"emulator.scenarios.{title}"
        yield from not_among(f"{key}.start", scenario.start, settings.setpoints, "a set-point")
        yield from not_among(f"{key}.sensors", scenario.sensors, measured, "a measurement")
        for fault in scenario.faults:
            if fault.name and fault.fault in SENSOR_FAULTS:
                yield from not_among(f"{key}.faults", [fault.name], measured, "a measurement")
            elif fault.name:
                yield from not_among(f"{key}.faults", [fault.name], settings.setpoints, "a set-point")
    if emulator.model is None and not emulator.options:
        yield from true_plant_problems(model, settings)


def true_plant_problems(truth: CompiledModel, settings: Settings) -> Iterator[str]:
    """The names that the true plant's model must have, and has not."""
    emulator = settings.emulator
    yield from misnamed(truth, "emulator.values", emulator.values)
    yield from misnamed(truth, "emulator.stress.values", emulator.stress.values, "disturbance", "parameter")
    for name in sorted(emulator.stress.values.keys() & settings.forecasts.keys()):
        yield f"emulator.stress.values: {name} follows its forecast, and so cannot be drawn"
    yield from misnamed(truth, "emulator.stress.tolerance", emulator.stress.tolerance)
    yield from misnamed(truth, "emulator.fallback", emulator.fallback, "state", "algebraic", "output")
    driven = {setpoint.manipulates or name for name, setpoint in settings.setpoints.items()}
    for title, scenario in emulator.scenarios.items():
        key = f"emulator.scenarios.{title}"
        changed = [change.name for change in scenario.changes if change.name not in settings.signals]
        yield from misnamed(truth, f"{key}.initial", scenario.initial, "state")
        yield from misnamed(truth, f"{key}.changes", changed, "disturbance", "parameter", "input")
        for name in sorted(driven.intersection(changed)):
            yield f"{key}.changes: {name} follows a set-point; move that with the fault operator-setpoint"
