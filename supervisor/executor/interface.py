"""What a study may ask of an executor."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import NoReturn, Protocol, TypeVar

from supervisor.errors import NoResult

Task = TypeVar("Task")
Result = TypeVar("Result")
ParallelMap = Callable[[Iterable[Task]], Iterator[Result]]


def give_up(task: object) -> NoReturn:
    raise NoResult("a process of the study died, perhaps for want of memory; try a smaller study")


class Executor(Protocol):
    """Applies one function to many tasks."""

    def sharing(
        self, work: Callable[[Task], Result], crashed: Callable[[Task], Result] = give_up
    ) -> AbstractContextManager[ParallelMap[Task, Result]]:
        """A `map` of `work`, in order.

        `work`, its tasks and its results must survive pickling, and no result may depend on an earlier task.
        A task whose process dies is run again. If it dies when run alone too, `crashed` gives its result.
        """
