"""`replay`: the advice that recorded data would have got."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, console, emit, show, table
from supervisor.cli.progress import staged_progress
from supervisor.cli.report_option import Report

if TYPE_CHECKING:
    from supervisor.reports.replay_text import ReplayText
    from supervisor.settings.setup import Setup


@app.command()
def replay(
    config: Config,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A historian's export: CSV, TSV or a workbook.")],
    overrides: Overrides = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Run the daemon's cycle over a historian's export, and show the advice that it would have given.

    Nothing is connected to, and nothing is written to the journal.
    """
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    setup.require_cycle()
    account = _run(setup, file)
    if as_json:
        emit(account.as_json())
    else:
        _show(account, file)
    if report:
        from supervisor.reports.replay import replay_report

        replay_report(account, file).write(report)
    if account.result.last_advice is None:
        raise typer.Exit(1)


def _run(setup: "Setup", file: Path) -> "ReplayText":
    from supervisor.historian.reader import read
    from supervisor.replay import run, tags
    from supervisor.reports.replay_text import ReplayText

    with staged_progress() as progress, read(file, tags.wanted(setup), setup.settings.replay, progress) as export:
        for warning in tags.warnings(setup, export):  # now, since a wrong unit is a reason not to wait
            console(stderr=True).print(f"warning: {warning}")
        span = export.last - export.first + setup.period
        result = run.replay(setup, export, lambda decision: progress("Replaying", decision.time / span))
    return ReplayText(setup, export, result)


def _show(account: "ReplayText", file: Path) -> None:
    tables = (account.holds(), account.limits(), account.advice())
    show(
        "\n".join([f"{account.setup.model.name}: {file.name}, {account.span}", *account.reading()]),
        table(*account.samples()),
        account.cycles(),
        *(table(headings, rows) for headings, rows in tables if rows),
        account.gain(),
        *(f"Warning: {text}." for text in account.findings),
    )
