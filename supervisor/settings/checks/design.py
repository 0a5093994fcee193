"""Checks of `[design]` against the model."""

from collections.abc import Iterator

from supervisor.model.compiled import CompiledModel
from supervisor.settings.checks.names import listed_twice
from supervisor.settings.root import Settings
from supervisor.settings.tables.base import misnamed


def design_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    design = settings.design
    yield from misnamed(model, "design.candidates", design.candidates, "state", "algebraic", "output", "input")
    yield from listed_twice("design.candidates", design.candidates)
    yield from misnamed(model, "design.ranges", design.ranges, "state", "algebraic", "output", "input")
    for name, reach in design.ranges.items():
        if (variable := model.variables.get(name)) and 2 * reach > variable.max - variable.min:
            yield f"design.ranges.{name}: +-{reach:g} does not fit between {name}.min and {name}.max"
    yield from misnamed(model, "design.variables", design.variables, "parameter")
    yield from misnamed(model, "design.disturbances", design.disturbances, "disturbance", "parameter")
    yield from misnamed(model, "design.sensors", design.sensors)
    yield from misnamed(model, "design.actuators", design.actuators, "input")
    yield from misnamed(model, "design.max_spread", design.max_spread, "state", "algebraic", "output", "input")
    for name, noise in design.disturbances.items():
        sized = noise.spread is not None or noise.intensity is not None
        if name in design.variables:
            yield f"design.disturbances.{name}: this is also under design.variables; it cannot be both"
        elif name in model.variables and not sized and not model.variables[name].deviation:
            yield f"design.disturbances.{name}.spread: missing, and the model gives {name} no deviation"
