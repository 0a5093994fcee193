"""Open-loop simulation of the model under ideal DCS loops, by the implicit Euler method.

    (x - x0) / h = rates,   0 = residuals,   specified = r + (specified0 - r) lag / (lag + h)

x are the states, h the step and r the set-points; 0 marks a value before the step. Each loop follows its
set-point with a first-order lag, until its valve reaches a limit and stays there. Prescribing a controlled
variable makes a DAE of high index, which this method can bear. For a linear plant the area under a transient
is exact at any step size, and that area is what a profit depends on.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.linear.stability import MARGINAL, poles
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, pick
from supervisor.numerics.solvers.newton import SquareSystem
from supervisor.numerics.solvers.scaling import domains
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState

PIECES = (1, 8)  # into which a step is cut, in turn, until Newton's method manages it


@dataclass(frozen=True)
class SimulatorInput:
    """What acts on the plant. `known` has the disturbances, parameters and the inputs that no loop moves."""

    setpoints: Mapping[str, float]
    known: Mapping[str, float]
    manual: frozenset[str] = frozenset()

    def with_valves(self, stuck: Mapping[str, float], valves: Mapping[str, str]) -> "SimulatorInput":
        """The same, with the valves of these loops fixed."""
        setpoints = {name: value for name, value in self.setpoints.items() if name not in stuck}
        known = {**self.known, **{valves[name]: position for name, position in stuck.items()}}
        return SimulatorInput(setpoints, known, self.manual.union(stuck)) if stuck else self


class Simulator:
    """Steps the plant through time. It keeps no state: each step takes the last values and returns the next."""

    def __init__(self, plant: OperatedPlant) -> None:
        self._plant, self._model = plant, plant.model
        self._states, self._size = len(self._model.names("state")), plant.steady_map().size
        self._values = BufferedFunction(self._model.function)
        self._lags = {name: setpoint.lag for name, setpoint in plant.setup.settings.setpoints.items() if setpoint.lag}
        self._systems: dict[frozenset[str], SquareSystem] = {}

    def steady_state(self, inputs: SimulatorInput, last: SteadyState | None = None) -> SteadyState | None:
        """Where the plant ends up, with no valve past its limits. `last` is an earlier answer to start from."""
        plant, start = self._plant, last.values if last else None
        return self._saturating(
            lambda given: plant.steady_state(given.setpoints, given.known, given.manual, start), inputs, last
        )

    def at(self, values: Mapping[str, float], rest: SteadyState | None) -> SteadyState:
        """A starting point: these values, and the others from `rest` or the model's first guess."""
        _, _, everything, objective = self._values(self._model.point(values, rest.values if rest else None))
        return SteadyState(everything, float(objective[0]))

    def stable(self, at: SteadyState, inputs: SimulatorInput) -> bool:
        """Whether this simulation is stable. An ideal loop round an inverse response is not, though a real one is."""
        held = self._plant.steady_map(inputs.manual).specified
        return bool(poles(self._model, at.values, held).real.max(initial=0.0) <= MARGINAL)

    def step(self, last: SteadyState, inputs: SimulatorInput, seconds: float) -> SteadyState | None:
        """The values after `seconds`, or None if the equations have no solution."""
        for pieces in PIECES:
            now: SteadyState | None = last
            for _ in range(pieces):
                now = now and self._saturating(partial(self._step, now, seconds / pieces), inputs, now)
            if now is not None:
                return now
        return None

    def _saturating(
        self, solve: Callable[[SimulatorInput], SteadyState | None], inputs: SimulatorInput, last: SteadyState | None
    ) -> SteadyState | None:
        valves = self._plant.setup.manipulated
        return self._plant.saturate(lambda stuck: solve(inputs.with_valves(stuck, valves)), inputs.manual, last)[1]

    def _step(self, last: SteadyState, seconds: float, inputs: SimulatorInput) -> SteadyState | None:
        point, index = self._model.point(inputs.known), self._model.index
        s = []
        for name in self._plant.steady_map(inputs.manual).specified:
            wanted = inputs.setpoints[name] if name in inputs.setpoints else point[index[name]]
            lag = self._lags.get(name, 0.0)
            s.append(wanted + (last.values[index[name]] - wanted) * lag / (lag + seconds))
        given = np.concatenate([point[self._size :], last.values[: self._states], s, [1 / seconds]])
        w = self._system(inputs.manual).solve(last.values[: self._size], given)
        if w is None:
            return None
        point[: self._size] = w
        _, _, values, objective = self._values(point)
        return SteadyState(values, float(objective[0])) if np.isfinite(objective[0]) else None

    def _system(self, manual: frozenset[str]) -> SquareSystem:
        if manual not in self._systems:
            model, size, steady_map = self._model, self._size, self._plant.steady_map(manual)
            w, given = ca.SX.sym("w", size), ca.SX.sym("given", model.point_size - size)
            before, s = ca.SX.sym("before", self._states), ca.SX.sym("s", len(steady_map.specified))
            per_second = ca.SX.sym("per_second")
            rates, residuals, values, _ = model.function(ca.vertcat(w, given))
            change = (pick(w, range(self._states)) - before) * per_second
            equations = ca.vertcat(rates - change, residuals, pick(values, model.positions(steady_map.specified)) - s)
            lower, upper = domains(model)
            sizes: Array = steady_map.sizes[:size]
            self._systems[manual] = SquareSystem(
                equations, w, ca.vertcat(given, before, s, per_second), sizes, (lower[:size], upper[:size])
            )
        return self._systems[manual]
