"""`plan`: the optimal trajectory."""

import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import DIGITS, AsJson, At, Config, Overrides, console, emit, parse_assignments, show, table
from supervisor.cli.moments import moment
from supervisor.cli.progress import interruptible
from supervisor.cli.report_option import Report
from supervisor.text import listing, quantity, rounded

if TYPE_CHECKING:
    from supervisor.settings.setup import Setup
    from supervisor.signals.forecast import Forecast
    from supervisor.strategies.drto.single_plan import Planned

MOST_COLUMNS = 10
DUST = 1e-12  # of a column's largest value
Start = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="TIME", help="When the forecasts are read from: 2026-03-01 06:00, or 06:00. By default, now."
    ),
]


@app.command()
def plan(
    config: Config,
    at: At = None,
    start: Start = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
    report: Report = None,
) -> None:
    """Find the optimal trajectory, and its sensitivity to each disturbance.

    --at sets a disturbance, a parameter, a starting state or a present set-point.
    """
    from supervisor.reports import plan as layout
    from supervisor.settings.load import load
    from supervisor.strategies.drto.single_plan import plan_once

    setup = load(config, overrides or ())
    given, forecasts = parse_assignments(at, setup.operated), _forecasts(setup, start)
    planned = interruptible(lambda progress: plan_once(setup, given, forecasts, progress))
    for warning in planned.warnings:
        console(stderr=True).print(f"warning: {warning}")
    if report:
        layout.document(setup, planned).write(report)
    if as_json:
        emit(asdict(planned))
    elif planned.time:
        _print(setup, planned)
    else:
        show(f"{setup.model.name}: {planned.message}")
    if planned.status != "optimal":
        raise typer.Exit(1)


def _forecasts(setup: "Setup", start: str | None) -> "dict[str, Forecast]":
    begins = None if start is None else moment(start, time.time(), "--from")
    if not setup.settings.forecasts:
        return {}
    from supervisor.forecasts.feed import ForecastFeed
    from supervisor.strategies.drto.sizing import longest_plan

    feed = ForecastFeed(setup).checked()
    if any(forecast.node for forecast in setup.settings.forecasts.values()):
        from supervisor.monitor.logs import silence_libraries
        from supervisor.service.check import read_forecast_tags

        silence_libraries()
        feed.take(read_forecast_tags(setup), time.time())
    return feed.at(time.time() if begins is None else begins, longest_plan(setup.settings))


def _without_dust(values: list[float]) -> list[float]:
    """A pump that is off shows as 0, and not as the solver's rounding error."""
    least = DUST * max(map(abs, values))
    return [0.0 if abs(value) < least else value for value in values]


def _print(setup: "Setup", planned: "Planned") -> None:
    from supervisor.benefit.estimate import amount_unit
    from supervisor.reports import plan as layout

    model, unit = setup.operated, amount_unit(setup.operated)
    columns = list(layout.columns(setup, planned).items())
    headings = [f"{title}\n{model.variables[name].unit}" for (title, name), _ in columns[:MOST_COLUMNS]]
    rows = zip(planned.time, *(_without_dust(values) for _, values in columns[:MOST_COLUMNS]), strict=True)
    notes = [f"Limits reached: {listing(planned.active)}." if planned.active else "No limit is reached."]
    if len(columns) > MOST_COLUMNS:
        notes.append(f"--json has the other {len(columns) - MOST_COLUMNS} variables.")
    earned = f"{'cost' if model.sense > 0 else 'profit'} over {planned.duration:.6g} s is "
    earned += quantity(planned.objective, unit, DIGITS)
    headline = f"the {earned}; the total cost minimised is {quantity(planned.total_cost, unit, DIGITS)}"
    if planned.status != "optimal":
        headline = f"{planned.message}. The nearest plan follows; its {earned}"
    show(
        f"{model.name}: {headline}",
        table(("Time\ns", *headings), ([rounded(cell) for cell in row] for row in rows)),
        " ".join(notes),
        *((table(*layout.sensitivities(model, planned)), layout.SENSITIVITY_NOTE) if planned.sensitivities else ()),
    )
