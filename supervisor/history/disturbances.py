"""The disturbances that the journal has seen, for weighting a study."""

from collections.abc import Sequence
from pathlib import Path

from supervisor.errors import InputError, listing
from supervisor.history.reader import read_journal

MOST_RECORDS = 20_000


def recorded(folder: Path, measured: Sequence[str], estimated: Sequence[str], seconds: float) -> dict[str, list[float]]:
    """Columns from the journal's last `seconds`, evenly thinned. Cycles that lack a value are left out."""
    rows: list[list[float | None]] = []
    stride = 1
    with read_journal(folder) as reader:
        last = reader.latest()
        for count, entry in enumerate(reader.cycles(last.wall - seconds) if last else ()):
            if count % stride == 0:
                known = entry.record.get("proposal", {}).get("known", {})
                rows.append([*map(entry.record["measured"].get, measured), *map(known.get, estimated)])
                if len(rows) > MOST_RECORDS:
                    rows, stride = rows[::2], 2 * stride
    names = [*measured, *estimated]
    whole = [row for row in rows if None not in row]
    if not whole:
        raise InputError(f"--history: in that time the journal in {folder} has no cycle with a good {listing(names)}")
    return {name: list(column) for name, column in zip(names, zip(*whole, strict=True), strict=True)}
