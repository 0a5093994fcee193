"""The faults that reach a user as a message, never as a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches

from supervisor.text import listing


class SupervisorError(Exception):
    """The root of our faults. `problems` holds one message for each."""

    exit_status = 1

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class InputError(SupervisorError):
    """Bad usage, configuration, model or data: running again unchanged cannot help."""

    exit_status = 2


class NoResult(SupervisorError):
    """The input is well formed, but the work has no valid result."""


class LinkError(SupervisorError):
    """The control system or the network is at fault."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The tail of a message about an unknown word: its nearest match, or else the choices."""
    known = list(choices)
    folded = {choice.lower(): choice for choice in known}
    if close := get_close_matches(word.lower(), folded, n=1):
        return f"; did you mean {folded[close[0]]!r}?"
    return f"; choose from {listing(known)}" if known else ""
