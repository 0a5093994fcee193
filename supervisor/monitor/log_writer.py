"""Standard error, written by a thread of its own: a reader that stops reading must not stop the plant's cycles."""

import atexit
import os
import select
import threading
from collections import deque
from collections.abc import Callable

MOST_BYTES = 4_000_000  # waiting; later lines are dropped and counted
LAST_WAIT = 3.0  # wall seconds, at exit


class Sink:
    """Writes log lines without ever blocking the daemon. `divert` is offered each first, and says if it took it."""

    def __init__(self, descriptor: int = 2, divert: Callable[[bytes], bool] | None = None) -> None:
        self._descriptor, self._divert = descriptor, divert
        self._lines: deque[bytes] = deque()
        self._waiting = 0
        self._changed = threading.Condition()
        threading.Thread(target=self._drain, name="log", daemon=True).start()
        atexit.register(self.flush)

    def __call__(self, line: str) -> bool:
        """Whether there was room for the line."""
        data = line.encode(errors="backslashreplace") + b"\n"
        with self._changed:
            if self._waiting > MOST_BYTES:
                return False
            self._lines.append(data)
            self._waiting += len(data)
            self._changed.notify_all()
        return True

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, LAST_WAIT)

    def _drain(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                data = self._lines.popleft()
            if not (self._divert and self._divert(data)):
                self._write(data)
            with self._changed:
                self._waiting -= len(data)
                self._changed.notify_all()

    def _write(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except OSError:
                return  # a closed pipe or a full disk: there is nowhere left to say so
