"""A simulated run as a historian would export it: a row for each cycle, and a column for each tag."""

import csv
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from plant_emulator.dcs import Dcs
from plant_emulator.simulation import Watcher
from supervisor.errors import InputError
from supervisor.journal.export import inert
from supervisor.replay.tags import scaling
from supervisor.settings.setup import Setup
from supervisor.signals.checks import Reading

TIME = "Time [s]"


@contextmanager
def exporting(setup: Setup, path: Path) -> Iterator[Watcher]:
    """Each call of the watcher writes a row: the readings of that cycle, and the set-points that hold from then on."""
    tags = setup.settings.recorded_tags()
    try:
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as old:
                if not old.readline().startswith(TIME.encode()):
                    raise InputError(
                        f"--csv: {path} exists and is not the record of an earlier run; choose another name"
                    )
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow([TIME, *(inert(_heading(setup, label)) for label in tags)])
            yield lambda dcs, _: writer.writerow(_row(dcs, [tag.key for tag in tags.values()]))
    except OSError as error:
        raise InputError(f"--csv: cannot write to {path}: {error.strerror}") from None


def _heading(setup: Setup, label: str) -> str:
    """Values are raw, so the model's unit is theirs only if they are not scaled."""
    variable, rules = setup.model.variables.get(label), scaling(setup, label)
    return (
        f"{label} [{variable.unit}]" if variable and variable.unit and (rules.scale, rules.offset) == (1, 0) else label
    )


def _row(dcs: Dcs, keys: list[str]) -> list[Any]:
    return [f"{dcs.plant.time:.12g}", *(_cell(dcs.read(key)) for key in keys)]


def _cell(reading: Reading) -> Any:
    spoilt = reading.quality != "good" or (isinstance(reading.value, float) and not math.isfinite(reading.value))
    return "Bad" if spoilt else inert(reading.value)
