"""Walk a server's address space for its variables."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from asyncua import ua

from supervisor.errors import InputError
from supervisor.opcua.parts import Part
from supervisor.opcua.session import Session
from supervisor.opcua.structures import Undefined, layout_of_value, member_names
from supervisor.opcua.tagmap import WRITABLE
from supervisor.opcua.values import node_id, reading
from supervisor.settings.tables.node import NodeAddress

MOST_VISITS = 20_000  # one request each; a whole DCS has millions of nodes, and other work to do


@dataclass(frozen=True)
class BrowsedTag:
    """A variable on the server, as `browse` lists it."""

    path: str
    node: str
    type: str
    writable: bool
    value: object
    status: str
    members: list[str]  # of a structure, as the key `member` spells them; `[]` marks an array


@dataclass(frozen=True)
class Listing:
    """What a walk found."""

    tags: list[BrowsedTag]
    unbrowsed: list[dict[str, str]]  # the path, node and status of each branch that the server would not list
    exhausted: bool  # the walk was not cut short by a limit


async def browse(session: Session, under: NodeAddress | None, match: str, most: int) -> Listing:
    """The variables whose path or id holds `match`, breadth first."""
    root = ua.NodeId(ua.ObjectIds.ObjectsFolder) if under is None else node_id(under, session.namespaces)
    if root is None or not (await session.read([root], "NodeClass"))[0].StatusCode.is_good():
        raise InputError(f"--under: the server has no node {str(under)!r}")
    waiting, seen = deque([(root, "")]), {root, ua.NodeId(ua.ObjectIds.Server)}
    variables: list[tuple[ua.NodeId, str, str]] = []
    unbrowsed = []
    for _ in range(MOST_VISITS):
        if not waiting or len(variables) > most:
            break
        parent, path = waiting.popleft()
        status, children = await session.browse(parent, ua.ObjectIds.HierarchicalReferences)
        if not status.startswith("Good"):
            unbrowsed.append({"path": path, "node": _id(session, parent), "status": status})
        for child in children:
            node, wanted = child.NodeId, child.NodeClass in (ua.NodeClass.Object, ua.NodeClass.Variable)
            if not wanted or node in seen or node.NamespaceIndex >= len(session.namespaces):
                continue
            seen.add(node)
            name = f"{path}/{child.BrowseName.Name}".lstrip("/")
            waiting.append((node, name))
            text = _id(session, node)
            if child.NodeClass == ua.NodeClass.Variable and match.casefold() in f"{name}\n{text}".casefold():
                variables.append((node, name, text))
    exhausted, variables = not waiting and len(variables) <= most, variables[:most]
    nodes = [node for node, _, _ in variables]
    values, access = await session.read(nodes), await session.read(nodes, "UserAccessLevel")
    tags = [
        _describe(name, text, value, level.Value.Value, await _members(session, value))
        for (_, name, text), value, level in zip(variables, values, access, strict=True)
    ]
    return Listing(tags, unbrowsed, exhausted)


def _id(session: Session, node: ua.NodeId) -> str:
    """By its namespace's URI, where there is one."""
    index = node.NamespaceIndex
    uri = session.namespaces[index] if 0 < index < len(session.namespaces) else ""
    return str(NodeAddress(uri or index, node.Identifier))


async def _members(session: Session, data: ua.DataValue) -> list[str]:
    value = data.Value.Value
    first = value[0] if isinstance(value, list) and value else value
    if isinstance(first, ua.ExtensionObject):
        with suppress(Undefined):
            return list(member_names(await layout_of_value(session, first, first.TypeId)))
    return []


def _describe(path: str, node: str, data: ua.DataValue, access: int | None, members: list[str]) -> BrowsedTag:
    array = data.Value.Value if isinstance(data.Value.Value, list) else None
    sample = reading(data, Part(0 if array else None), datetime.now(UTC), 1.0)
    kind = data.Value.VariantType.name + ("" if array is None else f"[{len(array)}]")
    return BrowsedTag(path, node, kind, bool((access or 0) & WRITABLE), sample.value, sample.status, members)
