"""`[estimation.filter]`: the Kalman filter's tuning."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pydantic import Field

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.base import NotNegative, Positive, Table

if TYPE_CHECKING:
    from supervisor.settings.root import Settings


class FilterSettings(Table):
    """`uncertainty` and `drift` are standard deviations, in the unit of a state or an estimated parameter."""

    uncertainty: dict[str, NotNegative] = Field(default_factory=dict)  # at the start
    drift: dict[str, NotNegative] = Field(default_factory=dict)  # of the unexplained change in one hour
    delay: dict[str, Positive] = Field(default_factory=dict)  # seconds from an analyser's sample to its result

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        estimated = [*model.names("state"), *settings.estimation.parameters]
        for key, known, what in (
            ("uncertainty", estimated, "a state or one of estimation.parameters"),
            ("drift", estimated, "a state or one of estimation.parameters"),
            ("delay", list(settings.measurements), "a measurement"),
        ):
            for name in sorted(getattr(self, key).keys() - set(known)):
                yield f"estimation.filter.{key}: {name!r} is not {what}{suggestion(name, known)}"
