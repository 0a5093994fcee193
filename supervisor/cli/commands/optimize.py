"""`optimize`: the steady optimum."""

from contextlib import suppress
from math import isfinite
from typing import TYPE_CHECKING, Any

import typer
from rich.table import Table

from supervisor.cli.app import app
from supervisor.cli.common import DIGITS, AsJson, At, Config, Overrides, console, emit, parse_assignments, show, table
from supervisor.errors import NoResult
from supervisor.text import quantity

if TYPE_CHECKING:
    from supervisor.model.compiled import Array, CompiledModel
    from supervisor.numerics.steady.compromise import Compromise
    from supervisor.numerics.steady.multistart import Survey


@app.command()
def optimize(config: Config, at: At = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Find the steady optimum, its active limits and their shadow prices.

    --at sets a disturbance or parameter, and pins any other variable.
    """
    from supervisor.numerics.solvers.switches import jump_warnings
    from supervisor.numerics.steady.compromise import find_compromise
    from supervisor.numerics.steady.multistart import survey
    from supervisor.numerics.steady.operated_plant import OperatedPlant, PosedProblem
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    model = setup.operated
    problem, plant = PosedProblem(setup, parse_assignments(at, model)), OperatedPlant(setup)
    warnings = jump_warnings(model)
    for warning in warnings:
        console(stderr=True).print(f"warning: {warning}")
    if setup.settings.setpoints:
        plant.require_determined()
    optima, compromise = survey(plant, problem), None
    if optima.best.conflict:
        with suppress(NoResult):  # the conflict is then among limits that are never given up
            compromise = find_compromise(problem, setup.manipulated)
    if as_json:
        emit(_fields(model, optima, compromise) | {"warnings": warnings})
    elif optima.best.solved:
        show(*_optimum(model, optima))
    else:
        hint = ". A batch has no steady optimum: use `plan`" if setup.settings.drto.terminal == "free" else ""
        show(f"{model.name}: {optima.best.message}{hint}", *(_compromise(model, compromise) if compromise else ()))
    if not optima.best.solved:
        raise typer.Exit(1)


def _fields(model: "CompiledModel", optima: "Survey", compromise: "Compromise | None") -> dict[str, Any]:
    best = optima.best
    return {
        "status": best.status,
        "message": f"{best.message}. {_scope(optima)}" if best.solved and optima.starts > 1 else best.message,
        "objective": best.objective,
        "unit": model.objective_unit,
        "values": model.shown(best.values) if best.solved else {},
        "active": best.active,
        "conflict": best.conflict,
        "other_optima": [
            {"objective": other.objective, "values": model.shown(other.values)} for other in optima.others
        ],
        "compromise": compromise
        and {
            "objective": compromise.objective,
            "values": model.shown(compromise.values),
            "given_up": compromise.given_up,
        },
    }


def _optimum(model: "CompiledModel", optima: "Survey") -> list[str | Table]:
    best, unit = optima.best, model.objective_unit
    prices = [
        (
            limit.name,
            limit.value,
            best.active[limit.name],
            f"{unit} per {model.variables[limit.variable].unit or 'unit'}",
        )
        for limit in model.limits
        if limit.name in best.active
    ]
    aim = ("least cost" if model.sense > 0 else "greatest profit") + (" found" if optima.others else "")
    parts: list[str | Table] = [
        f"{model.name}: the {aim} is {quantity(best.objective, unit, DIGITS)}",
        _variables(model, best.values),
        table(("Active limit", "At", "Shadow price", "Unit"), prices) if prices else "No limit is active.",
    ]
    if optima.starts > 1:
        parts.append(_scope(optima))
    if optima.others:
        inputs = model.names("input")
        rows = [(other.objective, *other.values[model.positions(inputs)].tolist()) for other in optima.others]
        parts.append(table((f"Other optimum{unit and ', '}{unit}", *inputs), rows))
    return parts


def _scope(optima: "Survey") -> str:
    """How far the optimum of a problem that is not linear was verified."""
    if optima.others:
        return f"The {optima.starts} starts disagree: this is the best of {1 + len(optima.others)} local optima."
    return f"It is a local optimum, and none better was found from {optima.starts} starts."


def _compromise(model: "CompiledModel", compromise: "Compromise") -> list[str | Table]:
    limits = {limit.name: limit for limit in model.limits}
    rows = [
        (name, variable.rank or "none", limits[name].value, excess, variable.unit)
        for name, excess in compromise.given_up.items()
        for variable in [model.variables[limits[name].variable]]
    ]
    objective = quantity(compromise.objective, model.objective_unit, DIGITS)
    return [
        f"The nearest compromise has a {'cost' if model.sense > 0 else 'profit'} of {objective}.",
        table(("Limit given up", "Rank", "At", "Exceeded by", "Unit"), rows),
        _variables(model, compromise.values),
    ]


def _variables(model: "CompiledModel", values: "Array") -> Table:
    order = model.names("input") + model.names("disturbance") + model.shown_names("state", "algebraic", "output")
    rows = [
        (
            variable.name,
            variable.kind,
            float(values[model.index[variable.name]]),
            variable.unit,
            *(end if isfinite(end) else "" for end in (variable.min, variable.max)),
        )
        for variable in map(model.variables.__getitem__, order)
    ]
    return table(("Variable", "Kind", "Value", "Unit", "Min", "Max"), rows)
