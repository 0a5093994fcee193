"""`init`: a starter model and configuration."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import show
from supervisor.errors import InputError

STARTER = Path(__file__).parents[1] / "starter"
FILES = ("heater.py", "heater.toml")


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if it does not exist.")]) -> None:
    """Write a small model and its configuration, which run as they are."""
    try:
        if taken := [name for name in FILES if (folder / name).exists()]:
            raise InputError(*(f"{folder / name} already exists; nothing was written" for name in taken))
        folder.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            (folder / name).write_bytes((STARTER / name).read_bytes())
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    config = shlex.quote(str(folder / FILES[1]))
    commands = ("rto-supervisor optimize", "plant-emulator simulate", "rto-supervisor demo")
    show(
        f"Wrote {folder / FILES[0]} and {folder / FILES[1]}. Try:",
        "\n".join(f"  {command} {config}" for command in commands),
    )
