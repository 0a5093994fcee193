"""`check`: every fault at once."""

from typing import Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show, table


@app.command()
def check(
    config: Config,
    offline: Annotated[bool, typer.Option("--offline", help="Do not connect.")] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Check the model, the settings, the connection and every tag. It writes nothing.

    Exits with 2 for a fault in the files, and with 1 for one that shows only on the plant.
    """
    from supervisor.monitor.logs import silence_libraries
    from supervisor.service.check import Findings, check_files, check_plant
    from supervisor.settings.load import load

    silence_libraries()
    findings, security = Findings(), None
    with findings.noting():
        setup = load(config, overrides or ())
        security = check_files(setup, findings, connecting=not offline)
    status = 2 if findings.problems else 0
    if security is not None and not offline:
        check_plant(setup, security, findings)
    if as_json:
        emit(vars(findings))
    else:
        rows = [
            (name, pair["plant"], pair["model"], setup.model.variables[name].unit)
            for name, pair in findings.comparison.items()
        ]
        lines = [
            *(f"problem: {text}" for text in findings.problems),
            *(f"warning: {text}" for text in findings.warnings),
        ]
        count = len(findings.problems)
        read = f", with {findings.tags} tags read and none written" if findings.tags else ""
        lines.append(f"{count or 'No'} problem{'' if count == 1 else 's'} found{read}.")
        show(*([table(("Now", "Plant", "Model's steady state", "Unit"), rows)] if rows else []), "\n".join(lines))
    if findings.problems:
        raise typer.Exit(status or 1)
