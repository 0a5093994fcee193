"""One connection to the server: batched reads and writes within its limits. Any failure is a `LinkError`."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from asyncua import Client, ua

from supervisor.errors import LinkError
from supervisor.opcua import certificates
from supervisor.opcua.causes import cause
from supervisor.opcua.endpoints import abandoning_unanswered, closing_socket, discover, offers
from supervisor.opcua.security import Security
from supervisor.opcua.statuses import status_name

T = TypeVar("T")
STATE = ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)
NAMESPACES = ua.NodeId(ua.ObjectIds.Server_NamespaceArray)
SERVICE_LEVEL = ua.NodeId(ua.ObjectIds.Server_ServiceLevel)
NO_DATA, HEALTHY = 1, 200  # ServiceLevels, from OPC UA Part 4, 6.6.2.4.2; between them a server is degraded
READ_LIMIT = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
WRITE_LIMIT = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite)


class Session:
    """One OPC UA session, whose requests keep within the server's limits."""

    def __init__(self, client: Client, security: Security, url: str) -> None:
        self.client, self._settings, self.url = client, security.settings, url
        self.lifetime = max(client.session_timeout / 1000, 0.1)  # the seconds of silence that the server has granted
        self.service_level = HEALTHY
        self._pending, self._answered = 0, time.monotonic()
        self.namespaces: list[str] = []
        self._read_limit = self._write_limit = 1

    async def prepare(self) -> None:
        settings = self._settings
        stated = [limit.Value.Value for limit in await self.read([READ_LIMIT, WRITE_LIMIT])]
        limits = [limit if isinstance(limit, int) and limit > 0 else settings.max_nodes for limit in stated]
        if "max_nodes" in settings.model_fields_set:  # a server may state more than it really takes
            limits = [min(limit, settings.max_nodes) for limit in limits]
        self._read_limit, self._write_limit = limits
        await self.read_watchfully([])

    @property
    def idle(self) -> float:
        """For how many seconds no request has been under way."""
        return 0.0 if self._pending else time.monotonic() - self._answered

    @property
    def out_of_service(self) -> str:
        """Why the server's values are not to be used, by its own account; empty if they are."""
        if self.service_level > NO_DATA:
            return ""
        return (
            f"the ServiceLevel of {self.url} is {self.service_level}, so it has no live data; "
            "if this server always says so, set ignore_service_level"
        )

    async def read_watchfully(self, nodes: Sequence[ua.NodeId]) -> list[ua.DataValue]:
        """Read the server's own state with the values.

        A download to a PLC can renumber the namespaces under a live session, and so redirect our writes.
        """
        known = self.namespaces
        state, array, level, *values = await self.read([STATE, NAMESPACES, SERVICE_LEVEL, *nodes])
        if state.Value.Value != ua.ServerState.Running:
            names = {state.value: state.name for state in ua.ServerState}
            raise LinkError(f"the server's state is {names.get(state.Value.Value, 'unknown')}, not Running")
        namespaces = [uri or "" for uri in array.Value.Value or ()]
        if len(namespaces) < len(known) or any(
            old not in ("", new) for old, new in zip(known, namespaces, strict=False)
        ):
            raise LinkError("the server's namespaces have changed, so every tag is looked up again")
        self.namespaces = namespaces
        stated = isinstance(level.Value.Value, int) and status_name(level.StatusCode).startswith("Good")
        self.service_level = level.Value.Value if stated and not self._settings.ignore_service_level else HEALTHY
        return values

    async def call(self, request: Awaitable[T]) -> T:
        self._pending += 1
        try:
            async with asyncio.timeout(self._settings.timeout):
                return await request
        except Exception as error:  # the library fails with anything from OSError to AssertionError
            raise LinkError(cause(error, self.url)) from error
        finally:
            self._pending, self._answered = self._pending - 1, time.monotonic()

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: str = "Value", index: int | None = None
    ) -> list[ua.DataValue]:
        """With an `index`, the server is asked for that element alone."""
        results: list[ua.DataValue] = []
        wanted, element = ua.AttributeIds[attribute], None if index is None else str(index)
        for chunk in _chunks(nodes, self._read_limit):
            items = [ua.ReadValueId(NodeId=node, AttributeId=wanted, IndexRange=element) for node in chunk]
            answers = await self.call(self.client.uaclient.read(ua.ReadParameters(NodesToRead=items)))
            if len(answers or ()) != len(chunk):
                raise LinkError("the server answered a read with the wrong number of values")
            results += answers
        return results

    async def write(self, items: Mapping[str, ua.WriteValue], statuses: dict[str, str]) -> None:
        """Fills `statuses` by key as answers come, so that they outlive a failure part-way."""
        for keys in _chunks(list(items), self._write_limit):
            request = ua.WriteParameters(NodesToWrite=[items[key] for key in keys])
            with abandoning_unanswered(self.client):
                answers = await self.call(self.client.uaclient.write(request))
            if len(answers or ()) != len(keys):
                raise LinkError("the server answered a write with the wrong number of statuses")
            statuses.update({key: status_name(answer) for key, answer in zip(keys, answers, strict=True)})

    async def browse(
        self, node: ua.NodeId, reference: int, direction: ua.BrowseDirection = ua.BrowseDirection.Forward
    ) -> tuple[str, list[ua.ReferenceDescription]]:
        """(the status, the node's references of this type and its subtypes)."""
        wanted = ua.BrowseDescription(
            NodeId=node,
            BrowseDirection=direction,
            ReferenceTypeId=ua.NodeId(reference),
            IncludeSubtypes=True,
            ResultMask=ua.BrowseResultMask.All,
        )
        references: list[ua.ReferenceDescription] = []
        request = self.client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=[wanted]))
        while True:
            try:
                results = await self.call(request)
            except LinkError as error:
                if not isinstance(error.__cause__, ua.UaStatusCodeError):
                    raise
                return status_name(ua.StatusCode(error.__cause__.code)), references
            if not results:
                raise LinkError("the server answered a browse with no result")
            for item in results[0].References or ():
                item.NodeId = ua.NodeId(item.NodeId.Identifier, item.NodeId.NamespaceIndex)  # it comes expanded
                references.append(item)
            if not results[0].ContinuationPoint:
                return status_name(results[0].StatusCode), references
            following = ua.BrowseNextParameters(
                ReleaseContinuationPoints=False, ContinuationPoints=[results[0].ContinuationPoint]
            )
            request = self.client.uaclient.browse_next(following)


