"""Small dense quadratic programmes (QPs), solved by DAQP's dual active-set method.

    min x'H x / 2 + g'x   subject to   lower <= x <= upper,   floor <= A x <= ceiling

H is the Hessian, g the gradient and A the `rows`. `solve_qp` needs a positive definite H. It screens out the
rows that cannot bind, and checks the solver's flag, and its answer against the KKT conditions. `SoftQp` adds soft
rows, which may be violated under an exact (l1) penalty. An indefinite H has three repairs:

- `convexified` clips the eigenvalues, separately along and across the active constraints;
- `SoftQp.convexified` adds an augmented-Lagrangian term, which leaves the solution as it is;
- `SoftQp.mirrored` reflects the negative eigenvalues, which gives only a descent direction.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import BufferedFunction

FEASIBLE = 1e-8  # on rows and bounds that the caller has scaled to order one
STATIONARY = 1e-5  # the KKT residual and the duality gap that an answer may have, relative to the gradient
# DAQP's options, and the play that every bound is given. A nearly flat problem loses digits; proximal iterations are
# slower, but keep them. Nearly dependent rows through one point look like a conflict, unless they have some play.
ATTEMPTS: tuple[tuple[dict[str, float], float], ...] = (
    ({}, 0.0),
    ({"eps_prox": 1e-2, "eta_prox": 1e-9}, 0.0),
    ({"eps_prox": 1.0, "eta_prox": 1e-9, "primal_tol": 0.4 * FEASIBLE, "zero_tol": 1e-15}, FEASIBLE / 2),
)
UNBOUNDED = np.array([[-np.inf], [np.inf]])
ROW_MULTIPLE = 16  # rows are padded to a multiple of this, because a solver is built for each shape
RANK = 1e-9  # of the largest singular value: active rows with less are dependent
MOST_SLACKS = 150  # beyond this, neighbouring soft rows share a slack, to keep the QP small
NEARLY_ACTIVE = 1e-3  # a soft row with less room than this gets a slack
WEIGHT_TRIALS = 7  # tenfold rises of the augmented Lagrangian's weight; more would drown the true curvature
REGULARISATION = 1e-8  # added to the Hessian's eigenvalues, for a cost of order one


@dataclass(frozen=True)
class QpResult:
    """A QP's solution. A multiplier is positive at an upper bound and negative at a lower one."""

    x: Array
    x_multipliers: Array
    multipliers: Array


Bounds = tuple[Array, Array]


@lru_cache(maxsize=96)
def _solver(unknowns: int, rows: int, attempt: int) -> BufferedFunction:
    shapes = {"h": ca.Sparsity.dense(unknowns, unknowns), "a": ca.Sparsity.dense(rows, unknowns)}
    options = {"primal_tol": FEASIBLE / 100, "iter_limit": 5000} | ATTEMPTS[attempt][0]
    return BufferedFunction(ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": options}))


def solve_qp(hessian: Array, gradient: Array, bounds: Bounds, rows: Array, row_bounds: Bounds) -> QpResult | None:
    """min x'Hx/2 + g'x with bounds on x and on rows @ x, for a positive definite H. None if infeasible."""
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all() and np.isfinite(rows).all()):
        return None
    kept = _reachable(rows, bounds, row_bounds)
    size, count, multipliers = len(gradient), len(kept) + -len(kept) % ROW_MULTIPLE, np.zeros(len(rows))
    padded = np.zeros((count, size))
    padded[: len(kept)] = rows[kept]
    ends = np.empty((2, size + count))
    ends[:, :size], ends[:, size:] = bounds, UNBOUNDED
    ends[:, size : size + len(kept)] = row_bounds[0][kept], row_bounds[1][kept]
    low, high = ends
    if not (low - high).max() <= FEASIBLE:
        return None
    ends[0] = np.minimum(low, high)
    for attempt, (_, play) in enumerate(ATTEMPTS):
        if result := _checked(hessian, gradient, padded, (low, high), _solver(size, count, attempt), play):
            multipliers[kept] = result.multipliers[: len(kept)]
            return QpResult(result.x.clip(*bounds), result.x_multipliers, multipliers)
    return None


