"""The daemon's forecasts: on the wall clock, and with files read so that a slow one delays no cycle for long."""

import asyncio
import threading
import time
from collections.abc import Callable

from supervisor.cycle.state import Scan
from supervisor.forecasts.feed import ForecastFeed
from supervisor.settings.setup import Setup

FILE_WAIT = 1.0  # wall seconds, or a quarter of the period if that is less; a later cycle gets what takes longer


class LiveForecasts:
    """With a `scenario_clock` the daemon is part of a rehearsal, and that gives the seconds since its start."""

    def __init__(self, setup: Setup, speed: float, scenario_clock: Callable[[], float] | None) -> None:
        self._speed, self._scenario_clock, self._origin = speed, scenario_clock, time.monotonic()
        self._feed = ForecastFeed(setup, rehearsal=scenario_clock is not None)
        self._wait = min(FILE_WAIT, setup.period / speed / 4)
        self._reader: threading.Thread | None = None

    def adopt(self, setup: Setup) -> None:
        earlier, self._feed = self._feed, ForecastFeed(setup, rehearsal=self._scenario_clock is not None)
        self._feed.inherit(earlier)

    async def read_files(self) -> None:
        if self._feed.files and not (self._reader and self._reader.is_alive()):
            # A thread of its own, since one that hangs on a network share must not keep the daemon from stopping.
            wait = self._wait if self._reader else FILE_WAIT
            self._reader = threading.Thread(target=self._feed.read_files, daemon=True)
            self._reader.start()
            await asyncio.to_thread(self._reader.join, wait)

    def added_to(self, scan: Scan) -> Scan:
        if self._scenario_clock:
            return self._feed.added_to(scan, self._scenario_clock())
        return self._feed.added_to(scan, time.time() + (time.monotonic() - self._origin) * (self._speed - 1))