def _chunks(items: Sequence[Any], size: int) -> Iterator[list[Any]]:
    return (list(items[start : start + size]) for start in range(0, len(items), size))


@asynccontextmanager
async def connect(security: Security, url: str | None = None) -> AsyncIterator[Session]:
    """Always disconnects: an abandoned session keeps one of the server's few slots."""
    settings, url = security.settings, url or security.settings.urls[0]
    try:
        async with asyncio.timeout(6 * settings.timeout):
            clients = await security.clients(url)
    except Exception as error:
        raise LinkError(cause(error, url)) from error
    faults = []
    for client in clients:
        try:
            try:
                async with asyncio.timeout(6 * settings.timeout):
                    await client.connect()
            except Exception as error:
                faults.append(await _refusal(security, url, error))
                continue
            session = Session(client, security, url)
            await session.prepare()
            yield session
            return
        finally:
            with closing_socket(client), suppress(Exception):
                async with asyncio.timeout(settings.timeout + 1):
                    await client.disconnect()
    raise LinkError("; or ".join(dict.fromkeys(faults)))


async def _refusal(security: Security, url: str, error: Exception) -> str:
    ours = security.known.get("certificate")
    text = cause(error, url, certificates.thumbprint(ours) if ours else None)
    if isinstance(error, ua.UaError):  # the server is there, and has refused
        with suppress(Exception):
            text += f"; {offers(await discover(security.settings, url))}"
    return text
