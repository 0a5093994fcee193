"""The second-order necessary condition for a minimum, and the way out of a saddle.

At a KKT point let H be the Hessian of the Lagrangian, and let the columns of Z span the moves that keep the active
constraints A. If Z'HZ has a negative eigenvalue, the point is a saddle and the cost falls along that eigenvector
(Nocedal and Wright, Numerical Optimization, theorem 12.5; recalled). Everything is scaled to order one.
"""

import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.lu import Lu

NEGATIVE = 1e-6  # a curvature above minus this is flat
ROUNDING = 1e-10  # of the largest curvature: the error of the others
RANK = 1e-9  # of the largest singular value: active rows with less are dependent
DEPENDENT_ROWS = 8  # that a sparse A may have, before part of its null space is missed
# The diagonals of the augmented matrix. Their product is the square of the singular value that counts as zero.
PRIMAL, DUAL = 1e-6, 1e-14
PROJECTED = 1e-4  # what is left of a random vector after projection is error, unless it is longer than this


def negative_curvature(hessian: Array | sparse.spmatrix, active: Array | sparse.spmatrix) -> Array | None:
    """The direction of most negative curvature along the `active` rows, with a largest entry of 1; or None."""
    basis = _sparse_null_space(active) if sparse.issparse(active) else _null_space(active)
    reduced = basis.T @ (hessian @ basis)
    if not (reduced.size and np.isfinite(reduced).all()):
        return None
    curvatures, directions = np.linalg.eigh(reduced)
    if curvatures[0] > -NEGATIVE - ROUNDING * curvatures[-1]:
        return None
    direction = basis @ directions[:, 0]
    return np.asarray(direction / direction[np.argmax(np.abs(direction))])


def _null_space(rows: Array) -> Array:
    if not rows.size:
        return np.eye(rows.shape[1])
    _, singular, basis = np.linalg.svd(rows)
    return basis[(singular > RANK * singular[0]).sum() :].T


def _sparse_null_space(rows: sparse.spmatrix) -> Array:
    """Random vectors, projected on the null space by one solve with the augmented matrix, and then orthonormalised."""
    count, size = rows.shape
    if not (count and size):
        return np.eye(size)
    augmented = sparse.bmat([[PRIMAL * sparse.identity(size), rows.T], [rows, -DUAL * sparse.identity(count)]], "csc")
    right = np.zeros((size + count, max(size - count, 0) + DEPENDENT_ROWS))
    right[:size] = PRIMAL * np.random.default_rng(0).normal(size=right[:size].shape)
    basis, lengths, _ = np.linalg.svd(Lu(augmented).solve(right)[:size], full_matrices=False)
    return np.asarray(basis[:, lengths > PROJECTED])
