"""`[estimation]`: what is estimated, and how."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from supervisor.model.compiled import CompiledModel
from supervisor.settings.filter import FilterSettings
from supervisor.settings.table import Table, misnamed

if TYPE_CHECKING:
    from supervisor.settings.root import Settings


class EstimationSettings(Table):
    parameters: list[str] = Field(default_factory=list)
    filter: FilterSettings = Field(default_factory=FilterSettings)

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        yield from misnamed(model, "estimation.parameters", self.parameters, "parameter", "disturbance")
        yield from self.filter.problems(model, settings)
