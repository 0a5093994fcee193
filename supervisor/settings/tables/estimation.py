"""`[estimation]`: what is estimated, and how."""

from typing import Annotated, Literal

from pydantic import Field

from supervisor.registry import ESTIMATORS
from supervisor.settings.tables.base import Duration, NotNegative, Positive, Table, one_of, ordered

LEAST_CYCLES = 12  # in a window: fewer cannot tell a trend from noise


class SteadySettings(Table):
    """`[estimation.steady]`: when the plant counts as steady."""

    test: Literal["statistical", "rate"] = "statistical"
    window: Duration | None = None
    tolerance: Positive = 0.5  # per cent in a window
    rate: Positive = 7.2  # per cent an hour
    ignore: list[str] = Field(default_factory=list)


class EstimateRange(Table):
    """How far, and how far in one window, an estimate may go."""

    min: float | None = None
    max: float | None = None
    max_step: Positive | None = None

    _ordered = ordered(strictly="is not below")


class FilterSettings(Table):
    """`[estimation.filter]`: the Kalman filter's tuning.

    `uncertainty` and `drift` are standard deviations, in the unit of a state or an estimated parameter.
    """

    uncertainty: dict[str, NotNegative] = Field(default_factory=dict)  # at the start
    drift: dict[str, NotNegative] = Field(default_factory=dict)  # of the unexplained change in one hour
    delay: dict[str, Duration] = Field(default_factory=dict)  # seconds from an analyser's sample to its result


class EstimationSettings(Table):
    """`[estimation]`: the parameters to estimate, and the corrections to the model."""

    parameters: list[str] = Field(default_factory=list)
    method: Annotated[str, one_of(ESTIMATORS)] = "auto"
    bounds: dict[str, EstimateRange] = Field(default_factory=dict)
    modifiers: Literal["none", "bias", "gradient"] = "bias"
    probes: dict[str, Positive] = Field(default_factory=dict)
    trust_model: bool = False
    steady: SteadySettings = Field(default_factory=SteadySettings)
    filter: FilterSettings = Field(default_factory=FilterSettings)
