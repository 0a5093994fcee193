"""`optimize`: the steady optimum."""

from math import isfinite

import typer

from supervisor.cli.app import app
from supervisor.cli.common import DIGITS, AsJson, At, Config, Overrides, emit, parse_assignments, show, table
from supervisor.text import quantity


@app.command()
def optimize(config: Config, at: At = None, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Find the steady optimum, its active limits and their shadow prices.

    --at sets a disturbance or parameter, and pins any other variable.
    """
    from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    model = setup.operated
    given = parse_assignments(at, model)
    plant = OperatedPlant(setup)
    if setup.settings.setpoints:
        plant.require_determined()
    optimum = find_optimum(setup, given) if given else plant.optimum
    values = model.shown(optimum.values) if optimum.solved else {}
    if as_json:
        emit(
            {
                "status": optimum.status,
                "message": optimum.message,
                "objective": optimum.objective,
                "unit": model.objective_unit,
                "values": values,
                "active": optimum.active,
                "conflict": optimum.conflict,
            }
        )
    elif optimum.solved:
        order = model.names("input") + model.names("disturbance") + model.shown_names("state", "algebraic", "output")
        rows = [
            (
                variable.name,
                variable.kind,
                values[variable.name],
                variable.unit,
                *(end if isfinite(end) else "" for end in (variable.min, variable.max)),
            )
            for variable in map(model.variables.__getitem__, order)
        ]
        prices = [
            (
                limit.name,
                limit.value,
                optimum.active[limit.name],
                f"{model.objective_unit} per {model.variables[limit.variable].unit or 'unit'}",
            )
            for limit in model.limits
            if limit.name in optimum.active
        ]
        show(
            f"{model.name}: the {'least cost' if model.sense > 0 else 'greatest profit'} is "
            f"{quantity(optimum.objective, model.objective_unit, DIGITS)}",
            table(("Variable", "Kind", "Value", "Unit", "Min", "Max"), rows),
            table(("Active limit", "At", "Shadow price", "Unit"), prices) if prices else "No limit is active.",
        )
    else:
        hint = ". A batch has no steady optimum: use `plan`" if setup.settings.drto.terminal == "free" else ""
        show(f"{model.name}: {optimum.message}{hint}")
    if not optimum.solved:
        raise typer.Exit(1)
