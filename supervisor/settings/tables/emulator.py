"""`[emulator]`: the true plant, its control loops and sensors, and what happens to it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.base import FilePath, NotNegative, Positive, Table, misnamed
from supervisor.settings.tables.plant import PlantSettings

if TYPE_CHECKING:
    from supervisor.settings.root import Settings

NodeType = Literal["Double", "Float", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64"]


class Tuning(Table):
    """A PI loop: output = gain * (error + integral of error / reset), with error = set-point - measurement."""

    gain: float
    reset: Positive
    sensor_lag: NotNegative = 0.0


class Fallback(Tuning):
    """A local loop that takes an input over whenever the supervisor is not in service."""

    manipulates: str
    setpoint: float | None = None  # by default, the measurement at the moment of taking over


class Sensor(Table):
    noise: NotNegative = 0.0
    bias: float = 0.0
    drift: float = 0.0  # per second
    interval: Positive | None = None  # an analyser's time between samples
    delay: NotNegative = 0.0


class Change(Table):
    """A step or ramp (`to`, `over`), a wave (`amplitude`, `period`), noise, or recorded data (`file`)."""

    name: str
    at: NotNegative = 0.0
    until: Positive | None = None
    to: float | None = None
    over: Positive | None = None
    amplitude: float | None = None
    period: Positive | None = None
    noise: NotNegative | None = None
    correlation_time: Positive | None = None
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
LOOP_FAULTS = ("operator-setpoint", "local", "manual", "low-limit", "high-limit", "refuse", "ignore", "clamp")
VALUED_FAULTS = ("bias", "drift", "operator-setpoint", "low-limit", "high-limit", "clamp", "slow-link")
FaultKind = Literal[
    "bad", "uncertain", "nan", "frozen", "bias", "drift",
    "operator-setpoint", "local", "manual", "low-limit", "high-limit", "refuse", "ignore", "clamp",
    "switch-off", "bad-enable", "stale-data", "silent-link", "slow-link", "restart",
]  # fmt: skip


class Fault(Table):
    """Something that goes wrong, or that an operator does, from `at` to `until`."""

    fault: FaultKind
    at: NotNegative = 0.0
    until: Positive | None = None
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
    duration: Positive
    start: dict[str, float] = Field(default_factory=dict)
    initial: dict[str, float] = Field(default_factory=dict)
    changes: list[Change] = Field(default_factory=list)
    faults: list[Fault] = Field(default_factory=list)
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    seed: Annotated[int, Field(ge=0)] = 0
    speed: Positive | None = None  # the demo's default


class EmulatorSettings(Table):
    model: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    values: dict[str, float] = Field(default_factory=dict)
    loops: dict[str, Tuning] = Field(default_factory=dict)
    fallback: dict[str, Fallback] = Field(default_factory=dict)
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    watchdog: Positive | None = None
    solve_delay: NotNegative = 0.0
    analogue_type: NodeType = "Double"
    heartbeat_type: NodeType = "Int16"
    certificate: FilePath | None = None
    private_key: FilePath | None = None
    scenarios: dict[str, Scenario] = Field(default_factory=dict)

    def true_plant(self, plant: PlantSettings) -> PlantSettings:
        """These keys merged over `[plant]`. The options of one model are not passed to another."""
        model = self.model or plant.model
        options = (plant.options if model == plant.model else {}) | self.options
        return plant.model_copy(update={"model": model, "options": options, "values": plant.values | self.values})

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        looped = [name for name, setpoint in settings.setpoints.items() if setpoint.manipulates]
        measured = [*settings.measurements, *settings.signals]
        yield from _strangers("emulator.loops", self.loops, looped, "a set-point that manipulates an input")
        yield from _strangers("emulator.sensors", self.sensors, measured, "a measurement")
        direct = [name for name in settings.setpoints if name not in looped]
        for name, fallback in self.fallback.items():
            key = f"emulator.fallback.{name}.manipulates"
            yield from _strangers(key, [fallback.manipulates], direct, "an input that is a set-point")
        for title, scenario in self.scenarios.items():
            key = f"emulator.scenarios.{title}"
            yield from _strangers(f"{key}.start", scenario.start, list(settings.setpoints), "a set-point")
            yield from _strangers(f"{key}.sensors", scenario.sensors, measured, "a measurement")
            for fault in scenario.faults:
                if fault.name and fault.fault in SENSOR_FAULTS:
                    yield from _strangers(f"{key}.faults", [fault.name], measured, "a measurement")
                elif fault.name:
                    yield from _strangers(f"{key}.faults", [fault.name], list(settings.setpoints), "a set-point")
        if self.model is None and not self.options:
            yield from self.mismatches(model, settings)

    def mismatches(self, truth: CompiledModel, settings: "Settings") -> Iterator[str]:
        """The names that the true plant's model must have, and has not."""
        yield from misnamed(truth, "emulator.values", self.values)
        yield from misnamed(truth, "emulator.fallback", self.fallback, "state", "algebraic", "output")
        driven = {setpoint.manipulates or name for name, setpoint in settings.setpoints.items()}
        for title, scenario in self.scenarios.items():
            key = f"emulator.scenarios.{title}"
            changed = [change.name for change in scenario.changes if change.name not in settings.signals]
            yield from misnamed(truth, f"{key}.initial", scenario.initial, "state")
            yield from misnamed(truth, f"{key}.changes", changed, "disturbance", "parameter", "input")
            for name in sorted(driven.intersection(changed)):
                yield f"{key}.changes: {name} follows a set-point; move that with the fault operator-setpoint"


def _strangers(key: str, names: Any, known: list[str], what: str) -> Iterator[str]:
    for name in names:
        if name not in known:
            yield f"{key}: {name!r} is not {what}{suggestion(name, known)}"
