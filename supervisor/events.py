"""Log events as data, so that code with no access to a log can still say what happened."""

from dataclasses import dataclass
from typing import Any, Literal

Level = Literal["debug", "info", "warning", "error"]

CATALOGUE: dict[str, "Event"] = {}


@dataclass(frozen=True)
class Note:
    """One occurrence of an event. `message` is a sentence for people; `fields` are for programs."""

    event: str
    level: Level
    message: str
    fields: dict[str, Any]
    lasting: bool = False


@dataclass(frozen=True)
class Event:
    """A kind of log entry. Declare it beside the code that raises it; its name and fields are public.

    A `lasting` event is a condition: raise it in every cycle that it holds, with its subject as the
    first field. The log then shows its start, a reminder now and then, and its end. One that is back within
    `calm_cycles` is chattering, and must then stay away as long before the log says that it has ended.
    """

    name: str
    level: Level
    fields: tuple[str, ...] = ()
    lasting: bool = False
    calm_cycles: int = 10

    def __post_init__(self) -> None:
        CATALOGUE[self.name] = self

    def __call__(self, message: str, /, **fields: Any) -> Note:
        if set(fields) != set(self.fields):
            raise TypeError(f"event {self.name} has the fields {self.fields}, not {tuple(fields)}")
        return Note(self.name, self.level, message, {key: fields[key] for key in self.fields}, self.lasting)
