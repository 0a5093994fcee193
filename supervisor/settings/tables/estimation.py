"""`[estimation]`: what is estimated, and how."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.registry import ESTIMATORS
from supervisor.settings.tables.base import Positive, Table, misnamed, one_of
from supervisor.settings.tables.filter import FilterSettings

if TYPE_CHECKING:
    from supervisor.settings.root import Settings

LEAST_CYCLES = 12  # in a window: fewer cannot tell a trend from noise


class SteadySettings(Table):
    """`[estimation.steady]`: when the plant counts as steady."""

    test: Literal["statistical", "rate"] = "statistical"
    window: Positive | None = None
    tolerance: Positive = 0.5  # per cent in a window
    rate: Positive = 7.2  # per cent an hour
    ignore: list[str] = Field(default_factory=list)


class Bounds(Table):
    """How far, and how far in one window, an estimate may go."""

    min: float | None = None
    max: float | None = None
    max_step: Positive | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"min {self.min:g} is not below max {self.max:g}")
        return self


class EstimationSettings(Table):
    parameters: list[str] = Field(default_factory=list)
    method: Annotated[str, one_of(ESTIMATORS)] = "auto"
    bounds: dict[str, Bounds] = Field(default_factory=dict)
    modifiers: Literal["none", "bias", "gradient"] = "bias"
    probes: dict[str, Positive] = Field(default_factory=dict)
    trust_model: bool = False
    steady: SteadySettings = Field(default_factory=SteadySettings)
    filter: FilterSettings = Field(default_factory=FilterSettings)

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        yield from misnamed(model, "estimation.parameters", self.parameters, "parameter", "disturbance")
        for name in sorted({name for name in self.parameters if self.parameters.count(name) > 1}):
            yield f"estimation.parameters: {name} is listed twice"
        for key, names, known, what in (
            ("bounds", self.bounds, self.parameters, "in estimation.parameters"),
            ("probes", self.probes, settings.setpoints, "a set-point"),
            ("steady.ignore", self.steady.ignore, settings.measurements, "a measurement"),
        ):
            for name in names:
                if name not in known:
                    yield f"estimation.{key}: {name!r} is not {what}{suggestion(name, known)}"
        yield from self._outside_bounds(model, settings)
        window, period = self.steady.window, settings.supervisor.period
        if window and period and window < LEAST_CYCLES * period:
            yield f"estimation.steady.window: it must span {LEAST_CYCLES} cycles, which is {LEAST_CYCLES * period:g} s"
        responses = {
            *model.names("state", "algebraic", "output"),
            *(s.manipulates for s in settings.setpoints.values()),
        }
        if self.modifiers == "gradient" and not (responses - set(settings.setpoints)) & set(settings.measurements):
            yield 'estimation.modifiers: "gradient" needs a measurement of something that the set-points affect'
        yield from self.filter.problems(model, settings)

    def _outside_bounds(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        for name, bounds in self.bounds.items():
            if name in model.variables:
                value = settings.plant.values.get(name, model.variables[name].value)
                if (bounds.min is not None and value < bounds.min) or (bounds.max is not None and value > bounds.max):
                    yield f"estimation.bounds.{name}: they leave out its nominal value, {value:g}"
