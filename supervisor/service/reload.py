"""Reloading: which settings may change under a running daemon, and how the daemon's answer gets back.

A signal carries no answer. So the daemon keeps a file in its state directory whose first line gives its process
id, when its last reload began, and what was wrong with it.
"""

import json
import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from supervisor.errors import InputError, NoResult
from supervisor.journal.status import running_since
from supervisor.settings.setup import Setup

ANSWER_FILE = "reload"
ANSWER_SECONDS = 1000.0  # longer than a worker may take to build


def needs_restart(old: Setup, new: Setup) -> Iterator[str]:
    """What differs that a reload cannot change: what we connect to, what we write, and whether we do."""
    before, after = old.settings, new.settings
    for key in ("mode", "strategy", "period", "state_dir"):
        if getattr(before.supervisor, key) != getattr(after.supervisor, key):
            yield f"supervisor.{key}"
    for table in ("opcua", "monitor"):
        if getattr(before, table).model_dump() != getattr(after, table).model_dump():
            yield f"[{table}]"
    yield from sorted({tag.setting for tag in set(before.tags()) ^ set(after.tags())})
    for name in before.setpoints.keys() & after.setpoints.keys():
        for key in ("scale", "offset", "manipulates"):
            if getattr(before.setpoints[name], key) != getattr(after.setpoints[name], key):
                yield f"setpoints.{name}.{key}"


def post_answer(folder: Path, began: float, problems: Sequence[str] = ()) -> None:
    """`began` is by the monotonic clock. The file is overwritten in place, which works on a full disk too."""
    line = json.dumps({"pid": os.getpid(), "began": began, "problems": list(problems)})
    with suppress(OSError), os.fdopen(os.open(folder / ANSWER_FILE, os.O_WRONLY | os.O_CREAT, 0o644), "w") as file:
        print(line, file=file)


def request_reload(folder: Path) -> None:
    """Signal the daemon that uses this state directory, and raise what it finds wrong."""
    asked, since, answer = time.monotonic(), running_since(folder), _answer(folder)
    if since is None:
        raise NoResult(f"no daemon is running with the state directory {folder}; a change of that needs a restart")
    if not answer:
        raise NoResult(f"the daemon is still starting, or could not write {folder / ANSWER_FILE}")
    try:
        os.kill(answer["pid"], signal.SIGHUP)
    except OSError as error:
        raise NoResult(f"cannot signal the daemon, process {answer['pid']}: {error.strerror}") from None
    while (answer := _answer(folder)).get("began", 0.0) < asked:
        if running_since(folder) != since or time.monotonic() > asked + ANSWER_SECONDS:
            raise NoResult("the daemon has ended, or does not answer; read its log")
        time.sleep(0.1)
    if answer["problems"]:
        raise InputError(*answer["problems"], "the old settings stay in force")


def clear_answer(folder: Path) -> None:
    """An earlier daemon's process id may by now be another program's."""
    with suppress(OSError):
        (folder / ANSWER_FILE).unlink()


def _answer(folder: Path) -> dict[str, Any]:
    """Empty if there is none, or it is being written."""
    try:
        return dict(json.loads((folder / ANSWER_FILE).read_text().partition("\n")[0]))
    except (OSError, ValueError):
        return {}
