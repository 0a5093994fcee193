"""The true plant under its PI loops, as one differential-algebraic system."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from plant_emulator.truth import Start
from supervisor.errors import NoResult
from supervisor.model.compiled import Array, Expression
from supervisor.numerics.dynamic.integrate import Integrator
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.newton import SquareSystem
from supervisor.numerics.solvers.scaling import domains, typical_sizes
from supervisor.settings.tables.emulator import Tuning


@dataclass
class Controller:
    """A PI loop and its faceplate. Out of auto, the valve stays at `output`."""

    variable: str
    valve: str
    tuning: Tuning
    setpoint: float
    auto: bool = True
    output: float = 0.0
    offset: float = 0.0  # its sensor's error


class Process:
    """The true model with its PI loops, integrated in time.

    valve = clip(gain * error + i) and di/dt = (valve - i) / reset.

    Feeding the real valve position back is the anti-wind-up, and makes a return from manual bumpless.
    Change `point` (inputs without a loop, disturbances, parameters) or a controller at any time.
    """

    def __init__(self, start: Start, controllers: list[Controller]) -> None:
        self.model = model = start.model
        self.controllers = controllers
        self.point = start.point.copy()
        self.earned = 0.0  # the objective's integral over seconds
        self._function = BufferedFunction(model.function)
        self._states = len(model.names("state"))
        self._solved = model.positions([*model.names("algebraic"), *(controller.valve for controller in controllers)])
        self._given = sorted(set(range(self._states, model.point_size)) - set(self._solved))
        self._build()
        self.values, self.objective = self._evaluate()
        for controller in controllers:
            controller.output = self.value(controller.valve)
        self._loop_states = np.array(
            [[controller.output, self.value(controller.variable)] for controller in controllers]
        ).ravel()
        self._consistent_with: Array | None = None
        self.solve_algebraics()

    def value(self, name: str) -> float:
        return float(self.values[self.model.index[name]])

    def sensed(self, name: str) -> float:
        """A variable as its sensor follows it: through the lag of its loop, if it has one."""
        for slot, controller in enumerate(self.controllers):
            if controller.variable == name and controller.tuning.sensor_lag:
                return float(self._loop_states[2 * slot + 1])
        return self.value(name)

    def solve_algebraics(self) -> None:
        """Bring the algebraic variables into line after a jump in anything that is set from outside."""
        p = self._parameters(self.point)
        if self._consistent_with is not None and (p == self._consistent_with).all():
            return
        if self._algebra is not None:
            z = self._algebra.solve(self.point[self._solved], np.concatenate([self._x(), p, [0.0]]), iterations=200)
            if z is None:
                raise NoResult("the true plant's algebraic equations have no solution")
            self.point[self._solved] = z
        self._consistent_with = p
        self.values, self.objective = self._evaluate()

    def advance(self, seconds: float, ends: Mapping[str, float]) -> None:
        """Integrate, with the variables in `ends` moving to those values in a straight line."""
        self.solve_algebraics()
        end = self.model.point(ends, self.point)
        reached = self._integrator(self._x(), self.point[self._solved], self._parameters(end), seconds)
        if reached is None:
            raise NoResult(
                "the true plant's equations could not be integrated; it may have run away or left its domain"
            )
        x, end[self._solved] = reached
        end[: self._states], self._loop_states = x[: self._states], x[self._states : -1]
        self.earned += x[-1]
        self.point = end
        self._consistent_with = self._parameters(end)
        self.values, self.objective = self._evaluate()

    def _evaluate(self) -> tuple[Array, float]:
        _, _, values, objective = self._function(self.point)
        return values, float(objective[0])

    def _x(self) -> Array:
        return np.concatenate([self.point[: self._states], self._loop_states, [0.0]])

    def _parameters(self, end: Array) -> Array:
        faceplates = [
            value
            for controller in self.controllers
            for value in (controller.setpoint, controller.auto, controller.output, controller.offset)
        ]
        return np.concatenate([self.point[self._given], end[self._given], faceplates])

    def _build(self) -> None:
        model, count = self.model, len(self.controllers)
        sizes = typical_sizes(model)
        point = ca.SX.sym("point", model.point_size)
        begin, end = ca.SX.sym("begin", len(self._given)), ca.SX.sym("end", len(self._given))
        share, loops, plates = ca.SX.sym("share"), ca.SX.sym("loops", 2, count), ca.SX.sym("plates", 4, count)
        moving = ca.SX(point)
        if self._given:
            moving[self._given] = begin + share * (end - begin)
        rates, residuals, values, objective = model.function(moving)

        jacobian = ca.jacobian(model.function(point)[1], point)
        scales = Pattern(jacobian).row_sizes(BufferedFunction.of([point], [jacobian])(self.point)[0], sizes)
        odes: list[Expression] = [rates]
        algebra: list[Expression] = [residuals / scales if len(scales) else residuals]
        loop_sizes = []
        for slot, controller in enumerate(self.controllers):
            variable, valve = model.index[controller.variable], model.index[controller.valve]
            integral, lagged = ca.vertsplit(loops[:, slot])
            setpoint, auto, output, offset = ca.vertsplit(plates[:, slot])
            lag, travel = controller.tuning.sensor_lag, model.variables[controller.valve]
            demand = controller.tuning.gain * (setpoint - (lagged if lag else values[variable]) - offset) + integral
            position = ca.fmin(ca.fmax(demand, travel.min), travel.max)
            algebra.append((point[valve] - auto * position - (1 - auto) * output) / sizes[valve])
            odes += [
                (point[valve] - integral) / controller.tuning.reset,
                (values[variable] - lagged) / lag if lag else 0,
            ]
            loop_sizes += [sizes[valve], sizes[variable]]

        x = ca.vertcat(point[: self._states, 0], ca.vec(loops), ca.SX.sym("earned"))
        z, p = pick(point, self._solved), ca.vertcat(begin, end, ca.vec(plates))
        worth = abs(self._evaluate()[1]) or 1.0
        all_sizes = np.concatenate([sizes[: self._states], loop_sizes, [1e3 * worth], sizes[self._solved]])
        self._integrator = Integrator((x, z, p, share), ca.vertcat(*odes, objective), ca.vertcat(*algebra), all_sizes)
        lower, upper = domains(model)
        self._algebra = (
            SquareSystem(
                ca.vertcat(*algebra),
                z,
                ca.vertcat(x, p, share),
                sizes[self._solved],
                (lower[self._solved], upper[self._solved]),
            )
            if self._solved
            else None
        )
