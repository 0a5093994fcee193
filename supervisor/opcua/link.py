"""The daemon's link: the control system and any further servers, as one set of tags."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from supervisor.cycle.state import Scan
from supervisor.events import Event, Note
from supervisor.opcua.connection import Connection
from supervisor.opcua.redundancy import ServerSet
from supervisor.opcua.security import securities
from supervisor.opcua.tagmap import TagMap
from supervisor.settings.root import Settings
from supervisor.signals.checks import bad

LINK_DOWN = Event("link_down", "warning", ("url",), lasting=True)
TAG_FAULT = Event("tag_fault", "error", ("setting",), lasting=True)
CERTIFICATE_EXPIRING = Event("certificate_expiring", "warning", ("setting",), lasting=True)
WEAK_SECURITY = Event("weak_security", "warning", ("setting",))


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
        self._homes = {tag.key: tag.server for tag in settings.tags() if tag.node}
        self.tried = asyncio.Event()  # the first attempts have ended, either way

    async def maintain(self) -> None:
        """Keep every connection up, until cancelled."""
        connections = [connection for server in self._servers.values() for connection in server.connections]
        tasks = [asyncio.create_task(connection.maintain()) for connection in connections]
        tasks.append(asyncio.create_task(self._await_first_attempts(connections)))
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
            for task in done:
                task.result()
        finally:
            while running := [task for task in tasks if task.cancel()]:  # again, if the library swallowed it
                await asyncio.wait(running, timeout=self._timeout + 2)

    async def _await_first_attempts(self, connections: list[Connection]) -> None:
        """A server that hangs does not keep the cycle waiting, once one of the control system's has answered."""
        while not self.tried.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(self._timeout):
                    for connection in connections:
                        await connection.tried.wait()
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
        wanted: dict[str | None, list[str]] = {None: []}
        for key in self._homes if keys is None else keys:
            wanted.setdefault(self._homes[key], []).append(key)
        scan, *further = await asyncio.gather(*(self._servers[name].read(own) for name, own in wanted.items()))
        if scan.fault is not None:
            return scan
        readings = dict(scan.readings)
        for name, other in zip(list(wanted)[1:], further, strict=True):
            lost = bad(f"BadNoCommunication (with the server {name})")
            readings |= other.readings if other.fault is None else dict.fromkeys(wanted[name], lost)
        return replace(scan, readings=readings)

    async def write(self, values: Mapping[str, float | str], session: int) -> dict[str, str]:
        """The server's status for each key. A key that is absent got no answer, and may yet be written."""
        return await self._servers[None].write(values, session)
