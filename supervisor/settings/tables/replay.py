"""`[replay]`: how a historian's export is read. Each key settles something that a file can leave open."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field

from supervisor.settings.tables.base import Duration, Table

DateOrder = Literal["day-first", "month-first", "year-first"]
OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d\d?)(?::?([0-5]\d))?", re.IGNORECASE)


def find_zone(text: str) -> tzinfo | None:
    """The zone that is written as UTC, as an offset from it, or by its name in the tz database."""
    if text.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := OFFSET.fullmatch(text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(offset if match[1] == "+" else -offset) if offset <= timedelta(hours=14) else None
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def _zone(text: str) -> str:
    if find_zone(text) is None:
        raise ValueError(f"{text!r} is no time zone; write it like Europe/Berlin, UTC or +01:00")
    return text


def _encoding(name: str) -> str:
    try:
        "a".encode(name).decode(name, errors="replace")
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is no text encoding; write it like utf-8, cp1252 or shift_jis") from None
    return name


def _as_text(value: Any) -> Any:
    """`--set` reads 192 or true as TOML, but here they stand for what a cell says."""
    return str(value).lower() if isinstance(value, int) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Zone = Annotated[str, AfterValidator(_zone)]
Text = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Texts = Annotated[list[Text], BeforeValidator(_as_list), Field(min_length=1)]


class ReplaySettings(Table):
    """`[replay]`: whatever cannot be told from an export itself."""

    columns: dict[str, Text] = Field(default_factory=dict)
    time_column: Texts | None = None
    tag_column: Text | None = None
    value_column: Text | None = None
    quality_column: Annotated[list[Text], BeforeValidator(_as_list)] = Field(default_factory=list)
    where: dict[str, Text] = Field(default_factory=dict)
    ignore: Annotated[list[Text], BeforeValidator(_as_list)] = Field(default_factory=list)
    sheet: Text | None = None
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: DateOrder | None = None
    time_unit: Literal["ms", "s", "min", "h"] | None = None
    timezone: Zone | None = None
    repeated_hour: Literal["first", "second"] | None = None
    good_quality: Texts | None = None
    empty_cells: Literal["bad", "unchanged"] | None = None
    max_gap: Duration | None = None
