"""Structured values, decoded by the definition that their server publishes (OPC UA Part 6, 5.2.6 to 5.2.8).

asyncua can do this too, but it runs code made from the server's names and keeps the result for the whole
process, where two servers' types would collide.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, unpack_uatype

from supervisor.opcua.session import Session

ABSTRACT_NUMBERS = (ua.ObjectIds.Number, ua.ObjectIds.Integer, ua.ObjectIds.UInteger)
SUPPORTED = (ua.StructureType.Structure, ua.StructureType.StructureWithOptionalFields, ua.StructureType.Union)


class Undefined(Exception):
    """The server does not say how a type is laid out, or not in a way that we can follow."""


@dataclass(frozen=True)
class Structure:
    """A structure's members, in the order of their encoding."""

    kind: ua.StructureType
    members: tuple[tuple[ua.StructureField, "Layout"], ...]


Layout: TypeAlias = ua.VariantType | Structure


async def layout_of(session: Session, data_type: ua.NodeId, within: tuple[ua.NodeId, ...] = ()) -> Layout:
    """How values of a data type are encoded. `within` are the types that led to this one."""
    if data_type.NamespaceIndex == 0:
        if data_type.Identifier in range(1, 26):
            return ua.VariantType(data_type.Identifier)
        if data_type.Identifier in ABSTRACT_NUMBERS:
            return ua.VariantType.Variant
        if data_type.Identifier == ua.ObjectIds.Enumeration:
            return ua.VariantType.Int32
    if data_type in within:
        raise Undefined("its type contains itself")
    within = (*within, data_type)
    definition = (await session.read([data_type], "DataTypeDefinition"))[0].Value.Value
    if isinstance(definition, ua.StructureDefinition):
        fields = definition.Fields or ()
        if definition.StructureType not in SUPPORTED or any(field.ValueRank > 1 for field in fields):
            raise Undefined("its type has members that are matrices or of varying type")
        members = [(field, await layout_of(session, field.DataType, within)) for field in fields]
        return Structure(definition.StructureType, tuple(members))
    _, parents = await session.browse(data_type, ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse)
    inherited = await layout_of(session, parents[0].NodeId, within) if parents else None
    if inherited is None or inherited == ua.VariantType.ExtensionObject or isinstance(inherited, Structure):
        raise Undefined("the server does not publish the DataTypeDefinition of its type")
    return inherited


async def layout_of_value(session: Session, value: Any, declared: ua.NodeId) -> Layout:
    """The value's own type counts, since the node may declare a more general one."""
    if isinstance(value, ua.ExtensionObject):
        _, types = await session.browse(value.TypeId, ua.ObjectIds.HasEncoding, ua.BrowseDirection.Inverse)
        declared = types[0].NodeId if types else declared
    return await layout_of(session, declared)


def member_names(layout: Layout) -> Iterator[str]:
    """The path to each value in a structure. `[]` marks an array."""
    for field, inner in layout.members if isinstance(layout, Structure) else ():
        name = field.Name + ("" if field.ValueRank < 0 else "[]")
        yield from [f"{name}.{rest}" for rest in member_names(inner)] or [name]


def decode(body: bytes, layout: Layout) -> Any:
    """A structure as a dictionary, without the members that are absent. Raises `ValueError` if it does not fit."""
    data = Buffer(body)
    try:
        value = _value(data, layout)
    except Exception as error:  # the library fails in many ways on bytes that it does not expect
        raise ValueError("the value does not fit its type's definition") from error
    if len(data):
        raise ValueError("the value is longer than its type's definition")
    return value


def _value(data: Buffer, layout: Layout) -> Any:
    if not isinstance(layout, Structure):
        value = unpack_uatype(layout, data)
        return value.Value if isinstance(value, ua.Variant) else value
    present = list(layout.members)
    if layout.kind == ua.StructureType.Union:
        chosen = Primitives.UInt32.unpack(data)
        present = [present[chosen - 1]] if chosen else []
    elif layout.kind == ua.StructureType.StructureWithOptionalFields:
        mask = Primitives.UInt32.unpack(data)
        optional = [field.Name for field, _ in present if field.IsOptional]
        absent = {name for bit, name in enumerate(optional) if not mask >> bit & 1}
        present = [(field, inner) for field, inner in present if field.Name not in absent]
    return {field.Name: _value(data, inner) if field.ValueRank < 0 else _array(data, inner) for field, inner in present}


def _array(data: Buffer, layout: Layout) -> list[Any]:
    length = Primitives.Int32.unpack(data)
    if length > len(data):
        raise ValueError("an array is longer than the value that holds it")
    return [_value(data, layout) for _ in range(length)]
