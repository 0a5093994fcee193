"""What the estimator and the strategy remember from one cycle to the next, as typed records.

A worker process can be replaced at any time, so it keeps no state. Each component declares its state as a
dataclass and names a `Slot` for it:

    @dataclass(frozen=True)
    class RteState:
        multipliers: Array | None = None

    STATE = Slot("rte.state", RteState)
    state = STATE.read(memory) or RteState()
    STATE.write(memory, replace(state, multipliers=new))

In the `Memory` itself a record is plain data, which the journal can store.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Generic, TypeVar, cast, get_args, get_origin, get_type_hints

Record = TypeVar("Record")
Converter = Callable[[Any], Any]


@dataclass
class Memory:
    """Every slot's record, by its key. `lasting` is journalled in each cycle, and survives everything.

    `working` may be large, so it is journalled only now and then. After a restart it is that last copy, which may be
    some cycles older than `lasting`. A reload empties it, and so does a change of the model, settings or release.

    Later releases must read `lasting`. So its keys and field names never change, it refers to variables by
    name, and each field that is added has a default.
    """

    working: dict[str, Any] = field(default_factory=dict)
    lasting: dict[str, Any] = field(default_factory=dict)

    def copy(self) -> "Memory":
        return Memory(dict(self.working), dict(self.lasting))


@dataclass(frozen=True)
class Slot(Generic[Record]):
    """The place of one record in the memory. The journal stores each slot again only when it has changed.

    A record's fields hold numbers, text, numpy arrays, other records, and lists or dictionaries of those.
    Copies of a memory share these values, so replace a value and never change it in place.
    """

    key: str
    kind: type[Record]
    lasting: bool = False

    def read(self, memory: Memory) -> Record | None:
        data = self._part(memory).get(self.key)
        return cast(Record | None, _convert(_converter(cast(Any, self.kind), storing=False), data))

    def write(self, memory: Memory, record: Record | None) -> None:
        """Writing None empties the slot."""
        if record is None:
            self._part(memory).pop(self.key, None)
        else:
            self._part(memory)[self.key] = _convert(_converter(cast(Any, self.kind), storing=True), record)

    def _part(self, memory: Memory) -> dict[str, Any]:
        return memory.lasting if self.lasting else memory.working


def stored(record: Any) -> Any:
    """A record as nested dictionaries."""
    converters = _field_converters(cast(Any, type(record)), storing=True)
    return {name: _convert(converter, getattr(record, name)) for name, converter in converters.items()}


def restored(kind: type[Record], data: dict[str, Any]) -> Record:
    """The record that `stored` was given. Entries that are not among its fields are ignored."""
    converters = _field_converters(cast(Any, kind), storing=False)
    return kind(**{name: _convert(converters[name], value) for name, value in data.items() if name in converters})


def _convert(converter: Converter | None, value: Any) -> Any:
    return value if converter is None or value is None else converter(value)


@cache
def _field_converters(kind: Any, storing: bool) -> dict[str, Converter | None]:
    hints = get_type_hints(kind)
    return {member.name: _converter(hints[member.name], storing) for member in fields(kind)}


@cache
def _converter(hint: Any, storing: bool) -> Converter | None:
    """How to convert a value of this type, or None if it holds no record and can stay as it is."""
    if is_dataclass(hint):
        return stored if storing else lambda data: restored(cast(Any, hint), data)
    origin, arguments = get_origin(hint), [argument for argument in get_args(hint) if argument is not NoneType]
    inner = _converter(arguments[-1], storing) if origin in (UnionType, list, dict) else None
    if inner is None or origin is UnionType:
        return inner
    if origin is list:
        return lambda items: [inner(item) for item in items]
    return lambda entries: {key: inner(value) for key, value in entries.items()}
