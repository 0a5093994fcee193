"""One server, or a redundant pair of which one is in use (hot fail-over, OPC UA Part 4, 6.6.2).

Both sessions are kept up. The server in use is kept while its ServiceLevel is in the healthy range, where
differences only tell of load; below that, the better one is taken.
"""

from collections.abc import Callable, Mapping, Sequence

from supervisor.cycle.state import Scan
from supervisor.errors import LinkError
from supervisor.events import Event, Note
from supervisor.opcua.connection import Connection
from supervisor.opcua.session import HEALTHY
from supervisor.opcua.tagmap import TagMap

FAILED_OVER = Event("failed_over", "warning", ("url",))


class ServerSet:
    """Reads and writes go to the server in use. A change of server is a new session to the cycle."""

    def __init__(self, connections: list[Connection], log: Callable[[Note], None]) -> None:
        self.connections, self._log = connections, log
        self.in_use: TagMap | None = None
        self._connection: Connection | None = None  # the last to be in use
        self._session = 0

    def faults(self) -> dict[str, str]:
        """By url. A stand-by that is out of service is no fault while its partner serves."""
        served, faults = bool(self._serving()), {}
        for connection in self.connections:
            if connection.tags is None:
                faults[connection.url] = connection.fault
            elif not served and (reason := connection.tags.session.out_of_service):
                faults[connection.url] = reason
        return faults

    async def read(self, keys: Sequence[str] | None) -> Scan:
        for _ in self.connections:
            if not self._is_healthy():
                for connection in self.connections:
                    if connection.tags is not self.in_use:
                        await connection.poll()
            if (choice := self._choose()) is None:
                break
            (connection, tags), session = choice, self._session
            try:
                readings = await tags.read(keys)
            except LinkError as error:
                connection.drop(tags, error)
            else:
                if self._choose() == choice:  # the read has brought the ServiceLevel up to date
                    return Scan(readings, session=session)
        return Scan(fault="; ".join(dict.fromkeys(self.faults().values())) or "the server in use has just changed")

    async def write(self, values: Mapping[str, float | str], session: int) -> dict[str, str]:
        """Only ever to the server and session that the values were worked out from."""
        choice, statuses = self._choose(), dict[str, str]()
        if choice is not None and session == self._session:
            connection, tags = choice
            try:
                await tags.write(values, statuses)
            except LinkError as error:
                connection.drop(tags, error)
        return statuses

    def _serving(self) -> list[tuple[Connection, TagMap]]:
        return [
            (connection, connection.tags)
            for connection in self.connections
            if connection.tags is not None and not connection.tags.session.out_of_service
        ]

    def _is_healthy(self) -> bool:
        return any(tags is self.in_use and tags.session.service_level >= HEALTHY for _, tags in self._serving())

    def _choose(self) -> tuple[Connection, TagMap] | None:
        def merit(choice: tuple[Connection, TagMap]) -> tuple[int, bool, int]:
            level = choice[1].session.service_level
            return min(level, HEALTHY), choice[1] is self.in_use, level

        if not (serving := self._serving()):
            self.in_use = None
            return None
        connection, tags = max(serving, key=merit)
        if tags is not self.in_use:
            if self._connection not in (None, connection):
                text = f"failed over to {connection.url}, whose ServiceLevel is {tags.session.service_level}"
                self._log(FAILED_OVER(text, url=connection.url))
            self.in_use, self._connection, self._session = tags, connection, self._session + 1
        return connection, tags
