"""The ways in which a drawn plant may differ from the emulator's own, and how far."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from plant_emulator.truth import Start
from supervisor.estimation.corrections.priors import PARAMETER
from supervisor.estimation.corrections.units import LEAST_UNIT
from supervisor.model.compiled import Array, Variable
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, pick
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Scenario, Sensor, Tuning

Kind = Literal["value", "gain", "loop gain", "loop reset", "noise", "bias", "delay"]
NUDGE = 1e-3  # of a parameter's value: the step of the differences that show how it enters the equations


@dataclass(frozen=True)
class Factor:
    """One uncertain quantity. It is uniform from `low` to `high`; if `geometric`, its logarithm is."""

    kind: Kind
    subject: str  # the variable that it concerns
    low: float
    high: float
    unit: str = ""
    geometric: bool = False

    @property
    def name(self) -> str:
        return self.subject if self.kind == "value" else f"{self.kind} of {self.subject}"

    def quantile(self, share: float) -> float:
        if self.geometric:
            return float(self.low * (self.high / self.low) ** share)
        return self.low + share * (self.high - self.low)


def factors(setup: Setup, scenario: Scenario, start: Start, loops: Mapping[str, Tuning]) -> list[Factor]:
    """All that have a range. `loops` are the tunings on the emulator's own plant."""
    spreads = setup.settings.emulator.stress
    every = [
        *_values(setup, scenario, start),
        *(_multiple("gain", valve, 1.0, spreads.gains) for valve in setup.manipulated.values()),
        *(_multiple("loop gain", name, tuning.gain, spreads.loops) for name, tuning in loops.items()),
        *(_multiple("loop reset", name, tuning.reset, spreads.loops, "s") for name, tuning in loops.items()),
        *_sensor_errors(setup, scenario, start),
    ]
    return [factor for factor in every if factor.high > factor.low]


def _multiple(kind: Kind, subject: str, usual: float, spread: float, unit: str = "") -> Factor:
    low, high = sorted((usual / (1 + spread), usual * (1 + spread)))
    return Factor(kind, subject, low, high, unit, geometric=True)


def _values(setup: Setup, scenario: Scenario, start: Start) -> Iterator[Factor]:
    """Parameters and disturbances, but for those that follow a forecast."""
    spreads, variables = setup.settings.emulator.stress, start.model.variables
    reaches = {name: spreads.parameters * deviation for name, deviation in _parameter_deviations(setup, start)}
    for name in start.model.names("disturbance"):
        waves = sum(abs(change.amplitude or 0.0) for change in scenario.changes if change.name == name)
        recorded = any(change.file for change in scenario.changes if change.name == name)
        reaches[name] = 0.0 if recorded else spreads.disturbances * variables[name].deviation - waves
    for name, reach in (reaches | spreads.values).items():
        if name not in setup.settings.forecasts:
            value = variables[name].value
            yield Factor("value", name, value - reach, value + reach, variables[name].unit)


def _parameter_deviations(setup: Setup, start: Start) -> Iterator[tuple[str, float]]:
    """Of the parameters that bear on the plant. One that bears only on the objective is a price, and is known."""
    model = start.model
    seen = {*setup.settings.measurements, *setup.manipulated, *(limit.variable for limit in setup.operated.limits)}
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, values, _ = model.function(point)
    outputs = model.positions(name for name in model.names("output") if name in seen)
    equations = ca.vertcat(rates, residuals, pick(values, outputs))
    bearing, function = set(ca.jacobian_sparsity(equations, point).get_col()), BufferedFunction.of([point], [equations])
    for name in model.names("parameter"):
        variable, position = model.variables[name], model.index[name]
        if position in bearing and not variable.exact:
            yield name, variable.deviation or _default_deviation(variable, function, start.point, position)


def _default_deviation(variable: Variable, equations: BufferedFunction, point: Array, position: int) -> float:
    """The model's default share of the value, reduced for a parameter whose effect is steep.

    A quarter more activation energy would slow a reaction a hundredfold. For f = p^n, |p f''/f'| - 1 is |n| if n < 0,
    and n - 2 if n > 1; for f = exp(-p/T) it is p/T - 1. The share is divided by that where it is above one.
    """
    step = np.zeros(len(point))
    step[position] = NUDGE * variable.value
    below, at, above = (equations(point + side * step)[0] for side in (-1, 0, 1))
    slopes, bends = np.abs(above - below) / 2, np.abs(above - 2 * at + below) / NUDGE
    steepness = float(np.median(bends[slopes > 0] / slopes[slopes > 0])) - 1 if (slopes > 0).any() else 1.0
    return PARAMETER.prior * abs(variable.value) / max(1.0, steepness)


def _sensor_errors(setup: Setup, scenario: Scenario, start: Start) -> Iterator[Factor]:
    settings, model = setup.settings, start.model
    spreads, sensors, sizes = (
        settings.emulator.stress,
        settings.emulator.sensors | scenario.sensors,
        typical_sizes(model),
    )
    for name, measurement in settings.measurements.items():
        sensor, variable = sensors.get(name, Sensor()), model.variables[name]
        entered = measurement.bit is not None or variable.kind == "parameter"  # a switch or a price has no instrument
        sigma = measurement.sigma or sensor.noise or (0.0 if entered else LEAST_UNIT * float(sizes[model.index[name]]))
        yield Factor("noise", name, sensor.noise, spreads.noise * sigma, variable.unit)
        yield Factor(
            "bias", name, sensor.bias - spreads.bias * sigma, sensor.bias + spreads.bias * sigma, variable.unit
        )
        delay = sensor.delay or settings.estimation.filter.delay.get(name) or sensor.interval or 0.0
        yield _multiple("delay", name, delay, spreads.delay, "s")
