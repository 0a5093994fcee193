"""Between asyncua's types and ours."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any
from uuid import UUID

from asyncua import ua

from supervisor.settings.tables.node import NodeAddress
from supervisor.signals.checks import Quality, Reading, bad

SCALARS = (float, int, str)
TYPE_NAMES = {kind: kind.name for kind in ua.VariantType}  # an enum's name is slow to fetch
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


def status_name(status: ua.StatusCode | None) -> str:
    """The low 16 bits are flags, such as 'at its high limit'. A vendor's own code keeps its severity."""
    code = 0 if status is None else status.value & 0xFFFF0000
    name, _ = ua.status_codes.code_to_name_doc.get(
        code, (f"{('Good', 'Uncertain', 'Bad', 'Bad')[code >> 30]}(0x{code:08X})", "")
    )
    return str(name)


def reading(data: ua.DataValue, index: int | None, now: datetime, speed: float) -> Reading:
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
    variant = data.Value
    value = variant.Value
    if quality != "bad" and (index is not None or isinstance(value, list)):
        if index is None:
            return bad("BadTypeMismatch (an array, but no index is set)")
        if not isinstance(value, list) or index >= len(value):
            return bad(f"BadIndexRangeNoData (there is no element {index})")
        value = value[index]
    if not isinstance(value, SCALARS):
        value = None
    stamp = data.SourceTimestamp
    age = (now - stamp).total_seconds() * speed if stamp is not None and stamp.year > 1601 else None
    return Reading(value, quality, status, TYPE_NAMES.get(variant.VariantType, "Null"), age)


def data_value(value: Any, kind: str) -> ua.DataValue:
    """The value alone, in the node's own type: many servers refuse a timestamp or a status."""
    native = str(value) if kind == "String" else float(value) if kind in ("Float", "Double") else int(value)
    return ua.DataValue(ua.Variant(native, ua.VariantType[kind]), StatusCode=None)
