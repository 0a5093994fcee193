"""A session with one address, made again whenever it is lost."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from supervisor.errors import LinkError
from supervisor.events import Event, Note
from supervisor.opcua.security import Security
from supervisor.opcua.session import Session, connect
from supervisor.opcua.tagmap import TagMap

CONNECTED = Event("connected", "info", ("url",))
WEAK_SECURITY = Event("weak_security", "warning", ("setting",))
PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)  # wall seconds between attempts
PAIR_PAUSE = 2.0  # the longest for a server of a pair, which may be needed at any moment
LOG_IN_PAUSE = 60.0  # a directory locks an account that fails often
EXAMINE_EVERY = 5.0  # wall seconds, while a tag is at fault
IDLE = 1.0  # wall seconds without a request, after which the server is asked how it is


class Connection:
    """`tags` is there while the session is up; otherwise `fault` says why it is not."""

    def __init__(
        self, url: str, security: Security, tag_map: Callable[[Session], TagMap], log: Callable[[Note], None]
    ) -> None:
        self.url, self._security, self._tag_map, self._log = url, security, tag_map, log
        self.tags: TagMap | None = None
        self.fault = "not connected yet"
        self.dropped = False  # a session has been lost since this was last cleared
        self.tried = asyncio.Event()  # the first attempt has ended, either way
        self._lost = asyncio.Event()
        self._doubt = ""  # the last that was logged

    async def maintain(self) -> None:
        """Connect, and connect again, until cancelled. Each attempt has a fresh client and looks every tag up anew."""
        failures, longest = 0, PAIR_PAUSE if len(self._security.settings.urls) > 1 else PAUSES[-1]
        while True:
            try:
                async with connect(self._security, self.url) as session:
                    tags = self._tag_map(session)
                    await tags.examine()
                    self.tags, failures = tags, 0
                    self._lost.clear()
                    self._log(CONNECTED(f"connected to {self.url}", url=self.url))
                    self._warn_of_doubts()
                    self.tried.set()
                    await self._watch(tags)
            except LinkError as error:
                self.fault = str(error)
            self.tried.set()
            pause = min(PAUSES[min(failures, len(PAUSES) - 1)], longest)
            await asyncio.sleep(LOG_IN_PAUSE if "log-in" in self.fault and failures else pause)
            failures += 1

    def _warn_of_doubts(self) -> None:
        doubt = self._security.doubt(self.url)
        if doubt and doubt != self._doubt:
            self._log(WEAK_SECURITY(doubt, setting=f"{self._security.table}.strict_certificates"))
        self._doubt = doubt

    async def _watch(self, tags: TagMap) -> None:
        """Keeps the session from lapsing, and notices its loss before a cycle has to."""
        session, examined = tags.session, time.monotonic()
        interval = min(IDLE, session.lifetime / 4)
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(interval):  # wait_for could swallow our cancellation
                    await self._lost.wait()
            if self._lost.is_set():
                return
            if tags.problems and time.monotonic() - examined >= EXAMINE_EVERY:
                await self.poll(examine=True)
                examined = time.monotonic()
            elif session.idle >= interval:
                await self.poll()

    async def poll(self, examine: bool = False) -> None:
        """Ask the server how it is. Tags that were at fault may mend when its ServiceLevel changes."""
        if (tags := self.tags) is None:
            return
        level = tags.session.service_level
        try:
            await tags.session.read_watchfully([])
            if examine or (tags.problems and tags.session.service_level != level):
                await tags.examine()
        except LinkError as error:
            self.drop(tags, error)

    def drop(self, tags: TagMap, error: LinkError) -> None:
        if tags is self.tags:
            self.tags, self.fault, self.dropped = None, str(error), True
            self._lost.set()
