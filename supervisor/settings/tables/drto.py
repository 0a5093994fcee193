"""`[drto]`: the dynamic optimisation, its trigger, and the campaign that it may run."""

from collections.abc import Iterator
from math import inf
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import Field, model_validator

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel, Kind
from supervisor.settings.tables.base import NotNegative, Positive, Table, misnamed

if TYPE_CHECKING:
    from supervisor.settings.root import Settings

MOST_INTERVALS = 500
Intervals = Annotated[int, Field(ge=1, le=MOST_INTERVALS)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
CHOSEN: tuple[Kind, ...] = ("state", "algebraic", "input", "output")


class Range(Table):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}")
        return self

    @property
    def ends(self) -> tuple[float, float]:
        return -inf if self.min is None else self.min, inf if self.max is None else self.max


class Target(Table):
    """Where a campaign goes: a grade, or the end of a batch."""

    end: dict[str, float] = Field(default_factory=dict)  # values at the very end
    spec: dict[str, Range] = Field(default_factory=dict)  # kept from the end of the transition on


class Campaign(Target):
    """A transition of `drto.horizon` seconds, or of any length from `shortest` up to that; then `settle` more."""

    shortest: Seconds | None = None
    time_cost: float = 0.0  # a rate, in the objective's unit
    running_weight: NotNegative = 1.0  # of the model's objective during the transition
    end_value: dict[str, float] = Field(default_factory=dict)  # earned for each unit at the very end
    settle: Seconds | None = None
    settle_intervals: Intervals = 10
    signal: str | None = None
    targets: dict[str, Target] = Field(default_factory=dict)  # by the signal's value
    target: int | None = None  # the one in force if there is no signal, and the one that `plan` plans

    def chosen(self, number: int | None) -> Target | None:
        """The target of that number, merged over the campaign's own keys."""
        own = self.targets.get(str(number)) if self.targets else Target()
        return own and Target(end=self.end | own.end, spec=self.spec | own.spec)


class DrtoSettings(Table):
    horizon: Seconds | None = None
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

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        moved = list(settings.setpoints) or model.names("input")
        for name in sorted(self.move_penalty.keys() - set(moved)):
            yield f"drto.move_penalty: {name!r} is not a set-point{suggestion(name, moved)}"
        yield from misnamed(model, "drto.start", self.start, *CHOSEN)
        if self.campaign:
            yield from self._name_problems(self.campaign, model)
            yield from self._campaign_problems(self.campaign, settings)

    @staticmethod
    def _name_problems(campaign: Campaign, model: CompiledModel) -> Iterator[str]:
        yield from misnamed(model, "drto.campaign.end_value", campaign.end_value, *CHOSEN)
        for key, target in {"": campaign, **{f".targets.{n}": one for n, one in campaign.targets.items()}}.items():
            yield from misnamed(model, f"drto.campaign{key}.end", target.end, *CHOSEN)
            yield from misnamed(model, f"drto.campaign{key}.spec", target.spec, *CHOSEN)
            for name, value in target.end.items():
                spec = (campaign.spec | target.spec).get(name)
                if spec and not spec.ends[0] <= value <= spec.ends[1]:
                    yield f"drto.campaign{key}.end.{name}: {value:g} is outside its own spec"

    def _campaign_problems(self, campaign: Campaign, settings: "Settings") -> Iterator[str]:
        key = "drto.campaign"
        if campaign.shortest and self.horizon and campaign.shortest > self.horizon:
            yield f"{key}.shortest: {campaign.shortest:g} s is longer than drto.horizon, the longest"
        if campaign.signal is not None and campaign.signal not in settings.signals:
            hint = suggestion(campaign.signal, settings.signals)
            yield f"{key}.signal: there is no [signals.{campaign.signal}]{hint}"
        if campaign.settle and self.terminal == "free":
            yield f'{key}.settle: a campaign with terminal = "free" ends with its transition, and does not settle'
        elif campaign.settle and not (
            campaign.spec or all(one.spec for one in campaign.targets.values() or [campaign])
        ):
            yield f"{key}.settle: give a spec too, which is what ends the transition"
        for number in campaign.targets:
            if not (number.isascii() and number.isdigit() and len(number) < 16 and number == str(int(number))):
                yield f"{key}.targets.{number}: name a target by the whole number that selects it, such as 2"
        if campaign.targets and campaign.signal is None and campaign.target is None:
            yield f"{key}.targets: say which one is in force, with signal or target"
        if campaign.target is not None and str(campaign.target) not in campaign.targets:
            yield f"{key}.target: there is no [{key}.targets.{campaign.target}]"
