"""LU factorisation of many square matrices with one sparsity pattern.

Small matrices go to LAPACK in one stacked call, large ones to the sparse solver in turn.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.lu import DENSE_UP_TO, Lu, Singular

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


class BatchedLu:
    """The matrices A[p], with `entries[p]` at (`rows`, `columns`). A singular one answers with NaN."""

    def __init__(self, size: int, rows: Indices, columns: Indices, entries: Array) -> None:
        self._size, self._rows, self._columns = size, rows, columns
        self._entries = np.where(np.isfinite(entries).all(axis=1, keepdims=True), entries, 0.0)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        """X with A[p] X[p] = right[p], for matrices X[p]."""
        solutions = np.full(right.shape, np.nan)
        if self._size > DENSE_UP_TO:
            for period, factors in enumerate(self._factors):
                if factors is not None:
                    solutions[period] = factors.solve(right[period], transposed)
            return solutions
        matrices = self._dense.transpose(0, 2, 1) if transposed else self._dense
        try:
            return np.asarray(np.linalg.solve(matrices, right), dtype=float)
        except np.linalg.LinAlgError:
            regular = np.linalg.slogdet(matrices)[0] != 0
            solutions[regular] = np.linalg.solve(matrices[regular], right[regular])
            return solutions

    def signs(self) -> Array:
        """The sign of each determinant; zero for a singular matrix."""
        if self._size <= DENSE_UP_TO:
            return np.asarray(np.linalg.slogdet(self._dense)[0])
        return np.array([0.0 if factors is None else factors.determinant_sign() for factors in self._factors])

    @cached_property
    def _dense(self) -> Array:
        matrices = np.zeros((len(self._entries), self._size, self._size))
        matrices[:, self._rows, self._columns] = self._entries
        return matrices

    @cached_property
    def _factors(self) -> list[Lu | None]:
        order = np.lexsort((self._rows, self._columns))
        starts = np.searchsorted(self._columns[order], np.arange(self._size + 1))
        # One matrix serves all: making it costs more than factorising it.
        matrix = sparse.csc_matrix((np.zeros(len(order)), self._rows[order], starts), shape=(self._size, self._size))
        factors: list[Lu | None] = [None] * len(self._entries)
        for period, entries in enumerate(self._entries):
            matrix.data[:] = entries[order]
            with suppress(Singular):
                factors[period] = Lu(matrix)
        return factors
