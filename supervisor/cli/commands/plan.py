"""`plan`: the optimal trajectory."""

from dataclasses import asdict
from typing import TYPE_CHECKING

import typer

from supervisor.cli.app import app
from supervisor.cli.common import DIGITS, AsJson, At, Config, Overrides, emit, parse_assignments, show, table
from supervisor.cli.report_option import Report
from supervisor.text import listing, quantity, rounded

if TYPE_CHECKING:
    from supervisor.settings.setup import Setup
    from supervisor.strategies.drto.single_plan import Planned

MOST_COLUMNS = 10


@app.command()
def plan(
    config: Config, at: At = None, overrides: Overrides = None, as_json: AsJson = False, report: Report = None
) -> None:
    """Find the optimal trajectory, and its sensitivity to each disturbance.

    --at sets a disturbance, a parameter, a starting state or a present set-point.
    """
    from supervisor.reports import plan as layout
    from supervisor.settings.load import load
    from supervisor.strategies.drto.single_plan import plan_once

    setup = load(config, overrides or ())
    planned = plan_once(setup, parse_assignments(at, setup.operated))
    if report:
        layout.document(setup, planned).write(report)
    if as_json:
        emit(asdict(planned))
    elif planned.status == "optimal":
        _print(setup, planned)
    else:
        show(f"{setup.model.name}: {planned.message}")
    if planned.status != "optimal":
        raise typer.Exit(1)


def _print(setup: "Setup", planned: "Planned") -> None:
    from supervisor.benefit.estimate import amount_unit
    from supervisor.reports import plan as layout

    model, unit = setup.operated, amount_unit(setup.operated)
    columns = list(layout.columns(setup, planned).items())
    headings = [f"{title}\n{model.variables[name].unit}" for (title, name), _ in columns[:MOST_COLUMNS]]
    rows = zip(planned.time, *(values for _, values in columns[:MOST_COLUMNS]), strict=True)
    notes = [f"Limits reached: {listing(planned.active)}." if planned.active else "No limit is reached."]
    if len(columns) > MOST_COLUMNS:
        notes.append(f"--json has the other {len(columns) - MOST_COLUMNS} variables.")
    show(
        f"{model.name}: the {'cost' if model.sense > 0 else 'profit'} over {planned.duration:.6g} s is "
        + quantity(planned.objective, unit, DIGITS)
        + f"; the total cost minimised is {quantity(planned.total_cost, unit, DIGITS)}",
        table(("Time\ns", *headings), ([rounded(cell) for cell in row] for row in rows)),
        " ".join(notes),
        *((table(*layout.sensitivities(model, planned)), layout.SENSITIVITY_NOTE) if planned.sensitivities else ()),
    )
