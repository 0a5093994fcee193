"""Progress on standard error, for work that goes through named stages."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

from supervisor.cli.common import console

QUIET = 10.0  # wall seconds between lines of progress, where there is no terminal to draw a bar on
REDRAW = 0.1  # wall seconds
INTERRUPTED = 130  # the exit status
T = TypeVar("T")


@contextmanager
def staged_progress() -> Iterator[Callable[[str, float], None]]:
    """Call the result with the stage, and the share of it that is done.

    The display has no thread of its own, so that the work may fork.
    """
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    errors = console(stderr=True)
    stage = TextColumn("{task.description}", markup=False)  # it may hold a user's name for a variable
    columns = stage, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=errors, transient=True, auto_refresh=False, disable=not errors.is_terminal) as bar:
        task, said = bar.add_task("Reading", total=1.0), bar.get_time()

        def progress(stage: str, share: float) -> None:
            nonlocal said
            if errors.is_terminal:
                due = stage != bar.tasks[0].description or bar.get_time() - said > REDRAW
                said = bar.get_time() if due else said
                bar.update(task, description=stage, completed=share, refresh=due)
            elif bar.get_time() - said > QUIET:
                said = bar.get_time()
                errors.print(f"{stage}: {share:.0%}")

        yield progress


def interruptible(work: Callable[[Callable[[str, float], None]], T]) -> T:
    """Run `work(progress)` so that Ctrl-C ends the program at once. It must have nothing to clean up.

    It runs in a thread, because a compiled solver would hold the signal back, or take it for a failure and go on.
    """
    outcome: Future[T] = Future()
    stages = [("Starting", 0.0)]

    def run() -> None:
        try:
            outcome.set_result(work(lambda stage, share: stages.append((stage, share))))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        with staged_progress() as progress:
            threading.Thread(target=run, daemon=True).start()
            while not wait([outcome], REDRAW).done:
                progress(*stages[-1])
    except KeyboardInterrupt:
        console(stderr=True).print("interrupted")
        os._exit(INTERRUPTED)  # the solver is still running, and would crash an orderly exit
    return outcome.result()
