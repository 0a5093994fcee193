"""Turn pydantic's findings into messages about the user's keys."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from supervisor.errors import suggestion
from supervisor.settings.tables.base import Table

T = TypeVar("T", bound=Table)
Location = Sequence[int | str]


def validate(schema: type[T], document: dict[str, Any], folder: Path) -> tuple[T | None, list[str], bool]:
    """(what is valid of the document, the problems, whether nothing but unknown keys was left out).

    Faulty entries are dropped and the rest validated again, so that the caller can still check names
    against the model and report those faults in the same run.
    """
    problems: list[str] = []
    complete = True
    document = deepcopy(document)
    for attempt in range(6):
        try:
            return schema.model_validate(document, context={"folder": folder}), problems, complete
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        if attempt == 0:
            problems = list(dict.fromkeys(_message(schema, error) for error in errors))
        complete &= all(error["type"] == "extra_forbidden" for error in errors)
        for error in errors:
            _drop(document, error["loc"])
    return None, problems, False


def _drop(document: dict[str, Any], location: Location) -> None:
    """Remove the deepest key on this path that exists."""
    holder, key, value = document, None, document
    for part in location:
        if not isinstance(value, dict) or part not in value:
            break
        holder, key, value = value, str(part), value[str(part)]
    if key is not None:
        del holder[key]


def _message(schema: type[Table], error: ErrorDetails) -> str:
    location = error["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    given = error["input"]
    match error["type"]:
        case "extra_forbidden":
            return f"{key}: unknown key{suggestion(str(location[-1]), _keys_at(schema, location[:-1]))}"
        case "missing":
            return f"{key}: missing"
        case "value_error":
            return f"{key}: {error['msg'].removeprefix('Value error, ')}"
        case "model_type" | "dict_type":
            return f"{key}: should be a table, not {given!r:.60}"
        case "too_long" | "too_short":
            return f"{key}: {error['msg'].partition(' ')[2].replace(' after validation', '')}"
        case "float_type" | "int_type" | "bool_type" if isinstance(given, str):
            return f"{key}: {error['msg'].removeprefix('Input ')} without quotes, not {given!r:.60}"
    return f"{key}: {error['msg'].removeprefix('Input ')}, not {given!r:.60}"


def _keys_at(schema: Any, location: Location) -> list[str]:
    while get_origin(schema) not in (None, dict, list):  # an optional or annotated type
        schema = get_args(schema)[0]
    if get_origin(schema) is not None:
        return _keys_at(get_args(schema)[-1], location[1:])
    fields = getattr(schema, "model_fields", {})
    if not location:
        return list(fields)
    return _keys_at(fields[location[0]].annotation, location[1:]) if location[0] in fields else []
