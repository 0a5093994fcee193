"""The configuration's tags on one session: looked up, examined, read and written by key."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from asyncua import ua

from supervisor.cycle.tag_types import NUMERIC
from supervisor.errors import suggestion
from supervisor.opcua.parts import Part, member_node, writes_one_element
from supervisor.opcua.session import Session
from supervisor.opcua.structures import Undefined, layout_of, layout_of_value
from supervisor.opcua.values import data_value, node_id, reading
from supervisor.settings.root import Settings
from supervisor.settings.tables.node import parse_node
from supervisor.settings.tables.tags import Tag, tag_key
from supervisor.signals.checks import Reading, bad

SCREEN_ROLES = ("advice", "status", "reason")
BOOLEAN_ROLES = ("measurement", "enable", "heartbeat", "pulse", "remote", "manual", "windup_low", "windup_high")
TEXTS = ("String", "LocalizedText")
WRITABLE = 2  # the CurrentWrite bit of an access level
FORBIDDEN = ("BadNotReadable", "BadUserAccessDenied")
# What we write to a node that is empty and takes any type, by its role or else by its abstract type.
ROLE_TYPES = {"reason": "String", "status": "Int32", "heartbeat": "Int32"}
ABSTRACT_TYPES = {ua.NodeId(ua.ObjectIds.Integer): "Int32", ua.NodeId(ua.ObjectIds.UInteger): "UInt32"}

Fault = tuple[str, str]  # the status that the tag reads as, and the reason in words


@dataclass
class Binding:
    """Where a tag is in this session, and its OPC UA type."""

    node: ua.NodeId
    part: Part
    type: str = "Null"


class TagMap:
    """The tags of one server, resolved to the nodes of one session. `server` names a further server."""

    def __init__(self, session: Session, settings: Settings, speed: float = 1.0, server: str | None = None) -> None:
        self.session, self._settings, self._speed = session, settings, speed
        self._tags = {tag.key: tag for tag in settings.tags() if tag.node and tag.server == server}
        self._readbacks = {
            tag_key("setpoint", tag.name): key for key, tag in self._tags.items() if tag.role == "readback"
        }
        self._bindings: dict[str, Binding] = {}
        self._unusable: dict[str, Reading] = {}
        self.problems: dict[str, str] = {}  # by the setting at fault, as is the next
        self.refusals: dict[str, str] = {}  # of the last write to the operator's screen
        self.read_only: set[str] = set()  # keys

    async def examine(self) -> None:
        """Find the tags that are missing, of the wrong type, or not writable. These then read as bad."""
        bindings, faults = await self._look_up()
        nodes = [binding.node for binding in bindings.values()]
        columns = [await self.session.read(nodes, name) for name in ("Value", "DataType", "UserAccessLevel")]
        levels = (level.Value.Value for level in columns[2])
        self.read_only = {
            key for key, level in zip(bindings, levels, strict=True) if isinstance(level, int) and not level & WRITABLE
        }
        written: dict[tuple[ua.NodeId, int | None], Tag] = {}
        for (key, binding), value, declared in zip(bindings.items(), *columns[:2], strict=True):
            tag, place = self._tags[key], (binding.node, binding.part.index)
            if fault := await self._examine(tag, binding, value, declared.Value.Value):
                faults[key] = fault
            elif self._is_written(tag) and written.setdefault(place, tag) is not tag:  # one by index, one by URI
                faults[key] = ("BadConfigurationError", f"this is the same node as {written[place].setting}")
        self._bindings, self._unusable = bindings, {key: bad(status) for key, (status, _) in faults.items()}
        self.problems = {
            self._tags[key].setting: f"{self._tags[key].node!r}: {text}" for key, (_, text) in faults.items()
        }

    async def _look_up(self) -> tuple[dict[str, Binding], dict[str, Fault]]:
        bindings, faults, namespaces = {}, {}, self.session.namespaces
        for key, tag in self._tags.items():
            address, member = parse_node(tag.node or ""), tuple(tag.member.split(".")) if tag.member else ()
            if (node := node_id(address, namespaces)) is None:
                hint = suggestion(str(address.namespace), namespaces)
                faults[key] = ("BadNodeIdUnknown", f"the server has no such namespace{hint}")
                continue
            if member and (own := await member_node(self.session, node, member)) is not None:
                node, member = own, ()
            bindings[key] = Binding(node, Part(tag.index, member, tag.bit, whole_array=tag.role == "forecast"))
        return bindings, faults

    async def _examine(self, tag: Tag, binding: Binding, data: ua.DataValue, declared: object) -> Fault | None:
        """Completes the binding."""
        value, data_type = data.Value.Value, declared if isinstance(declared, ua.NodeId) else None
        first = value[0] if isinstance(value, list) and value else value
        if binding.part.member and data_type is not None and (first is None or isinstance(first, ua.ExtensionObject)):
            try:
                binding.part = replace(binding.part, layout=await layout_of_value(self.session, first, data_type))
            except Undefined as error:
                return "BadTypeMismatch", f"its member cannot be read: {error}"
        sample = reading(data, binding.part, datetime.now(UTC), self._speed)
        if sample.status.startswith(("BadNodeId", "BadAttributeIdInvalid")):
            return sample.status, "the server has no such variable; `rto-supervisor browse` lists those it has"
        forbidden = sample.status.startswith(FORBIDDEN) and tag.key not in self._readbacks  # a command may be
        if forbidden or sample.status.startswith(("BadTypeMismatch", "BadIndexRange")):
            return sample.status, f"it cannot be read: {sample.status}"
        if binding.part.member or binding.part.bit is not None:
            binding.type = "Null" if sample.quality == "bad" else sample.type
        else:
            binding.type = await self._type(tag, sample, data_type)
        return self._type_fault(tag, binding.type) or await self._write_fault(tag, binding)

    async def _type(self, tag: Tag, sample: Reading, declared: ua.NodeId | None) -> str:
        if declared is not None and declared.NamespaceIndex == 0 and declared.Identifier in range(1, 22):
            return str(ua.VariantType(declared.Identifier).name)
        if sample.type != "Null" or declared is None or not self._is_written(tag):
            return sample.type
        try:
            layout = await layout_of(self.session, declared)
        except Undefined:
            return "unknown"
        if layout == ua.VariantType.Variant:
            return ABSTRACT_TYPES.get(declared) or ROLE_TYPES.get(tag.role, "Double")
        return str(layout.name) if isinstance(layout, ua.VariantType) else "Structure"

    def _is_written(self, tag: Tag) -> bool:
        if tag.role in ("setpoint", "heartbeat"):
            return self._settings.supervisor.mode == "closed-loop"
        return tag.role in SCREEN_ROLES

    def _type_fault(self, tag: Tag, kind: str) -> Fault | None:
        numbers = (*NUMERIC, "Boolean") if tag.role in BOOLEAN_ROLES else NUMERIC
        allowed, wanted = (TEXTS, "text") if tag.role == "reason" else (numbers, "a number")
        if tag.role in ("remote", "manual"):
            when = getattr(self._settings.setpoints[tag.name], f"{tag.role}_when") or [1]
            words, codes = (any(isinstance(mode, form) for mode in when) for form in (str, int))
            allowed = (*(TEXTS if words else ()), *(numbers if codes else ()))
            wanted = f"{'text' if words else 'a number'}, or {tag.role}_when must list what it holds"
        if kind in allowed or kind == "Null":
            return None
        return "BadTypeMismatch", f"its type is {kind}, but it must be {wanted}"

    async def _write_fault(self, tag: Tag, binding: Binding) -> Fault | None:
        if not self._is_written(tag):
            return None
        # A loop with a mode tag may be writable only while it is in remote.
        by_mode = tag.role == "setpoint" and self._settings.setpoints[tag.name].remote is not None
        if tag.key in self.read_only and not by_mode:
            return "BadNotWritable", "this user may not write it"
        index, remedy = binding.part.index, "so a write would overwrite its neighbours; have it made a tag of its own"
        if binding.part.member:
            return "BadWriteNotSupported", f"the server has no node for the member {tag.member} alone, {remedy}"
        if index is not None and not await writes_one_element(self.session, binding.node, index):
            return "BadWriteNotSupported", f"the server does not serve element {index} alone, {remedy}"
        return None

    async def stated_maximum(self, key: str) -> float | None:
        """The top of the tag's EURange, if it has one."""
        if key in self._unusable or key not in self._bindings:
            return None
        _, properties = await self.session.browse(self._bindings[key].node, ua.ObjectIds.HasProperty)
        ranges = await self.session.read([item.NodeId for item in properties if item.BrowseName.Name == "EURange"])
        return next((data.Value.Value.High for data in ranges if isinstance(data.Value.Value, ua.Range)), None)

    async def read(self, keys: Sequence[str] | None = None) -> dict[str, Reading]:
        """A set-point that has a `readback` reads as that, in the type of the tag that is written."""
        wanted = list(self._tags if keys is None else keys)
        commands = {key: source for key, source in self._readbacks.items() if key in wanted}
        wanted += [source for source in commands.values() if source not in wanted]
        bindings, unusable = self._bindings, self._unusable  # `examine` may replace them while we wait
        usable = [key for key in wanted if key not in unusable]
        values = await self.session.read_watchfully([bindings[key].node for key in usable])
        now, readings = datetime.now(UTC), {key: unusable[key] for key in wanted if key in unusable}
        for key, data in zip(usable, values, strict=True):
            binding = bindings[key]
            sample = reading(data, binding.part, now, self._speed, self._tags[key].role == "measurement")
            if sample.type == "Null":
                sample = sample._replace(type=binding.type)
            elif sample.quality != "bad":
                binding.type = sample.type  # a value comes in its node's own type, whatever is declared
            readings[key] = sample
        for key, source in commands.items():
            if key not in unusable:
                readings[key] = readings[source]._replace(type=bindings[key].type)
        return readings

    async def write(self, values: Mapping[str, float | str], statuses: dict[str, str]) -> None:
        items = {}
        for key, value in values.items():
            if key in self._unusable or self._bindings[key].type == "Null":
                statuses[key] = self._unusable.get(key, bad("BadTypeMismatch")).status
                continue
            binding = self._bindings[key]
            index = binding.part.index
            items[key] = ua.WriteValue(
                NodeId=binding.node,
                AttributeId=ua.AttributeIds.Value,
                IndexRange=None if index is None else str(index),
                Value=data_value(value, binding.type, element=index is not None),
            )
        await self.session.write(items, statuses)
        self.refusals = {
            self._tags[key].setting: f"the DCS refused our write with {status}"
            for key, status in statuses.items()
            if self._tags[key].role in SCREEN_ROLES and not status.startswith("Good")
        }
