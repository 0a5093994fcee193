"""`identify`: a model and its settings from a step test."""

import math
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, emit, show, table
from supervisor.cli.progress import staged_progress
from supervisor.cli.report_option import Report
from supervisor.errors import InputError, suggestion

if TYPE_CHECKING:
    from supervisor.fitting.identification.identify import Knowledge

REPORT = "report.html"


@app.command()
def identify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A historian's export: CSV, TSV or a workbook.")],
    inputs: Annotated[str, typer.Option(metavar="A,B", help="The columns of the set-points that were stepped.")],
    outputs: Annotated[str, typer.Option(metavar="Y,Z", help="The columns that answered.")],
    output: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the model, its settings and the report.")],
    disturbances: Annotated[str, typer.Option(metavar="D,E", help="Measured causes that cannot be set.")] = "",
    before: Annotated[
        list[str] | None, typer.Option(metavar="A=V", help="Where an input rested before the first row. Repeatable.")
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(metavar="Y/A=WHAT", help="A sign (+ or -), a gain (0 for none), or keep. Repeatable."),
    ] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="replay.KEY=VALUE", help="How to read the file. Repeatable.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Fit gains, lags and dead times to a step test, and write a model and settings. No model is replaced."""
    from supervisor.fitting.identification import identify as identification
    from supervisor.fitting.identification.step_test import StepTest
    from supervisor.historian.columns import read_columns
    from supervisor.reports import identification as shown
    from supervisor.reports.identified_files import MODEL, SETTINGS, model_text, settings_text
    from supervisor.settings.load import replay_options
    from supervisor.text import duration

    stepped, answering, measured = _names(inputs, outputs, disturbances)
    rest = _rest(before or (), [*stepped, *measured])
    knowledge = _knowledge(channel or (), answering, [*stepped, *measured])
    options = replay_options(overrides or ())
    _require_room(output, [MODEL, SETTINGS])
    with staged_progress() as progress:
        record = read_columns(file, [*stepped, *answering, *measured], options)
        test = StepTest.of(record, stepped, answering, measured, rest)
        result = identification.identify(test, knowledge, progress)
    heading = f"{file.name}: {duration(test.span)}"
    read = [*record.read, *(f"skipped {remark}" for remark in record.skipped)]
    usable = any(one.in_model and one.input in stepped for one in result.channels)
    files = {MODEL: model_text(result, file.stem), SETTINGS: settings_text(result, options)} if usable else {}
    _write(output, files)
    shown.identification_report(result, heading, read).write(report := report or output / REPORT)
    written = [*(str(output / name) for name in files), str(report)]
    if as_json:
        emit(shown.as_json(result) | {"files": written})
    else:
        rehearse = f"plant-emulator simulate {shlex.quote(str(output / SETTINGS))}"
        show(
            "\n".join([heading, *read]),
            table(*shown.channel_table(result)),
            table(*shown.output_table(result)),
            *(f"Warning: {warning}." for warning in shown.warnings(result)),
            f"Wrote {', '.join(written)}.",
            f"Complete the lines marked FILL IN, and then rehearse:\n  {rehearse}"
            if usable
            else "No input has a channel that can be trusted, so there is no model. Test for longer, or see --channel.",
        )
    if not usable:
        raise typer.Exit(1)


def _names(inputs: str, outputs: str, disturbances: str) -> list[list[str]]:
    groups = [[name.strip() for name in text.split(",") if name.strip()] for text in (inputs, outputs, disturbances)]
    counts = Counter(name for group in groups for name in group)
    problems = [
        f"{option}: name at least one column"
        for option, group in zip(("--inputs", "--outputs"), groups, strict=False)
        if not group
    ]
    problems += [f"{name} is named twice; a column has one role" for name, count in counts.items() if count > 1]
    problems += [
        f"{name!r} cannot name a variable; choose a name, and give its heading with --set replay.columns.NAME=HEADING"
        for name in counts
        if "=" in name or not name.isprintable()
    ]
    if problems:
        raise InputError(*problems)
    return groups


def _rest(texts: Sequence[str], names: list[str]) -> dict[str, float]:
    rest = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if name not in names:
            raise InputError(f"--before: {name!r} is no input or disturbance{suggestion(name, names)}")
        rest[name] = _number(value, f"--before {text!r}: write it as NAME=NUMBER")
    return rest


def _knowledge(texts: Sequence[str], outputs: list[str], inputs: list[str]) -> "dict[tuple[str, str], Knowledge]":
    from supervisor.fitting.identification.identify import Knowledge

    channels = {f"{output}/{name}": (output, name) for output in outputs for name in inputs}
    knowledge: dict[tuple[str, str], Knowledge] = {}
    for text in texts:
        label, _, what = (part.strip() for part in text.partition("="))
        if label not in channels:
            raise InputError(f"--channel: {label!r} is not OUTPUT/INPUT{suggestion(label, channels)}")
        known = knowledge.get(channels[label], Knowledge())
        if what == "keep":
            known = replace(known, keep=True)
        elif what in ("+", "-"):
            known = replace(known, sign=float(f"{what}1"))
        else:
            known = replace(known, gain=_number(what, f"--channel {text!r}: after the = comes +, -, a gain, or keep"))
        if known.sign * (known.gain or 0.0) < 0:
            raise InputError(f"--channel: the sign and the gain given for {label} disagree")
        knowledge[channels[label]] = known
    return knowledge


def _number(text: str, complaint: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(complaint)
    return value


def _require_room(folder: Path, names: list[str]) -> None:
    """Refuse now, not after the work. A model that is there may have been edited."""
    try:
        if taken := [folder / name for name in names if (folder / name).exists()]:
            raise InputError(*(f"{path} already exists; remove it, or choose another --output" for path in taken))
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--output: {folder} is a file; name a folder")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _write(folder: Path, files: dict[str, str]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name).write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
