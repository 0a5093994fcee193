"""`fit`: a model's constants from records of the plant."""

import math
from pathlib import Path
from typing import Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, duration_option, emit, show, table
from supervisor.cli.progress import staged_progress
from supervisor.cli.report_option import Report
from supervisor.errors import InputError


@app.command()
def fit(
    config: Config,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE]...", help="Historians' exports; with none, the journal.")
    ] = None,
    last: Annotated[float | None, duration_option("Use only so much of the journal: seconds, or like 48h.")] = None,
    overrides: Overrides = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Fit estimation.parameters to records of the plant, and print the lines to paste. No file is changed."""
    from supervisor.fitting.parameters.fit import fit_parameters
    from supervisor.fitting.parameters.records import from_exports, from_journal
    from supervisor.reports.fit import FitReport
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    if not setup.settings.estimation.parameters:
        raise InputError("estimation.parameters: missing; list the parameters to fit")
    if files and last:
        raise InputError("--last is for the journal; an export is fitted whole")
    with staged_progress() as progress:
        records = from_exports(setup, files, progress) if files else from_journal(setup, last or math.inf)
        result = FitReport(setup, records, fit_parameters(setup, records, progress))
    if report:
        result.document().write(report)
    if as_json:
        emit(result.as_json())
    else:
        declarations = "\n".join(result.declarations())
        show(
            "\n".join([result.heading, *records.read]),
            table(*result.parameters()),
            table(*result.responses()),
            *(f"Warning: {warning}." for warning in result.warnings()),
            f"To paste into the settings:\n\n{result.fragment().rstrip()}",
            *(
                [f"Or into the model, so that the estimator knows the errors too:\n\n{declarations}"]
                * bool(declarations)
            ),
        )
    if result.status != "fitted":
        raise typer.Exit(1)
