"""A further server, which is read on a clock of its own so that no cycle ever waits for it."""

import asyncio
import time
from collections.abc import Sequence

from supervisor.cycle.state import Scan
from supervisor.opcua.redundancy import ServerSet
from supervisor.signals.checks import Reading, bad

LONGEST_PAUSE = 1.0  # wall seconds between reads, or half the period if that is less
FIRST_PAUSE = 0.05  # wall seconds, while the first connection is being made


class FurtherServer:
    """Keeps the server's latest answer. That lapses a period, and one pause, after it came.

    `period` is in wall seconds, and `speed` is the plant's seconds in each of them.
    """

    def __init__(self, name: str, server: ServerSet, period: float, speed: float) -> None:
        self._name, self._server, self._period, self._speed = name, server, period, speed
        self._latest, self._answered = Scan(fault="not read yet"), time.monotonic()
        self.tried = asyncio.Event()  # the first read has ended, either way

    async def maintain(self) -> None:
        """Read every tag again and again, until cancelled."""
        while True:
            tried = all(connection.tried.is_set() for connection in self._server.connections)
            self._latest, self._answered = await self._server.read(None), time.monotonic()
            if tried or self._latest.fault is None:
                self.tried.set()
            await asyncio.sleep(min(LONGEST_PAUSE, self._period / 2) if self.tried.is_set() else FIRST_PAUSE)

    def readings(self, keys: Sequence[str]) -> dict[str, Reading]:
        waited = time.monotonic() - self._answered
        if self._latest.fault is not None or waited > self._period + LONGEST_PAUSE:
            return dict.fromkeys(keys, bad(f"BadNoCommunication (with the server {self._name})"))
        return {key: _aged(self._latest.readings[key], waited * self._speed) for key in keys}


def _aged(reading: Reading, seconds: float) -> Reading:
    return reading if reading.age is None else reading._replace(age=reading.age + seconds)
