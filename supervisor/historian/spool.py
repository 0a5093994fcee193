"""Samples in a temporary file, so that any number of them can be put in order of time in little memory."""

import sqlite3
from collections.abc import Callable, Iterator

# (time, source, the number or the text in its place, the quality cells' number)
Entry = tuple[float, int, float | str, int]
BATCH = 10_000


class Spool:
    def __init__(self) -> None:
        self._database = sqlite3.connect(
            ""
        )  # SQLite's own temporary file, which even a killed process leaves no trace of
        self._database.executescript(
            "PRAGMA temp_store = FILE; PRAGMA journal_mode = OFF; PRAGMA secure_delete = OFF;"
            "CREATE TABLE arrived (time, source, value, mark);"
            "CREATE TABLE repeated (time, source, value, mark, series, line, shift);"
        )
        self.pending: list[Entry] = []

    def flush(self) -> None:
        self._database.executemany("INSERT INTO arrived VALUES (?, ?, ?, ?)", self.pending)
        self.pending.clear()

    def set_aside(self, entry: Entry, series: int, line: int, shift: float) -> None:
        """A sample of the repeated hour, which may turn out to be `shift` later."""
        self._database.execute("INSERT INTO repeated VALUES (?, ?, ?, ?, ?, ?, ?)", (*entry, series, line, shift))

    def sort(self, direction: int, is_second: Callable[[int, int, float], bool]) -> None:
        """Samples with the same time keep the order in which they were taken, given the file's `direction`."""
        for time, source, value, mark, series, line, shift in self._database.execute("SELECT * FROM repeated"):
            self.pending.append((time + shift * is_second(series, line, time), source, value, mark))
            if len(self.pending) >= BATCH:
                self.flush()
        self.flush()
        self._database.execute(f"CREATE TABLE ordered AS SELECT * FROM arrived ORDER BY time, rowid * {direction:d}")

    def __iter__(self) -> Iterator[Entry]:
        return self._database.execute("SELECT * FROM ordered ORDER BY rowid")

    def close(self) -> None:
        self._database.close()
