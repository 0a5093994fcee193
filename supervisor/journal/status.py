"""Is the daemon running, and is it well? `status`, the page and the health check share this verdict."""

import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from supervisor.cycle.statistics import troubled
from supervisor.errors import InputError
from supervisor.journal.reader import Entry, read_journal
from supervisor.journal.schema import FILE_NAME, NoRoom, inspect, write_fault
from supervisor.settings.root import Settings
from supervisor.settings.setup import Configuration

Life = Literal["starting", "running", "stalled", "stopped"]
MARKER = "running"


def stall_seconds(settings: Settings, interval: float) -> float:
    """The longest wait for a cycle that a slow solve and a slow link can account for, in wall seconds."""
    return 3 * interval + (settings.supervisor.deadline or 2.0) + 3 * settings.opcua.timeout


def utc(wall: float) -> str:
    return datetime.fromtimestamp(wall, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@dataclass(frozen=True)
class DaemonStatus:
    """Whether the daemon runs, and what it last decided.

    All but `daemon` describe the last cycle, which may be long past.
    """

    daemon: Life
    mode: str | None = None
    reason: str | None = None
    cause: str = ""
    cycle: int | None = None
    wall: float | None = None
    age: float | None = None
    setpoints: dict[str, float] = field(default_factory=dict)
    target: dict[str, float] = field(default_factory=dict)
    active: dict[str, float] = field(default_factory=dict)

    @property
    def healthy(self) -> bool:
        return self.daemon == "running" and not troubled(self.mode or "", self.cause)

    def public(self) -> dict[str, Any]:
        fields = {key: value for key, value in vars(self).items() if key != "wall"}
        return {"healthy": self.healthy, **fields, "last_cycle": None if self.wall is None else utc(self.wall)}


class Presence:
    """A lock that the daemon holds while it lives, however it ends.

    The journal's own lock can be tested only by taking it, which could turn a starting daemon away. This
    kind can be asked about.
    """

    def __init__(self, folder: Path) -> None:
        try:
            self._file = (folder / MARKER).open("w")
            os.lockf(self._file.fileno(), os.F_TLOCK, 0)
        except OSError as error:
            if isinstance(fault := write_fault(folder, error), NoRoom):
                raise fault from None
            raise InputError(f"cannot use the state directory {folder}: {error.strerror}") from None

    def close(self) -> None:
        self._file.close()


def running_since(folder: Path) -> float | None:
    """When the daemon that uses this state directory started; None if there is none."""
    try:
        with (folder / MARKER).open() as file:
            try:
                os.lockf(file.fileno(), os.F_TEST, 0)
            except (PermissionError, BlockingIOError):
                return os.fstat(file.fileno()).st_mtime
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {folder / MARKER}: {error.strerror}") from None
    return None


def read_status(configuration: Configuration, now: float) -> tuple[DaemonStatus, dict[str, Any]]:
    """The status, and the description of the run that its last cycle belongs to."""
    folder = configuration.state_dir
    since, entry, run = running_since(folder), None, {}
    if (path := folder / FILE_NAME).exists() and inspect(path):  # a full disk leaves an empty file
        with read_journal(folder) as reader:
            if entry := reader.latest():
                run = reader.run(entry.run)
    if entry is None:
        return DaemonStatus("stopped" if since is None else "starting"), run
    daemon: Life = "stopped" if since is None else "starting" if entry.wall < since <= now else "running"
    if daemon == "running" and abs(now - entry.wall) > stall_seconds(
        configuration.settings, run["period"] / run["speed"]
    ):
        daemon = "stalled"
    return _status(daemon, entry, now), run


def _status(daemon: Life, entry: Entry, now: float) -> DaemonStatus:
    return DaemonStatus(
        daemon,
        entry.mode,
        entry.reason,
        entry.cause,
        entry.record["cycle"],
        entry.wall,
        max(now - entry.wall, 0.0),
        entry.setpoints,
        entry.proposal.get("target", {}),
        entry.proposal.get("active", {}),
    )
