"""Everything that watches the daemon, behind the calls that the daemon makes. None of them may block."""

from supervisor.cycle.state import Decision
from supervisor.events import Note
from supervisor.monitor.logs import Log, silence_libraries
from supervisor.settings.setup import Setup


class Monitor:
    def __init__(self, setup: Setup, quiet: bool = False) -> None:
        """`quiet` keeps the log off standard error, for a caller with a display of its own."""
        self.setup = setup  # replaced on a reload
        silence_libraries()
        self._log = None if quiet else Log()

    async def start(self) -> None:
        """Called before the first cycle."""

    async def stop(self) -> None:
        """Called after the last cycle, also if `start` failed."""

    def note(self, note: Note) -> None:
        if self._log:
            self._log.note(note)

    def cycle(self, decision: Decision, conditions: list[Note], wall: float, seconds: float) -> None:
        """`conditions` are the daemon's own lasting faults; `seconds` is how long the cycle took."""
        if self._log:
            self._log.cycle(decision, conditions, seconds)
