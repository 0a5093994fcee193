"""Share a study's solves among the cores, in processes that never outlive it."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, TypeVar

from supervisor.errors import NoResult

Task = TypeVar("Task")
Result = TypeVar("Result")
MOST_PROCESSES = 8

_inherited: list[Callable[[Any], Any]] = []  # in a child, the function that it serves


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(count, MOST_PROCESSES)


@contextmanager
def shared(work: Callable[[Task], Result], processes: int) -> Iterator[Callable[[Iterable[Task]], Iterator[Result]]]:
    """A `map` of `work`, in order.

    Children are forked, so they inherit the built solvers and start at once. That is safe only while
    this process has a single thread; otherwise it does the work itself.
    """
    if processes < 2 or threading.active_count() > 1 or "fork" not in multiprocessing.get_all_start_methods():
        yield lambda tasks: map(work, tasks)
        return
    lifeline = os.pipe()
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _adopt, (work, *lifeline))

    def parallel_map(tasks: Iterable[Task]) -> Iterator[Result]:
        # The first submission forks. Ctrl-C waits until then, so that no child meets it unprepared.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            futures = [pool.submit(_serve, task) for task in tasks]
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        return (future.result() for future in futures)

    try:
        yield parallel_map
    except BrokenProcessPool:
        raise NoResult("a process of the study died, perhaps for want of memory; try fewer periods") from None
    finally:
        for end in lifeline:
            os.close(end)
        pool.shutdown()


def _adopt(work: Callable[[Any], Any], listening: int, speaking: int) -> None:
    """A child ends, even in mid-solve, when its parent closes the pipe or dies. Ctrl-C stays blocked in it."""

    def end_with_parent() -> None:
        os.read(listening, 1)
        os._exit(0)

    os.close(speaking)
    _inherited.append(work)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _serve(task: Any) -> Any:
    return _inherited[-1](task)
