"""OPC UA node ids as users write them."""

import base64
import binascii
import re
from dataclasses import dataclass
from typing import Annotated
from urllib.parse import unquote
from uuid import UUID

from pydantic import AfterValidator

from supervisor.settings.tables.base import without_controls

_FORM = re.compile(r"(?:ns=(?P<index>[0-9]{1,5});|nsu=(?P<uri>[^;]+);)?(?P<kind>[isgb])=(?P<id>.+)")
# As UaExpert shows them: NS2|String|FI100.PV.
_SHOWN = re.compile(r"NS([0-9]+)\|(Numeric|String|Guid|Opaque)\|(.+)", re.IGNORECASE)
_KINDS = {"numeric": "i", "string": "s", "guid": "g", "opaque": "b"}


@dataclass(frozen=True)
class NodeAddress:
    """A parsed OPC UA node id."""

    namespace: int | str  # an index, or a URI to look up after each connect
    identifier: int | str | UUID | bytes

    def __str__(self) -> str:
        space, name = self.namespace, self.identifier
        if isinstance(space, str):
            prefix = f"nsu={space.replace('%', '%25').replace(';', '%3B')};"
        else:
            prefix = f"ns={space};" if space else ""
        if isinstance(name, bytes):
            return f"{prefix}b={base64.b64encode(name).decode()}"
        return f"{prefix}{'i' if isinstance(name, int) else 's' if isinstance(name, str) else 'g'}={name}"


def parse_node(text: str) -> NodeAddress:
    if text != text.strip():
        raise ValueError(f"the node id {text!r} has white space around it")
    match = _FORM.fullmatch(_standard(without_controls(text)))
    if match is None:
        raise ValueError(f"{text!r} is not a node id; write it like 'nsu=urn:plant;s=FI100.PV' or 'ns=2;i=1001'")
    namespace = unquote(match["uri"]) if match["uri"] else int(match["index"] or 0)
    identifier: int | str | UUID | bytes = match["id"]
    try:
        if match["kind"] == "i":
            identifier = int(match["id"])
        elif match["kind"] == "g":
            identifier = UUID(match["id"])
        elif match["kind"] == "b":
            identifier = base64.b64decode(match["id"], validate=True)
    except (ValueError, binascii.Error):
        raise ValueError(f"in {text!r}, {match['id']!r} is not a valid '{match['kind']}=' identifier") from None
    if (isinstance(identifier, int) and not 0 <= identifier < 2**32) or int(match["index"] or 0) >= 2**16:
        raise ValueError(f"a number in the node id {text!r} is out of range")
    return NodeAddress(namespace, identifier)


def _standard(text: str) -> str:
    """A node id as UaExpert shows it, in the standard's notation. Any other text is left as it is."""
    if (shown := _SHOWN.fullmatch(text)) is None:
        return text
    kind, identifier = _KINDS[shown[2].lower()], shown[3]
    if kind == "b":
        if not re.fullmatch(r"0x(?:[0-9a-fA-F]{2})+", identifier):
            raise ValueError(f"in {text!r}, {identifier!r} should be hexadecimal bytes after 0x")
        identifier = base64.b64encode(bytes.fromhex(identifier[2:])).decode()
    return f"ns={shown[1]};{kind}={identifier}"


def standard_node(text: str) -> str:
    parse_node(text)
    return _standard(text)


Node = Annotated[str, AfterValidator(standard_node)]
