"""`[emulator]`: the true plant, its control loops and sensors, and what happens to it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from supervisor.settings.tables.base import Duration, DurationOrZero, FilePath, NotNegative, PathText, Positive, Table
from supervisor.settings.tables.plant import PlantSettings

NodeType = Literal["Double", "Float", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"]


class Tuning(Table):
    """A PI loop: output = gain * (error + integral of error / reset), with error = set-point - measurement."""

    gain: float
    reset: Duration
    sensor_lag: DurationOrZero = 0.0


class Fallback(Tuning):
    """A local loop that takes an input over whenever the supervisor is not in service."""

    manipulates: str
    setpoint: float | None = None  # by default, the measurement at the moment of taking over


class Sensor(Table):
    """The errors of an emulated instrument."""

    noise: NotNegative = 0.0
    bias: float = 0.0
    drift: float = 0.0  # per second
    interval: Duration | None = None  # an analyser's time between samples
    delay: DurationOrZero = 0.0


class Change(Table):
    """A step or ramp (`to`, `over`), a wave (`amplitude`, `period`), noise, or recorded data (`file`)."""

    name: str
    at: DurationOrZero = 0.0
    until: Duration | None = None
    to: float | None = None
    over: Duration | None = None
    amplitude: float | None = None
    period: Duration | None = None
    noise: NotNegative | None = None
    correlation_time: Duration | None = None
    file: FilePath | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(value is not None for value in (self.to, self.amplitude, self.noise, self.file)) != 1:
            raise ValueError("give exactly one of to (a step or ramp), amplitude (a wave), noise and file")
        if (self.amplitude is None) != (self.period is None):
            raise ValueError("a wave needs both amplitude and period")
        if (self.over and self.to is None) or (self.correlation_time and self.noise is None):
            raise ValueError("over goes with to, and correlation_time with noise")
        if self.until is not None and self.until <= self.at:
            raise ValueError("until must be later than at")
        return self


SENSOR_FAULTS = ("bad", "uncertain", "nan", "frozen", "bias", "drift")
LOOP_FAULTS = (
    "operator-setpoint",
    "local",
    "manual",
    "low-limit",
    "high-limit",
    "refuse",
    "ignore",
    "clamp",
    "ramp",
    "jitter",
)
VALUED_FAULTS = (
    "bias",
    "drift",
    "operator-setpoint",
    "low-limit",
    "high-limit",
    "clamp",
    "slow-link",
    "ramp",
    "jitter",
    "late-writes",
)
FaultKind = Literal[
    "bad", "uncertain", "nan", "frozen", "bias", "drift",
    "operator-setpoint", "local", "manual", "low-limit", "high-limit", "refuse", "ignore", "clamp",
    "switch-off", "bad-enable", "stale-data", "silent-link", "slow-link", "restart",
    "ramp", "jitter", "late-writes", "zeros", "unwritten-heartbeat", "fail-over",
]  # fmt: skip


class Fault(Table):
    """Something that goes wrong, or that an operator does, from `at` to `until`."""

    fault: FaultKind
    at: DurationOrZero = 0.0
    until: Duration | None = None
    name: str | None = None
    value: float | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key, wanted in (("name", SENSOR_FAULTS + LOOP_FAULTS), ("value", VALUED_FAULTS)):
            if (getattr(self, key) is not None) != (self.fault in wanted):
                raise ValueError(f"the fault {self.fault} {'needs a' if self.fault in wanted else 'takes no'} {key}")
        if self.until is not None and self.until <= self.at:
            raise ValueError("until must be later than at")
        return self

    def lasts(self, time: float) -> bool:
        return self.at <= time and (self.until is None or time < self.until)


class Scenario(Table):
    """An experiment on the emulated plant: where it starts, and what happens to it."""

    duration: Duration
    start: dict[str, float] = Field(default_factory=dict)
    initial: dict[str, float] = Field(default_factory=dict)
    changes: list[Change] = Field(default_factory=list)
    faults: list[Fault] = Field(default_factory=list)
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    seed: Annotated[int, Field(ge=0)] = 0
    speed: Positive | None = None  # the demo's default


class Spreads(Table):
    """`[emulator.stress]`: how far the plants that `stress` draws differ from the emulator's. Zero is not at all."""

    parameters: NotNegative = 1.0  # deviations
    disturbances: NotNegative = 1.0  # deviations
    values: dict[str, NotNegative] = Field(default_factory=dict)  # in each variable's unit, in place of those two
    gains: NotNegative = 0.2  # this and the next two multiply or divide by up to 1 + the spread
    loops: NotNegative = 0.5
    delay: NotNegative = 1.0
    noise: NotNegative = 2.0  # sigmas
    bias: NotNegative = 1.0  # sigmas
    tolerance: dict[str, NotNegative] = Field(default_factory=dict)  # by variable: an excess that is not counted


class EmulatorSettings(Table):
    """`[emulator]`: the true plant and its control system."""

    model: PathText | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    values: dict[str, float] = Field(default_factory=dict)
    loops: dict[str, Tuning] = Field(default_factory=dict)
    fallback: dict[str, Fallback] = Field(default_factory=dict)
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    watchdog: Duration | None = None
    solve_delay: DurationOrZero = 0.0
    analogue_type: NodeType = "Double"
    heartbeat_type: Literal[NodeType, "Boolean"] = "Int16"
    certificate: FilePath | None = None
    private_key: FilePath | None = None
    scenarios: dict[str, Scenario] = Field(default_factory=dict)
    stress: Spreads = Field(default_factory=Spreads)

    def true_plant(self, plant: PlantSettings) -> PlantSettings:
        """These keys merged over `[plant]`. The options of one model are not passed to another."""
        model = self.model or plant.model
        options = (plant.options if model == plant.model else {}) | self.options
        return plant.model_copy(update={"model": model, "options": options, "values": plant.values | self.values})
