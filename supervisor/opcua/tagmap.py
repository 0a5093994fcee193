"""The configuration's tags on one session: looked up, examined, read and written by key."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from asyncua import ua

from supervisor.cycle.tag_types import NUMERIC
from supervisor.errors import suggestion
from supervisor.opcua.session import NAMESPACES, STATE, Session
from supervisor.opcua.values import data_value, node_id, reading
from supervisor.settings.root import Settings
from supervisor.settings.tables.node import parse_node
from supervisor.settings.tables.tags import Tag
from supervisor.signals.checks import Reading, bad

SCREEN_ROLES = ("advice", "status", "reason")
WRITABLE = 2  # the CurrentWrite bit of an access level


class TagMap:
    """The configured tags, resolved to the nodes of one session."""

    def __init__(self, session: Session, settings: Settings, speed: float = 1.0) -> None:
        self._session, self._settings, self._speed = session, settings, speed
        self._tags = {tag.key: tag for tag in settings.tags() if tag.node}
        self._nodes = {key: node_id(parse_node(tag.node or ""), session.namespaces) for key, tag in self._tags.items()}
        self._types: dict[str, str] = {}
        self._unusable: dict[str, Reading] = {}
        self.problems: dict[str, str] = {}  # by the setting at fault, as is the next
        self.refusals: dict[str, str] = {}  # of the last write to the operator's screen
        self.read_only: set[str] = set()  # keys

    async def examine(self) -> None:
        """Find the tags that are missing, of the wrong type, or not writable. These then read as bad."""
        keys = [key for key, node in self._nodes.items() if node is not None]
        nodes = [self._nodes[key] for key in keys]
        columns = [await self._session.read(nodes, name) for name in ("Value", "DataType", "UserAccessLevel")]
        faults = {
            key: ("BadNodeIdUnknown", self._no_namespace(tag))
            for key, tag in self._tags.items()
            if self._nodes[key] is None
        }
        levels = (level.Value.Value for level in columns[2])
        self.read_only = {
            key for key, level in zip(keys, levels, strict=True) if isinstance(level, int) and not level & WRITABLE
        }
        written: dict[ua.NodeId, Tag] = {}
        for key, node, value, declared in zip(keys, nodes, *columns[:2], strict=True):
            tag, sample = self._tags[key], reading(value, self._tags[key].index, datetime.now(UTC), self._speed)
            self._types[key] = _built_in(declared.Value.Value) or sample.type
            if fault := self._fault(tag, sample, self._types[key]):
                faults[key] = fault
            elif self._is_written(tag) and written.setdefault(node, tag) is not tag:  # one by index, one by URI
                faults[key] = ("BadConfigurationError", f"this is the same node as {written[node].setting}")
        self._unusable = {key: bad(status) for key, (status, _) in faults.items()}
        self.problems = {
            self._tags[key].setting: f"{self._tags[key].node!r}: {text}" for key, (_, text) in faults.items()
        }

    def _no_namespace(self, tag: Tag) -> str:
        wanted = str(parse_node(tag.node or "").namespace)
        return f"the server has no such namespace{suggestion(wanted, self._session.namespaces)}"

    def _is_written(self, tag: Tag) -> bool:
        if tag.role in ("setpoint", "heartbeat"):
            return self._settings.supervisor.mode == "closed-loop"
        return tag.role in SCREEN_ROLES

    def _fault(self, tag: Tag, sample: Reading, kind: str) -> tuple[str, str] | None:
        if sample.status.startswith(("BadNodeId", "BadAttributeIdInvalid")):
            return sample.status, "the server has no such variable; `rto-supervisor browse` lists those it has"
        if sample.status.startswith(("BadTypeMismatch", "BadIndexRange", "BadNotReadable", "BadUserAccessDenied")):
            return sample.status, f"it cannot be read: {sample.status}"
        allowed: tuple[str, ...] = ("String",) if tag.role == "reason" else NUMERIC
        if tag.role in ("measurement", "enable", "pulse", "remote", "manual", "windup_low", "windup_high"):
            allowed += ("Boolean", "String") if tag.role in ("remote", "manual") else ("Boolean",)
        if kind not in allowed and kind != "Null":
            return (
                "BadTypeMismatch",
                f"its type is {kind}, but it must be {'text' if tag.role == 'reason' else 'a number'}",
            )
        # A loop with a mode tag may be writable only while it is in remote.
        by_mode = tag.role == "setpoint" and self._settings.setpoints[tag.name].remote is not None
        if self._is_written(tag) and tag.key in self.read_only and not by_mode:
            return "BadNotWritable", "this user may not write it"
        return None

    async def read(self, keys: Sequence[str] | None = None) -> dict[str, Reading]:
        wanted = list(self._tags) if keys is None else keys
        unusable = self._unusable  # `examine` may replace it while we wait
        usable = [key for key in wanted if key not in unusable]
        state, namespaces, *values = await self._session.read(
            [STATE, NAMESPACES, *(self._nodes[key] for key in usable)]
        )
        self._session.require_unchanged(state, namespaces)
        now, tags = datetime.now(UTC), self._tags
        readings = {
            key: reading(data, tags[key].index, now, self._speed) for key, data in zip(usable, values, strict=True)
        }
        for key, sample in readings.items():
            if sample.type == "Null":
                readings[key] = sample._replace(type=self._types[key])
            else:
                self._types[key] = sample.type  # a value comes in its node's own type, whatever is declared
        return readings | {key: unusable[key] for key in wanted if key in unusable}

    async def write(self, values: Mapping[str, float | str], statuses: dict[str, str]) -> None:
        items = []
        for key, value in values.items():
            if key in self._unusable or self._types[key] == "Null":
                statuses[key] = self._unusable.get(key, bad("BadTypeMismatch")).status
            else:
                items.append((key, self._nodes[key], data_value(value, self._types[key])))
        await self._session.write(items, statuses)
        self.refusals = {
            self._tags[key].setting: f"the DCS refused our write with {status}"
            for key, status in statuses.items()
            if self._tags[key].role in SCREEN_ROLES and not status.startswith("Good")
        }


def _built_in(declared: object) -> str | None:
    if isinstance(declared, ua.NodeId) and declared.NamespaceIndex == 0 and declared.Identifier in range(1, 22):
        return str(ua.VariantType(declared.Identifier).name)
    return None
