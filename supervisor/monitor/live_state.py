"""What the daemon has done lately, posted for the server's thread to look at."""

import threading
import time
from collections import Counter, deque
from copy import copy, deepcopy
from dataclasses import dataclass, field, replace

from supervisor.cycle.state import Decision
from supervisor.cycle.statistics import RunStatistics, troubled
from supervisor.events import Note
from supervisor.journal.status import DaemonStatus, Life, stall_seconds
from supervisor.presentation.trends import Point, Trended
from supervisor.settings.setup import Setup

TREND_CYCLES = 900
RECENT_EVENTS = 12


@dataclass
class Counts(RunStatistics):
    """The statistics since the daemon started, with the counters that only the metrics need."""

    read_backs: Counter[tuple[str, str]] = field(default_factory=Counter)  # by set-point and outcome
    events: Counter[tuple[str, str]] = field(default_factory=Counter)  # by name and level


@dataclass
class View:
    """A snapshot of the running daemon, from which the page and the metrics are built."""

    setup: Setup
    speed: float
    trended: Trended
    decision: Decision | None = None
    wall: float = 0.0
    posted: float = 0.0  # by the monotonic clock
    seconds: float = 0.0  # that the last cycle took
    stopped: bool = False
    faults: list[Note] = field(default_factory=list)
    counts: Counts = field(default_factory=Counts)
    points: deque[Point] = field(default_factory=lambda: deque(maxlen=TREND_CYCLES))
    recent: deque[tuple[float, Note]] = field(default_factory=lambda: deque(maxlen=RECENT_EVENTS))

    def status(self) -> DaemonStatus:
        decision = self.decision
        if decision is None:
            return DaemonStatus("stopped" if self.stopped else "starting")
        age, proposal = time.monotonic() - self.posted, decision.proposal
        late = age > stall_seconds(self.setup.settings, self.setup.period / self.speed)
        daemon: Life = "stopped" if self.stopped else "stalled" if late else "running"
        return DaemonStatus(
            daemon,
            decision.mode,
            decision.reason,
            decision.cause,
            decision.cycle,
            self.wall,
            age,
            {name: loop.value for name, loop in decision.loops.items()},
            proposal.target if proposal else {},
            proposal.active if proposal else {},
        )


class LiveState:
    """The `View` that the daemon updates and the server's thread copies.

    The lock is held only to post or to copy, never while a page is built or sent.
    """

    def __init__(self, setup: Setup, speed: float) -> None:
        self._view = View(setup, speed, Trended(setup))
        self._lock = threading.Lock()

    def view(self) -> View:
        with self._lock:
            view = self._view
            counts = deepcopy(replace(view.counts, last=None))  # a decision can hold thousands of readings
            return replace(view, counts=counts, points=copy(view.points), recent=copy(view.recent))

    def note(self, note: Note) -> None:
        with self._lock:
            self._view.counts.events[note.event, note.level] += 1
            if note.event not in ("cycle", "summary") and note.level != "debug":
                self._view.recent.appendleft((time.time(), note))

    def cycle(self, setup: Setup, decision: Decision, faults: list[Note], wall: float, seconds: float) -> None:
        proposal, setpoints = decision.proposal, {name: loop.value for name, loop in decision.loops.items()}
        trended = self._view.trended if setup is self._view.setup else Trended(setup)
        values = trended.values(setpoints, proposal.target if proposal else {}, decision.measured)
        objective = proposal.objective if proposal else None
        point = Point(wall, decision.time, values, troubled(decision.mode, decision.cause), objective)
        with self._lock:
            view, counts = self._view, self._view.counts
            counts.add(decision)
            counts.read_backs.update((read.write.name, read.outcome) for read in decision.read_backs)
            view.points.append(point)
            view.setup, view.trended, view.decision, view.faults = setup, trended, decision, faults
            view.wall, view.posted, view.seconds = wall, time.monotonic(), seconds

    def stop(self) -> None:
        with self._lock:
            self._view.stopped = True
