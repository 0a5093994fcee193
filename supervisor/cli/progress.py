"""Progress on standard error, for work that goes through named stages."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from supervisor.cli.common import console

QUIET = 10.0  # wall seconds between lines of progress, where there is no terminal to draw a bar on


@contextmanager
def staged_progress() -> Iterator[Callable[[str, float], None]]:
    """Call the result with the stage, and the share of it that is done."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    errors = console(stderr=True)
    stage = TextColumn("{task.description}", markup=False)  # it may hold a user's name for a variable
    columns = stage, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bar:
        task, said = bar.add_task("Reading", total=1.0), bar.get_time()

        def progress(stage: str, share: float) -> None:
            nonlocal said
            if errors.is_terminal:
                bar.update(task, description=stage, completed=share)
            elif bar.get_time() - said > QUIET:
                said = bar.get_time()
                errors.print(f"{stage}: {share:.0%}")

        yield progress
