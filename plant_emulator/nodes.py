"""The configuration's tags as nodes of an asyncua server, served straight from the emulated DCS."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count, islice
from typing import Any

from asyncua import Server, ua

from plant_emulator.dcs import Dcs
from supervisor.errors import InputError
from supervisor.opcua.session import SERVICE_LEVEL
from supervisor.opcua.values import NATIVE, node_id
from supervisor.settings.tables.node import parse_node
from supervisor.settings.tables.tags import WRITTEN_ROLES, Tag

MOST_NAMESPACES = 100
OPEN_ROLES = (*WRITTEN_ROLES, "enable")  # that a client may write


class Nodes:
    """The DCS's tags as OPC UA nodes.

    Stands in front of the server's attribute service, which cannot refuse or report a single write.
    """

    def __init__(
        self,
        dcs: Dcs,
        tags: list[Tag],
        speed: float,
        catch_up: Callable[[], None],
        on_write: Callable[[Tag, Any], str],
        service_level: Callable[[], int],
    ) -> None:
        self._dcs, self._speed, self._catch_up, self._on_write = dcs, speed, catch_up, on_write
        self._own, self._service_level = tags, service_level
        self._tags: dict[ua.NodeId, list[Tag]] = {}
        self.served: dict[str, ua.DataValue] = {}  # what the present client was last told, by tag key

    async def install(self, server: Server, spare_namespaces: int) -> None:
        """`spare_namespaces` are registered first, which shifts the indexes of those named by URI."""
        self._server, self._inner = server, server.iserver.attribute_service
        server.iserver.attribute_service = self
        addresses = {tag.key: parse_node(tag.node) for tag in self._own if tag.node}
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
        self._tags, owners = {}, {}
        folder = await server.nodes.objects.add_folder(ua.NodeId("Plant emulator", 1), "1:Plant")
        places: dict[tuple[ua.NodeId, str | None], list[Tag]] = {}
        for tag in sorted(self._own, key=lambda tag: tag.role not in WRITTEN_ROLES):
            places.setdefault((node_id(addresses[tag.key], namespaces), tag.member), []).append(tag)
        for (node, member), tags in sorted(places.items(), key=lambda place: len(place[0][1] or "")):
            parent, name, space = folder, str(node.Identifier), node.NamespaceIndex
            try:
                for step in member.split(".") if member else ():  # each member is a node of its own
                    if node not in owners:
                        owners[node] = await parent.add_object(node, ua.QualifiedName(name, space))
                    parent, name, node = owners[node], step, ua.NodeId(f"{node.Identifier}/{step}", space)
                owners[node] = await parent.add_variable(node, ua.QualifiedName(name, space), self._variant(tags)[0])
            except ua.UaError:
                raise InputError(
                    f"{tags[0].setting}: the emulator's server has a node {tags[0].node!r} of its own"
                ) from None
            self._tags[node] = tags
            await owners[node].set_writable(any(tag.role in OPEN_ROLES for tag in tags))

    def attend(self, user: Any) -> None:
        """The next request is this session's. The server passes its user to callbacks, but not to `read`."""
        self.served = vars(user).setdefault("served", {})

    def read(self, request: ua.ReadParameters) -> list[ua.DataValue]:
        results: list[ua.DataValue] = self._inner.read(request)
        ours = [slot for slot, item in enumerate(request.NodesToRead) if self._is_ours(item)]
        self._catch_up()
        for slot in ours:
            item = request.NodesToRead[slot]
            tags = self._tags[item.NodeId]
            results[slot] = data = self._data(tags)
            self.served.update({tag.key: data for tag in tags})
            if item.IndexRange:
                results[slot] = _element(data, item.IndexRange)
        for slot, item in enumerate(request.NodesToRead):
            if (item.NodeId, item.AttributeId) == (SERVICE_LEVEL, ua.AttributeIds.Value):
                results[slot] = ua.DataValue(ua.Variant(self._service_level(), ua.VariantType.Byte))
        return results

    async def write(self, request: ua.WriteParameters, **who: Any) -> list[ua.StatusCode]:
        if any(map(self._is_ours, request.NodesToWrite)):
            self._catch_up()
        results = []
        for item in request.NodesToWrite:
            if self._is_ours(item):
                results.append(ua.StatusCode(getattr(ua.StatusCodes, self._write(item))))
            else:
                results += await self._inner.write(ua.WriteParameters(NodesToWrite=[item]), **who)
        return results

    async def publish(self) -> None:
        """Let other clients' subscriptions see the present values."""
        for node, tags in self._tags.items():
            await self._server.write_attribute_value(node, self._data(tags))

    def _is_ours(self, item: Any) -> bool:
        return item.AttributeId == ua.AttributeIds.Value and item.NodeId in self._tags

    def _write(self, item: ua.WriteValue) -> str:
        tags, variant = self._tags[item.NodeId], item.Value.Value
        place = item.IndexRange or None
        open_ = (tag for tag in tags if tag.role in OPEN_ROLES)
        tag = next((tag for tag in open_ if place == (None if tag.index is None else str(tag.index))), None)
        if tag is None:
            return "BadNotWritable"
        values = variant.Value if variant.is_array else [variant.Value]
        if variant.VariantType.name != self._kind(tags) or bool(variant.is_array) != bool(place) or len(values) != 1:
            return "BadTypeMismatch"
        return self._on_write(tag, values[0] if tag.bit is None else bool(int(values[0]) >> tag.bit & 1))

    def _kind(self, tags: list[Tag]) -> str:
        """A node has one type: that of a tag that is written, if there is one, and never too narrow for a bit."""
        kinds = [self._dcs.kind(tag) for tag in tags]
        if tags[0].role not in WRITTEN_ROLES and any(tag.bit is not None for tag in tags):
            return "UInt64" if any((tag.bit or 0) >= 32 for tag in tags) else "UInt32"
        return next((kind for kind in kinds if kind != "Boolean"), "Boolean")

    def _variant(self, tags: list[Tag]) -> tuple[ua.Variant, str, float]:
        """(value, status, age) of a node, put together from the tags that are parts of it."""
        kind, readings = self._kind(tags), [self._dcs.read(tag.key) for tag in tags]
        elements: dict[int | None, Any] = {}
        for tag, reading in zip(tags, readings, strict=True):
            if tag.bit is not None:
                elements[tag.index] = int(elements.get(tag.index, 0)) | bool(reading.value) << tag.bit
            elif tag.role == "setpoint" and self._dcs.setup.settings.setpoints[tag.name].readback:
                elements[tag.index] = self._dcs.commands[tag.name]
            else:
                elements.setdefault(tag.index, reading.value)
        native = NATIVE.get(kind, int)
        if tags[0].role == "forecast":
            value = readings[0].value
        elif tags[0].index is not None:
            unused = math.nan if native is float else 0
            value = [native(elements.get(index, unused)) for index in range(max(tag.index or 0 for tag in tags) + 1)]
        else:
            value, readings = native(elements[None]), readings if tags[0].bit is not None else readings[:1]
        status = next((reading.status for reading in readings if reading.quality != "good"), "Good")
        return ua.Variant(value, ua.VariantType[kind]), status, max(reading.age or 0.0 for reading in readings)

    def _data(self, tags: list[Tag]) -> ua.DataValue:
        variant, status, age = self._variant(tags)
        stamp = datetime.now(UTC) - timedelta(seconds=age / self._speed)
        return ua.DataValue(variant, ua.StatusCode(getattr(ua.StatusCodes, status)), SourceTimestamp=stamp)


def _element(data: ua.DataValue, index_range: str) -> ua.DataValue:
    """The answer to a read of one element, or of `first:last`."""
    first, _, last = index_range.partition(":")
    values = data.Value.Value
    if not (isinstance(values, list) and first.isdecimal() and (last or first).isdecimal()) or int(first) >= len(
        values
    ):
        return ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadIndexRangeNoData))
    return replace(data, Value=ua.Variant(values[int(first) : int(last or first) + 1], data.Value.VariantType))
