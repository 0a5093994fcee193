"""Small dense convex quadratic programmes, with every answer checked."""

from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.casadi_calls import BufferedFunction

FEASIBLE = 1e-8  # on rows and bounds that the caller has scaled to order one


@dataclass(frozen=True)
class QpResult:
    """A multiplier is positive at an upper bound and negative at a lower one."""

    x: Array
    x_multipliers: Array
    multipliers: Array


@lru_cache(maxsize=64)
def _solver(unknowns: int, rows: int, proximal: bool) -> BufferedFunction:
    shapes = {"h": ca.Sparsity.dense(unknowns, unknowns), "a": ca.Sparsity.dense(rows, unknowns)}
    options = {"primal_tol": FEASIBLE / 100, "iter_limit": 5000} | (
        {"eps_prox": 1e-2, "eta_prox": 1e-9} if proximal else {}
    )
    return BufferedFunction(ca.conic("qp", "daqp", shapes, {"error_on_fail": False, "daqp": options}))


def solve_qp(
    hessian: Array, gradient: Array, bounds: tuple[Array, Array], rows: Array, row_bounds: tuple[Array, Array]
) -> QpResult | None:
    """min x'Hx/2 + g'x with bounds on x and on rows @ x, for a positive definite H. None if infeasible."""
    (lower, upper), (floor, ceiling) = bounds, row_bounds
    if not (np.isfinite(hessian).all() and np.isfinite(gradient).all() and np.isfinite(rows).all()):
        return None
    # A nearly flat problem loses digits; proximal iterations are slower, but keep them.
    for proximal in (False, True):
        solver = _solver(len(gradient), len(rows), proximal)
        x, _, multipliers, x_multipliers = solver(
            hessian.ravel("F"), gradient, rows.ravel("F"), floor, ceiling, lower, upper
        )
        # The solver's own verdict is not enough: it reports success when a violated row is all zeros.
        reached = rows @ x
        gaps = np.concatenate([lower - x, x - upper, floor - reached, reached - ceiling])
        slope = hessian @ x + gradient + rows.T @ multipliers + x_multipliers
        if gaps.max() <= FEASIBLE and np.abs(slope).max() <= 1e-5 * (1 + np.abs(gradient).max()):
            return QpResult(np.minimum(np.maximum(x, lower), upper), x_multipliers, multipliers)
    return None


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
    rank = int((singular > 1e-9 * singular[0]).sum())
    repaired = np.zeros_like(hessian)
    for part in (basis[:rank], basis[rank:]):
        if len(part):
            repaired += part.T @ convexified(part @ hessian @ part.T, active[:0], floor) @ part
    return repaired