def _checked(
    hessian: Array, gradient: Array, rows: Array, ends: Bounds, solver: BufferedFunction, play: float
) -> QpResult | None:
    """The solver's answer, if it claims one and that meets the KKT conditions. `ends` are of x, then of the rows."""
    size, (low, high) = len(gradient), (ends[0] - play, ends[1] + play) if play else ends
    x, _, row_multipliers, x_multipliers = solver(
        hessian.ravel("F"), gradient, rows.ravel("F"), low[size:], high[size:], low[:size], high[:size]
    )
    # The solver's own verdict is not enough: it reports success when a violated row is all zeros.
    levels, multipliers = np.concatenate([x, rows @ x]), np.concatenate([x_multipliers, row_multipliers])
    above, below = ends[1] - levels, levels - ends[0]
    if not (np.minimum(above, below).min() >= -FEASIBLE and solver.succeeded):
        return None
    residual = np.abs(hessian @ x + gradient + row_multipliers @ rows + x_multipliers).max()
    gaps = np.minimum(np.where(multipliers > 0, above, below), 1e30)  # 0 * inf has no value
    duality_gap = np.abs(multipliers) @ np.maximum(gaps, 0.0)
    allowed = STATIONARY * (1 + np.abs(gradient).max())
    return QpResult(x, x_multipliers, row_multipliers) if residual <= allowed and duality_gap <= allowed else None


def _reachable(rows: Array, bounds: tuple[Array, Array], row_bounds: tuple[Array, Array]) -> np.ndarray:
    """The rows that some x within the bounds violates, by interval arithmetic."""
    lower, upper = np.maximum(bounds[0], -1e30), np.minimum(bounds[1], 1e30)  # 0 * inf has no value
    positive, negative = np.maximum(rows, 0.0), np.minimum(rows, 0.0)
    lowest, highest = positive @ lower + negative @ upper, positive @ upper + negative @ lower
    return np.flatnonzero(~((lowest >= row_bounds[0]) & (highest <= row_bounds[1])))


def convexified(hessian: Array, active: Array, floor: float) -> Array:
    """A matrix with eigenvalues of at least `floor` that keeps the curvature along the `active` rows' null space.

    At a constrained optimum the Hessian may be indefinite although it is positive along the limits.
    Repairing the whole spectrum would distort that part too, and slow convergence.
    """
    eigenvalues, vectors = np.linalg.eigh(hessian)
    if eigenvalues[0] >= floor:
        return hessian
    if not len(active):
        return np.asarray((vectors * np.maximum(eigenvalues, floor)) @ vectors.T)
    _, singular, basis = np.linalg.svd(active)
    rank = int((singular > RANK * singular[0]).sum())
    repaired = np.zeros_like(hessian)
    for part in (basis[:rank], basis[rank:]):
        if len(part):
            repaired += part.T @ convexified(part @ hessian @ part.T, active[:0], floor) @ part
    return repaired


