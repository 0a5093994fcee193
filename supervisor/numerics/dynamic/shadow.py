"""The dynamic model, run beside the plant from the same set-points and disturbances."""

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, pick
from supervisor.numerics.solvers.newton import SquareSystem
from supervisor.numerics.solvers.scaling import domains
from supervisor.numerics.steady.steady_map import SteadyMap


class Shadow:
    """One implicit Euler step of (x - x_before) / seconds = rates, residuals = 0 and held variables = s.

    Holding a state makes the system's index high, which this method bears and an integrator does not.
    """

    def __init__(self, steady_map: SteadyMap) -> None:
        self._model, self._size = model, size = steady_map.model, steady_map.size
        self._states = len(model.names("state"))
        point, before = ca.SX.sym("point", model.point_size), ca.SX.sym("before", self._states)
        s, seconds = ca.SX.sym("s", len(steady_map.specified)), ca.SX.sym("seconds")
        rates, residuals, values, _ = model.function(point)
        equations = ca.vertcat(
            rates - (pick(point, range(self._states)) - before) / seconds,
            residuals,
            pick(values, model.positions(steady_map.specified)) - s,
        )
        given = ca.vertcat(pick(point, range(size, model.point_size)), s, before, seconds)
        lower, upper = domains(model)
        self._system = SquareSystem(
            equations, point[:size, 0], given, steady_map.sizes[:size], (lower[:size], upper[:size])
        )
        self._values = BufferedFunction(model.function)

    def step(self, before: Array, point: Array, s: Array, seconds: float) -> Array | None:
        """The values that follow the values `before`. `point` gives the disturbances and parameters."""
        given = point[self._size : self._model.point_size]
        w = self._system.solve(before[: self._size], np.concatenate([given, s, before[: self._states], [seconds]]))
        return None if w is None else self._values(np.append(w, given))[2]
