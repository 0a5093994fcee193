"""The keys of `[design]` that the structure studies use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.base import Count, Positive, Table, misnamed

if TYPE_CHECKING:
    from supervisor.settings.root import Settings

HIGHEST_ORDER = 5
MOST_POINTS = 100
MOST_PERIODS = MOST_POINTS**2


class StructureSettings(Table):
    order: Annotated[int, Field(ge=0, le=HIGHEST_ORDER)] = 1
    points: Annotated[int, Field(ge=2, le=MOST_POINTS)] | None = None
    cover: bool = False
    samples: Annotated[int, Field(ge=10, le=MOST_PERIODS)] = 200
    seed: Annotated[int, Field(ge=0)] = 0
    ranges: dict[str, Positive] = Field(default_factory=dict)
    search: Literal["auto", "all", "prune"] = "auto"
    keep: Count = 5

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        yield from misnamed(model, "design.ranges", self.ranges, "state", "algebraic", "output", "input")
        for name, reach in self.ranges.items():
            if (variable := model.variables.get(name)) and 2 * reach > variable.max - variable.min:
                yield f"design.ranges.{name}: +-{reach:g} does not fit between {name}.min and {name}.max"
