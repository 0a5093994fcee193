"""The objective that the measurements show, whatever the model's balances say."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick, replaced
from supervisor.numerics.solvers.scaling import domains
from supervisor.numerics.steady.steady_map import SteadyMap, SteadyState

# Each outranks the next: held or measured variables, measured outputs, algebraic equations, balances.
DIRECT, OUTPUT, ALGEBRAIC, BALANCE = 1.0, 1e-3, 1e-4, 1e-5


class MeasuredObjective:
    """The objective's formula, with each measured variable or output in it replaced by its reading.

    What is not measured comes from the point that matches the readings with the least strain on the
    equations, by Gauss-Newton steps on the sparse weighted system.
    """

    def __init__(self, steady_map: SteadyMap, observed: Sequence[str]) -> None:
        self._map, model = steady_map, steady_map.model
        self._positions, self._sizes = model.positions(observed), steady_map.sizes[: steady_map.size]
        self._ends = [end[: steady_map.size] for end in domains(model)]
        point, readings = ca.SX.sym("point", model.point_size), ca.SX.sym("readings", len(observed))
        rates, residuals, values, objective = model.function(point)
        rows, w = ca.vertcat(pick(values, self._positions), residuals, rates), point[: steady_map.size, 0]
        read = ca.SX.sym("read", len(observed))  # 1 where there is a reading
        stand_ins = [read[k] * readings[k] + (1 - read[k]) * rows[k] for k in range(len(observed))]
        objective = replaced(objective, {rows[k].element_hash(): one for k, one in enumerate(stand_ins)})
        jacobian, gradients = ca.jacobian(rows, w), [ca.densify(ca.gradient(objective, by)) for by in (w, readings)]
        self._pattern = Pattern(jacobian)
        self._function = BufferedFunction.of(
            [point, readings, read], [ca.densify(rows), jacobian, objective, *gradients]
        )
        loose = set(model.names("output")) - set(steady_map.specified)
        self._ranks = np.concatenate(
            [
                [OUTPUT if name in loose else DIRECT for name in observed],
                np.repeat([ALGEBRAIC, BALANCE], [residuals.numel(), rates.numel()]),
            ]
        )

    def __call__(self, start: SteadyState, readings: Array) -> tuple[float, Array]:
        """(the objective, its slope to each reading), from the model's steady state. A NaN reading is left out."""
        point, size, count = start.values[: self._map.model.point_size].copy(), self._map.size, len(self._ranks)
        read, readings = ~np.isnan(readings), np.nan_to_num(readings)
        wanted, pattern = np.append(readings, np.zeros(count - len(read))), self._pattern
        weights = self._ranks / pattern.row_sizes(self._function(point, readings, read)[1], self._sizes)
        weights[: len(read)] *= read
        result = start.objective, np.zeros(len(read))
        for _ in range(10):
            rows, entries, objective, gradient, direct = found = self._function(point, readings, read)
            if not np.isfinite(np.concatenate(found)).all():
                break
            if not gradient.any():
                return float(objective[0]), direct
            matrix = pattern.sparse(entries * weights[pattern.rows] * self._sizes[pattern.columns])
            # The augmented system, so that the spread of the weights is not squared.
            blocks = [[BALANCE * sparse.identity(count), matrix], [matrix.T, -1e-14 * sparse.identity(size)]]
            factors = splu(sparse.bmat(blocks, format="csc"))
            step = factors.solve(np.append(weights * (wanted - rows), np.zeros(size)))[count:]
            slopes = factors.solve(np.append(np.zeros(count), gradient * self._sizes))[:count] * weights
            result = float(objective[0] + gradient @ (step * self._sizes)), direct + slopes[: len(read)]
            if np.abs(step).max() < 1e-8:
                break
            point[:size] = (point[:size] + step * self._sizes).clip(*self._ends)
        return result
