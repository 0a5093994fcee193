"""Everything that watches the daemon, behind the calls that the daemon makes. None of them may block."""

import asyncio
from typing import TYPE_CHECKING

from supervisor.cycle.state import Decision
from supervisor.events import Event, Note
from supervisor.journal.status import Presence
from supervisor.monitor.cycle_log import CYCLE, Narrator
from supervisor.monitor.logs import Log, silence_libraries
from supervisor.settings.setup import Setup

if TYPE_CHECKING:
    from supervisor.monitor.live_state import Board
    from supervisor.monitor.server import Server

SERVING = Event("serving", "info", ("url",))


class Monitor:
    def __init__(self, setup: Setup, quiet: bool = False, speed: float = 1.0) -> None:
        """`quiet` keeps the log off standard error, for a caller with a display of its own."""
        self.setup, self.speed = setup, speed  # the first is replaced on a reload
        self.server: Server | None = None
        self.keep_page = False  # if set, the page outlives `stop`, and the caller closes `server`
        silence_libraries()
        self._log = None if quiet else Log(setup.settings.monitor.log_level)
        self._narrator = Narrator()
        self._presence: Presence | None = None
        self._board: Board | None = None

    async def start(self) -> None:
        """Called before the first cycle, once the state directory is ours."""
        self._presence = Presence(self.setup.state_dir)
        settings = self.setup.settings.monitor
        if settings.port is not None:
            from supervisor.monitor.live_state import Board
            from supervisor.monitor.server import Server

            self._board = Board(self.setup, self.speed)
            self.server = Server(self._board, settings.bind, settings.port)
            self.note(SERVING(f"the status page is at {self.server.url}", url=self.server.url))

    async def stop(self) -> None:
        """Called after the last cycle, also if `start` failed."""
        if self._presence:
            self._presence.close()
        if self._board:
            self._board.stop()
        if self.server and not self.keep_page:
            await asyncio.to_thread(self.server.close)

    def note(self, note: Note) -> None:
        if self._board:
            self._board.note(note)
        if self._log and (note.event != CYCLE.name or self.setup.settings.monitor.log_cycles):
            self._log.note(note)

    def cycle(self, decision: Decision, conditions: list[Note], wall: float, seconds: float) -> None:
        """`conditions` are the daemon's own lasting faults; `seconds` is how long the cycle took."""
        notes = list(self._narrator.cycle(self.setup, decision, conditions, seconds))
        if self._board:
            self._board.cycle(self.setup, decision, self._narrator.faults, wall, seconds)
        for note in notes:
            self.note(note)
