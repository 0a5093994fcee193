"""journald's native protocol: one datagram for each entry, with a field on each line."""

import os
import socket
import struct

SOCKET = "/run/systemd/journal/socket"


def reads_stderr() -> bool:
    """The variable alone proves nothing: it is inherited by children whose output goes elsewhere."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def send(**fields: object) -> bool:
    """Whether journald took the entry. Each value goes with its length, so that no text can start a field."""
    values = {name: str(value).encode(errors="backslashreplace") for name, value in fields.items()}
    entry = b"".join(
        name.encode() + b"\n" + struct.pack("<Q", len(data)) + data + b"\n" for name, data in values.items()
    )
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(entry, SOCKET)
    except OSError:
        return False
    return True
