"""`status`: the daemon's state now, with an exit status for a monitor."""

import time
from typing import TYPE_CHECKING, Any

import typer
from rich.table import Table

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show, table
from supervisor.presentation.formats import PRICE_HEADINGS, local_time, price_rows, printable
from supervisor.text import duration

if TYPE_CHECKING:
    from supervisor.journal.status import DaemonStatus
    from supervisor.settings.setup import Configuration

HEADLINES = {
    "stopped": "stopped: no daemon is running with the state directory {folder}",
    "stalled": "stalled: the daemon is alive, but records no cycles; its log may say why",
    "starting": "starting: the daemon has not completed a cycle yet",
}


@app.command()
def status(config: Config, overrides: Overrides = None, as_json: AsJson = False) -> None:
    """Show the mode, its reason, the last cycle and the active limits.

    Exits with 0 if the daemon is running and well, and with 1 if it is stopped, stalled, holding or shed.
    """
    from supervisor.journal.status import read_status
    from supervisor.settings.load import load_settings

    configuration = load_settings(config, overrides or ())
    daemon, run = read_status(configuration, time.time())
    if as_json:
        emit(daemon.public())
    else:
        show(*_parts(configuration, daemon, run))
    raise typer.Exit(0 if daemon.healthy else 1)


def _parts(configuration: "Configuration", daemon: "DaemonStatus", run: dict[str, Any]) -> list[str | Table]:
    """The first line says it all, since a monitor may show no more."""
    doing = printable(f"{daemon.mode}: {daemon.reason}")
    running = daemon.daemon == "running"
    headline = doing if running else HEADLINES[daemon.daemon].format(folder=configuration.state_dir)
    if daemon.wall is None or daemon.age is None:
        return [headline]
    last = f"Last cycle: no. {daemon.cycle} at {local_time(daemon.wall)}, {duration(round(daemon.age, 1))} ago"
    parts: list[str | Table] = [f"{headline}\n{last}{'' if running else f', {doing}'}"]
    if rows := [[name, now, daemon.target.get(name), run["units"][name]] for name, now in daemon.setpoints.items()]:
        parts.append(table(("Set-point", "Read", "Target", "Unit"), rows))
    if daemon.active:
        parts.append(table(PRICE_HEADINGS, price_rows(daemon.active, run)))
    elif daemon.target:
        parts.append("No limit is active.")
    return parts
