"""The closed-loop dynamics linearised at one point, and made discrete in time.

With the algebraic variables eliminated, and in deviations from that point,

    dx/dt = f + A x + B v,   y = y0 + C x + D v

where v are the set-points followed by chosen entries of p. Over a step of h seconds with v constant,

    x+ = Phi x + Gamma (f + B v),   Phi = exp(A h),   Gamma = the integral of exp(A t) from 0 to h.

A small model gets Phi and Gamma from the matrix exponential. A large one never forms A: it takes one step of the
two-stage, L-stable SDIRK method, which is two sparse solves. Neither is upset by stiffness.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import expm

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.lu import Lu, Singular

DENSE_UP_TO = 120  # states and algebraic variables; the matrix exponential's work grows with their cube
GAMMA = 1 - np.sqrt(0.5)  # the diagonal coefficient that makes the SDIRK method L-stable and of second order


class LinearModel(ABC):
    """`b` is the matrix B."""

    b: Array

    @abstractmethod
    def outputs(self, rows: Sequence[int] | np.ndarray) -> tuple[Array, Array]:
        """These rows of C and of D."""

    @abstractmethod
    def step(self, seconds: float, x: Array, forcing: Array) -> Array:
        """Phi x + Gamma forcing, for matrices with a column for each case."""

    @abstractmethod
    def step_back(self, seconds: float, rows: Array) -> tuple[Array, Array]:
        """(rows Phi, rows Gamma)."""

    @abstractmethod
    def settle(self, seconds: float, forcing: Array) -> Array:
        """inv(I / seconds - A) forcing: the steady response, which stays finite for an integrator."""


class Lineariser:
    """Makes a `LinearModel` from the set-points and the `slots` of p to the variables `outputs`."""

    def __init__(self, dynamics: Dynamics, slots: Sequence[int], outputs: Sequence[str]) -> None:
        self._states, self._size = dynamics.states, dynamics.size
        w, u, p = dynamics.symbols
        rates, residuals, values, _ = dynamics.function(w, u, p)
        rows = ca.vertcat(rates, residuals, pick(values, dynamics.model.positions(outputs)))
        # Apart, because a full column beside a full row would take one sweep for each unknown.
        jacobian = ca.horzcat(ca.jacobian(rows, w), ca.jacobian(rows, ca.vertcat(u, pick(p, slots))))
        self._pattern, self._jacobian = Pattern(jacobian), BufferedFunction.of([w, u, p], [jacobian])

    @cached_property
    def _blocks(self) -> "_Blocks":
        return _Blocks(self._pattern, self._states, self._size)

    def at(self, w: Array, u: Array, p: Array) -> LinearModel:
        """Raises `Singular` where the states do not determine the algebraic variables."""
        # A square root has an infinite derivative at zero, where a batch may well start.
        nonzeros = np.nan_to_num(self._jacobian(w, u, p)[0], posinf=0.0, neginf=0.0)
        if self._size <= DENSE_UP_TO:
            return _DenseModel(self._pattern.dense(nonzeros), self._states, self._size)
        return _SparseModel(self._blocks, nonzeros)


class _DenseModel(LinearModel):
    def __init__(self, jacobian: Array, n: int, size: int) -> None:
        if size > n:
            others = np.concatenate([jacobian[:, :n], jacobian[:, size:]], axis=1)
            others -= jacobian[:, n:size] @ Lu(jacobian[n:size, n:size]).solve(others[n:size])
            jacobian = others
        self._a, self.b, self._c, self._d = jacobian[:n, :n], jacobian[:n, n:], jacobian[size:, :n], jacobian[size:, n:]
        self._steps: dict[float, tuple[Array, Array]] = {}

    def outputs(self, rows: Sequence[int] | np.ndarray) -> tuple[Array, Array]:
        return self._c[rows], self._d[rows]

    def step(self, seconds: float, x: Array, forcing: Array) -> Array:
        phi, gamma = self._discretised(seconds)
        return phi @ x + gamma @ forcing

    def step_back(self, seconds: float, rows: Array) -> tuple[Array, Array]:
        phi, gamma = self._discretised(seconds)
        return rows @ phi, rows @ gamma

    def settle(self, seconds: float, forcing: Array) -> Array:
        return Lu(np.eye(len(self._a)) / seconds - self._a).solve(forcing) if len(self._a) else forcing

    def _discretised(self, seconds: float) -> tuple[Array, Array]:
        if seconds not in self._steps:
            if half := self._steps.get(seconds / 2):
                self._steps[seconds] = half[0] @ half[0], half[1] + half[0] @ half[1]
            else:
                n = len(self._a)
                block = np.eye(2 * n, k=n)
                block[:n, :n] = self._a * seconds
                block = expm(block) if n else block
                self._steps[seconds] = block[:n, :n], block[:n, n:] * seconds
        return self._steps[seconds]


class _Blocks:
    """The blocks of the sparse Jacobian. Each holds, in place of its non-zeros, their positions counted from 1.

    To slice a sparse matrix costs more than to factorise it, so that is done once.
    """

    def __init__(self, pattern: Pattern, n: int, size: int) -> None:
        self.n, self.size, past = n, size, len(pattern.rows) + 1
        places = pattern.sparse(np.arange(1.0, past))
        self.b, self.by_algebraic, self.outputs = places[:n, size:], places[:n, n:size], places[size:].tocsr()
        self.algebra, self.algebra_by_inputs = places[n:size, n:size], places[n:size, size:]
        self.residuals = sparse.hstack([places[n:size, :n], places[n:size, size:]], format="csr")
        # The system has room for the mass matrix, which is 1 on the states' diagonal.
        self.system = (places[:size, :size] + past * sparse.diags((np.arange(size) < n).astype(float))).tocsc()
        self.system.eliminate_zeros()
        self.system.sort_indices()
        self.mass, self.system.data = np.divmod(self.system.data, past)


def _filled(block: sparse.spmatrix, nonzeros: Array) -> sparse.spmatrix:
    """One of the `_Blocks` with its values. `nonzeros` starts with a zero, for the position 0."""
    filled = copy(block)
    filled.data = nonzeros[block.data.astype(np.intp)]
    return filled


class _SparseModel(LinearModel):
    """With the resolvent Q = inv(I - GAMMA h A) and k = (1 - GAMMA) / GAMMA,

    Phi = (1 - k) Q + k Q^2,   Gamma = GAMMA h (Q + k Q^2).
    """

    def __init__(self, blocks: _Blocks, nonzeros: Array) -> None:
        filled = partial(_filled, nonzeros=np.append(0.0, nonzeros))
        self._n, self._size, self._mass, self._system = blocks.n, blocks.size, blocks.mass, filled(blocks.system)
        self._outputs, self._residuals = filled(blocks.outputs), filled(blocks.residuals)
        self._algebra = Lu(filled(blocks.algebra)) if blocks.size > blocks.n else None
        self.b = filled(blocks.b).toarray()
        if self._algebra:
            self.b -= filled(blocks.by_algebraic) @ self._algebra.solve(filled(blocks.algebra_by_inputs).toarray())
        self._factors: dict[float, Any] = {}

    def outputs(self, rows: Sequence[int] | np.ndarray) -> tuple[Array, Array]:
        n, size, full = self._n, self._size, self._outputs[rows].toarray()
        reduced = np.concatenate([full[:, :n], full[:, size:]], axis=1)
        if self._algebra and len(full):
            reduced -= self._algebra.solve(full[:, n:size].T, transposed=True).T @ self._residuals
        return reduced[:, :n], reduced[:, n:]

    def step(self, seconds: float, x: Array, forcing: Array) -> Array:
        k, shift = (1 - GAMMA) / GAMMA, GAMMA * seconds
        pushed = x + shift * forcing
        return self._resolvent(shift, pushed + k * (self._resolvent(shift, pushed) - x))

    def step_back(self, seconds: float, rows: Array) -> tuple[Array, Array]:
        k, shift = (1 - GAMMA) / GAMMA, GAMMA * seconds
        once = self._resolvent(shift, rows.T, transposed=True)
        twice = self._resolvent(shift, once, transposed=True)
        return ((1 - k) * once + k * twice).T, shift * (once + k * twice).T

    def settle(self, seconds: float, forcing: Array) -> Array:
        return seconds * self._resolvent(seconds, forcing)

    def _resolvent(self, shift: float, right: Array, transposed: bool = False) -> Array:
        """inv(I - shift A) right, from the whole system of states and algebraic variables."""
        if shift not in self._factors:
            matrix = copy(self._system)
            matrix.data = self._mass - shift * self._system.data
            self._factors[shift] = Lu(matrix, panel_size=1, relax=1)
        padded = np.zeros((self._size, right.shape[1]), order="F")
        padded[: self._n] = right
        solved: Array = self._factors[shift].solve(padded, transposed)[: self._n]
        if not np.isfinite(solved.sum()):
            raise Singular
        return solved
