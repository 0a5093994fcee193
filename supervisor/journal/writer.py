"""Writing the journal: each cycle, each write before it is sent, and what is needed to resume."""

import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from math import inf
from pathlib import Path
from typing import Any

from supervisor.cycle.state import UNKNOWN, Decision, ReadBack, State
from supervisor.errors import InputError, SupervisorError
from supervisor.journal.codec import decode, encode
from supervisor.journal.memories import MemoryTrail, load_memory
from supervisor.journal.record import shares_working_memory
from supervisor.journal.schema import FILE_NAME, open_to_write
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.settings.tables.service import JournalSettings
from supervisor.settings.tables.tags import tag_key

AGE_EVERY = 100  # cycles between looks for entries past their age
MOST_DROPPED = 200  # cycles at a time to make room, so that no cycle waits long for it


class JournalError(SupervisorError):
    """The journal cannot be written just now."""


@dataclass(frozen=True)
class Resume:
    """What a restarted daemon takes over from the last recorded cycle."""

    wall: float = inf
    time: float = 0.0
    cycle: int = 0
    shed: bool = False
    lasting: dict[str, Any] = field(default_factory=dict)
    checkpoint: int | None = None  # the last cycle with a full copy of the working memory


class Journal:
    """The writer of the journal, which holds the state directory's lock.

    Use it from one thread at a time.
    """

    def __init__(self, folder: Path, settings: JournalSettings) -> None:
        self.settings, self._path = settings, folder / FILE_NAME
        self._shed_mark = folder / "shed"  # for a shed that a full disk keeps out of the journal
        self._run = self._cycle_id = 0
        self._trail = MemoryTrail()
        self._unrecorded: list[ReadBack] = []
        with ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._database = open_to_write(folder)
                self._file = self._path.stat()
            except BlockingIOError:
                raise JournalError(f"another rto-supervisor is using the state directory {folder}") from None
            except OSError as error:
                kind = (
                    InputError
                    if isinstance(error, PermissionError | NotADirectoryError | FileExistsError)
                    else JournalError
                )
                raise kind(f"cannot use the state directory {folder}: {error.strerror}") from None
            except sqlite3.Error as error:
                raise JournalError(f"the journal in {folder} cannot be written: {error}") from None
            stack.callback(self._database.close)
            with self._transaction() as database:
                database.execute("UPDATE writes SET outcome = 'unknown' WHERE outcome = 'pending'")
            self._open = stack.pop_all()

    def close(self) -> None:
        self._open.close()

    def resume(self) -> Resume:
        try:
            row = self._database.execute("SELECT state FROM resume").fetchone()
            resume = Resume(**decode(row[0])) if row else Resume()
        except (sqlite3.Error, zlib.error, ValueError, TypeError) as error:
            raise InputError(f"{self._path} is damaged ({error}); move it away to start a new one") from None
        return replace(resume, shed=resume.shed or self._shed_mark.exists())

    def resume_memory(self, setup: Setup) -> Memory:
        """The lasting slots of the last cycle; and the working slots of the last checkpoint, if they still fit."""
        resume = self.resume()
        query = "SELECT description, record FROM cycles JOIN runs ON runs.id = run WHERE cycles.id = ?"
        with suppress(sqlite3.Error, zlib.error, ValueError, LookupError):  # they can all be worked out afresh
            row = self._database.execute(query, (resume.checkpoint,)).fetchone()
            if row and shares_working_memory(setup, decode(row[0])):
                return Memory(load_memory(self._database, decode(row[1])).working, resume.lasting)
        return Memory(lasting=resume.lasting)

    def mark_shed(self) -> None:
        """An empty file needs no room, so it can stand in until `record` works again."""
        with suppress(OSError):
            self._shed_mark.touch()

    def begin_run(self, description: dict[str, Any], wall: float) -> None:
        """Each start and each reload begins a run."""
        with self._transaction() as database:
            run = database.execute("INSERT INTO runs VALUES (NULL, ?, ?)", (wall, encode(description))).lastrowid
        self._run, self._trail = run or 0, MemoryTrail()

    def record(
        self, decision: Decision, record: dict[str, Any], given: Memory | None, state: State, wall: float
    ) -> None:
        """One cycle, with its writes as pending. `given` is the memory that the strategy started from."""
        self._unrecorded += decision.read_backs
        with self._transaction() as database:
            if not os.path.samestat(self._file, self._path.stat()):
                raise OSError("its file has been replaced; restart the daemon")
            row = (self._run, wall, decision.time, decision.mode, decision.cause, decision.reason)
            cycle_id = database.execute("INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, ?, x'')", row).lastrowid or 0
            trail = self._trail
            if given is not None:
                stored = trail.store(database, cycle_id, given, state.memory)
                record, trail = record | stored.keys, stored.trail
            database.execute("UPDATE cycles SET record = ? WHERE id = ?", (encode(record), cycle_id))
            database.executemany(
                "INSERT INTO writes VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'pending', NULL, NULL)",
                [
                    (cycle_id, self._run, write.cycle, wall, write.name, write.value, write.before, float(write.raw))
                    for write in decision.writes
                ],
            )
            self._update_writes(self._unrecorded)
            resume = Resume(wall, decision.time, state.cycle, state.shed, state.memory.lasting, trail.checkpoint)
            database.execute("REPLACE INTO resume VALUES (1, ?)", (encode(vars(resume)),))
            if cycle_id % AGE_EVERY == 0:
                self._drop_old(wall, decision.time)
            self._make_room()
            if not database.execute("SELECT 1 FROM cycles WHERE id = ?", (trail.checkpoint,)).fetchone():
                trail = MemoryTrail()  # it has been dropped, and its rows may have gone with it
        self._cycle_id, self._trail, self._unrecorded = cycle_id, trail, []
        if not state.shed:
            with suppress(OSError):
                self._shed_mark.unlink()

    def answered(self, decision: Decision, statuses: Mapping[str, str] | None) -> None:
        """The server's answers to the last cycle's writes; None if they were never sent."""
        rows = []
        for write in decision.writes:
            status = None if statuses is None else statuses.get(tag_key("setpoint", write.name), UNKNOWN)
            outcome = (
                "not-sent"
                if status is None
                else "unknown"
                if status == UNKNOWN
                else "accepted"
                if status.startswith("Good")
                else "refused"
            )
            rows.append((outcome, status, self._cycle_id, write.name))
        with self._transaction() as database:
            database.executemany("UPDATE writes SET outcome = ?, status = ? WHERE cycle_id = ? AND name = ?", rows)

    def record_read_backs(self, read_backs: tuple[ReadBack, ...]) -> None:
        """Read-backs made outside a cycle."""
        with self._transaction():
            self._update_writes([*self._unrecorded, *read_backs])

    def _update_writes(self, read_backs: list[ReadBack]) -> None:
        self._database.executemany(
            "UPDATE writes SET outcome = ?, status = ?, read_back = ? WHERE cycle = ? AND name = ?",
            [(read.outcome, read.status, read.value, read.write.cycle, read.write.name) for read in read_backs],
        )

    def _drop_old(self, wall: float, time: float) -> None:
        database, keep = self._database, self.settings.keep_days * 86400
        # Old by both clocks, so that a wall clock set years ahead deletes nothing.
        young = database.execute(
            "SELECT id FROM cycles WHERE wall >= ? OR time >= ? ORDER BY id LIMIT 1", (wall - keep, time - keep)
        )
        self._delete_before(young.fetchone()[0])

    def _make_room(self) -> None:
        database = self._database
        if self._megabytes() > 0.9 * self.settings.max_megabytes:
            first, last = (database.execute(f"SELECT {end}(id) FROM cycles").fetchone()[0] for end in ("min", "max"))
            self._delete_before(min(first + min(max((last - first) // 10, 2), MOST_DROPPED), last))

    def _delete_before(self, cycle_id: int) -> None:
        database = self._database
        if database.execute("DELETE FROM cycles WHERE id < ?", (cycle_id,)).rowcount:
            database.execute("DELETE FROM writes WHERE cycle_id < ?", (cycle_id,))
            database.execute(
                "DELETE FROM memories WHERE id IN (SELECT memory FROM memory_uses WHERE last_cycle_id < ?)", (cycle_id,)
            )
            database.execute("DELETE FROM memory_uses WHERE last_cycle_id < ?", (cycle_id,))
            database.execute("DELETE FROM runs WHERE id < (SELECT run FROM cycles ORDER BY id LIMIT 1)")

    def _megabytes(self) -> float:
        pages, free, size = (
            self._database.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("page_count", "freelist_count", "page_size")
        )
        return float((pages - free) * size / 1e6)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except (sqlite3.Error, OSError) as error:
            raise JournalError(f"the journal cannot be written: {error}") from None
