"""The true plant under its PI loops, as one differential-algebraic system."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

import casadi as ca
import numpy as np

from plant_emulator.delay_line import SAME_TIME, DeadTimes
from plant_emulator.truth import Start
from supervisor.errors import NoResult
from supervisor.model.compiled import Array, Expression
from supervisor.numerics.dynamic.integrate import BALANCED, Algebra, Integrator, NestedIntegrator
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.scaling import domains, typical_sizes
from supervisor.settings.tables.emulator import Tuning
from supervisor.text import listing

LONG_STEP = 1e3  # seconds: what scales an integral over a step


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
    A dead time is exact: a delay line takes the place of the states that approximate it in the model.
    Change `point` (inputs without a loop, disturbances, parameters) or a controller at any time.
    """

    def __init__(self, start: Start, controllers: list[Controller]) -> None:
        self.model = model = start.model
        self.controllers = controllers
        self.point = start.point.copy()
        self.earned = 0.0  # the objective's integral over seconds
        self._function, self._sizes = BufferedFunction(model.function), typical_sizes(model)
        self._dead_times = DeadTimes(model, self.point, self._sizes)
        self._time, self._longest_step = 0.0, inf
        approximating = {name for dead_time in model.dead_times for name in dead_time.states}
        self._states = model.positions(name for name in model.names("state") if name not in approximating)
        self._solved = model.positions([*model.names("algebraic"), *(controller.valve for controller in controllers)])
        self._given = sorted(set(range(model.point_size)) - {*self._states, *self._solved})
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
        self.point[self._dead_times.outlets] = self._dead_times.after(self._time)
        p = self._parameters(self.point)
        if self._consistent_with is not None and (p == self._consistent_with).all():
            return
        z = self._algebra.search(self.point[self._solved], np.concatenate([self._x(), p, [0.0]]))
        if z is None:
            raise NoResult(f"the true plant's algebraic equations have no solution: {self._fault(self.point)}")
        self.point[self._solved] = z
        self._arrive()

    def advance(self, seconds: float, ends: Mapping[str, float]) -> None:
        """Integrate, with the variables in `ends` moving to those values in a straight line.

        That is one step, unless the plant has dead times.
        """
        dead_times, moving, finish = self._dead_times, self.model.positions(ends), self._time + seconds
        while seconds > 0:
            self.solve_algebraics()
            step = dead_times.straight_for(self._time, min(seconds, self._longest_step))
            step = seconds if seconds - step < SAME_TIME else step
            end, final = self.point.copy(), np.array(list(ends.values()))
            end[moving] = final + (1 - step / seconds) * (end[moving] - final)
            end[dead_times.outlets] = dead_times.before(self._time + step)
            x, end[self._solved] = self._integrate(end, step)
            end[self._states], loops, earned, inlets = np.split(x, self._x_parts)
            if dead_times.accepts(step, end, inlets):
                self.point, self._loop_states, self.earned = end, loops, self.earned + float(earned[0])
                seconds -= step
                self._time, self._longest_step = finish - seconds, max(self._longest_step, 2 * step)
                self._arrive()
            else:
                self._longest_step = step / 2

    def _integrate(self, end: Array, seconds: float) -> tuple[Array, Array]:
        arguments = self._x(), self.point[self._solved], self._parameters(end), seconds
        if reached := self._integrator(*arguments) or self._nested(*arguments):
            return reached
        x, z, share = self._nested.stopped_at
        point = self.point + share * (end - self.point)
        point[self._states], point[self._solved] = x[: len(self._states)], z
        raise NoResult(f"the true plant's equations could not be integrated: {self._fault(point)}")

    def _arrive(self) -> None:
        """Take note of a point at which the algebraic equations hold."""
        self._consistent_with = self._parameters(self.point)
        self.values, self.objective = self._evaluate()
        self._dead_times.record(self._time, self.point)

    def _fault(self, point: Array) -> str:
        """What is most wrong at a point where the solvers gave up."""
        names, equations = list(self.model.variables), self.model.equation_names
        inside = point.clip(*domains(self.model))
        if (excess := np.abs(point - inside) / self._sizes[: len(point)]).max() > BALANCED:
            return f"{names[int(excess.argmax())]} leaves its domain"
        rates, residuals, _, objective = self._function(inside)
        if len(undefined := np.flatnonzero(~np.isfinite(np.concatenate([rates, residuals, objective])))):
            return f"{(*equations, 'the objective')[undefined[0]]} has no finite value"
        if (imbalance := np.abs(residuals) / self._residual_sizes).max(initial=0.0) > BALANCED:
            return f"{equations[len(rates) + int(imbalance.argmax())]} is furthest from zero"
        if not self._states:
            return f"the equations and the loops do not determine {listing(names[at] for at in self._solved)}"
        fastest = self._states[int((np.abs(rates) / self._sizes[: len(rates)])[self._states].argmax())]
        return f"{names[fastest]} may have run away; it changes fastest, and is at {point[fastest]:.4g}"

    def _evaluate(self) -> tuple[Array, float]:
        _, _, values, objective = self._function(self.point)
        return values, float(objective[0])

    def _x(self) -> Array:
        """The states, the loops' states, and a step's integrals of the objective and the dead times' inlets."""
        return np.concatenate([self.point[self._states], self._loop_states, np.zeros(1 + len(self.model.dead_times))])

    def _parameters(self, end: Array) -> Array:
        faceplates = [
            value
            for controller in self.controllers
            for value in (controller.setpoint, controller.auto, controller.output, controller.offset)
        ]
        return np.concatenate([self.point[self._given], end[self._given], faceplates])

    def _build(self) -> None:
        model, count, sizes = self.model, len(self.controllers), self._sizes
        point = ca.SX.sym("point", model.point_size)
        begin, end = ca.SX.sym("begin", len(self._given)), ca.SX.sym("end", len(self._given))
        share, loops, plates = ca.SX.sym("share"), ca.SX.sym("loops", 2, count), ca.SX.sym("plates", 4, count)
        moving = ca.SX(point)
        if self._given:
            moving[self._given] = begin + share * (end - begin)
        rates, residuals, values, objective = model.function(moving)

        jacobian = ca.jacobian(model.function(point)[1], point)
        scales = Pattern(jacobian).row_sizes(BufferedFunction.of([point], [jacobian])(self.point)[0], sizes)
        self._residual_sizes = scales
        odes: list[Expression] = [pick(rates, self._states)]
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

        integrands = ca.vertcat(objective, self._dead_times.expressions(moving)[0])
        x = ca.vertcat(pick(point, self._states), ca.vec(loops), ca.SX.sym("integrals", integrands.numel()))
        self._x_parts = np.cumsum([len(self._states), loops.numel(), 1])
        z, p = pick(point, self._solved), ca.vertcat(begin, end, ca.vec(plates))
        integral_sizes = LONG_STEP * np.append(abs(self._evaluate()[1]) or 1.0, sizes[self._dead_times.outlets])
        all_sizes = np.concatenate([sizes[self._states], loop_sizes, integral_sizes, sizes[self._solved]])
        symbols, ode, equations = (x, z, p, share), ca.vertcat(*odes, integrands), ca.vertcat(*algebra)
        self._integrator = Integrator(symbols, ode, equations, all_sizes)
        ends = np.array(domains(model))
        solved, given = self._solved, ca.vertcat(x, p, share)
        self._algebra = Algebra(equations, z, given, sizes[solved], ends[:, solved], model.nominal[solved])
        unbounded = np.outer([-inf, inf], np.ones(x.numel() - len(self._states)))
        domain = np.hstack([ends[:, self._states], unbounded])
        self._nested = NestedIntegrator(symbols, ode, self._algebra, all_sizes, domain)
