"""`[forecasts]`: where the future of a price or a disturbance comes from."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from supervisor.settings.tables.base import Duration, DurationOrZero, FilePath, Table
from supervisor.settings.tables.node import Node
from supervisor.settings.tables.replay import ReplaySettings, Zone

MOST_VALUES = 10_000
# Each source's key, with (the keys that it needs, those that it may have).
SOURCES = {
    "times": (("values",), ("repeat",)),
    "file": ((), ("format",)),
    "node": (("step",), ("server", "origin")),
}


class ForecastSettings(Table):
    """One forecast: a table of `times` and `values`, a `file`, or an array on a `node`.

    The model's value is scale * raw + offset.
    """

    times: Annotated[list[DurationOrZero], Field(min_length=1, max_length=MOST_VALUES)] | None = None
    values: list[float] = Field(default_factory=list)
    repeat: Duration | None = None
    file: FilePath | None = None
    format: ReplaySettings = Field(default_factory=ReplaySettings)
    node: Node | None = None
    server: str | None = None
    step: Duration | None = None
    origin: Literal["written", "midnight"] = "written"
    timezone: Zone | None = None
    scale: float = 1.0
    offset: float = 0.0
    fade: Duration | None = None

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        given = [source for source in SOURCES if getattr(self, source) is not None]
        if len(given) != 1:
            raise ValueError("give one source: times and values, or file, or node and step")
        for source, (needed, optional) in SOURCES.items():
            for key in (*needed, *optional):
                if source not in given and key in self.model_fields_set:
                    raise ValueError(f"{key} goes with {source}, not with {given[0]}")
                if source in given and key in needed and not getattr(self, key):
                    raise ValueError(f"{source} needs {key}")
        return self

    @model_validator(mode="after")
    def _a_timetable(self) -> Self:
        if self.times is None:
            return self
        if len(self.times) != len(self.values):
            raise ValueError(f"there are {len(self.times)} times, but {len(self.values)} values")
        for earlier, later in pairwise(self.times):
            if later <= earlier:
                raise ValueError(f"the times must rise, but {later:g} s follows {earlier:g} s")
        if self.repeat and self.times[-1] >= self.repeat:
            raise ValueError(f"the last time, {self.times[-1]:g} s, must be less than repeat, {self.repeat:g} s")
        return self
