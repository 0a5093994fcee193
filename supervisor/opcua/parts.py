"""A tag that is a part of a node: an array's element, a structure's member, or a word's bit."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from asyncua import ua

from supervisor.cycle.tag_types import INTEGERS
from supervisor.opcua.session import Session
from supervisor.opcua.structures import Layout, decode

MEMBER_TYPES = {bool: "Boolean", int: "Int64", float: "Double", str: "String", ua.LocalizedText: "LocalizedText"}
WRITE_FULL_ARRAY_ONLY = 1 << 10  # of AccessLevelEx


class NoSuchPart(Exception):
    """The value lacks the part. The message is a status, with the reason in brackets."""


@dataclass(frozen=True)
class Part:
    """What to take from a node's value. `index` is into the first array on the way to the member."""

    index: int | None = None
    member: tuple[str, ...] = ()
    bit: int | None = None
    layout: Layout | None = None  # of the structure, if asyncua does not know it
    whole_array: bool = False

    def of(self, value: Any, kind: str) -> tuple[Any, str]:
        """(the part, its OPC UA type)."""
        if self.whole_array:
            if not isinstance(value, list) or not all(isinstance(element, (float, int)) for element in value):
                raise NoSuchPart("BadTypeMismatch (it is no array of numbers)")
            return value, kind
        index = self.index
        for name in self.member:
            if isinstance(value, list):
                value, index = _element(value, index), None
            value = self._member(value, name)
        if index is not None or isinstance(value, list):
            value = _element(value, index)
        if self.member:
            kind = next((name for native, name in MEMBER_TYPES.items() if isinstance(value, native)), "Structure")
        if self.bit is None:
            return value, kind
        if kind not in INTEGERS or self.bit >= (INTEGERS[kind][1] - INTEGERS[kind][0]).bit_length():
            raise NoSuchPart(f"BadTypeMismatch (the type {kind} has no bit {self.bit})")
        return bool(value >> self.bit & 1), "Boolean"

    def _member(self, value: Any, name: str) -> Any:
        if isinstance(value, ua.ExtensionObject):
            if self.layout is None:
                raise NoSuchPart("BadTypeMismatch (the structure's definition is not known)")
            try:
                value = decode(value.Body or b"", self.layout)
            except ValueError as error:
                raise NoSuchPart(f"BadTypeMismatch ({error})") from None
        elif is_dataclass(value):
            value = {field.name: getattr(value, field.name) for field in fields(value)}
        if not isinstance(value, dict):
            raise NoSuchPart(f"BadTypeMismatch (it is no structure, so it has no member {name})")
        if name not in value:
            raise NoSuchPart(f"BadTypeMismatch (there is no member {name}, only {', '.join(map(str, value)):.200})")
        return value[name]


def _element(value: Any, index: int | None) -> Any:
    if index is None:
        raise NoSuchPart("BadTypeMismatch (an array, but no index is set)")
    if not isinstance(value, list) or index >= len(value):
        raise NoSuchPart(f"BadIndexRangeNoData (there is no element {index})")
    return value[index]


async def member_node(session: Session, node: ua.NodeId, member: tuple[str, ...]) -> ua.NodeId | None:
    """The member's own node, if the server gives it one. Only then can it be written alone."""
    for name in member:
        _, children = await session.browse(node, ua.ObjectIds.HasComponent)
        named = [child.NodeId for child in children if child.BrowseName.Name == name]
        if len(named) != 1:
            return None
        node = named[0]
    return node


async def writes_one_element(session: Session, node: ua.NodeId, index: int) -> bool:
    """Whether the server honours an index range. One that ignores it would replace the whole array.

    It is found out by reading, so that nothing is overwritten in the attempt.
    """
    (element,) = await session.read([node], index=index)
    access = (await session.read([node], "AccessLevelEx"))[0].Value.Value
    if isinstance(access, int) and access & WRITE_FULL_ARRAY_ONLY:
        return False
    return isinstance(element.Value.Value, list) and len(element.Value.Value) == 1
