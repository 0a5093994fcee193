"""The mode table: the first row that applies decides."""

from collections.abc import Callable
from dataclasses import dataclass

from supervisor.cycle.state import Mode


@dataclass(frozen=True)
class Facts:
    """What the mode depends on."""

    advisory: bool
    shed: bool  # an earlier hold ran out, and enable has not been off since
    ever_connected: bool  # a connection has been made since start-up
    linked: bool
    listening: bool
    enable: bool | None  # None if it cannot be trusted
    troubled: bool  # there is a reason to hold
    overdue: bool  # the hold has outlasted shed_after
    spare: bool  # another instance was the last writer, so the hold may be its hold


@dataclass(frozen=True)
class Row:
    """A mode, when it applies, and whether the heartbeat advances in it."""

    mode: Mode
    applies: Callable[[Facts], bool]
    beats: bool
    code: int  # on the status tag


TABLE = (
    Row("advising", lambda f: f.advisory, beats=False, code=1),
    Row("shed", lambda f: f.shed or (f.overdue and (not f.listening if f.spare else f.troubled)), beats=False, code=6),
    Row("standby", lambda f: not f.ever_connected or (f.linked and f.listening), beats=False, code=2),
    Row("off", lambda f: f.enable is False, beats=True, code=3),
    Row("active", lambda f: f.linked and f.enable is True and not f.troubled, beats=True, code=4),
    Row("holding", lambda f: True, beats=True, code=5),
)
CODES = {row.mode: row.code for row in TABLE}


def choose(facts: Facts) -> Row:
    return next(row for row in TABLE if row.applies(facts))
