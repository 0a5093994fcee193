"""`--report FILE`, for every command that can write an HTML report. Declare it as `report: Report = None`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from supervisor.errors import InputError


def writable(path: Path | None) -> Path | None:
    """Refuse a path that cannot take a report now, not after minutes of work. Nothing is created."""
    if path is None:
        return None
    try:
        fault = _fault(path)
    except OSError as error:
        fault = error.strerror
    if fault:
        raise InputError(f"cannot write the report to {path}: {fault}")
    return path


def _fault(path: Path) -> str | None:
    if path.is_dir():
        return "it is a folder; give a file's name, such as report.html"
    if not path.parent.is_dir():
        return f"there is no folder {path.parent}"
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        return "permission denied"
    # A slip of the fingers must not cost someone their model, their data or the journal.
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        with path.open("rb") as file:
            if file.read(15).lower() != b"<!doctype html>":
                return "it exists and is not an HTML file"
    return None


Report = Annotated[
    Path | None,
    typer.Option("--report", metavar="FILE", help="Also write a self-contained HTML report.", callback=writable),
]
