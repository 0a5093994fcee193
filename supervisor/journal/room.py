"""Keeping the journal within its age, its size and its disk.

SQLite needs room even to delete, so the journal stops growing before the disk is full: from then on each new
cycle takes the pages of the oldest. Free pages go back to the disk when the file is larger than its limit.
"""

import resource
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from supervisor.settings.tables.service import JournalSettings

FILL = 0.9  # of max_megabytes; the rest is slack for one cycle's record and for part-filled pages
SPARE_BYTES = 16e6  # left on the disk, for the write-ahead log and for other programs
SPARE_SHARE = 0.4  # of what the journal has and could have, if that is less
LEAST_BYTES = 1e6  # of history, which a full disk never takes
MOST_DROPPED = 200  # cycles at a time, so that no cycle waits long for it
MOST_GIVEN_BACK = 2000  # pages at a time


class Room:
    """Drops the oldest cycles. Each method is a transaction of its own, so that it works when a record does not."""

    def __init__(self, database: sqlite3.Connection, path: Path) -> None:
        self._database, self._path = database, path
        self.cramped = False  # the disk, and not max_megabytes, limits the history

    def drop_old(self, settings: JournalSettings, wall: float, time: float) -> None:
        keep = settings.keep_days * 86400
        # Old by both clocks, so that a wall clock set years ahead deletes nothing.
        query = "SELECT id FROM cycles WHERE wall >= ? OR time >= ? ORDER BY id LIMIT 1"
        if young := self._database.execute(query, (wall - keep, time - keep)).fetchone():
            self._delete_before(young[0])

    def make(self, settings: JournalSettings) -> bool:
        """One step towards the limits of size; false if there was nothing to do."""
        used, size = self._bytes()
        limit, on_disk = FILL * settings.max_megabytes * 1e6, self._disk_allows()
        self.cramped = on_disk < limit and used > FILL * on_disk
        dropped = False
        if used > min(limit, on_disk):
            first, last = (self._one(f"SELECT {end}(id) FROM cycles") or 0 for end in ("min", "max"))
            dropped = self._delete_before(min(first + min(max((last - first) // 10, 2), MOST_DROPPED), last))
        if size <= settings.max_megabytes * 1e6:
            return dropped
        self._database.executescript(f"PRAGMA incremental_vacuum({MOST_GIVEN_BACK}); PRAGMA wal_checkpoint(PASSIVE);")
        return dropped or self._bytes()[1] < size

    def make_all(self, settings: JournalSettings) -> None:
        """Every step at once, at start-up, when no cycle is waiting."""
        while self.make(settings):
            self.reuse_log()
        # A file from before pages could be given back is rebuilt, if the disk has room for that.
        if self._bytes()[1] > settings.max_megabytes * 1e6:
            with suppress(sqlite3.OperationalError):
                self._database.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM;")
            self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def reuse_log(self) -> None:
        """Move the write-ahead log into the file, so that it starts again in the room that it already has."""
        with suppress(sqlite3.Error):
            self._database.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def _disk_allows(self) -> float:
        size = self._path.stat().st_size
        most = size + shutil.disk_usage(self._path.parent).free
        if (largest_file := resource.getrlimit(resource.RLIMIT_FSIZE)[0]) != resource.RLIM_INFINITY:
            most = max(min(most, largest_file), size)
        return max(most - min(SPARE_BYTES, SPARE_SHARE * most), LEAST_BYTES)

    def _bytes(self) -> tuple[int, int]:
        """(in use, in all)."""
        pages, free, size = (self._one(f"PRAGMA {name}") for name in ("page_count", "freelist_count", "page_size"))
        return (pages - free) * size, pages * size

    def _one(self, query: str) -> int:
        return int(self._database.execute(query).fetchone()[0] or 0)

    def _delete_before(self, cycle_id: int) -> bool:
        with self._database as database:
            if not database.execute("DELETE FROM cycles WHERE id < ?", (cycle_id,)).rowcount:
                return False
            database.execute("DELETE FROM writes WHERE cycle_id < ?", (cycle_id,))
            database.execute(
                "DELETE FROM memories WHERE id IN (SELECT memory FROM memory_uses WHERE last_cycle_id < ?)", (cycle_id,)
            )
            database.execute("DELETE FROM memory_uses WHERE last_cycle_id < ?", (cycle_id,))
            database.execute("DELETE FROM runs WHERE id < (SELECT run FROM cycles ORDER BY id LIMIT 1)")
        return True
