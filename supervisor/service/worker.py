"""A solver worker's own process: builds an `Advisor`, then answers calls on standard input."""

import os
import pickle
import queue
import struct
import sys
import threading
from typing import Any, BinaryIO

HEADER = struct.Struct("!Q")


def frame(message: Any) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return HEADER.pack(len(data)) + data


def _listen(source: BinaryIO, inbox: "queue.SimpleQueue[bytes]") -> None:
    """Ends the process once the daemon has gone, even in mid-solve: the solvers release the interpreter."""
    while len(header := source.read(HEADER.size)) == HEADER.size:
        inbox.put(source.read(HEADER.unpack(header)[0]))
    os._exit(0)


def main() -> None:
    # The solvers' own prints must reach neither our answers nor the daemon's log.
    answers, nowhere = os.fdopen(os.dup(1), "wb"), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    os.dup2(nowhere, 2)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(sys.stdin.fileno()), "rb"), inbox), daemon=True).start()

    from supervisor.errors import SupervisorError
    from supervisor.strategies.advisor import Advisor

    advisor = None
    while True:
        try:
            method, arguments = pickle.loads(inbox.get())
            if method == "build":
                advisor, result = Advisor(*arguments), None
            else:
                result = getattr(advisor, method)(*arguments)
            answer = frame(result)
        except SupervisorError as error:
            answer = frame(error)
        except Exception as error:
            answer = frame(SupervisorError(f"the solver failed with {type(error).__name__}: {error}"))
        answers.write(answer)
        answers.flush()


if __name__ == "__main__":
    main()
