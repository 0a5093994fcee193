"""The daemon's log: JSON lines, with a priority for journald; or readable ones on a terminal."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import structlog
from structlog.typing import EventDict

from supervisor.errors import SupervisorError
from supervisor.events import Event, Level, Note
from supervisor.monitor import journald
from supervisor.monitor.log_writer import Sink
from supervisor.presentation.formats import plain, printable
from supervisor.text import number

FAILED = Event("failed", "error", ("problems",))
LOG_DROPPED = Event("log_dropped", "warning", ("lines",))
PRIORITIES: dict[Level, int] = {"debug": 7, "info": 6, "warning": 4, "error": 3}  # syslog's


def silence_libraries() -> None:
    """We report their faults ourselves, in plain words; and asyncua's debug output would hold passwords."""
    for name in ("asyncua", "apscheduler", "aiohttp"):
        logger = logging.getLogger(name)
        logger.setLevel(logging.CRITICAL + 1)
        logger.propagate = False


class Log:
    """The daemon's structured log.

    `write` takes a line, and says whether there was room for it.
    """

    def __init__(self, level: Level = "info", write: Callable[[str], bool] | None = None) -> None:
        # If standard error was closed at the start, its number may by now be some file's or socket's.
        self._least = PRIORITIES[level] if sys.stderr else -1
        self._prefixed = journald.reads_stderr()
        native = self._prefixed and os.environ.get("RTO_SUPERVISOR_LOG") == "journald"
        self._write = write or Sink(divert=_to_journald_natively if native else None)
        self._dropped = 0
        self._format = structlog.wrap_logger(
            structlog.ReturnLogger(),
            wrapper_class=structlog.BoundLogger,
            processors=[
                structlog.processors.add_log_level,
                structlog.processors.TimeStamper("iso"),
                _readable if os.isatty(2) else structlog.processors.JSONRenderer(),
            ],
        )

    def note(self, note: Note) -> None:
        if PRIORITIES[note.level] > self._least:
            return
        if self._dropped:
            lost = LOG_DROPPED(f"{self._dropped} lines were lost, because nothing read the log", lines=self._dropped)
            self._dropped *= not self._send(lost)
        self._dropped += not self._send(note)

    def _send(self, note: Note) -> bool:
        line = getattr(self._format, note.level)(note.event, message=note.message, **plain(note.fields))
        return self._write(f"<{PRIORITIES[note.level]}>{line}" if self._prefixed else line)


@contextmanager
def failure_logged() -> Iterator[None]:
    """Where the log is read by a program, a fault that ends the daemon is one more event in it."""
    try:
        yield
    except SupervisorError as error:
        if os.isatty(2):
            raise
        Log().note(FAILED("; ".join(error.problems), problems=list(error.problems)))
        sys.exit(error.exit_status)


def _to_journald_natively(line: bytes) -> bool:
    """The sentence is the entry's message, and the whole JSON line is its field JSON."""
    text = line.decode().rstrip("\n").partition(">")[2]
    entry = json.loads(text)
    return journald.send(
        MESSAGE=printable(f"{entry['event']}: {_sentence(entry)}"),
        PRIORITY=PRIORITIES[entry["level"]],
        SYSLOG_IDENTIFIER="rto-supervisor",
        EVENT=entry["event"],
        JSON=text,
    )


def _readable(_: Any, level: str, entry: EventDict) -> str:
    return printable(f"{datetime.now():%H:%M:%S} {level:<7} {entry['event']:<12} {_sentence(entry)}")


def _sentence(entry: EventDict) -> str:
    if entry["event"] not in ("cycle", "mode"):
        return str(entry["message"])
    moves = ", ".join(f"{name} = {number(value)}" for name, value in entry.get("writes", {}).items())
    return f"{entry['mode']}: {entry['message']}" + (f" ({moves})" if moves else "")
