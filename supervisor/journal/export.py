"""The journal as rows for people and spreadsheets."""

import csv
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

from supervisor.journal.reader import Reader
from supervisor.journal.status import utc

COLUMNS = {
    "writes": ("time", "name", "value", "outcome", "before", "read_back", "status", "cycle"),
    "cycles": ("time", "cycle", "mode", "cause", "reason", "objective", "gain"),
    "readings": ("time", "cycle", "role", "name", "raw", "status"),
}


def rows(reader: Reader, kind: str, since: float, until: float) -> Iterator[dict[str, Any]]:
    return ({column: row.get(column) for column in COLUMNS[kind]} for row in _records(reader, kind, since, until))


def _records(reader: Reader, kind: str, since: float, until: float) -> Iterator[dict[str, Any]]:
    if kind == "writes":
        yield from (write | {"time": utc(write["wall"])} for write in reader.writes(since, until))
        return
    for entry in reader.cycles(since, until):
        when = {"time": utc(entry.wall), "cycle": entry.record["cycle"]}
        if kind == "cycles":
            yield (
                entry.record.get("proposal", {})
                | when
                | {"mode": entry.mode, "cause": entry.cause, "reason": entry.reason}
            )
            continue
        for key, (raw, status) in entry.record["readings"].items():
            role, _, name = key.partition(":")
            yield when | {"role": role, "name": name, "raw": raw, "status": status}


def write_csv(kind: str, records: Iterable[dict[str, Any]], file: TextIO) -> None:
    writer = csv.writer(file)
    writer.writerow(COLUMNS[kind])
    writer.writerows(map(inert, row.values()) for row in records)


def inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r"))
    return f"'{cell}" if risky else cell
