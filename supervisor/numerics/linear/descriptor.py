"""The model linearised at a point, as a sparse descriptor system.

    E dw/dt = A w + B u,   y = C w + D u,   P(s) = [[A - s E, B], [C, D]]

w are the states and then the algebraic variables, u the inputs and y the outputs, all as deviations in the
model's units. Time is in seconds. E is diagonal, with 1 for a state and 0 for an algebraic variable. P is
Rosenbrock's system matrix. It is singular at the transmission zeros, which are the poles of the plant when the
inputs hold the outputs perfectly. With no inputs and outputs they are the open-loop poles.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import evaluated, pick
from supervisor.numerics.solvers.lu import Factors, Lu, Singular
from supervisor.numerics.solvers.scaling import typical_sizes

DENSE_UP_TO = 400  # states; a larger model has only its slowest modes examined, except for its stability
SLOWEST_MODES = 40  # how many those are
LARGEST_BLOCK = 3000  # states that all affect each other; the work of finding every pole grows with their cube
SHIFT = -1e-7  # per second; off zero, where an integrator would make the system matrix singular
FASTEST = 1e4  # per second; beyond this an eigenvalue is an algebraic constraint seen through rounding
WIDEST_SPREAD = 1e7  # the same for a zero that is this many times faster than the slowest
RANK = 1e-10  # a singular value of a scaled matrix below this is zero


class StateSpace(NamedTuple):
    """dx/dt = a x + b u and y = c x + d u, per second, in deviations from the point of linearisation."""

    a: Array
    b: Array
    c: Array
    d: Array


class DescriptorSystem:
    """From `inputs` (inputs, disturbances or parameters) to `outputs` (any variables), about a point or values.

    `rough` is for a first guess, where the model may be singular: a derivative with no value counts as zero,
    and the algebraic variables are eliminated by least squares.
    """

    def __init__(
        self, model: CompiledModel, values: Array, inputs: Sequence[str], outputs: Sequence[str], rough: bool = False
    ) -> None:
        self.model, self.inputs, self.outputs = model, list(inputs), list(outputs)
        self.states, self.size = len(model.names("state")), len(model.equation_names)
        self._values, self._rough = values, rough
        point = ca.SX.sym("point", model.point_size)
        rates, residuals, variables, _ = model.function(point)
        jacobian = ca.jacobian(ca.vertcat(rates, residuals, pick(variables, model.positions(outputs))), point)
        self._jacobian = evaluated(jacobian, point, values[: model.point_size])
        if rough:
            self._jacobian.data = np.nan_to_num(self._jacobian.data)
        self.matrix = self._jacobian[:, self.positions(inputs)]  # P(0)

    @cached_property
    def _typical(self) -> Array:
        return typical_sizes(self.model)

    @cached_property
    def sizes(self) -> Array:
        """A scale for each of the model's values. The system must have been given them all, not only a point."""
        return np.maximum(np.abs(self._values), self._typical)

    def positions(self, inputs: Sequence[str]) -> list[int]:
        """Where w and then these inputs are among the model's values."""
        return [*range(self.size), *self.model.positions(inputs)]

    def system_matrix(self, s: complex, outputs: Sequence[str], inputs: Sequence[str]) -> sparse.csc_matrix:
        """P(s) for some of the outputs and inputs."""
        rows = [*range(self.size), *(self.size + self.outputs.index(name) for name in outputs)]
        matrix, states = self._jacobian[:, self.positions(inputs)][rows], np.arange(self.states)
        return matrix - sparse.csc_matrix((np.full(self.states, s), (states, states)), shape=matrix.shape)

    @cached_property
    def state_space(self) -> StateSpace:
        """With the algebraic variables eliminated by a Schur complement. It is dense, in the model's states."""
        n, size, matrix = self.states, self.size, self.matrix
        rows, columns = (np.r_[:n, size:end] for end in matrix.shape)
        reduced = matrix[rows][:, columns].toarray()
        if size > n:
            algebraic, right = matrix[n:size, n:size], matrix[n:size, columns].toarray()
            try:
                if self._rough:
                    eliminated = np.linalg.lstsq(algebraic.toarray(), right)[0]
                else:
                    eliminated = Factors.of(algebraic, self._typical[n:size]).solve(right)
            except Singular:
                raise NoResult(
                    "the model cannot be linearised: with its states given, its equations do not determine "
                    "its algebraic variables"
                ) from None
            reduced -= matrix[rows, n:size] @ eliminated
        if not (self._rough or np.isfinite(reduced).all()):
            raise NoResult("the model cannot be linearised: some of its derivatives are not finite at this point")
        return StateSpace(reduced[:n, :n], reduced[:n, n:], reduced[n:, :n], reduced[n:, n:])

    def frequency_response(self, frequency: float) -> np.ndarray:
        """G(s) = C inv(s E - A) B + D at s = i `frequency`, in rad/s. Raises `Singular` at a pole."""
        size, matrix = self.size, self.system_matrix(1j * frequency, self.outputs, self.inputs)
        response = matrix[size:, size:].toarray()
        if size:
            response -= matrix[size:, :size] @ Lu(matrix[:size, :size]).solve(matrix[:size, size:].toarray())
        return np.asarray(response)

    def zeros(self, outputs: Sequence[str] = (), inputs: Sequence[str] = ()) -> np.ndarray:
        """The transmission zeros of a square choice among the outputs and inputs; with none, the open-loop poles."""
        if self.states > DENSE_UP_TO:
            return self.poles(outputs, inputs)
        rows, columns = [self.outputs.index(name) for name in outputs], [self.inputs.index(name) for name in inputs]
        (a, b, c, d), x, u = self.state_space, self.sizes[: self.states], self.sizes[self.model.positions(inputs)]
        return transmission_zeros(
            StateSpace(a * x / x[:, None], b[:, columns] * u / x[:, None], c[rows] * x, d[rows][:, columns] * u)
        )

    def poles(self, outputs: Sequence[str] = (), inputs: Sequence[str] = ()) -> np.ndarray:
        """As `all_poles`, but only the slowest of a large model, and none if the inputs cannot hold the outputs."""
        n = self.states
        try:
            if n <= DENSE_UP_TO:
                return self.all_poles(outputs, inputs)
            operator = LinearOperator((n, n), self._shifted_inverse(outputs, inputs))
            inverted = eigs(operator, SLOWEST_MODES, v0=np.ones(n), maxiter=50, tol=1e-6, return_eigenvectors=False)
        except NoResult:
            return np.zeros(0, dtype=complex)
        except ArpackNoConvergence as partial:
            inverted = partial.eigenvalues
        return _finite_poles(inverted, set(outputs) == set(inputs))

    def all_poles(self, outputs: Sequence[str] = (), inputs: Sequence[str] = ()) -> np.ndarray:
        """Every finite pole while these inputs hold these outputs. Raises `NoResult` if they cannot all be found.

        By shift and invert: a pole is SHIFT + 1 / m, for an eigenvalue m of the states' block of inv(P(SHIFT)).
        Unlike `zeros`, this works for a DAE of any index, but it cannot tell a very fast pole from an infinite one.
        A large P is first put in block triangular form, whose diagonal blocks have the poles between them.
        """
        n = self.states
        if not n:
            return np.zeros(0, dtype=complex)
        inverse, inverted = self._shifted_inverse(outputs, inputs), [np.zeros(0)]
        for block in [np.arange(n)] if n <= DENSE_UP_TO else self._coupled_states(outputs, inputs):
            if len(block) > LARGEST_BLOCK:
                raise NoResult(f"{len(block)} of its states all affect each other, which is more than {LARGEST_BLOCK}")
            columns = np.zeros((n, len(block)))
            columns[block, range(len(block))] = 1.0
            try:
                inverted.append(np.linalg.eigvals(inverse(columns)[block]))
            except np.linalg.LinAlgError:
                raise NoResult("the search for its poles did not converge") from None
        return _finite_poles(np.concatenate(inverted), set(outputs) == set(inputs))

    def _shifted_inverse(self, outputs: Sequence[str], inputs: Sequence[str]) -> Callable[[Array], Array]:
        """The product with the states' block of inv(P(SHIFT)), in scaled states."""
        n, sizes = self.states, self._typical[self.positions(inputs)]
        try:
            factors = Factors.of(self.system_matrix(SHIFT, outputs, inputs), sizes)
        except Singular:
            raise NoResult("its linearisation is singular, or not finite") from None
        embed = sparse.eye(len(sizes), n) @ sparse.diags(sizes[:n])
        return lambda block: np.asarray((factors.solve(embed @ block)[:n].T / sizes[:n]).T)

    def _coupled_states(self, outputs: Sequence[str], inputs: Sequence[str]) -> list[np.ndarray]:
        """The states of each diagonal block of P. One whose row and column are in different blocks has no pole."""
        pattern = self.system_matrix(SHIFT, outputs, inputs).tocsr()
        pattern.data[:] = 1.0
        column_of_row = maximum_bipartite_matching(pattern, perm_type="column")
        _, of_rows = connected_components(pattern[:, column_of_row], connection="strong")
        of_columns, states = of_rows[np.argsort(column_of_row)], np.arange(self.states)
        states = states[of_rows[states] == of_columns[states]]
        return [states[of_rows[states] == block] for block in np.unique(of_rows[states])]


