"""Reading the journal, also while the daemon writes it."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import inf
from pathlib import Path
from typing import Any

from supervisor.errors import InputError, NoResult
from supervisor.journal.codec import decode
from supervisor.journal.memories import load_memory
from supervisor.journal.schema import FILE_NAME, open_to_read
from supervisor.memory import Memory
from supervisor.signals.cycle_input import CycleInput, Finished, Loop, Request
from supervisor.signals.forecast import Forecast

PAGE_ROWS = 200


@dataclass(frozen=True)
class Entry:
    """One cycle. `record` has the keys of `record.describe_cycle`."""

    id: int
    run: int
    wall: float
    time: float
    mode: str
    cause: str
    reason: str
    packed: bytes

    @cached_property
    def record(self) -> dict[str, Any]:
        return dict(decode(self.packed))

    @property
    def proposal(self) -> dict[str, Any]:
        """The fields of the strategy's `Proposal`; none if it was not asked."""
        return dict(self.record.get("proposal", {}))

    @property
    def setpoints(self) -> dict[str, float]:
        """As they were read, before this cycle's move."""
        return {name: loop["value"] for name, loop in self.record["loops"].items()}

    def cycle_input(self) -> CycleInput | None:
        """What the strategy was asked, if it was."""
        record = self.record
        if "situation" not in record:
            return None
        asked, done = record["situation"], record["situation"]["finished"]
        finished = Finished(Request(**done["request"]), done["result"], done["error"]) if done else None
        loops = {name: Loop(**loop) for name, loop in record["loops"].items()}
        forecasts = {name: Forecast(**fields) for name, fields in record.get("forecasts", {}).items()}
        return CycleInput(
            self.time,
            record["cycle"],
            record["measured"],
            loops,
            asked["in_control"],
            asked["busy"],
            finished,
            forecasts,
        )


class Reader:
    """Read-only queries of a journal.

    Periods are in wall time, seconds since 1970, with both ends included. Rows are fetched a page at a time, each
    in a transaction of its own: the daemon's write-ahead log grows for as long as any reader is inside one.
    """

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        # The daemon may drop a run while its last cycles are still being read.
        self._runs = dict(database.execute("SELECT id, description FROM runs").fetchall())

    def run(self, number: int) -> dict[str, Any]:
        """The keys of `record.describe_run`."""
        if number not in self._runs:
            (self._runs[number],) = self._database.execute(
                "SELECT description FROM runs WHERE id = ?", (number,)
            ).fetchone()
        return dict(decode(self._runs[number]))

    def cycles(self, since: float = -inf, until: float = inf) -> Iterator[Entry]:
        return (Entry(*row.values()) for row in self._rows("cycles", "wall", since, until))

    def cycles_by_id(self, first: int, end: int) -> Iterator[Entry]:
        """From `first` up to, but without, `end`."""
        return (Entry(*row.values()) for row in self._rows("cycles", "id", first, end - 1))

    def count(self, since: float = -inf, until: float = inf) -> int:
        query = "SELECT count(*) FROM cycles WHERE wall BETWEEN ? AND ?"
        return int(self._database.execute(query, (since, until)).fetchone()[0])

    def span(self) -> tuple[float, float] | None:
        """The times of the first and the last cycle."""
        first, last = (
            self._database.execute(f"SELECT {end}(wall) FROM cycles").fetchone()[0] for end in ("min", "max")
        )
        return None if first is None else (first, last)

    def latest(self, until: float = inf) -> Entry | None:
        order = "id" if until == inf else "wall"
        row = self._database.execute(
            f"SELECT * FROM cycles WHERE wall <= ? ORDER BY {order} DESC LIMIT 1", (until,)
        ).fetchone()
        return Entry(*row) if row else None

    def writes(self, since: float = -inf, until: float = inf) -> Iterator[dict[str, Any]]:
        return self._rows("writes", "wall", since, until)

    def writes_of(self, entry: Entry) -> list[dict[str, Any]]:
        return [
            dict(row)
            for row in self._database.execute("SELECT * FROM writes WHERE cycle_id = ? ORDER BY rowid", (entry.id,))
        ]

    def last_write(self, before: Entry) -> float | None:
        """The time of the last earlier cycle that wrote a set-point."""
        query = "SELECT wall FROM writes WHERE cycle_id < ? ORDER BY cycle_id DESC LIMIT 1"
        row = self._database.execute(query, (before.id,)).fetchone()
        return float(row[0]) if row else None

    def memory(self, entry: Entry) -> Memory:
        """What the strategy remembered at the start of that cycle: only the lasting slots, if it names a checkpoint."""
        try:
            return load_memory(self._database, entry.record)
        except LookupError:
            raise NoResult("the journal has just dropped that cycle, to make room") from None

    def _rows(self, table: str, column: str, least: float, most: float) -> Iterator[dict[str, Any]]:
        """Those that are there now, in the order in which they were added."""
        query = f"SELECT min(rowid), max(rowid) FROM {table} WHERE {column} BETWEEN ? AND ?"
        first, last = self._database.execute(query, (least, most)).fetchone()
        query = f"SELECT * FROM {table} WHERE rowid BETWEEN ? AND ? AND +{column} BETWEEN ? AND ? ORDER BY rowid"
        for start in range(first, last + 1, PAGE_ROWS) if first else ():
            page = self._database.execute(query, (start, min(start + PAGE_ROWS - 1, last), least, most)).fetchall()
            yield from map(dict, page)


@contextmanager
def read_journal(folder: Path) -> Iterator[Reader]:
    with closing(open_to_read(folder)) as database:
        try:
            yield Reader(database)
        except (sqlite3.DatabaseError, zlib.error) as error:
            raise InputError(f"{folder / FILE_NAME} is damaged ({error})") from None
