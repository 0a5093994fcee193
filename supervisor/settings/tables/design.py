"""`[design]`: the keys that all studies share, together with each study's own."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.base import misnamed
from supervisor.settings.tables.design_backoff import BackoffStudySettings
from supervisor.settings.tables.design_structure import StructureSettings

if TYPE_CHECKING:
    from supervisor.settings.root import Settings


class DesignSettings(StructureSettings, BackoffStudySettings):
    candidates: list[str] = Field(default_factory=list)

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        yield from misnamed(model, "design.candidates", self.candidates, "state", "algebraic", "output", "input")
        for name in sorted({name for name in self.candidates if self.candidates.count(name) > 1}):
            yield f"design.candidates: {name} is listed twice"
        yield from StructureSettings.problems(self, model, settings)
        yield from BackoffStudySettings.problems(self, model, settings)
