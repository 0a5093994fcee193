"""The null-space form of the linearised model: every small motion that its equations allow.

    (A - i f E) w + B_d d + B_p p = 0

A, B and E are those of the descriptor system, f is a frequency, d are the free variables and p the forcing.
There are more unknowns (w, d) than equations, so the matrix is bordered with one row for each free variable.
That gives a basis N of its null space, and a particular solution for each forcing.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.numerics.solvers.casadi_calls import evaluated, pick
from supervisor.numerics.solvers.lu import Lu, Singular

BOUNDLESS = 1e9  # a scaled gain beyond this is a singular matrix seen through rounding
BESIDE = 0.002  # of a mode: how far to either side of it the determinant is compared
DIP = 2.0  # by how much the determinant's logarithm must be lower at a true mode


@dataclass(frozen=True)
class Response:
    """Every motion of the model's values is free @ d + forced @ p, for any d and the forcing p.

    d has an entry of order one for each free variable. Rows are in the model's units.
    """

    free: np.ndarray
    forced: np.ndarray


class Linearisation:
    """The motions about a steady state when the `free` variables may move and the `forcing` drives the plant.

    The free variables are the coordinates d of the answer wherever they determine the rest. At an
    integrator's frequency, zero, they do not, and other coordinates take their place.
    """

    def __init__(self, model: CompiledModel, values: Array, free: Sequence[str], forcing: Sequence[str] = ()) -> None:
        self.model, self._at, self._free = model, values[: model.point_size], list(free)
        self._system = system = DescriptorSystem(model, values, [*free, *forcing], list(model.variables))
        self.sizes, self._columns = system.sizes, system.positions(free)
        self._scale, count = sparse.diags(self.sizes[self._columns]), len(self._columns)
        self._outputs = system.matrix[system.size :, :count] @ self._scale
        self._forcing, self._feedthrough = np.vsplit(system.matrix[:, count:].toarray(), [system.size])

    def motions(self, frequency: float = 0.0) -> Response:
        """At `frequency` in rad/s. The answer is real at zero."""
        _, _, basis, particular = self._solve(frequency)
        return Response(self._outputs @ basis, self._outputs @ particular + self._feedthrough)

    def reduced_hessian(self, weights: Array) -> Array:
        """The Hessian of cost + weights . values over the steady motions d: N' L_ww N, with adjoints in L."""
        point = ca.SX.sym("point", self.model.point_size)
        rates, residuals, values, objective = self.model.function(point)
        lagrangian = self.model.sense * objective + ca.dot(ca.sparsify(ca.DM(weights)), values)
        unknowns, (factors, row_scales, basis, _) = pick(point, self._columns), self._solve(0.0)
        if len(row_scales):
            gradient = evaluated(ca.jacobian(lagrangian, unknowns), point, self._at) @ self._scale
            adjoint = -factors.solve(gradient.toarray()[0], transposed=True)[: len(row_scales)] * row_scales
            lagrangian += ca.dot(ca.DM(adjoint), ca.vertcat(rates, residuals))
        hessian, basis = evaluated(ca.hessian(lagrangian, unknowns)[0], point, self._at), self._scale @ basis
        hessian.data = np.nan_to_num(hessian.data, posinf=0.0, neginf=0.0)
        return np.asarray(basis.T @ (hessian @ basis))

    def resonates(self, mode: complex, held: Sequence[str]) -> bool:
        """Whether the system matrix, with the `held` variables as outputs, is really singular at s = `mode`.

        Its determinant must be far smaller there than just beside. A mode made of rounding error fails this.
        """

        def logarithm(s: complex) -> float:
            try:
                return Lu((self._system.system_matrix(s, held, self._free) @ self._scale).tocsc()).log_determinant()
            except Singular:
                return -np.inf

        return logarithm(mode) < (logarithm((1 + BESIDE) * mode) + logarithm((1 - BESIDE) * mode)) / 2 - DIP

    def _solve(self, frequency: float) -> tuple[Lu, Array, Array, Array]:
        matrix = self._system.system_matrix(1j * frequency if frequency else 0.0, (), self._free) @ self._scale
        try:
            return solve_underdetermined(matrix, -self._forcing)
        except Singular:
            raise NoResult(
                "the model's equations are singular at its optimum, or their derivatives are not finite there: "
                "look for a state that no input can hold, or an equation that repeats others"
            ) from None


def solve_underdetermined(
    matrix: sparse.spmatrix, right: Array, largest: float = BOUNDLESS
) -> tuple[Lu, Array, Array, Array]:
    """For a wide matrix A: (the bordered factors, the rows' scales, a basis of the null space, X with A X = right).

    The basis has the last unknowns as its coordinates if that leaves no entry above `largest`, and otherwise
    seeded random combinations of all unknowns. Raises `Singular` if the rows are dependent.
    """
    count, size = matrix.shape
    free = size - count
    row_sizes = abs(matrix).max(axis=1).toarray().ravel() if count else np.zeros(0)
    row_scales = 1 / np.where(row_sizes > 0, row_sizes, 1.0)
    cases = np.zeros((size, free + right.shape[1]), dtype=matrix.dtype)
    cases[count:, :free], cases[:count, free:] = np.eye(free), row_scales[:, None] * right
    random = sparse.csr_matrix(np.random.default_rng(0).normal(size=(free, size)) / np.sqrt(size))
    for border, bound in ((sparse.eye(free, size, count), largest), (random, BOUNDLESS)):
        with suppress(Singular):
            factors = Lu(sparse.vstack([sparse.diags(row_scales) @ matrix, border], format="csc"))
            solved = factors.solve(cases)
            if np.isfinite(solved).all() and np.abs(solved[:, :free]).max(initial=0.0) < bound:
                return factors, row_scales, solved[:, :free], solved[:, free:]
    raise Singular
