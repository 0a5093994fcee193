"""The disturbances that the journal has seen, for weighting a study."""

from collections.abc import Sequence
from math import isnan, nan
from pathlib import Path

from supervisor.errors import InputError
from supervisor.journal.reader import read_journal
from supervisor.text import listing

MOST_RECORDS = 20_000


def recorded(folder: Path, measured: Sequence[str], estimated: Sequence[str], seconds: float) -> dict[str, list[float]]:
    """Columns from the journal's last `seconds`, evenly thinned. NaN where a cycle had no good value."""
    rows: list[list[float]] = []
    stride = 1
    with read_journal(folder) as reader:
        last = reader.latest()
        for count, entry in enumerate(reader.cycles(last.wall - seconds) if last else ()):
            if count % stride == 0:
                read, known = entry.record["measured"], entry.record.get("proposal", {}).get("known", {})
                rows.append(
                    [*(read.get(name, nan) for name in measured), *(known.get(name, nan) for name in estimated)]
                )
                if len(rows) > MOST_RECORDS:
                    rows, stride = rows[::2], 2 * stride
    if all(isnan(value) for row in rows for value in row):
        raise InputError(
            f"--history: in that time the journal in {folder} has no good {listing([*measured, *estimated])}"
        )
    return dict(zip([*measured, *estimated], map(list, zip(*rows, strict=True)), strict=True))
