"""The configuration's tags as nodes of an asyncua server, served straight from the emulated DCS."""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from itertools import count, islice
from typing import Any

from asyncua import Server, ua

from plant_emulator.dcs import Dcs
from supervisor.errors import InputError
from supervisor.opcua.values import node_id
from supervisor.settings.tables.node import parse_node
from supervisor.settings.tables.tags import WRITTEN_ROLES, Tag

MOST_NAMESPACES = 100


class Nodes:
    """The DCS's tags as OPC UA nodes.

    Stands in front of the server's attribute service, which cannot refuse or report a single write.
    """

    def __init__(
        self, dcs: Dcs, speed: float, catch_up: Callable[[], None], on_write: Callable[[Tag, Any], str]
    ) -> None:
        self._dcs, self._speed, self._catch_up, self._on_write = dcs, speed, catch_up, on_write
        self._tags: dict[ua.NodeId, list[Tag]] = {}
        self.served: dict[str, ua.DataValue] = {}  # what the present client was last told, by tag key

    async def install(self, server: Server, spare_namespaces: int) -> None:
        """`spare_namespaces` are registered first, which shifts the indexes of those named by URI."""
        self._server, self._inner = server, server.iserver.attribute_service
        server.iserver.attribute_service = self
        addresses = {tag.key: parse_node(tag.node) for tag in self._dcs.tags.values() if tag.node}
        highest = max(
            (address.namespace for address in addresses.values() if isinstance(address.namespace, int)), default=0
        )
        if highest > MOST_NAMESPACES:
            raise InputError(f"the emulator serves namespace indexes up to {MOST_NAMESPACES}, not ns={highest}")
        spares = (f"urn:rto-supervisor:spare:{number}" for number in count())
        named = dict.fromkeys(address.namespace for address in addresses.values() if isinstance(address.namespace, str))
        for uri in (*islice(spares, spare_namespaces), *named):
            await server.register_namespace(uri)
        while len(await server.get_namespace_array()) <= highest:
            await server.register_namespace(next(spares))
        namespaces = await server.get_namespace_array()
        self._tags = {}
        for key, address in addresses.items():
            self._tags.setdefault(node_id(address, namespaces), []).append(self._dcs.tags[key])
        folder = await server.nodes.objects.add_folder(ua.NodeId("Plant emulator", 1), "1:Plant")
        for node, tags in self._tags.items():
            tags.sort(key=lambda tag: tag.role not in WRITTEN_ROLES)
            name = ua.QualifiedName(str(node.Identifier), node.NamespaceIndex)
            try:
                variable = await folder.add_variable(node, name, self._variant(tags)[0])
            except ua.UaError:
                raise InputError(
                    f"{tags[0].setting}: the emulator's server has a node {tags[0].node!r} of its own"
                ) from None
            await variable.set_writable(tags[0].role in (*WRITTEN_ROLES, "enable"))

    def attend(self, user: Any) -> None:
        """The next request is this session's. The server passes its user to callbacks, but not to `read`."""
        self.served = vars(user).setdefault("served", {})

    def read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        results: list[ua.DataValue] = self._inner.read(request)
        ours = [slot for slot, item in enumerate(request.NodesToRead) if self._is_ours(item)]
        if ours:
            self._catch_up()
        for slot in ours:
            tags = self._tags[request.NodesToRead[slot].NodeId]
            results[slot] = data = self._data(tags)
            self.served.update({tag.key: data for tag in tags})
        return results

    async def write(self, request: ua.WriteParameters, **who: Any) -> list[ua.StatusCode]:
        if any(map(self._is_ours, request.NodesToWrite)):
            self._catch_up()
        results = []
        for item in request.NodesToWrite:
            if self._is_ours(item):
                results.append(
                    ua.StatusCode(getattr(ua.StatusCodes, self._write(self._tags[item.NodeId][0], item.Value.Value)))
                )
            else:
                results += await self._inner.write(ua.WriteParameters(NodesToWrite=[item]), **who)
        return results

    async def publish(self) -> None:
        """Let other clients' subscriptions see the present values."""
        for node, tags in self._tags.items():
            await self._server.write_attribute_value(node, self._data(tags))

    def _is_ours(self, item: Any) -> bool:
        return item.AttributeId == ua.AttributeIds.Value and item.NodeId in self._tags

    def _write(self, tag: Tag, variant: ua.Variant) -> str:
        if tag.role not in (*WRITTEN_ROLES, "enable"):
            return "BadNotWritable"
        if variant.VariantType.name != self._dcs.kind(tag) or variant.is_array:
            return "BadTypeMismatch"
        return self._on_write(tag, variant.Value)

    def _variant(self, tags: list[Tag]) -> tuple[ua.Variant, str, float]:
        """(value, status, age) of a node: one tag's, or an array of those that index into it."""
        readings = [self._dcs.read(tag.key) for tag in tags]
        value = readings[0].value
        if tags[0].index is not None:
            value = [math.nan if readings[0].type in ("Float", "Double") else 0] * (
                max(tag.index or 0 for tag in tags) + 1
            )
            for tag, reading in zip(tags, readings, strict=True):
                value[tag.index or 0] = reading.value
        else:
            readings = readings[:1]
        status = next((reading.status for reading in readings if reading.quality != "good"), "Good")
        return (
            ua.Variant(value, ua.VariantType[readings[0].type]),
            status,
            max(reading.age or 0.0 for reading in readings),
        )

    def _data(self, tags: list[Tag]) -> ua.DataValue:
        variant, status, age = self._variant(tags)
        stamp = datetime.now(UTC) - timedelta(seconds=age / self._speed)
        return ua.DataValue(variant, ua.StatusCode(getattr(ua.StatusCodes, status)), SourceTimestamp=stamp)
