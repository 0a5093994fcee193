"""`[design]`: the keys of the structure studies and of the back-off studies."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from supervisor.settings.tables.backoff import Confidence
from supervisor.settings.tables.base import Count, Duration, NotNegative, Positive, Table, ordered

HIGHEST_ORDER = 5
MOST_POINTS = 100
MOST_PERIODS = MOST_POINTS**2


class StructureSettings(Table):
    """The keys of `[design]` that the structure studies use."""

    order: Annotated[int, Field(ge=0, le=HIGHEST_ORDER)] = 1
    points: Annotated[int, Field(ge=2, le=MOST_POINTS)] | None = None
    cover: bool = False
    samples: Annotated[int, Field(ge=10, le=MOST_PERIODS)] = 200
    seed: Annotated[int, Field(ge=0)] = 0
    ranges: dict[str, Positive] = Field(default_factory=dict)
    search: Literal["auto", "all", "prune"] = "auto"
    keep: Count = 5


class DesignRange(Table):
    """The range within which a study may choose a design parameter."""

    min: float
    max: float

    _ordered = ordered(strictly="must be below")


class RandomDisturbance(Table):
    """A first-order process (`spread`, `correlation_time`), or white noise (`intensity`, in unit² s)."""

    spread: NotNegative | None = None
    correlation_time: Duration | None = None
    intensity: Positive | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.intensity is not None and (self.spread is not None or self.correlation_time is not None):
            raise ValueError("white noise has an intensity alone, with no spread or correlation_time")
        return self


class NoisySensor(Table):
    """Independent errors with the standard deviation `sigma`, one every `interval` seconds."""

    sigma: Positive
    interval: Duration


class Actuator(Table):
    """An input's first-order lag, in seconds."""

    lag: Duration


class BackoffStudySettings(Table):
    """The keys of `[design]` that the back-off studies use."""

    variables: dict[str, DesignRange] = Field(default_factory=dict)
    shortest_period: Duration | None = None
    confidence: Confidence = 0.95
    disturbances: dict[str, RandomDisturbance] = Field(default_factory=dict)
    sensors: dict[str, NoisySensor] = Field(default_factory=dict)
    actuators: dict[str, Actuator] = Field(default_factory=dict)
    max_spread: dict[str, Positive] = Field(default_factory=dict)


class DesignSettings(StructureSettings, BackoffStudySettings):
    """`[design]`: each study's keys, and the candidates that they share."""

    candidates: list[str] = Field(default_factory=list)
