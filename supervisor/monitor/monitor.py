"""Everything that watches the daemon, behind the calls that the daemon makes. None of them may block."""

import asyncio
from typing import TYPE_CHECKING

from supervisor.cycle.state import Decision
from supervisor.events import Event, Note
from supervisor.journal.status import Presence
from supervisor.monitor.cycle_log import CYCLE, CycleLog
from supervisor.monitor.logs import Log, silence_libraries
from supervisor.settings.setup import Setup

if TYPE_CHECKING:
    from supervisor.monitor.live_state import LiveState
    from supervisor.monitor.server import Server

SERVING = Event("serving", "info", ("url",))


class Monitor:
    """The daemon's one outlet for events and decisions: the log, and the status page if there is one."""

    def __init__(self, setup: Setup, quiet: bool = False, speed: float = 1.0) -> None:
        """`quiet` keeps the log off standard error, for a caller with a display of its own."""
        self.setup, self.speed = setup, speed  # the first is replaced on a reload
        self.server: Server | None = None
        self.keep_page = False  # if set, the page outlives `stop`, and the caller closes `server`
        silence_libraries()
        self._log = None if quiet else Log(setup.settings.monitor.log_level)
        self._cycle_log = CycleLog()
        self._presence: Presence | None = None
        self._live_state: LiveState | None = None

    async def start(self) -> None:
        """Called before the first cycle, once the state directory is ours."""
        self._presence = Presence(self.setup.state_dir)
        settings = self.setup.settings.monitor
        if settings.port is not None:
            from supervisor.monitor.live_state import LiveState
            from supervisor.monitor.server import Server

            self._live_state = LiveState(self.setup, self.speed)
            self.server = Server(self._live_state, settings.bind, settings.port)
            self.note(SERVING(f"the status page is at {self.server.url}", url=self.server.url))

    async def stop(self) -> None:
        """Called after the last cycle, also if `start` failed."""
        if self._presence:
            self._presence.close()
        if self._live_state:
            self._live_state.stop()
        if self.server and not self.keep_page:
            await asyncio.to_thread(self.server.close)

    def note(self, note: Note) -> None:
        if self._live_state:
            self._live_state.note(note)
        if self._log and (note.event != CYCLE.name or self.setup.settings.monitor.log_cycles):
            self._log.note(note)

    def cycle(self, decision: Decision, conditions: list[Note], wall: float, seconds: float) -> None:
        """`conditions` are the daemon's own lasting faults; `seconds` is how long the cycle took."""
        notes = list(self._cycle_log.cycle(self.setup, decision, conditions, seconds))
        if self._live_state:
            self._live_state.cycle(self.setup, decision, self._cycle_log.faults, wall, seconds)
        for note in notes:
            self.note(note)
