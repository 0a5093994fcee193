"""The sizes by which errors are measured, so that one tuning serves every plant.

A variable's *unit* is its steady response to a usual move of each set-point and one deviation of each disturbance,
added in quadrature. An equation's unit is the error in it that moves some variable by one unit.
"""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import evaluated
from supervisor.numerics.solvers.lu import Factors, Singular
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.operated_plant import OperatedPlant

USUAL_STEPS = 3  # max_steps in a usual move
USUAL_MOVE = 0.02, 0.1  # the least and the most that it is, as shares of the set-point's range
USUAL_DEVIATION = 0.05  # of its size, for a disturbance that declares none
LEAST_UNIT = 1e-3  # of its size, for a variable with no sigma
RESPONSE_CYCLES = 200  # the time over which a response builds up, so that an integrator's is finite
BATCH = 200  # equations whose units are found at a time, to bound the memory


class Units:
    """The model's `rows`, which are its equations and then its variables, linearised at the plant's reference."""

    def __init__(self, plant: OperatedPlant, disturbances: Sequence[str]) -> None:
        self._setup, self._model = plant.setup, plant.model
        self.point = ca.SX.sym("point", plant.model.point_size)
        rates, residuals, values, self.objective = plant.model.function(self.point)
        self.rows = ca.vertcat(rates, residuals, values)
        self.states, self.equations = rates.numel(), len(plant.model.equation_names)
        self.at, self.sizes = plant.reference[: plant.model.point_size], typical_sizes(plant.model)
        self._symbolic_jacobian = ca.jacobian(self.rows, self.point)
        self.jacobian = self.jacobian_at(self.at)
        try:
            self.of_rows = self._row_units(plant.steady_map().specified, disturbances)
        except Singular:  # at a batch's start a valve may have no effect yet
            self.of_rows = self._row_units(plant.model.names("input"), disturbances)

    def of(self, variable: str) -> float:
        return float(self.of_rows[self.equations + self._model.index[variable]])

    def deviation(self, name: str) -> float:
        return self._model.variables[name].deviation or USUAL_DEVIATION * float(self.sizes[self._model.index[name]])

    def jacobian_at(self, point: Array) -> sparse.csr_matrix:
        jacobian = evaluated(self._symbolic_jacobian, self.point, point).tocsr()
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)
        return jacobian

    def _row_units(self, specified: Sequence[str], disturbances: Sequence[str]) -> Array:
        model, equations, size = self._model, self.equations, len(self._model.names("state", "algebraic", "input"))
        steady = self.jacobian[[*range(equations), *np.add(model.positions(specified), equations)]]
        leak = sparse.diags((np.arange(size) < self.states) / (RESPONSE_CYCLES * self._setup.period))
        factors = Factors.of((steady[:, :size] - leak).tocsc(), self.sizes[:size])

        # One column for each move and each disturbance.
        moves = np.eye(size, len(specified), -equations) * [self._usual_move(name) for name in specified]
        upsets = np.zeros((model.point_size, len(disturbances)))
        upsets[model.positions(disturbances), range(len(disturbances))] = list(map(self.deviation, disturbances))
        responses = np.hstack([np.zeros((model.point_size, len(specified))), upsets])
        responses[:size] += factors.solve(np.hstack([moves, -(steady @ upsets)]))
        sigmas = {name: measurement.sigma for name, measurement in self._setup.settings.measurements.items()}
        least = [sigmas.get(name) or LEAST_UNIT * own for name, own in zip(model.variables, self.sizes, strict=True)]
        of_variables = np.maximum(np.linalg.norm(self.jacobian[equations:] @ responses, axis=1), least)

        of_equations = np.zeros(equations)
        for first in range(0, equations, BATCH):
            errors = np.eye(size, min(BATCH, equations - first), -first)
            effects = np.abs(factors.solve(errors) / of_variables[:size, None]).max(axis=0)
            of_equations[first : first + BATCH] = 1 / np.maximum(effects, np.finfo(float).tiny ** 0.5)
        return np.append(of_equations, of_variables)

    def _usual_move(self, name: str) -> float:
        if name not in self._setup.steps:
            return 0.0
        variable = self._model.variables[name]
        least, most = (share * (variable.max - variable.min) for share in USUAL_MOVE)
        return min(max(USUAL_STEPS * self._setup.steps[name], least), most)
