"""`[drto]`: the dynamic optimisation, its trigger, and the campaign that it may run."""

from math import inf
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from supervisor.settings.tables.base import NotNegative, Positive, Seconds, Table, ordered

MOST_INTERVALS = 500
Intervals = Annotated[int, Field(ge=1, le=MOST_INTERVALS)]
Horizon = Annotated[Seconds, Field(gt=0, le=1e9)]


class Range(Table):
    """A specification on one variable; either end may be open."""

    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        return self

    _ordered = ordered()

    @property
    def ends(self) -> tuple[float, float]:
        return -inf if self.min is None else self.min, inf if self.max is None else self.max


class Target(Table):
    """Where a campaign goes: a grade, or the end of a batch."""

    end: dict[str, float] = Field(default_factory=dict)  # values at the very end
    spec: dict[str, Range] = Field(default_factory=dict)  # kept from the end of the transition on


class Campaign(Target):
    """A transition of `drto.horizon` seconds, or of any length from `shortest` up to that; then `settle` more."""

    shortest: Horizon | None = None
    time_cost: float = 0.0  # a rate, in the objective's unit
    running_weight: NotNegative = 1.0  # of the model's objective during the transition
    end_value: dict[str, float] = Field(default_factory=dict)  # earned for each unit at the very end
    settle: Horizon | None = None
    settle_intervals: Intervals = 10
    signal: str | None = None
    targets: dict[str, Target] = Field(default_factory=dict)  # by the signal's value
    target: int | None = None  # the one in force if there is no signal, and the one that `plan` plans

    def chosen(self, number: int | None) -> Target | None:
        """The target of that number, merged over the campaign's own keys."""
        own = self.targets.get(str(number)) if self.targets else Target()
        return own and Target(end=self.end | own.end, spec=self.spec | own.spec)


class DrtoSettings(Table):
    """`[drto]`: the horizon, its discretisation, and when to re-optimise."""

    horizon: Horizon | None = None
    intervals: Intervals = 30
    points: Annotated[int, Field(ge=1, le=5)] = 3
    terminal: Literal["steady", "free"] = "steady"
    move_penalty: dict[str, NotNegative] = Field(default_factory=dict)
    start: dict[str, float] = Field(default_factory=dict)  # every state, or else what pins a steady state
    trigger: Literal["sensitivity", "always", "never"] = "sensitivity"
    threshold: Positive = 5e-3
    update: Literal["optimal", "feasible"] = "optimal"
    envelope: Annotated[float, Field(ge=0, le=1)] = 0.15
    campaign: Campaign | None = None
