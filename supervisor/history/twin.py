"""The model, following given set-points and disturbances through time."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.function import Fast, pick
from supervisor.numerics.newton import SquareSystem
from supervisor.numerics.operation import Operation
from supervisor.numerics.scaling import domains
from supervisor.numerics.stability import poles
from supervisor.numerics.steady import Steady

PIECES = (1, 8)  # into which a step is cut, in turn, until Newton's method manages it


@dataclass(frozen=True)
class Drive:
    """What acts on the plant. `known` has the disturbances, parameters and the inputs that no loop moves."""

    setpoints: Mapping[str, float]
    known: Mapping[str, float]
    manual: frozenset[str] = frozenset()


class Twin:
    """Implicit Euler steps: (x - x0) / h = rates, residuals = 0, held variables = s.

    Each DCS loop is taken to follow its set-point with its configured lag, which makes a DAE of high
    index; this method can bear that. For a linear plant, the area of a transient comes out exact at any
    step size, and that area is what a profit depends on.
    """

    def __init__(self, operation: Operation) -> None:
        self._operation, self._model = operation, operation.model
        self._states, self._size = len(self._model.names("state")), operation.map().size
        self._values = Fast(self._model.function)
        self._lags = {name: one.lag for name, one in operation.setup.settings.setpoints.items() if one.lag}
        self._systems: dict[frozenset[str], SquareSystem] = {}

    def settle(self, drive: Drive, near: Steady | None = None) -> Steady | None:
        return self._operation.settle(drive.setpoints, drive.known, drive.manual, near.values if near else None)

    def at(self, values: Mapping[str, float], rest: Steady | None) -> Steady:
        """A starting point: these values, and the others from `rest` or the model's first guess."""
        _, _, everything, objective = self._values(self._model.point(values, rest.values if rest else None))
        return Steady(everything, float(objective[0]))

    def stable(self, at: Steady, drive: Drive) -> bool:
        """If not, the model cannot be followed in time without the feedback that the real plant had."""
        held = self._operation.map(drive.manual).held
        return bool(poles(self._model, at.values, held).real.max(initial=0.0) <= 1e-9)

    def step(self, last: Steady, drive: Drive, seconds: float) -> Steady | None:
        for pieces in PIECES:
            now: Steady | None = last
            for _ in range(pieces):
                now = now and self._step(now, drive, seconds / pieces)
            if now is not None:
                return now
        return None

    def _step(self, last: Steady, drive: Drive, seconds: float) -> Steady | None:
        point, index = self._model.point(drive.known), self._model.index
        s = []
        for name in self._operation.map(drive.manual).held:
            wanted = drive.setpoints[name] if name in drive.setpoints else point[index[name]]
            lag = self._lags.get(name, 0.0)
            s.append(wanted + (last.values[index[name]] - wanted) * lag / (lag + seconds))
        given = np.concatenate([point[self._size :], last.values[: self._states], s, [1 / seconds]])
        w = self._system(drive.manual).solve(last.values[: self._size], given)
        if w is None:
            return None
        point[: self._size] = w
        _, _, values, objective = self._values(point)
        return Steady(values, float(objective[0])) if np.isfinite(objective[0]) else None

    def _system(self, manual: frozenset[str]) -> SquareSystem:
        if manual not in self._systems:
            model, size, steady_map = self._model, self._size, self._operation.map(manual)
            w, given = ca.SX.sym("w", size), ca.SX.sym("given", model.point_size - size)
            before, s = ca.SX.sym("before", self._states), ca.SX.sym("s", len(steady_map.held))
            per_second = ca.SX.sym("per_second")
            rates, residuals, values, _ = model.function(ca.vertcat(w, given))
            change = (pick(w, range(self._states)) - before) * per_second
            equations = ca.vertcat(rates - change, residuals, pick(values, model.positions(steady_map.held)) - s)
            lower, upper = domains(model)
            sizes: Array = steady_map.sizes[:size]
            self._systems[manual] = SquareSystem(
                equations, w, ca.vertcat(given, before, s, per_second), sizes, (lower[:size], upper[:size])
            )
        return self._systems[manual]
