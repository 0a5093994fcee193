"""Share a study's tasks among the cores, in processes that never outlive it."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Generic

from supervisor.executor.interface import ParallelMap, Result, Task, give_up

MOST_PROCESSES = 8

_inherited: list[Callable[[Any], Any]] = []  # in a child, the function that it serves


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(count, MOST_PROCESSES)


@dataclass(frozen=True)
class LocalCores:
    """The executor of this machine.

    Children are forked, so they inherit the built solvers and start at once. That is safe only while
    this process has a single thread; otherwise it does the work itself.
    """

    processes: int

    @contextmanager
    def sharing(
        self, work: Callable[[Task], Result], crashed: Callable[[Task], Result] = give_up
    ) -> Iterator[ParallelMap[Task, Result]]:
        if self.processes < 2 or threading.active_count() > 1 or "fork" not in multiprocessing.get_all_start_methods():
            yield lambda tasks: map(work, tasks)
            return
        with closing(_Children(work, crashed, self.processes)) as children:
            yield children.map


class _Children(Generic[Task, Result]):
    """A pool of processes, which is started when it is needed and replaced when one of them dies."""

    def __init__(self, work: Callable[[Task], Result], crashed: Callable[[Task], Result], processes: int) -> None:
        self._work, self._crashed, self._processes = work, crashed, processes
        self._pool: ProcessPoolExecutor | None = None

    def map(self, tasks: Iterable[Task]) -> Iterator[Result]:
        waiting = deque((task, self._submit(task)) for task in tasks)
        while waiting:
            task, future = waiting.popleft()
            if not _broken(future):
                yield future.result()
                continue
            # One death breaks the whole pool, and nothing says which task it was running.
            self.close()
            if _broken(alone := self._submit(task)):
                self.close()
                yield self._crashed(task)
            else:
                yield alone.result()
            waiting = deque((later, self._submit(later) if _broken(sent) else sent) for later, sent in waiting)

    def _submit(self, task: Task) -> Future[Result]:
        if self._pool is None:
            self._lifeline, context = os.pipe(), multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(self._processes, context, _adopt, (self._work, *self._lifeline))
        # The first submission forks. Ctrl-C waits until then, so that no child meets it unprepared.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return self._pool.submit(_serve, task)
        except BrokenProcessPool as error:
            refused: Future[Result] = Future()
            refused.set_exception(error)
            return refused
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            for end in self._lifeline:
                os.close(end)
            pool.shutdown()


def _broken(future: Future[Any]) -> bool:
    """Waits for the task, and tells whether its pool broke first."""
    return isinstance(future.exception(), BrokenProcessPool)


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
