"""The keys of `[design]` that the back-off studies use."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.backoff import Confidence
from supervisor.settings.tables.base import NotNegative, Positive, Table, misnamed

if TYPE_CHECKING:
    from supervisor.settings.root import Settings


class DesignRange(Table):
    min: float
    max: float

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"min {self.min:g} must be below max {self.max:g}")
        return self


class RandomDisturbance(Table):
    """A first-order process (`spread`, `correlation_time`), or white noise (`intensity`, in unit² s)."""

    spread: NotNegative | None = None
    correlation_time: Positive | None = None
    intensity: Positive | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.intensity is not None and (self.spread is not None or self.correlation_time is not None):
            raise ValueError("white noise has an intensity alone, with no spread or correlation_time")
        return self


class NoisySensor(Table):
    """Independent errors with the standard deviation `sigma`, one every `interval` seconds."""

    sigma: Positive
    interval: Positive


class Actuator(Table):
    lag: Positive


class BackoffStudySettings(Table):
    variables: dict[str, DesignRange] = Field(default_factory=dict)
    shortest_period: Positive | None = None
    confidence: Confidence = 0.95
    disturbances: dict[str, RandomDisturbance] = Field(default_factory=dict)
    sensors: dict[str, NoisySensor] = Field(default_factory=dict)
    actuators: dict[str, Actuator] = Field(default_factory=dict)
    max_spread: dict[str, Positive] = Field(default_factory=dict)

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        yield from misnamed(model, "design.variables", self.variables, "parameter")
        yield from misnamed(model, "design.disturbances", self.disturbances, "disturbance", "parameter")
        yield from misnamed(model, "design.sensors", self.sensors)
        yield from misnamed(model, "design.actuators", self.actuators, "input")
        yield from misnamed(model, "design.max_spread", self.max_spread, "state", "algebraic", "output", "input")
        for name, noise in self.disturbances.items():
            sized = noise.spread is not None or noise.intensity is not None
            if name in self.variables:
                yield f"design.disturbances.{name}: this is also under design.variables; it cannot be both"
            elif name in model.variables and not sized and not model.variables[name].deviation:
                yield f"design.disturbances.{name}.spread: missing, and the model gives {name} no deviation"
