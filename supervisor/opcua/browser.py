"""Walk a server's address space for its variables."""

from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime

from asyncua import ua

from supervisor.errors import InputError, LinkError
from supervisor.opcua.session import Session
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


async def browse(session: Session, under: NodeAddress | None, match: str, most: int) -> tuple[list[BrowsedTag], bool]:
    """(the variables whose path or id holds `match`, whether the walk was complete). Breadth first."""
    root = ua.NodeId(ua.ObjectIds.ObjectsFolder) if under is None else node_id(under, session.namespaces)
    if root is None or not (await session.read([root], "NodeClass"))[0].StatusCode.is_good():
        raise InputError(f"--under: the server has no node {str(under)!r}")
    waiting, seen = deque([(root, "")]), {root, ua.NodeId(ua.ObjectIds.Server)}
    variables: list[tuple[ua.NodeId, str, str]] = []
    for _ in range(MOST_VISITS):
        if not waiting or len(variables) > most:
            break
        parent, path = waiting.popleft()
        for child in await _children(session, parent):
            node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
            if node in seen or node.NamespaceIndex >= len(session.namespaces):
                continue
            seen.add(node)
            name = f"{path}/{child.BrowseName.Name}".lstrip("/")
            waiting.append((node, name))
            space = session.namespaces[node.NamespaceIndex] if node.NamespaceIndex else 0
            text = str(NodeAddress(space, node.Identifier))
            if child.NodeClass == ua.NodeClass.Variable and match.casefold() in f"{name}\n{text}".casefold():
                variables.append((node, name, text))
    complete, variables = not waiting and len(variables) <= most, variables[:most]
    nodes = [node for node, _, _ in variables]
    values, access = await session.read(nodes), await session.read(nodes, "UserAccessLevel")
    return [
        _describe(name, text, value, level.Value.Value)
        for (_, name, text), value, level in zip(variables, values, access, strict=True)
    ], complete


async def _children(session: Session, parent: ua.NodeId) -> list[ua.ReferenceDescription]:
    wanted = ua.NodeClass.Object | ua.NodeClass.Variable
    try:
        return list(await session.call(session.client.get_node(parent).get_children_descriptions(nodeclassmask=wanted)))
    except LinkError as error:
        if isinstance(error.__cause__, ua.UaStatusCodeError):
            return []  # a branch that this user may not see
        raise


def _describe(path: str, node: str, data: ua.DataValue, access: int | None) -> BrowsedTag:
    array = data.Value.Value if isinstance(data.Value.Value, list) else None
    sample = reading(data, 0 if array else None, datetime.now(UTC), 1.0)
    kind = data.Value.VariantType.name + ("" if array is None else f"[{len(array)}]")
    return BrowsedTag(path, node, kind, bool((access or 0) & WRITABLE), sample.value, sample.status)
