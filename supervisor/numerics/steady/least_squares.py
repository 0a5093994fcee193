"""Weighted nonlinear least squares on the steady-state model: data reconciliation and parameter estimation.

    min over u of  |(readings - y(u)) / sigmas|^2 + |(u - u0) / (VAGUE scales)|^2

u are the unknowns, u0 their start, and y(u) the observed variables at steady state. The solver is SciPy's
trust-region reflective method. The second term is a vague prior, which keeps an unobservable unknown at its start.
Standard errors and leverages come from the QR factors of the weighted Jacobian.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from supervisor.errors import NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.steady.steady_map import SteadyMap, SteadyState

VAGUE = 300.0  # scales: the prior's standard deviation, so wide that it matters only if no reading does


@dataclass(frozen=True)
class Fit:
    """The fitted steady state, and the statistics of the fit."""

    steady: SteadyState
    misfits: Array  # (reading - model) / sigma
    leverages: Array  # the share of each reading that the unknowns absorb; 1 if nothing checks it
    errors: Array  # the unknowns' standard errors
    gains: Array  # d(unknown) / d(reading)


class SteadyFit:
    """Fits the `unknowns` to readings of the `observed` variables.

    The `unknowns` are specified variables of the map, disturbances and parameters. The equations are solved
    inside, sparsely, so only the readings-by-unknowns sensitivity is dense.
    """

    def __init__(self, steady_map: SteadyMap, observed: Sequence[str], unknowns: Sequence[str]) -> None:
        self._map, model = steady_map, steady_map.model
        self._observed, self._unknowns = model.positions(observed), model.positions(unknowns)
        self._specified = model.positions(steady_map.specified)
        given = [slot for slot, name in enumerate(unknowns) if name not in steady_map.specified]
        point, direct = ca.SX.sym("point", model.point_size), ca.SX.sym("direct", len(unknowns))
        rates, residuals, values, _ = model.function(point)
        targets = ca.vertcat(*(direct[unknowns.index(n)] if n in unknowns else 0 for n in steady_map.specified))
        equations = ca.vertcat(rates, residuals, pick(values, self._specified) - targets)
        u = ca.vertcat(
            *(point[self._unknowns[k]] if k in given else direct[k] for k in range(len(unknowns))), ca.SX(0, 1)
        )
        readings = pick(values, self._observed)
        matrices = [
            ca.jacobian(equations, u),
            ca.jacobian(readings, u),
            ca.jacobian(readings, point[: steady_map.size, 0]),
        ]
        self._patterns, self._matrices = (
            [Pattern(matrix) for matrix in matrices],
            BufferedFunction.of([point], matrices),
        )

    def solve(
        self, start: SteadyState, readings: Array, sigmas: Array, scales: Array, bounds: tuple[Array, Array]
    ) -> Fit:
        """A reading with an infinite sigma is left out. `start` also gives whatever is not unknown."""
        origin, weights = start.values[self._unknowns], 1 / sigmas
        reached = {np.zeros(len(origin)).tobytes(): start}
        nearest = start

        def steady_at(x: Array) -> SteadyState | None:
            if x.tobytes() not in reached and (steady := self._steady_state(nearest, origin + scales * x)):
                reached[x.tobytes()] = steady
            return reached.get(x.tobytes())

        def residuals(x: Array) -> Array:
            steady = steady_at(x)
            model = steady.values[self._observed] if steady else np.full(len(readings), np.nan)
            return np.append((model - readings) * weights, x / VAGUE)

        def jacobian(x: Array) -> Array:
            nonlocal nearest
            nearest = steady_at(x) or nearest
            return np.vstack([self.sensitivity(nearest) * scales * weights[:, None], np.eye(len(x)) / VAGUE])

        x = np.zeros(len(origin))
        if not np.isfinite(residuals(x)).all():
            raise NoResult("the model gives no value for a measured variable")
        if len(x):
            # SciPy's first trust radius is the norm of the start, so the variables are shifted to start at 1.
            ends = tuple((end - origin) / scales + 1 for end in bounds)
            options = {"ftol": 1e-12, "xtol": 1e-10, "gtol": 1e-10, "max_nfev": 100}
            with np.errstate(all="ignore"):
                solution = least_squares(lambda v: residuals(v - 1), x + 1, lambda v: jacobian(v - 1), ends, **options)
            x = solution.x - 1
        orthogonal, triangle = np.linalg.qr(jacobian(x))
        seen, inverse = orthogonal[: len(readings)], scales[:, None] * np.linalg.inv(triangle)
        errors = np.linalg.norm(inverse, axis=1)
        return Fit(nearest, -residuals(x)[: len(readings)], (seen**2).sum(axis=1), errors, inverse @ seen.T * weights)

    def _steady_state(self, start: SteadyState, unknowns: Array) -> SteadyState | None:
        values = start.values.copy()
        values[self._unknowns] = unknowns
        return self._map.near(values, values[self._specified])

    def sensitivity(self, at: SteadyState) -> Array:
        """dy/du = y_u - y_w inv(F_w) F_u."""
        sensitivities = self._map.sensitivities(at)
        if sensitivities is None:
            raise NoResult("the model has no derivatives at these measurements")
        by_unknowns, direct, through = self._matrices(at.values[: self._map.model.point_size])
        if not len(self._unknowns):
            return np.zeros((len(self._observed), 0))
        response = sensitivities.factors.solve(self._patterns[0].dense(by_unknowns))
        total = self._patterns[1].dense(direct) - self._patterns[2].times(through, response)
        if not np.isfinite(total).all():
            raise NoResult("the model has no derivatives at these measurements")
        return total
