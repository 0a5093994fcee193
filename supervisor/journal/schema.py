"""The journal's file: its format, and opening it without harming one that is not ours to change."""

import errno
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from supervisor.errors import InputError, SupervisorError

FILE_NAME = "journal.sqlite"
APPLICATION_ID = 0x52544F53  # "RTOS"
VERSION = 1
NEARLY_NOTHING = 100_000  # bytes free on a disk

# `wall` is seconds since 1970 by the system clock; `time` is plant time, which never goes back.
SCHEMA = f"""
BEGIN;
CREATE TABLE runs (id INTEGER PRIMARY KEY AUTOINCREMENT, wall REAL NOT NULL, description BLOB NOT NULL);
CREATE TABLE cycles (
    id INTEGER PRIMARY KEY AUTOINCREMENT, run INTEGER NOT NULL, wall REAL NOT NULL, time REAL NOT NULL,
    mode TEXT NOT NULL, cause TEXT NOT NULL, reason TEXT NOT NULL, record BLOB NOT NULL
);
CREATE INDEX cycles_by_wall ON cycles (wall);
CREATE TABLE writes (
    cycle_id INTEGER NOT NULL, run INTEGER NOT NULL, cycle INTEGER NOT NULL, wall REAL NOT NULL,
    name TEXT NOT NULL, value REAL NOT NULL, before REAL NOT NULL, raw REAL NOT NULL,
    outcome TEXT NOT NULL, status TEXT, read_back REAL, PRIMARY KEY (cycle_id, name)
);
CREATE INDEX writes_by_cycle ON writes (cycle);
CREATE TABLE memories (id INTEGER PRIMARY KEY AUTOINCREMENT, value BLOB NOT NULL);
CREATE TABLE memory_uses (memory INTEGER PRIMARY KEY, last_cycle_id INTEGER NOT NULL);
CREATE INDEX memory_uses_by_cycle ON memory_uses (last_cycle_id);
CREATE TABLE resume (id INTEGER PRIMARY KEY CHECK (id = 1), state BLOB NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class JournalError(SupervisorError):
    """The journal cannot be written just now."""


class NoRoom(JournalError):
    """Its disk is full."""


def write_fault(folder: Path, error: Exception) -> JournalError:
    """A failure to write, in words. SQLite reports most kinds of full disk as a mere I/O error."""
    code = getattr(error, "sqlite_errorcode", 0)
    full = code in (
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR_WRITE,
        sqlite3.SQLITE_IOERR_SHMSIZE,
        sqlite3.SQLITE_IOERR_SHMOPEN,
    )
    with suppress(OSError):
        full = full or shutil.disk_usage(folder).free < NEARLY_NOTHING
    if full or getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return NoRoom(f"the journal cannot be written: the disk of {folder} is full, or over a quota ({error})")
    return JournalError(f"the journal cannot be written: {error}")


def open_to_read(folder: Path) -> sqlite3.Connection:
    path = folder / FILE_NAME
    try:
        exists = path.is_file()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not exists or not inspect(path):
        raise InputError(f"there is no journal in {folder}: the daemon has not run with this state directory")
    database = _read_only(path)
    database.row_factory = sqlite3.Row
    return database


def open_to_write(folder: Path) -> sqlite3.Connection:
    path = folder / FILE_NAME
    exists = path.exists() and inspect(path, thorough=True)
    database = sqlite3.connect(path, timeout=2, check_same_thread=False)
    try:
        if not exists:
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")  # so that free pages can go back to the disk
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA wal_autocheckpoint = 250")  # pages: a nearly full disk has room for a small log
        database.execute("PRAGMA synchronous = FULL")  # a write must outlive a power cut too
        database.execute("PRAGMA journal_size_limit = 8000000")
        if not exists:
            database.executescript(SCHEMA)
    except sqlite3.Error:
        database.close()
        raise
    return database


def inspect(path: Path, thorough: bool = False) -> bool:
    """True for a journal that we can use, false for an empty file; an error for anything else."""
    keep = "It has not been changed; move it away to start a new one"
    try:
        with closing(_read_only(path)) as database:
            (owner,), (version,) = (
                database.execute(f"PRAGMA {name}").fetchone() for name in ("application_id", "user_version")
            )
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] and not owner:
                return False
            if owner != APPLICATION_ID:
                raise InputError(f"{path} is not a journal of rto-supervisor. {keep}")
            if version > VERSION:
                raise InputError(
                    f"{path} has format {version}, from a newer release; this one reads up to {VERSION}. {keep}"
                )
            if thorough and (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise InputError(f"{path} is damaged ({' '.join(verdict.split())}). {keep}")
    except sqlite3.OperationalError as error:
        if isinstance(fault := write_fault(path.parent, error), NoRoom):
            raise fault from None
        raise InputError(f"cannot open {path}: {error}; check this user's rights to it and to its folder") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path} is damaged ({error}). {keep}") from None
    return True


def _read_only(path: Path) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?mode=ro"
    database = sqlite3.connect(uri, uri=True, timeout=5)
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.DatabaseError:
        database.close()
        # Even a reader makes two files beside the journal, if no daemon has. It may lack the rights or the room
        # for that; but with nothing in the write-ahead log, the journal is whole and can be read as a plain file.
        log = log_path(path)
        if log.exists() and log.stat().st_size:
            raise
        return sqlite3.connect(f"{uri}&immutable=1", uri=True)
    return database


def log_path(path: Path) -> Path:
    """The write-ahead log, which holds the latest commits."""
    return path.with_name(f"{path.name}-wal")
