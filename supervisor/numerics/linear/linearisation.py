"""The small motions that a model's equations allow about a steady state, steady or as waves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.scaling import typical_sizes

BOUNDLESS = 1e9  # a scaled gain beyond this is a singular matrix seen through rounding


@dataclass(frozen=True)
class Response:
    """Every motion of the model's values is free @ d + forced @ p, for any d and the forcing p.

    d has an entry of order one for each free variable. Rows are in the model's units.
    """

    free: np.ndarray
    forced: np.ndarray


class Linearisation:
    """Solves (J - i w E) dw = -J_p p for the states, algebraic variables and `free` variables; stays sparse.

    The free variables are the coordinates d of the answer wherever they determine the rest. At an
    integrator's frequency, zero, they do not, and other coordinates take their place.
    """

    def __init__(self, model: CompiledModel, values: Array, free: Sequence[str], forcing: Sequence[str] = ()) -> None:
        self.model, self._at = model, values[: model.point_size]
        self.sizes = np.maximum(np.abs(values), typical_sizes(model))
        self._columns = model.positions([*model.names("state", "algebraic"), *free])
        self._free = len(free)
        self._point = ca.SX.sym("point", model.point_size)
        rates, residuals, self._values, objective = model.function(self._point)
        self._equations, self._cost = ca.vertcat(rates, residuals), model.sense * objective
        scale = sparse.diags(self.sizes[self._columns])
        equations, results = self._slopes(self._equations), self._slopes(self._values)
        self._jacobian, self._results = equations[:, self._columns] @ scale, results[:, self._columns] @ scale
        self._push, self._direct = (one[:, model.positions(forcing)].toarray() for one in (equations, results))
        self._mass = (
            sparse.diags(
                (np.arange(len(model.equation_names)) < rates.numel()).astype(float), shape=self._jacobian.shape
            )
            @ scale
        )

    def motions(self, frequency: float = 0.0) -> Response:
        """At `frequency` in rad/s. The answer is real at zero."""
        _, _, solved = self._solve(frequency)
        moved = self._results @ solved
        return Response(moved[:, : self._free], moved[:, self._free :] + self._direct)

    def curvature(self, weights: Array) -> Array:
        """The Hessian of cost + weights . values over the steady motions d: N' L_ww N, with adjoints in L."""
        total = self._cost + ca.dot(ca.sparsify(ca.DM(weights)), self._values)
        sizes = self.sizes[self._columns]
        factors, rows, solved = self._solve(0.0)
        pull = self._slopes(total).toarray()[0, self._columns] * sizes
        adjoint = -factors.solve(pull, "T")[: len(rows)] * rows
        lagrangian = total + ca.dot(ca.DM(adjoint), self._equations) if len(rows) else total
        hessian, _ = ca.hessian(lagrangian, pick(self._point, self._columns))
        entries = np.nan_to_num(BufferedFunction.of([self._point], [hessian])(self._at)[0], posinf=0.0, neginf=0.0)
        basis = solved[:, : self._free] * sizes[:, None]
        return np.asarray(basis.T @ Pattern(hessian).times(entries, basis))

    def resonates(self, mode: complex, held: Sequence[str]) -> bool:
        """Whether det(J - s E), with the `held` variables fixed, really vanishes at s = `mode`.

        It must be far smaller there than just beside. An eigenvalue that is made of rounding error fails this.
        """
        rows = self._results.tocsr()[self.model.positions(held)]

        def logarithm(s: complex) -> float:
            try:
                factors = splu(sparse.vstack([self._jacobian - s * self._mass, rows], format="csc"))
            except RuntimeError:
                return -np.inf
            return float(np.log(np.abs(factors.U.diagonal())).sum())

        return logarithm(mode) < (logarithm(1.002 * mode) + logarithm(0.998 * mode)) / 2 - 2

    def _slopes(self, rows: ca.SX) -> sparse.csc_matrix:
        jacobian = ca.jacobian(rows, self._point)
        return Pattern(jacobian).sparse(BufferedFunction.of([self._point], [jacobian])(self._at)[0])

    def _solve(self, frequency: float) -> tuple[Any, Array, np.ndarray]:
        """(factors, the equations' scales, the scaled solutions for each coordinate and then each forcing)."""
        matrix = self._jacobian - 1j * frequency * self._mass if frequency else self._jacobian
        count, size = matrix.shape
        largest = abs(matrix).max(axis=1).toarray().ravel() if count else np.zeros(0)
        rows = 1 / np.where(largest > 0, largest, 1.0)
        right = np.zeros((size, self._free + self._push.shape[1]), dtype=matrix.dtype)
        right[count:, : self._free], right[:count, self._free :] = np.eye(self._free), -rows[:, None] * self._push
        anyhow = np.random.default_rng(0).normal(size=(self._free, size))
        for border in (sparse.eye(self._free, size, count), sparse.csr_matrix(anyhow / np.sqrt(size))):
            try:
                factors = splu(sparse.vstack([sparse.diags(rows) @ matrix, border], format="csc"))
            except RuntimeError:
                continue
            solved = factors.solve(right)
            if np.isfinite(solved).all() and np.abs(solved[:, : self._free]).max(initial=0.0) < BOUNDLESS:
                return factors, rows, solved
        raise NoResult(
            "the model's equations are singular at its optimum, or their derivatives are not finite there: "
            "look for a state that no input can hold, or an equation that repeats others"
        )