@dataclass(frozen=True)
class SoftQp:
    """A QP whose Hessian may be indefinite. A row with a finite penalty weight is soft: it may be violated."""

    hessian: Array
    gradient: Array
    lower: Array
    upper: Array
    rows: Array
    floor: Array
    ceiling: Array
    penalty_weights: Array

    def convex(self) -> "SoftQp | None":
        """The same QP with a slightly regularised Hessian, or None if that is not positive definite."""
        regularised = replace(self, hessian=self._regularised())
        return regularised if not len(self.gradient) or regularised._cholesky is not None else None

    @cached_property
    def _cholesky(self) -> Array | None:
        factor, failed = lapack.dpotrf(self.hessian.T, clean=False)
        return None if failed else factor

    def _regularised(self) -> Array:
        hessian = self.hessian.copy()
        hessian.flat[:: len(hessian) + 1] += REGULARISATION + 1e-14 * hessian.diagonal().max(initial=0.0)
        return hessian

    def convexified(self, bounds: Array, rows: Array) -> "SoftQp | None":
        """A convex programme with the same solution as long as the active set holds, or None.

        `bounds` and `rows` are -1, 0 or 1 for what is active. The cost gains weight * |A x - b|^2 / 2 for those
        constraints A x = b. At a strict local minimum a large enough weight makes the Hessian positive definite.
        """
        hessian = self._regularised()
        active = np.vstack([np.eye(len(bounds))[bounds != 0], self.rows[rows != 0]])
        targets = np.append(
            np.where(bounds > 0, self.upper, self.lower)[bounds != 0],
            np.where(rows > 0, self.ceiling, self.floor)[rows != 0],
        )
        norms = np.sqrt((active**2).sum(axis=1))
        usable = np.isfinite(targets) & (norms > 0)
        active, targets = active[usable] / norms[usable, None], targets[usable] / norms[usable]
        normal, weight = active.T @ active, REGULARISATION + abs(np.linalg.eigvalsh(hessian)[0])
        for _ in range(WEIGHT_TRIALS if len(targets) else 0):
            if lapack.dpotrf(hessian + weight * normal)[1] == 0:
                weight *= 2  # a margin, since the Hessian may be only just positive definite
                return replace(
                    self, hessian=hessian + weight * normal, gradient=self.gradient - weight * targets @ active
                )
            weight *= 10
        return None

    def mirrored(self) -> "SoftQp":
        """The QP with the absolute values of the Hessian's eigenvalues, for use far from a minimum."""
        values, vectors = np.linalg.eigh(self.hessian)
        values = np.maximum(np.abs(values), 100 * REGULARISATION + 1e-12 * np.abs(values).max())
        return replace(self, hessian=(vectors * values) @ vectors.T)

    def strict(self) -> QpResult | None:
        """The solution with every row hard; None if there is none, or a multiplier exceeds its penalty weight."""
        if not len(self.gradient):
            kept = (self.floor <= 1e-9).all() and (self.ceiling >= -1e-9).all()
            return QpResult(np.zeros(0), np.zeros(0), np.zeros(len(self.rows))) if kept else None
        if self._cholesky is None:
            return None
        # The unconstrained minimum often keeps every constraint, and then no QP solver is needed.
        x = -lapack.dpotrs(self._cholesky, self.gradient)[0]
        reached = self.rows @ x
        if ((self.lower <= x) & (x <= self.upper)).all() and (
            (self.floor <= reached) & (reached <= self.ceiling)
        ).all():
            return QpResult(x, np.zeros(len(x)), np.zeros(len(reached)))
        result = self._solve()
        return result if result and (np.abs(result.multipliers) <= self.penalty_weights).all() else None

    def elastic(self, safe: Array) -> QpResult | None:
        """The solution with slacks on the soft rows. `safe` is a point that meets the bounds and the hard rows.

        A soft row gets a slack only if `safe` violates or nearly violates it, or its weight is not the highest.
        """
        reached, soft = self.rows @ safe, np.isfinite(self.penalty_weights)
        cheap = self.penalty_weights < self.penalty_weights[soft].max(initial=0.0)
        sides = [
            np.flatnonzero(soft & np.isfinite(room) & (cheap | (room < NEARLY_ACTIVE)))
            for room in (self.ceiling - reached, reached - self.floor)
        ]
        softened, signs = np.concatenate(sides), np.repeat([-1.0, 1.0], [len(side) for side in sides])
        count = min(len(softened), MOST_SLACKS)
        slacks = np.arange(len(softened)) * count // max(len(softened), 1)
        penalty_weights = np.bincount(slacks, self.penalty_weights[softened], count)
        columns = np.zeros((len(self.rows), count))
        columns[softened, slacks] = signs
        size = len(self.gradient)
        # The solver needs curvature, so a slack s costs weight * (s + s^2 / 2): nearly linear while s is small.
        hessian: Array = np.diag(np.append(np.zeros(size), penalty_weights))
        hessian[:size, :size] = self.hessian
        result = replace(
            self,
            hessian=hessian,
            gradient=np.append(self.gradient, penalty_weights),
            lower=np.append(self.lower, np.zeros(count)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            rows=np.hstack([self.rows, columns]),
        )._solve()
        return result and QpResult(result.x[:size], result.x_multipliers[:size], result.multipliers)

    def _solve(self) -> QpResult | None:
        """With the cost scaled so that the Hessian's diagonal lies about one."""
        scale = np.sqrt(self.hessian.diagonal().max() * self.hessian.diagonal().min())
        bounds, row_bounds = (self.lower, self.upper), (self.floor, self.ceiling)
        result = solve_qp(self.hessian / scale, self.gradient / scale, bounds, self.rows, row_bounds)
        return result and QpResult(result.x, result.x_multipliers * scale, result.multipliers * scale)
