"""Named columns of an export as arrays, for whoever has no model to match them with."""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from supervisor.errors import InputError
from supervisor.historian.advice import advise
from supervisor.historian.names import Channel, Names
from supervisor.historian.reader import read
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import listing


@dataclass(frozen=True)
class Samples:
    """One column's samples, in order of time."""

    times: NDArray[np.float64]  # seconds since 1970, UTC; or from the file's own zero, if its times have no date
    values: NDArray[np.float64]  # NaN for a bad sample
    unit: str  # as the file gives it, if it does


@dataclass(frozen=True)
class Record:
    """The columns by name, and in words how the file was read and what was left out. Show the user both."""

    columns: dict[str, Samples]
    read: list[str]
    skipped: list[str]


def read_columns(
    path: Path, names: Sequence[str | Channel], options: ReplaySettings | None = None, zone: str = ""
) -> Record:
    """Every one of these columns, or tags of a file with a row per tag. A `Channel` adds a name's unit and node.

    `zone` is that of times which give none, in place of UTC.
    """
    options = options or ReplaySettings()
    channels = [Channel(name) if isinstance(name, str) else name for name in names]
    times, values = ({channel.label: array("d") for channel in channels} for _ in range(2))
    with read(path, Names(channels, options.columns), options, zone=zone) as export:
        if absent := [label for label in times if label not in export.recorded]:
            hint = advise("columns", "HEADING", absent[0])
            raise InputError(
                f"{path} has no samples of {listing(absent)}; if it goes by another name, say so with {hint}",
                *(f"{path}: skipped {remark}" for remark in export.skipped),
            )
        if spoilt := [column for column in export.recorded.values() if not column.good]:
            faults = (f"{column.heading!r} has {listing(map(repr, column.faults), 3)}" for column in spoilt)
            raise InputError(*(f"{path} has no good sample where one is needed: {fault}" for fault in faults))
        for time, label, value, fault in export.samples():
            times[label].append(time)
            values[label].append(math.nan if fault else float(value))
    columns = {
        label: Samples(np.array(times[label]), np.array(values[label]), export.recorded[label].unit) for label in times
    }
    return Record(columns, export.read, export.skipped)
