"""Where a tag is: a node, or a part of one."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator

from supervisor.settings.tables.base import Printable, Table
from supervisor.settings.tables.node import Node, standard_node


def _dotted(path: str) -> str:
    if not all(path.split(".")):
        raise ValueError(f"should be a member's name, or names joined by dots like 'Result.Value', not {path!r}")
    return path


Index = Annotated[int, Field(ge=0, lt=100_000)]
Bit = Annotated[int, Field(ge=0, lt=64)]
Member = Annotated[Printable, AfterValidator(_dotted)]


@dataclass(frozen=True)
class Address:
    """A node, and the element, member or bit of it that is meant."""

    node: str
    index: int | None = None
    member: str | None = None
    bit: int | None = None


class _AddressTable(Table):
    node: Node
    index: Index | None = None
    member: Member | None = None
    bit: Bit | None = None


def _address(given: Any) -> Address:
    if isinstance(given, dict):
        return Address(**_AddressTable.model_validate(given).model_dump())
    if not isinstance(given, str):
        raise ValueError(f"should be a node id in quotes, or a table with the key node, not {given!r:.60}")
    return Address(standard_node(given))


def _as_given(address: Address) -> Any:
    return address.node if address == Address(address.node) else vars(address)


def _no_bit(address: Address) -> Address:
    if address.bit is not None:
        raise ValueError("a bit cannot be written without overwriting the rest of its word; give it a tag of its own")
    return address


ReadAddress = Annotated[Address, PlainValidator(_address), PlainSerializer(_as_given)]
WrittenAddress = Annotated[ReadAddress, AfterValidator(_no_bit)]
