"""systemd's notification protocol: one datagram of NAME=value lines."""

import os
import socket
from contextlib import suppress


def notify(**fields: object) -> None:
    """Does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    # A line break in a status text must not start a field of its own.
    lines = (f"{name}={' '.join(str(value).split())}" for name, value in fields.items())
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto("\n".join(lines).encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_interval() -> float:
    """How often to look at the schedule, and feed the watchdog if it is running."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return min(0.25, int(microseconds) / 4e6) if microseconds.isdigit() and int(microseconds) else 0.25
