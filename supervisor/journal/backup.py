"""A copy of the journal as it was at one moment, made while the daemon goes on writing."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from supervisor.errors import InputError, NoResult
from supervisor.journal.schema import FILE_NAME, open_to_read


def back_up(folder: Path, target: Path) -> int:
    """Returns the number of cycles in the copy. `target` appears whole or not at all, and is never replaced."""
    try:
        if target.exists():
            raise InputError(f"{target} exists; give the name of a new file")
        with closing(open_to_read(folder)) as database, tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            # SQLite's backup interface starts again at each write by the daemon; this reads one snapshot.
            copy = Path(scratch).absolute() / FILE_NAME
            database.execute("VACUUM INTO ?", (str(copy),))
            with closing(sqlite3.connect(copy)) as copied:
                (cycles,) = copied.execute("SELECT count(*) FROM cycles").fetchone()
            copy.chmod((folder / FILE_NAME).stat().st_mode)
            with copy.open("rb") as file:
                os.fsync(file.fileno())
            copy.rename(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    except sqlite3.Error as error:
        raise NoResult(f"the journal in {folder} could not be copied to {target}: {error}") from None
    return int(cycles)
