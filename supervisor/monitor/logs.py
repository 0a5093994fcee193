"""The daemon's log: JSON lines, or readable ones on a terminal."""

import logging
import math
import sys
from typing import Any

import structlog

from supervisor.cycle.state import Decision
from supervisor.events import Event, Note

CYCLE = Event(
    "cycle",
    "info",
    (
        "cycle",
        "time",
        "mode",
        "read",
        "setpoints",
        "writes",
        "target",
        "gain",
        "target_gain",
        "active",
        "figures",
        "seconds",
    ),
)
MODE = Event("mode", "info", ("mode", "previous"))
CLEARED = Event("cleared", "info", ("what", "subject"))


def silence_libraries() -> None:
    """We report their faults ourselves, in plain words; and asyncua's debug output would hold passwords."""
    for name in ("asyncua", "apscheduler"):
        logger = logging.getLogger(name)
        logger.setLevel(logging.CRITICAL + 1)
        logger.propagate = False


class Log:
    def __init__(self) -> None:
        renderer = (
            structlog.dev.ConsoleRenderer(sort_keys=False)
            if sys.stderr.isatty()
            else structlog.processors.JSONRenderer()
        )
        self._logger = structlog.wrap_logger(
            structlog.WriteLogger(sys.stderr),
            processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper("iso"), renderer],
        )
        self._mode: str | None = None
        self._lasting: set[tuple[str, Any]] = set()

    def note(self, note: Note) -> None:
        getattr(self._logger, note.level)(note.event, message=note.message, **_finite(note.fields))

    def cycle(self, decision: Decision, conditions: list[Note], seconds: float) -> None:
        present = set()
        for note in (*conditions, *decision.notes):
            key = (note.event, next(iter(note.fields.values()), None))
            if not note.lasting or key not in self._lasting:
                self.note(note)
            if note.lasting:
                present.add(key)
        for what, subject in self._lasting - present:
            self.note(CLEARED(f"{what} has ended for {subject}", what=what, subject=subject))
        self._lasting = present
        if decision.mode != self._mode:
            self.note(MODE(decision.reason, mode=decision.mode, previous=self._mode))
            self._mode = decision.mode
        proposal = decision.proposal
        self.note(
            CYCLE(
                decision.reason,
                cycle=decision.cycle,
                time=round(decision.time, 3),
                mode=decision.mode,
                read=decision.measured,
                setpoints={name: loop.value for name, loop in decision.loops.items()},
                writes={write.name: write.value for write in decision.writes},
                **{key: getattr(proposal, key, None) for key in ("target", "gain", "target_gain", "active", "figures")},
                seconds=round(seconds, 4),
            )
        )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
