"""One connection to the server: batched reads and writes within its limits. Any failure is a `LinkError`."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Iterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from asyncua import Client, ua

from supervisor.errors import LinkError
from supervisor.opcua import certificates
from supervisor.opcua.causes import cause
from supervisor.opcua.security import Security
from supervisor.opcua.values import status_name

T = TypeVar("T")
STATE = ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)
NAMESPACES = ua.NodeId(ua.ObjectIds.Server_NamespaceArray)
READ_LIMIT = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
WRITE_LIMIT = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite)


class Session:
    """One OPC UA session, whose requests keep within the server's limits."""

    def __init__(self, client: Client, security: Security) -> None:
        self.client, self._settings = client, security.settings
        self.namespaces: list[str] = []
        self._read_limit = self._write_limit = 1

    async def prepare(self) -> None:
        settings = self._settings
        stated = [limit.Value.Value for limit in await self.read([READ_LIMIT, WRITE_LIMIT])]
        limits = [limit if isinstance(limit, int) and limit > 0 else settings.max_nodes for limit in stated]
        if "max_nodes" in settings.model_fields_set:  # a server may state more than it really takes
            limits = [min(limit, settings.max_nodes) for limit in limits]
        self._read_limit, self._write_limit = limits
        state, namespaces = await self.read([STATE, NAMESPACES])
        self.namespaces = list(namespaces.Value.Value or ())
        self.require_unchanged(state, namespaces)

    def require_unchanged(self, state: ua.DataValue, namespaces: ua.DataValue) -> None:
        """A download to a PLC can renumber the namespaces under a live session, and so redirect our writes."""
        if state.Value.Value != ua.ServerState.Running:
            names = {state.value: state.name for state in ua.ServerState}
            raise LinkError(f"the server's state is {names.get(state.Value.Value, 'unknown')}, not Running")
        if list(namespaces.Value.Value or ()) != self.namespaces:
            raise LinkError("the server's namespaces have changed, so every tag is looked up again")

    async def call(self, request: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(self._settings.timeout):
                return await request
        except Exception as error:  # the library fails with anything from OSError to AssertionError
            raise LinkError(cause(error, self._settings.url)) from error

    async def read(self, nodes: Sequence[ua.NodeId], attribute: str = "Value") -> list[ua.DataValue]:
        results: list[ua.DataValue] = []
        for chunk in _chunks(nodes, self._read_limit):
            answers = await self.call(self.client.uaclient.read_attributes(chunk, ua.AttributeIds[attribute]))
            if len(answers or ()) != len(chunk):
                raise LinkError("the server answered a read with the wrong number of values")
            results += answers
        return results

    async def write(self, items: Sequence[tuple[str, ua.NodeId, ua.DataValue]], statuses: dict[str, str]) -> None:
        """Fills `statuses` by key as answers come, so that they outlive a failure part-way."""
        for chunk in _chunks(items, self._write_limit):
            values = [
                ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=data) for _, node, data in chunk
            ]
            answers = await self.call(self.client.uaclient.write(ua.WriteParameters(NodesToWrite=values)))
            if len(answers or ()) != len(chunk):
                raise LinkError("the server answered a write with the wrong number of statuses")
            statuses.update({key: status_name(answer) for (key, _, _), answer in zip(chunk, answers, strict=True)})


def _chunks(items: Sequence[Any], size: int) -> Iterator[list[Any]]:
    return (list(items[start : start + size]) for start in range(0, len(items), size))


@asynccontextmanager
async def connect(security: Security) -> AsyncIterator[Session]:
    """Always disconnects: an abandoned session keeps one of the server's few slots."""
    settings, client = security.settings, None
    try:
        try:
            async with asyncio.timeout(6 * settings.timeout):
                client = await security.client()
                await client.connect()
        except Exception as error:
            ours = security.known.get("certificate") if client else None
            raise LinkError(cause(error, settings.url, certificates.thumbprint(ours) if ours else None)) from error
        session = Session(client, security)
        await session.prepare()
        yield session
    finally:
        if client is not None:
            with suppress(Exception):
                async with asyncio.timeout(settings.timeout + 1):
                    await client.disconnect()
            client.disconnect_socket()
