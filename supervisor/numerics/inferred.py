"""The objective that the measurements show, whatever the model's balances say."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from supervisor.model.compiled import Array
from supervisor.numerics.function import Fast, Pattern, pick
from supervisor.numerics.scaling import domains
from supervisor.numerics.steady import Steady, SteadyMap

# Each outranks the next: readings that the objective is made of, other readings, algebraic equations, balances.
DIRECT, OTHER, ALGEBRAIC, BALANCE = 1.0, 1e-2, 1e-3, 1e-4
MOST_DIRECT = 50


class InferredObjective:
    """The objective at the point that matches the readings, with the least strain on the equations.

    If the objective is a formula of measured variables, this is that formula. The equations fill in only
    what is not measured. Solved by Gauss-Newton steps on the sparse weighted system.
    """

    def __init__(self, steady_map: SteadyMap, observed: Sequence[str]) -> None:
        self._map, model = steady_map, steady_map.model
        self._count, self._sizes = len(observed), steady_map.sizes[: steady_map.size]
        self._ends = [end[: steady_map.size] for end in domains(model)]
        point = ca.SX.sym("point", model.point_size)
        rates, residuals, values, objective = model.function(point)
        rows, w = ca.vertcat(pick(values, model.positions(observed)), residuals, rates), point[: steady_map.size, 0]
        jacobian = ca.jacobian(rows, w)
        self._pattern = Pattern(jacobian)
        self._function = Fast.of(
            [point], [ca.densify(rows), jacobian, objective, ca.densify(ca.gradient(objective, w))]
        )
        self._equations = np.repeat([ALGEBRAIC, BALANCE], [residuals.numel(), rates.numel()])

    def __call__(self, start: Steady, readings: Array) -> tuple[float, Array]:
        """(the objective, its slope to each reading), from the model's steady state. A NaN reading is left out."""
        point, size = start.values[: self._map.model.point_size].copy(), self._map.size
        wanted = np.append(np.nan_to_num(readings), np.zeros(len(self._equations)))
        _, entries, _, gradient = self._function(point)
        scales = 1 / self._pattern.row_sizes(entries, self._sizes)
        scales[: self._count] *= ~np.isnan(readings)
        ranks = np.full(self._count, OTHER)
        ranks[_explaining(self._scaled(entries, scales)[: self._count], gradient * self._sizes)] = DIRECT
        weights = scales * np.append(ranks, self._equations)
        count, result = len(weights), (start.objective, np.zeros(self._count))
        for _ in range(10):
            rows, entries, objective, gradient = self._function(point)
            if not np.isfinite(np.concatenate([rows, entries, objective, gradient])).all():
                break
            matrix = self._scaled(entries, weights)
            # The augmented system, so that the spread of the weights is not squared.
            blocks = [[BALANCE * sparse.identity(count), matrix], [matrix.T, -1e-14 * sparse.identity(size)]]
            factors = splu(sparse.bmat(blocks, format="csc"))
            step = factors.solve(np.append(weights * (wanted - rows), np.zeros(size)))[count:]
            slopes = factors.solve(np.append(np.zeros(count), gradient * self._sizes))[:count] * weights
            result = float(objective[0] + gradient @ (step * self._sizes)), slopes[: self._count]
            if np.abs(step).max() < 1e-8:
                break
            point[:size] = (point[:size] + step * self._sizes).clip(*self._ends)
        return result

    def _scaled(self, entries: Array, rows: Array) -> sparse.csr_matrix:
        pattern = self._pattern
        return pattern.sparse(entries * rows[pattern.rows] * self._sizes[pattern.columns]).tocsr()


def _explaining(rows: sparse.csr_matrix, gradient: Array) -> list[int]:
    """A few rows whose span holds as much of `gradient` as can be, by orthogonal matching pursuit."""
    lengths = np.maximum(np.sqrt(np.asarray(rows.multiply(rows).sum(axis=1)).ravel()), 1e-300)
    chosen: list[int] = []
    rest = gradient
    while len(chosen) < MOST_DIRECT:
        matches = np.abs(rows @ rest) / lengths
        if not matches.max(initial=0.0) > 1e-9 * np.linalg.norm(gradient):
            break
        chosen.append(int(matches.argmax()))
        basis = rows[chosen].toarray().T
        rest = gradient - basis @ np.linalg.lstsq(basis, gradient)[0]
    return chosen
