"""`export`: the journal as CSV."""

import sys
import time
from enum import StrEnum
from typing import Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit
from supervisor.cli.moments import Before, Since, period


class Rows(StrEnum):
    """The kinds of row that can be exported."""

    writes = "writes"
    cycles = "cycles"
    readings = "readings"


@app.command()
def export(
    config: Config,
    kind: Annotated[Rows, typer.Option("--rows", help="What to export.")] = Rows.writes,
    since: Since = None,
    until: Before = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Print the journal as CSV: each set-point write with its outcome, each decision, or each reading."""
    from supervisor.journal.export import rows, write_csv
    from supervisor.journal.reader import read_journal
    from supervisor.settings.load import load

    with read_journal(load(config, overrides or ()).state_dir) as reader:
        records = rows(reader, kind.value, *period(since, until, time.time()))
        if as_json:
            emit({kind.value: list(records)})
        else:
            write_csv(kind.value, records, sys.stdout)
