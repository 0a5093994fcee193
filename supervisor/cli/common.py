"""What the commands of both programs share: their options, their output and their exit status."""

import json
import math
import os
import re
import sys
from collections.abc import Iterable, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from supervisor.errors import InputError, SupervisorError
from supervisor.monitor import journald
from supervisor.presentation.formats import plain
from supervisor.settings.durations import parse_duration
from supervisor.text import quantity

if TYPE_CHECKING:
    from supervisor.model.compiled import CompiledModel, Kind

DIGITS = 7  # significant, in what a command prints

Config = Annotated[str, typer.Argument(metavar="CONFIG", help="A TOML file, or the name of a bundled example.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Replace a setting. Repeatable.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
At = Annotated[list[str] | None, typer.Option("--at", metavar="NAME=V", help="Give a variable a value. Repeatable.")]


def positive(value: float | None) -> float | None:
    """A callback for options that must be finite and above zero."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above zero")
    return value


def seconds(text: str) -> float:
    """A parser for options that are durations: seconds, or a number with its unit."""
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return parse_duration(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


def duration_option(summary: str) -> Any:
    """An option that takes a duration above zero, and gives it in seconds."""
    return typer.Option(metavar="DURATION", help=summary, parser=seconds, callback=positive)


ScenarioName = Annotated[str | None, typer.Option("--scenario", help="By default, the configuration's first.")]
Until = Annotated[float | None, duration_option("Stop at this plant time: seconds, or like 15min or 2h.")]
Speed = Annotated[float, typer.Option(help="Plant seconds per wall second.", callback=positive)]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler, not on the local cores."),
]


def command_group(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def program(name: str, summary: str) -> typer.Typer:
    """A program's outermost group of commands, which also answers `--version`."""
    app = command_group(summary)

    def print_version(asked: bool) -> None:
        if asked:
            print(name, metadata.version("rto-supervisor"))
            raise typer.Exit

    option = typer.Option(False, "--version", help="Show the version and exit.", callback=print_version, is_eager=True)

    @app.callback()
    def options(version: bool = option) -> None:
        pass

    return app


def launch(app: typer.Typer) -> None:
    """Run a program, turning our faults into messages and an exit status."""
    try:
        app()
    except SupervisorError as error:
        for problem in error.problems:
            print(f"{'<3>' if journald.reads_stderr() else ''}error: {problem}", file=sys.stderr)
        if "--json" in sys.argv:
            emit({"status": "error", "problems": list(error.problems)})
        sys.exit(error.exit_status)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)


def parse_assignments(
    texts: Iterable[str] | None, model: "CompiledModel", *kinds: "Kind", option: str = "--at"
) -> dict[str, float]:
    """NAME=V options as numbers, with the names checked against the model."""
    values, problems = {}, []
    for text in texts or ():
        name, _, number = (part.strip() for part in text.partition("="))
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            hint = ", with a point as the decimal mark" if re.fullmatch(r"[-+\d.]*,\d+", number) else ""
            problems.append(f"{option} {text!r}: write it as NAME=NUMBER{hint}")
        elif reason := model.misnamed(name, *kinds):
            problems.append(f"{option}: {reason}")
        elif name in values:
            problems.append(f"{option}: {name} is given twice")
        values[name] = value
    if problems:
        raise InputError(*problems)
    return values


def emit(result: dict[str, Any]) -> None:
    print(json.dumps(plain(result), allow_nan=False), flush=True)


def console(stderr: bool = False) -> Console:
    """Markup is off, so that a unit like [kg/s] stays text. Output to a pipe is never wrapped."""
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=None if terminal else 1000)


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> Table:
    """Columns of numbers are set to the right."""
    cells = [list(row) for row in rows]
    made = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column, heading in enumerate(headings):
        numeric = any(isinstance(row[column], int | float) for row in cells)
        made.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in cells:
        made.add_row(*(quantity(cell, digits=DIGITS) for cell in row))
    return made


def show(*parts: str | Table) -> None:
    """Print sentences and tables on standard output, with a blank line between them."""
    out = console()
    for position, part in enumerate(parts):
        if position:
            out.print()
        out.print(part)
