"""The model, following given set-points and disturbances through time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.linear.stability import poles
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
    """Implicit Euler steps: (x - x0) / h = rates, residuals = 0, held variables = s.

    Each DCS loop is taken to follow its set-point with its configured lag, until its valve reaches a
    limit. That makes a DAE of high index, which this method can bear. For a linear plant, the area of a
    transient comes out exact at any step size, and that area is what a profit depends on.
    """

    def __init__(self, plant: OperatedPlant) -> None:
        self._plant, self._model = plant, plant.model
        self._states, self._size = len(self._model.names("state")), plant.steady_map().size
        self._values = BufferedFunction(self._model.function)
        self._lags = {name: one.lag for name, one in plant.setup.settings.setpoints.items() if one.lag}
        self._systems: dict[frozenset[str], SquareSystem] = {}

    def settle(self, drive: SimulatorInput, near: SteadyState | None = None) -> SteadyState | None:
        values = near.values if near else None
        return self._saturating(
            lambda one: self._plant.steady_state(one.setpoints, one.known, one.manual, values), drive, near
        )

    def at(self, values: Mapping[str, float], rest: SteadyState | None) -> SteadyState:
        """A starting point: these values, and the others from `rest` or the model's first guess."""
        _, _, everything, objective = self._values(self._model.point(values, rest.values if rest else None))
        return SteadyState(everything, float(objective[0]))

    def stable(self, at: SteadyState, drive: SimulatorInput) -> bool:
        """With the set-points held exactly. A loop with an inverse response is not, though the real one is."""
        held = self._plant.steady_map(drive.manual).specified
        return bool(poles(self._model, at.values, held).real.max(initial=0.0) <= 1e-9)

    def step(self, last: SteadyState, drive: SimulatorInput, seconds: float) -> SteadyState | None:
        for pieces in PIECES:
            now: SteadyState | None = last
            for _ in range(pieces):
                now = now and self._saturating(partial(self._step, now, seconds / pieces), drive, now)
            if now is not None:
                return now
        return None

    def _saturating(
        self, solve: Callable[[SimulatorInput], SteadyState | None], drive: SimulatorInput, last: SteadyState | None
    ) -> SteadyState | None:
        """Solve again with each valve that went past a limit held there. Otherwise a baseline could cost anything."""
        valves, found, stuck = self._plant.setup.manipulated, solve(drive), dict[str, float]()
        # A set-point far out of reach has no solution at all: the valves then stay where they saturated.
        while more := self._at_limits(found or last, drive, stuck):
            stuck |= more
            found = solve(drive.with_valves(stuck, valves))
        return found

    def _at_limits(
        self, point: SteadyState | None, drive: SimulatorInput, stuck: Mapping[str, float]
    ) -> dict[str, float]:
        """The loops in auto, other than those already stuck, whose valves are at or past a limit; and that limit."""
        found = {}
        for name, valve in self._plant.setup.manipulated.items():
            if point is not None and valve != name and name not in stuck and name not in drive.manual:
                travel, position = self._model.variables[valve], point.values[self._model.index[valve]]
                if not travel.min < position < travel.max:
                    found[name] = min(max(position, travel.min), travel.max)
        return found

    def _step(self, last: SteadyState, seconds: float, drive: SimulatorInput) -> SteadyState | None:
        point, index = self._model.point(drive.known), self._model.index
        s = []
        for name in self._plant.steady_map(drive.manual).specified:
            wanted = drive.setpoints[name] if name in drive.setpoints else point[index[name]]
            lag = self._lags.get(name, 0.0)
            s.append(wanted + (last.values[index[name]] - wanted) * lag / (lag + seconds))
        given = np.concatenate([point[self._size :], last.values[: self._states], s, [1 / seconds]])
        w = self._system(drive.manual).solve(last.values[: self._size], given)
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
