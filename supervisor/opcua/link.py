"""The daemon's link: the control system and any further servers, as one set of tags."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from supervisor.cycle.state import Scan
from supervisor.events import Event, Note
from supervisor.opcua.connection import WEAK_SECURITY, Connection
from supervisor.opcua.further import FurtherServer
from supervisor.opcua.redundancy import ServerSet
from supervisor.opcua.security import securities
from supervisor.opcua.tagmap import TagMap
from supervisor.settings.root import Settings

LINK_DOWN = Event("link_down", "warning", ("url",), lasting=True)
TAG_FAULT = Event("tag_fault", "error", ("setting",), lasting=True)
CERTIFICATE_EXPIRING = Event("certificate_expiring", "warning", ("setting",), lasting=True)


class Link:
    """The loss of the control system is a scan's fault. The loss of a further server makes its tags bad."""

    def __init__(self, settings: Settings, speed: float, log: Callable[[Note], None]) -> None:
        self._securities, self._timeout = securities(settings.opcua), settings.opcua.timeout
        self._servers: dict[str | None, ServerSet] = {}
        for name, security in self._securities.items():
            for setting, text in security.weaknesses().items():
                log(WEAK_SECURITY(text, setting=setting))
            tag_map = partial(TagMap, settings=settings, speed=speed, server=name)
            self._servers[name] = ServerSet(
                [Connection(url, security, tag_map, log) for url in security.settings.urls], log
            )
        period = (settings.supervisor.period or math.inf) / speed
        self._further = {
            name: FurtherServer(name, self._servers[name], period, speed) for name in settings.opcua.servers
        }
        self._homes = {tag.key: tag.server for tag in settings.tags() if tag.node}
        self.tried = asyncio.Event()  # the first attempts have ended, either way

    async def maintain(self) -> None:
        """Keep every connection up, until cancelled."""
        connections = [connection for server in self._servers.values() for connection in server.connections]
        parts: list[Connection | FurtherServer] = [*connections, *self._further.values()]
        tasks = [asyncio.create_task(part.maintain()) for part in parts]
        tasks.append(asyncio.create_task(self._await_first_attempts([part.tried for part in parts])))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
            for task in done:
                task.result()
        finally:
            while running := [task for task in tasks if task.cancel()]:  # again, if the library swallowed it
                await asyncio.wait(running, timeout=self._timeout + 2)

    async def _await_first_attempts(self, attempts: list[asyncio.Event]) -> None:
        """A server that hangs does not keep the cycle waiting, once one of the control system's has answered."""
        while not self.tried.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(self._timeout):
                    for attempt in attempts:
                        await attempt.wait()
            if any(connection.tried.is_set() for connection in self._servers[None].connections):
                self.tried.set()

    def conditions(self) -> list[Note]:
        """The lasting faults of this moment."""
        notes = [
            CERTIFICATE_EXPIRING(text, setting=setting)
            for security in self._securities.values()
            for setting, text in security.expiring().items()
        ]
        for server in self._servers.values():
            faults = server.faults()
            for connection in server.connections:
                if connection.dropped:  # also if it came back before any cycle saw it down
                    faults.setdefault(connection.url, connection.fault)
                connection.dropped = False
            notes += [LINK_DOWN(text, url=url) for url, text in faults.items()]
            if tags := server.in_use:
                problems = tags.refusals | tags.problems
                notes += [TAG_FAULT(f"{setting}: {text}", setting=setting) for setting, text in problems.items()]
        return notes

    async def read(self, keys: Sequence[str] | None = None) -> Scan:
        wanted: defaultdict[str | None, list[str]] = defaultdict(list)
        for key in self._homes if keys is None else keys:
            wanted[self._homes[key]].append(key)
        scan = await self._servers[None].read(wanted[None])
        if scan.fault is not None:
            return scan
        readings = dict(scan.readings)
        for name, server in self._further.items():
            readings |= server.readings(wanted[name])
        return replace(scan, readings=readings)

    async def write(self, values: Mapping[str, float | str], session: int) -> dict[str, str]:
        """The server's status for each key. A key that is absent got no answer, and may yet be written."""
        return await self._servers[None].write(values, session)
