"""What all tables of a configuration have in common."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from supervisor.settings.durations import parse_duration
from supervisor.text import control_character

if TYPE_CHECKING:
    from supervisor.model.compiled import CompiledModel, Kind

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]


def with_time_unit(size: float = 1.0) -> BeforeValidator:
    """Lets text with a unit, such as "15 min", stand for a number that counts `size` seconds."""

    def convert(value: Any) -> Any:
        # A bare number in quotes is left to the message that says to take them off.
        worded = isinstance(value, str) and not value.replace(".", "", 1).isdecimal()
        return parse_duration(value) / size if worded else value

    return BeforeValidator(convert)


# Every key that is a length of time has one of these types, and holds seconds once it is read.
Seconds = Annotated[float, with_time_unit()]
Duration = Annotated[Seconds, Field(gt=0)]
DurationOrZero = Annotated[Seconds, Field(ge=0)]


def without_controls(text: str) -> str:
    """Between double quotes, TOML reads the `\\t` of `data\\trial` as a tab."""
    if character := control_character(text):
        raise ValueError(
            f"{text!r:.80} holds the control character {character!r}; if a backslash is meant, use single quotes"
        )
    return text


def _local_path(text: str) -> str:
    without_controls(text)
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", text):
        raise ValueError(f"{text} is a Windows path, which this system would take for a name in the file's own folder")
    return text


Printable = Annotated[str, AfterValidator(without_controls)]
PathText = Annotated[str, AfterValidator(_local_path)]


def _beside_the_file(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str) or not value:
        raise ValueError("should be a path in quotes")
    try:
        return (info.context or {}).get("folder", Path.cwd()) / Path(_local_path(value)).expanduser()
    except RuntimeError as error:
        raise ValueError(str(error)) from None


FilePath = Annotated[Path, BeforeValidator(_beside_the_file)]


def one_of(choices: Collection[str]) -> AfterValidator:
    """A check that a name is among the `choices`, as they are when a configuration is read."""

    def check(name: str) -> str:
        if name not in choices:
            *others, last = map(repr, choices)
            raise ValueError(f"should be {', '.join(others)} or {last}, not {name!r:.60}")
        return name

    return AfterValidator(check)


def ordered(low: str = "min", high: str = "max", strictly: str = "") -> Any:
    """A table's check that the key `low` is not above the key `high`, where both are given.

    With `strictly`, which words the fault, they may not be equal either.
    """

    def check(table: "Table") -> "Table":
        least, most = getattr(table, low), getattr(table, high)
        if least is not None and most is not None and (least >= most if strictly else least > most):
            raise ValueError(f"{low} {least:g} {strictly or 'is above'} {high} {most:g}")
        return table

    return model_validator(mode="after")(check)


class Table(BaseModel):
    """A TOML table. It is strict on purpose: `max_step = true` or `period = "4"` is a mistake, not a number."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


def misnamed(model: "CompiledModel", key: str, names: Iterable[str], *kinds: "Kind") -> Iterator[str]:
    """A problem for each name under `key` that is not a model variable of one of these kinds."""
    for name in names:
        if reason := model.misnamed(name, *kinds):
            yield f"{key}: {reason}"
