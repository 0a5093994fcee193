"""Between asyncua's types and ours."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from asyncua import ua

from supervisor.opcua.parts import NoSuchPart, Part
from supervisor.opcua.statuses import status_name
from supervisor.settings.tables.node import NodeAddress
from supervisor.signals.checks import Quality, Reading, bad

SCALARS = (float, int, str)
TYPE_NAMES = {kind: kind.name for kind in ua.VariantType}  # an enum's name is slow to fetch
NATIVE = {"String": str, "LocalizedText": ua.LocalizedText, "Float": float, "Double": float, "Boolean": bool}
LIMIT_BITS = {0x100: "low", 0x200: "high"}  # both together mean a constant, which is exact
OVERRIDDEN = ua.StatusCodes.GoodLocalOverride


def node_id(address: NodeAddress, namespaces: Sequence[str]) -> ua.NodeId | None:
    """None if the server does not have the namespace. asyncua parses `nsu=`, but never resolves it."""
    index = address.namespace
    if isinstance(index, str):
        if index not in namespaces:
            return None
        index = namespaces.index(index)
    kinds = {int: "Numeric", str: "String", UUID: "Guid", bytes: "ByteString"}
    return ua.NodeId(address.identifier, index, ua.NodeIdType[kinds[type(address.identifier)]])


def reading(data: ua.DataValue, part: Part, now: datetime, speed: float, measured: bool = False) -> Reading:
    """A `measured` value whose limit bits are set is only a bound on the truth. A set-point at a limit is exact."""
    code = data.StatusCode.value if data.StatusCode else 0
    quality: Quality = "good"
    status = "Good"
    if code:
        status = status_name(data.StatusCode)
        quality = (
            "bad"
            if code >> 31
            else "uncertain"
            if code >> 30
            else "overridden"
            if code & 0xFFFF0000 == OVERRIDDEN
            else "good"
        )
        if measured and quality == "good" and (side := LIMIT_BITS.get(code & 0x300)):
            quality, status = "limited", f"{status}, but saturated {side}"
    value, kind = data.Value.Value, TYPE_NAMES.get(data.Value.VariantType, "Null")
    if quality != "bad" and value is not None:
        try:
            value, kind = part.of(value, kind)
        except NoSuchPart as error:
            return bad(str(error))._replace(type="Null")
    if isinstance(value, ua.LocalizedText):
        value = value.Text or ""
    if not isinstance(value, list if part.whole_array else SCALARS):
        value = None
    stamp = data.SourceTimestamp
    age = (now - stamp).total_seconds() * speed if stamp is not None and stamp.year > 1601 else None
    return Reading(value, quality, status, kind, age)


def data_value(value: Any, kind: str, element: bool = False) -> ua.DataValue:
    """The value alone, in the node's own type: many servers refuse a timestamp or a status."""
    native = NATIVE.get(kind, int)(value)
    return ua.DataValue(ua.Variant([native] if element else native, ua.VariantType[kind]), StatusCode=None)
