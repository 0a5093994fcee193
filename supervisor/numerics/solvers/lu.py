"""LU factorisation with partial pivoting: LAPACK for a dense matrix, SuperLU for a sparse one.

`Factors` equilibrates first. It factorises R A C, where the diagonal C holds the unknowns' typical sizes
and the diagonal R makes each row's largest entry 1, so that the pivots do not depend on the user's units.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import Pattern

DENSE_UP_TO = 100  # unknowns; below this LAPACK beats the sparse solver's overhead


class Singular(ArithmeticError):
    """A matrix cannot be factorised."""


class Lu:
    """The factors of a dense real matrix, or of a sparse one with SuperLU's `options`. Raises `Singular`."""

    def __init__(self, matrix: Array | sparse.csc_matrix, **options: int) -> None:
        self._sparse: Any = None
        if isinstance(matrix, np.ndarray):
            self._dense, self._pivots, singular = lapack.dgetrf(matrix)
            if singular:
                raise Singular
        else:
            try:
                self._sparse = splu(matrix, **options)
            except RuntimeError:
                raise Singular from None

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """x with A x = right, or A' x = right, for a vector or a matrix."""
        if self._sparse is None:
            return np.asarray(lapack.dgetrs(self._dense, self._pivots, right, trans=int(transposed))[0])
        return np.asarray(self._sparse.solve(right, "T" if transposed else "N"))

    def log_determinant(self) -> float:
        """log |det A| of a sparse matrix."""
        return float(np.log(np.abs(self._sparse.U.diagonal())).sum())

    def determinant_sign(self) -> float:
        """Of a sparse real matrix: the product of the pivots' signs, times the parity of the permutations."""
        sign = float(np.prod(np.sign(self._sparse.U.diagonal())))
        order = np.argsort(self._sparse.perm_c)[self._sparse.perm_r].tolist()
        for row in range(len(order)):
            while (other := order[row]) != row:
                order[row], order[other], sign = order[other], other, -sign
        return sign


class Factors:
    """The equilibrated LU factors of a matrix A whose unknowns have the typical `sizes`. Raises `Singular`."""

    def __init__(self, pattern: Pattern, nonzeros: Array, sizes: Array) -> None:
        if not np.isfinite(nonzeros).all():
            raise Singular
        self._columns, self._rows = sizes, 1 / pattern.row_sizes(nonzeros, sizes)
        scaled = nonzeros * sizes[pattern.columns] * self._rows[pattern.rows]
        self._lu = Lu(pattern.dense(scaled) if len(sizes) <= DENSE_UP_TO else pattern.sparse(scaled))

    @classmethod
    def of(cls, matrix: sparse.csc_matrix, sizes: Array) -> "Factors":
        matrix = matrix.sorted_indices()
        return cls(Pattern(ca.DM(matrix)), matrix.data, sizes)

    def solve(self, right: Array) -> Array:
        """x with A x = right, for a vector or a matrix."""
        return (self._lu.solve((right.T * self._rows).T).T * self._columns).T

    def solve_transposed(self, right: Array) -> Array:
        """x with A' x = right."""
        return (self._lu.solve((right.T * self._columns).T, transposed=True).T * self._rows).T
