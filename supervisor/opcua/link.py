"""The daemon's link: keeps a session up, and turns its absence into a plain fault."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from supervisor.cycle.state import Scan
from supervisor.errors import LinkError
from supervisor.events import Event, Note
from supervisor.opcua.security import Security
from supervisor.opcua.session import connect
from supervisor.opcua.tagmap import TagMap
from supervisor.settings.root import Settings

CONNECTED = Event("connected", "info", ("url",))
LINK_DOWN = Event("link_down", "warning", ("url",), lasting=True)
TAG_FAULT = Event("tag_fault", "error", ("setting",), lasting=True)
CERTIFICATE_EXPIRING = Event("certificate_expiring", "warning", ("setting",), lasting=True)
PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)  # wall seconds between attempts
LOG_IN_PAUSE = 60.0  # a directory locks an account that fails often
EXAMINE_EVERY = 5.0  # wall seconds, while a tag is at fault


class Link:
    """The connection to the server, made again whenever it is lost."""

    def __init__(self, settings: Settings, speed: float, log: Callable[[Note], None]) -> None:
        self._settings, self._speed, self._log = settings, speed, log
        self._security = Security(settings.opcua)
        self._tags: TagMap | None = None
        self._lost = asyncio.Event()
        self._fault = "not connected yet"
        self._session = 0
        self._dropped = False
        self.tried = asyncio.Event()  # the first attempt has ended, either way

    async def maintain(self) -> None:
        """Connect, and connect again, until cancelled. Each attempt has a fresh client and looks every tag up anew."""
        failures = 0
        while True:
            try:
                async with connect(self._security) as session:
                    tags = TagMap(session, self._settings, self._speed)
                    await tags.examine()
                    self._tags, self._session, failures = tags, self._session + 1, 0
                    self._lost.clear()
                    self._log(CONNECTED(f"connected to {self._settings.opcua.url}", url=self._settings.opcua.url))
                    self.tried.set()
                    await self._watch(tags)
            except LinkError as error:
                self._fault = str(error)
            self._tags = None
            self.tried.set()
            pause = PAUSES[min(failures, len(PAUSES) - 1)]
            await asyncio.sleep(LOG_IN_PAUSE if "log-in" in self._fault and failures else pause)
            failures += 1

    async def _watch(self, tags: TagMap) -> None:
        while not self._lost.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(EXAMINE_EVERY):  # wait_for could swallow our cancellation
                    await self._lost.wait()
            if tags.problems and not self._lost.is_set():
                await tags.examine()

    def conditions(self) -> list[Note]:
        """The lasting faults of this moment."""
        notes = [
            CERTIFICATE_EXPIRING(text, setting=f"opcua.{name}") for name, text in self._security.expiring().items()
        ]
        if self._tags is None or self._dropped:  # also if it came back before any cycle saw it down
            notes.append(LINK_DOWN(self._fault, url=self._settings.opcua.url))
        self._dropped = False
        if self._tags is None:
            return notes
        problems = self._tags.refusals | self._tags.problems
        return notes + [TAG_FAULT(f"{setting}: {text}", setting=setting) for setting, text in problems.items()]

    async def read(self, keys: Sequence[str] | None = None) -> Scan:
        tags, session = self._tags, self._session
        if tags is not None:
            try:
                return Scan(await tags.read(keys), session=session)
            except LinkError as error:
                self._drop(tags, error)
        return Scan(fault=self._fault)

    async def write(self, values: Mapping[str, float | str], session: int) -> dict[str, str]:
        """The server's status for each key. A key that is absent got no answer, and may yet be written."""
        tags, statuses = self._tags, dict[str, str]()
        if tags is not None and session == self._session:
            try:
                await tags.write(values, statuses)
            except LinkError as error:
                self._drop(tags, error)
        return statuses

    def _drop(self, tags: TagMap, error: LinkError) -> None:
        if tags is self._tags:
            self._tags, self._fault, self._dropped = None, str(error), True
            self._lost.set()