def _finite_poles(inverted: np.ndarray, open_loop: bool) -> np.ndarray:
    least = 1 / FASTEST
    if not open_loop:
        least = max(least, np.abs(inverted).max(initial=0.0) / WIDEST_SPREAD)
    return np.asarray(SHIFT + 1 / inverted[np.abs(inverted) > least], dtype=complex)


def transmission_zeros(system: StateSpace) -> np.ndarray:
    """The finite s at which [[a - s I, b], [c, d]] is singular, for a square, invertible, scaled system.

    The method is deflation. An output with no direct feedthrough confines the state to its null space, and its
    derivative takes its place. Once d is regular, the zeros are the eigenvalues of a - b inv(d) c. The zeros at
    infinity are thus removed exactly, where a generalised eigenvalue solver would turn them into large finite ones.
    """
    a, b, c, d = system
    while len(a) and len(d):
        sizes = np.abs(np.hstack([c, d])).max(axis=1, keepdims=True)
        c, d = (matrix / np.where(sizes > 0, sizes, 1.0) for matrix in (c, d))
        rotation, singular_values, _ = np.linalg.svd(d)
        rank = int((singular_values > RANK).sum())
        if rank == len(d):
            return np.linalg.eigvals(a - b @ np.linalg.solve(d, c)).astype(complex)
        c, d = rotation.T @ c, rotation.T @ d
        directions = np.linalg.svd(c[rank:])[2]
        confined, rest = directions[: len(d) - rank], directions[len(d) - rank :].T
        c, d = np.vstack([c[:rank] @ rest, confined @ a @ rest]), np.vstack([d[:rank], confined @ b])
        a, b = rest.T @ a @ rest, rest.T @ b
    return np.linalg.eigvals(a).astype(complex)
