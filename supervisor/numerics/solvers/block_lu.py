"""Block forward substitution along a trajectory, whose Jacobian is block lower bidiagonal.

    A[k] w[k] + L w[k - 1] = r[k]

w[k] are the unknowns of interval k, A[k] its own Jacobian, and L couples it to the end of the one before.
Only the A[k] are factorised, so the work is linear in the number of intervals. Small blocks are handled
densely and all at once, large ones sparsely and one by one.
"""

from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import Pattern
from supervisor.numerics.solvers.lu import Lu, Singular

DENSE_UP_TO = 64  # unknowns in an interval; up to here, inverting all blocks at once is quicker


class Blocks:
    """Matrices of one pattern; `nonzeros` has a row for each."""

    def __init__(self, pattern: Pattern, nonzeros: Array) -> None:
        self._pattern, self._nonzeros = pattern, nonzeros
        self.dense: Array | None = None
        rows, columns = pattern.shape
        if rows * columns <= 2 * DENSE_UP_TO**2:
            flat = np.zeros(len(nonzeros) * rows * columns)
            flat[_places(pattern, len(nonzeros))] = nonzeros.ravel()
            self.dense = flat.reshape(len(nonzeros), rows, columns)

    def times(self, right: Array) -> Array:
        """Each block times its own matrix."""
        if self.dense is not None:
            return self.dense @ right
        product = np.empty((len(right), self._pattern.shape[0], right.shape[2]))
        for slot, (nonzeros, matrix) in enumerate(zip(self._nonzeros, right, strict=True)):
            product[slot] = self._pattern.sparse(nonzeros) @ matrix
        return product

    def weighted(self, weights: Array) -> Array:
        """Each block's rows, summed with its own weights."""
        if self.dense is not None:
            return (weights[:, None, :] @ self.dense)[:, 0]
        return np.array([row @ self._pattern.sparse(block) for block, row in zip(self._nonzeros, weights, strict=True)])


@lru_cache(maxsize=256)
def _places(pattern: Pattern, count: int) -> NDArray[np.intp]:
    """Where the non-zeros of `count` blocks lie in the flattened stack of dense blocks."""
    rows, columns = pattern.shape
    return np.ravel(np.add.outer(np.arange(count) * rows * columns, pattern.rows * columns + pattern.columns))


class Chain(ABC):
    """Solves A[k] w[k] + L w[k - 1] = r[k] for k = 0, 1, ..., with w[-1] = 0.

    L passes the states `ends` of one interval to the next: at each of its points, with that point's `link`.
    """

    def __init__(self, size: int, states: int, link: Array) -> None:
        self._size, self._states, self._link = size, states, link
        self._ends = slice((len(link) - 1) * size, (len(link) - 1) * size + states)

    @staticmethod
    def of(pattern: Pattern, nonzeros: Array, states: int, link: Array) -> "Chain":
        kind = _DenseChain if pattern.shape[0] <= DENSE_UP_TO else _SparseChain
        return kind(pattern, nonzeros, states, link)

    def passed(self, states: Array) -> Array:
        """L times these states, a column for each case."""
        rows = np.zeros((len(self._link), self._size, states.shape[1]))
        rows[:, : self._states] = self._link[:, None, None] * states
        return rows.reshape(-1, states.shape[1])

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """For right-hand sides of the shape (intervals, unknowns, cases): of all intervals, or of the first alone."""

    @abstractmethod
    def solve_transposed(self, right: Array) -> Array:
        """For one right-hand side, of the shape (intervals, unknowns)."""


class _DenseChain(Chain):
    """The recursion over the end states is one banded triangular solve."""

    def __init__(self, pattern: Pattern, nonzeros: Array, states: int, link: Array) -> None:
        super().__init__(pattern.shape[0] // len(link), states, link)
        blocks = Blocks(pattern, nonzeros).dense
        assert blocks is not None
        try:
            self._inverses = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            raise Singular from None
        self._carried = self._inverses[1:] @ self.passed(np.eye(states)) if len(blocks) > 1 else blocks[:0, :, :states]
        band = np.zeros(2 * states * len(blocks) * states)
        band[_band_places(len(blocks), states)] = self._carried[:, self._ends].ravel()
        self._band = band.reshape((2 * states, -1), order="F")

    def solve(self, right: Array) -> Array:
        w = self._inverses[: len(right)] @ right
        if len(w) > 1:
            ends = lapack.dtbtrs(self._band, w[:, self._ends].reshape(-1, w.shape[2]), uplo="L", diag="U")[0]
            w[1:] -= self._carried @ ends.reshape(len(w), self._states, -1)[:-1]
        return w

    def solve_transposed(self, right: Array) -> Array:
        adjoint = np.zeros((len(right), self._states))
        adjoint[:-1] = (right[1:, None, :] @ self._carried)[:, 0]
        adjoint = lapack.dtbtrs(self._band, adjoint.reshape(-1, 1), uplo="L", trans="T", diag="U")[0]
        right = right.copy()
        right[:, self._ends] -= adjoint.reshape(len(right), -1)
        return (right[:, None, :] @ self._inverses)[:, 0]


@lru_cache(maxsize=256)
def _band_places(count: int, states: int) -> NDArray[np.intp]:
    """Where the subdiagonal blocks' entries lie in LAPACK's band storage."""
    block, row, column = np.indices((count - 1, states, states)).reshape(3, -1)
    return np.asarray(states + row - column + 2 * states * (block * states + column))


class _SparseChain(Chain):
    """The recursion is a loop over the intervals, each with its own sparse factors."""

    def __init__(self, pattern: Pattern, nonzeros: Array, states: int, link: Array) -> None:
        super().__init__(pattern.shape[0] // len(link), states, link)
        # Small panels: the blocks are too sparse for supernodes, whose work space would dwarf them.
        self._factors = [Lu(pattern.sparse(block), panel_size=1, relax=1) for block in nonzeros]

    def solve(self, right: Array) -> Array:
        w = np.zeros(right.shape)
        for slot, factors in enumerate(self._factors[: len(right)]):
            block = right[slot] - self.passed(w[slot - 1, self._ends]) if slot else right[slot]
            nonzero_cases = np.flatnonzero(block.any(axis=0))  # a later move has no effect yet
            if len(nonzero_cases):
                w[slot][:, nonzero_cases] = factors.solve(block[:, nonzero_cases])
        return w

    def solve_transposed(self, right: Array) -> Array:
        w, adjoint = np.zeros(right.shape), np.zeros(self._states)
        for slot in reversed(range(len(right))):
            block = right[slot].copy()
            block[self._ends] -= adjoint
            w[slot] = self._factors[slot].solve(block, transposed=True)
            adjoint = self._link @ w[slot].reshape(len(self._link), -1)[:, : self._states]
        return w
