"""Square nonlinear systems: F(w, q) = 0 for w."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern

DENSE_UP_TO = 100  # unknowns; below this LAPACK beats the sparse solver's overhead
TOLERANCE = 1e-10


class Singular(ArithmeticError):
    """A matrix cannot be factorised."""


class Factors:
    """The LU factors of a sparse matrix A, equilibrated so that pivoting does not depend on units."""

    def __init__(self, pattern: Pattern, nonzeros: Array, sizes: Array) -> None:
        if not np.isfinite(nonzeros).all():
            raise Singular
        self._columns = sizes
        self._rows = 1 / pattern.row_sizes(nonzeros, sizes)
        scaled = nonzeros * sizes[pattern.columns] * self._rows[pattern.rows]
        self._solve: Callable[[Array, bool], Array]
        if len(sizes) <= DENSE_UP_TO:
            lu, pivots, info = lapack.dgetrf(pattern.dense(scaled), overwrite_a=True)
            if info:
                raise Singular
            self._solve = lambda right, transposed: lapack.dgetrs(lu, pivots, right, trans=int(transposed))[0]
        else:
            try:
                factors = splu(pattern.sparse(scaled))
            except RuntimeError:
                raise Singular from None
            self._solve = lambda right, transposed: factors.solve(right, "T" if transposed else "N")

    def solve(self, right: Array) -> Array:
        """x with A x = right, for a vector or a matrix."""
        return (self._solve((right.T * self._rows).T, False).T * self._columns).T

    def solve_transposed(self, right: Array) -> Array:
        return (self._solve((right.T * self._columns).T, True).T * self._rows).T


class SquareSystem:
    """Damped Newton iteration that stays inside `domain`. `sizes` are the unknowns' typical sizes."""

    def __init__(
        self, equations: Expression, unknowns: Expression, given: Expression, sizes: Array, domain: tuple[Array, Array]
    ) -> None:
        jacobian = ca.jacobian(equations, unknowns)
        self._pattern = Pattern(jacobian)
        self._residual = BufferedFunction.of([unknowns, given], [ca.densify(equations)])
        self._jacobian = BufferedFunction.of([unknowns, given], [jacobian])
        self._sizes = sizes
        self._lower, self._upper = domain

    def factors(self, w: Array, given: Array) -> Factors:
        return Factors(self._pattern, self._jacobian(w, given)[0], self._sizes)

    def solve(self, start: Array, given: Array, iterations: int = 60, near: Factors | None = None) -> Array | None:
        """The root reached from `start`, or None. `near` are factors at a nearby point, to try first."""
        with np.errstate(all="ignore"):
            try:
                w = np.minimum(np.maximum(start, self._lower), self._upper)
                return self._iterate(w, given, iterations, near)
            except Singular:
                return None

    def _iterate(self, w: Array, given: Array, iterations: int, factors: Factors | None) -> Array | None:
        # Progress is judged by the size of the next correction (Deuflhard's test), which needs no
        # scaling of the equations. Factors are kept for as long as the corrections shrink quickly.
        fresh = factors is None
        factors = factors or self.factors(w, given)
        weights = 1 / np.maximum(np.abs(w), 1e-3 * self._sizes)
        step = factors.solve(self._residual(w, given)[0])
        for _ in range(iterations):
            size = np.abs(step * weights).max()
            if size < TOLERANCE:
                return np.minimum(np.maximum(w - step, self._lower), self._upper)
            for share in (1.0, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4) if fresh else (1.0,):
                trial = self._inside(w, w - share * step)
                following = factors.solve(self._residual(trial, given)[0])
                shrink = np.abs(following * weights).max() / size
                if shrink < 1 - share / 4:
                    w, step = trial, following
                    break
            else:
                if fresh:
                    return w if size < 1e3 * TOLERANCE else None  # rounding error, or a dead end
            fresh = not shrink < 0.1
            if fresh:
                factors = self.factors(w, given)
                weights = 1 / np.maximum(np.abs(w), 1e-3 * self._sizes)
                step = factors.solve(self._residual(w, given)[0])
        return None

    def _inside(self, w: Array, trial: Array) -> Array:
        """Stop just short of the domain's edge, where a root or logarithm may have no derivative."""
        clipped = np.minimum(np.maximum(trial, self._lower), self._upper)
        return np.where(clipped == trial, trial, w + 0.999 * (clipped - w))

    def loose_unknowns(self, w: Array, given: Array) -> list[int]:
        """The unknowns that the equations leave free at `w`, loosest first; none if the Jacobian is regular."""
        sizes = np.maximum(np.abs(w), 1e-3 * self._sizes)
        nonzeros = np.nan_to_num(self._jacobian(w, given)[0], posinf=1e30, neginf=-1e30)
        pattern = self._pattern
        matrix = pattern.sparse(nonzeros * sizes[pattern.columns] / pattern.row_sizes(nonzeros, sizes)[pattern.rows])
        columns = abs(matrix).max(axis=0).toarray().ravel()
        # A column may be small through its scaling alone, but not by any amount.
        matrix = matrix @ sparse.diags(1 / np.maximum(columns, 1e-4))
        # Inverse iteration for the least singular vector, on the augmented matrix so that nothing is squared.
        count, shift = len(w), 1e-13 * sparse.identity(len(w))
        factors = splu(sparse.bmat([[shift, matrix], [matrix.T, -shift]], format="csc"))
        vector = np.random.default_rng(0).normal(size=count)
        for _ in range(3):
            vector = factors.solve(np.concatenate([np.zeros(count), vector]))[count:]
            vector /= np.abs(vector).max()
        if np.abs(matrix @ vector).max() > 1e-11:
            return []
        return [int(i) for i in np.argsort(-np.abs(vector), kind="stable") if abs(vector[i]) > 1e-3]
