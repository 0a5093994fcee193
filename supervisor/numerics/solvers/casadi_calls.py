"""Call CasADi functions without the cost of converting their arguments."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from supervisor.model.compiled import Array, Expression

DENSE_PRODUCT_UP_TO = 20_000  # entries; below this a dense product beats building a sparse matrix
MERGE_TERMS_UP_TO = 100  # unknowns; merging repeated terms speeds a small model up, but on a large one takes gigabytes
MOST_BUFFERED = 50_000  # non-zeros for each row, over all the row counts for which a `Mapped` keeps buffers

Rewrite = Callable[[Expression], Expression]  # a node of a graph, to what has taken its place
Rule = Callable[[Rewrite], Expression]


class BufferedFunction:
    """A CasADi function on flat numpy arrays: the non-zeros of each argument and result, column by column.

    Where an integrator or an FMU reports a failure, all results are NaN.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._buffer, self._run = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(self._results):
            self._buffer.set_res(i, result.data)

    @classmethod
    def of(cls, arguments: Sequence[Expression], results: Sequence[Expression]) -> "BufferedFunction":
        return cls(ca.Function("fast", list(arguments), list(results)))

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        for slot, argument in zip(self._arguments, arguments, strict=False):
            slot[:] = argument
        self._run()
        if self._buffer.ret():
            return [np.full(len(result), np.nan) for result in self._results]
        return [result.copy() for result in self._results]

    @property
    def succeeded(self) -> bool:
        """The flag of a solver's last call."""
        return bool(self._buffer.stats()["success"])

    def stats(self) -> dict[str, Any]:
        return dict(self._buffer.stats())


class Mapped:
    """A function of vectors, applied to each row of its arguments. A row of a result holds its non-zeros.

    With `shared`, the last argument is one vector for all rows. Buffers are built for each number of rows;
    where that number varies much, `padded` rounds it up, which wastes at most a quarter of the work.
    """

    def __init__(
        self, arguments: Sequence[Expression], results: Sequence[Expression], shared: bool = True, padded: bool = False
    ) -> None:
        options = {"cse": arguments[0].numel() <= MERGE_TERMS_UP_TO}
        self.function = ca.Function("mapped", list(arguments), list(results), options)
        self._shared, self._padded = [False] * (len(arguments) - 1) + [shared], padded
        self._maps: dict[int, BufferedFunction] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        size = count = len(arguments[0])
        if self._padded:
            size += -count % (1 << max(count.bit_length() - 3, 0))
            rows = np.minimum(np.arange(size), count - 1)
            arguments = tuple(a if shared else a[rows] for a, shared in zip(arguments, self._shared, strict=True))
        if size not in self._maps:
            if not self._padded and len(self._maps) * self.function.nnz_out() > MOST_BUFFERED:
                del self._maps[next(iter(self._maps))]
            self._maps[size] = BufferedFunction(self.function.map(size, self._shared, [False] * self.function.n_out()))
        return [result.reshape(size, -1)[:count] for result in self._maps[size](*map(np.ndarray.ravel, arguments))]


class Pattern:
    """Where a CasADi matrix has its non-zeros; turns them into a numpy or scipy matrix."""

    def __init__(self, matrix: Expression) -> None:
        sparsity = matrix.sparsity()
        self.shape: tuple[int, int] = sparsity.shape
        self.rows = np.array(sparsity.row(), dtype=np.int32)
        self.columns = np.array(sparsity.get_col(), dtype=np.int32)
        self._starts = np.array(sparsity.colind(), dtype=np.int32)

    def dense(self, nonzeros: Array) -> Array:
        matrix = np.zeros(self.shape, order="F")
        matrix[self.rows, self.columns] = nonzeros
        return matrix

    def sparse(self, nonzeros: Array) -> sparse.csc_matrix:
        return sparse.csc_matrix((nonzeros, self.rows, self._starts), shape=self.shape)

    def times(self, nonzeros: Array, right: Array) -> Array:
        """The product with a dense matrix, by whichever route is quicker at this size."""
        small = self.shape[0] * self.shape[1] <= DENSE_PRODUCT_UP_TO
        return np.asarray((self.dense(nonzeros) if small else self.sparse(nonzeros)) @ right)

    def row_sizes(self, nonzeros: Array, column_sizes: Array) -> Array:
        """Each row's largest term, max over j of |A[i, j]| * column_sizes[j]; 1 for an empty row."""
        sizes = np.zeros(self.shape[0])
        terms = np.abs(nonzeros) * column_sizes[self.columns]
        np.maximum.at(sizes, self.rows, np.where(np.isfinite(terms), terms, 0.0))
        return np.where(sizes > 0, sizes, 1.0)


def evaluated(matrix: Expression, symbols: Expression, values: Array) -> sparse.csc_matrix:
    """A symbolic matrix that is needed only once, at these values of its symbols."""
    return Pattern(matrix).sparse(BufferedFunction.of([symbols], [matrix])(values)[0])


def pick(vector: Expression, positions: Sequence[int]) -> Expression:
    """These entries as a column, also when there are none."""
    return vector[list(positions), 0] if len(positions) else ca.SX(0, 1)


def nodes(expressions: Sequence[Expression], leaves: Container[int] = ()) -> Iterator[Expression]:
    """Each node of these scalars' graph once, after its operands. The walk stops at the hashes in `leaves`."""
    seen: set[int] = set()
    stack = [(expression, False) for expression in expressions]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            yield node
        elif (key := node.element_hash()) not in seen:
            seen.add(key)
            stack.append((node, True))
            if not (key in leaves or node.is_leaf()):
                stack += [(node.dep(k), False) for k in range(node.n_dep())]


def rewritten(
    expressions: Sequence[Expression], rules: Mapping[int, Rule], leaves: Container[int] = ()
) -> list[Expression]:
    """These scalars with some nodes, by their hashes, replaced. A rule is given what has become of the nodes below."""
    done: dict[int, Expression] = {}

    def new(node: Expression) -> Expression:
        return node if node.is_constant() else done[node.element_hash()]

    for node in nodes(expressions, leaves):
        key = node.element_hash()
        if key in rules:
            done[key] = rules[key](new)
        else:
            done[key] = node if node.is_leaf() else _rebuilt(node, [new(node.dep(k)) for k in range(node.n_dep())])
    return [new(expression) for expression in expressions]


def replaced(expression: Expression, parts: Mapping[int, Expression]) -> Expression:
    """With these parts of its graph, by their hashes, replaced. CasADi's own `substitute` replaces only symbols."""

    def constant_rule(part: Expression) -> Rule:
        return lambda _: part

    return rewritten([expression], {key: constant_rule(part) for key, part in parts.items()}, parts)[0]


def _rebuilt(node: Expression, operands: Sequence[Expression]) -> Expression:
    """The node on other operands. A call, as of a table or an FMU, becomes the column of its results' non-zeros."""
    if node.is_call():
        function, entries = node.which_function(), iter(operands)
        shapes = map(function.sparsity_in, range(function.n_in()))
        arguments = [ca.SX(shape, ca.vertcat(ca.SX(0, 1), *islice(entries, shape.nnz()))) for shape in shapes]
        return ca.vertcat(*(entry for result in function.call(arguments) for entry in result.nonzeros()))
    if node.is_output():
        return operands[0][node.which_output()]
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(node.op(), *operands)
