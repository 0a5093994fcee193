"""`backup`: a copy of the journal."""

from pathlib import Path
from typing import Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show


@app.command()
def backup(
    config: Config,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The copy to make. It must not exist yet.")],
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Copy the journal, also beside a running daemon."""
    from supervisor.journal.backup import back_up
    from supervisor.settings.load import load

    cycles = back_up(load(config, overrides or ()).state_dir, file)
    if as_json:
        emit({"file": str(file), "cycles": cycles})
    else:
        show(f"Copied {cycles:,} cycles to {file}.")
