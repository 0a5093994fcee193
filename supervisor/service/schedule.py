"""Cycles at a fixed interval, never two at once, whatever the wall clock does."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from apscheduler.events import EVENT_JOB_MAX_INSTANCES
from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger


class _Every(BaseTrigger):  # type: ignore[misc]
    """The stock interval trigger lists each missed run, which after a clock step of years never ends."""

    def __init__(self, seconds: float) -> None:
        self._interval = timedelta(seconds=seconds)

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        return (previous if previous and previous + self._interval > now else now) + self._interval


class Schedule:
    """Starts a cycle at each interval.

    `patience` is the longest that a cycle may take before the schedule counts as stalled.
    """

    def __init__(self, job: Callable[[], Awaitable[None]], interval: float, patience: float) -> None:
        self._job, self._interval, self.patience = job, interval, patience
        self._scheduler = AsyncIOScheduler(timezone=UTC)
        self._running = asyncio.Lock()
        self._started = time.monotonic()
        self._failure: Exception | None = None
        self._stopped = False
        self.skipped = 0  # runs that found the last one still going

    def start(self) -> None:
        self._scheduler.add_listener(self._skip, EVENT_JOB_MAX_INSTANCES)
        self._entry = self._scheduler.add_job(
            self._run, _Every(self._interval), next_run_time=datetime.now(UTC),
            max_instances=1, coalesce=True, misfire_grace_time=None,
        )  # fmt: skip
        self._started = time.monotonic()
        self._scheduler.start()

    def tend(self) -> bool:
        """Call often. Raises what a cycle raised, and says whether cycles are still coming."""
        if self._failure is not None:
            raise self._failure
        waited = time.monotonic() - self._started
        # APScheduler follows the wall clock, so a step back would pause it for as long.
        if waited > 1.2 * self._interval + 0.1 and not self._running.locked():
            self._entry.modify(next_run_time=datetime.now(UTC))
        return waited < self._interval + self.patience

    async def stop(self) -> None:
        """Lets a cycle in progress finish: the scheduler's own shutdown would cancel it in mid-write."""
        self._stopped = True
        async with self._running:
            if self._scheduler.running:
                self._scheduler.shutdown(wait=False)

    async def _run(self) -> None:
        async with self._running:
            if not self._stopped and self._failure is None:
                self._started = time.monotonic()
                try:
                    await self._job()
                except Exception as error:  # the scheduler would swallow it and carry on
                    self._failure = error

    def _skip(self, _: Any) -> None:
        self.skipped += 1
