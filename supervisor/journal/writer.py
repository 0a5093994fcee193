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

from supervisor.cycle.state import UNKNOWN, Decision, Heartbeat, ReadBack, State
from supervisor.errors import InputError
from supervisor.journal.codec import decode, encode
from supervisor.journal.memories import MemoryTrail, load_memory
from supervisor.journal.record import shares_working_memory
from supervisor.journal.room import Room
from supervisor.journal.schema import FILE_NAME, JournalError, log_path, open_to_write, write_fault
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.settings.tables.service import JournalSettings
from supervisor.settings.tables.tags import tag_key

AGE_EVERY = 100  # cycles between looks for entries past their age


@dataclass(frozen=True)
class Resume:
    """What a restarted daemon takes over from the last recorded cycle."""

    wall: float = inf
    time: float = 0.0
    cycle: int = 0
    shed: bool = False
    lasting: dict[str, Any] = field(default_factory=dict)
    checkpoint: int | None = None  # the last cycle with a full copy of the working memory
    held_since: float | None = None
    write_faults: dict[str, str] = field(default_factory=dict)
    spare: bool = False  # another instance was writing

    @classmethod
    def of(cls, state: State, wall: float, time: float, checkpoint: int | None = None) -> "Resume":
        hold = (state.held_since, state.write_faults, state.heartbeat.rival)
        return cls(wall, time, state.cycle, state.shed, state.memory.lasting, checkpoint, *hold)

    def state(self, setup: Setup, memory: Memory, seed: int) -> State:
        """Promise 10: a restart forgets neither a shed nor the clock of a hold."""
        return State(
            Heartbeat(seed, rival=self.spare and setup.settings.supervisor.mode == "closed-loop"),
            self.cycle,
            shed=self.shed,
            held_since=self.held_since,
            write_faults={name: text for name, text in self.write_faults.items() if name in setup.settings.setpoints},
            memory=memory,
        )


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
            except BlockingIOError:
                raise JournalError(f"another rto-supervisor is using the state directory {folder}") from None
            except (PermissionError, NotADirectoryError, FileExistsError) as error:
                raise InputError(f"cannot use the state directory {folder}: {error.strerror}") from None
            except (OSError, sqlite3.Error) as error:
                raise write_fault(folder, error) from None
            stack.callback(self._database.close)
            self._room = Room(self._database, self._path)
            with self._transaction() as database:
                self._room.make_all(settings)
                database.execute("UPDATE writes SET outcome = 'unknown' WHERE outcome = 'pending'")
                self._files = {path: path.stat() for path in (self._path, log_path(self._path))}
            self._open = stack.pop_all()

    @property
    def cramped(self) -> bool:
        """Whether the disk is so full that old cycles make way before their time."""
        return self._room.cramped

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
            self._require_files()
            if self._cycle_id % AGE_EVERY == AGE_EVERY - 1:
                self._room.drop_old(self.settings, wall, decision.time)
            self._room.make(self.settings)
            trail = self._trail
            if not database.execute("SELECT 1 FROM cycles WHERE id = ?", (trail.checkpoint,)).fetchone():
                trail = MemoryTrail()  # it has been dropped, and its rows may have gone with it
            row = (self._run, wall, decision.time, decision.mode, decision.cause, decision.reason)
            cycle_id = database.execute("INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, ?, x'')", row).lastrowid or 0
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
            resume = Resume.of(state, wall, decision.time, trail.checkpoint)
            database.execute("REPLACE INTO resume VALUES (1, ?)", (encode(vars(resume)),))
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

    def _require_files(self) -> None:
        """SQLite goes on writing to a file that has been deleted, and what it writes there is lost."""
        for path, opened in self._files.items():
            if not path.exists() or not os.path.samestat(opened, path.stat()):
                raise OSError(f"{path.name} has been deleted or replaced; restart the daemon")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except (sqlite3.Error, OSError) as error:
            self._room.reuse_log()
            raise write_fault(self._path.parent, error) from None
