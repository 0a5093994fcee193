"""`report`: a period of the journal, and what it earned, as one HTML file."""

import time
from math import inf
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import Progress

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, console, emit, show, table
from supervisor.cli.moments import Before, Since, period
from supervisor.cli.report_option import writable
from supervisor.errors import NoResult
from supervisor.presentation.formats import local_time


@app.command()
def report(
    config: Config,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where to write it.", callback=writable)
    ] = Path("report.html"),
    since: Since = None,
    until: Before = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Write an HTML report of a period, by default the whole journal, and print its benefit."""
    from supervisor.benefit.estimate import assess
    from supervisor.journal.reader import read_journal
    from supervisor.reports.benefit import PeriodReport
    from supervisor.settings.load import load

    now = time.time()
    start, end = period(since, until, now)
    setup = load(config, overrides or ())
    setup.require_cycle()
    errors = console(stderr=True)
    with read_journal(setup.state_dir) as reader:
        if (span := reader.span()) is None:
            raise NoResult("the journal has no cycle yet")
        if not (count := reader.count(start, end)):
            raise NoResult(f"no cycle lies in that period; the journal runs from {' to '.join(map(local_time, span))}")
        # What came before the journal is unknown, but the time since its last cycle is known to be idle.
        start, end = max(start, span[0]), span[1] if (start, end) == (-inf, inf) else min(end, max(now, span[1]))
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            task = progress.add_task("Following the model through the journal", total=count)
            benefit = assess(setup, reader, start, end, lambda: progress.advance(task))
        made = PeriodReport(setup, reader, start, end, benefit)
    made.document().write(output)
    if as_json:
        emit({"file": str(output), **made.public()})
    else:
        show(made.subtitle, table(*made.times()), "\n".join(made.findings()), f"The report is in {output}.")
