"""The geometry of probing: where to try next, and what slopes the trials show. Distances are in probe sizes."""

from itertools import product

import numpy as np
from scipy.linalg import cho_solve

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.numerics.steady.sqp import LocalQp

MARGINS = (0.3, 0.0)  # inside each limit, as a share of what one probe does to it: its slope is not known yet
SHORTEST = 0.3
RIDGE = 1e-3  # stands in for a trial in a direction that has had none
# The sizes tried for a surface's terms: its slope over the values' spread, and each next term over the last.
SLOPES, BENDS, TWISTS = (0.003, 0.03, 0.1, 0.3, 1.0), (0.01, 0.03, 0.1, 0.3, 1.0), (0.003, 0.03, 0.2)
SCATTER = 0.005  # of a slope: what is left of the transient in a trial


def d_optimal_probes(near: LocalQp, visited: Array) -> list[Array]:
    """Held values to try, at most one for each free set-point, all inside the limits on the nonlinear model.

    The candidates are a step up and a step down in each set-point, projected on the limits. Each choice
    is the one at which a plane through the `visited` offsets and the earlier choices is least certain.
    """
    count = len(near.free)
    candidates = [found for step in np.vstack([np.eye(count), -np.eye(count)]) if (found := _allowed(near, step))]
    rows = _with_ones(visited)
    chosen: list[Array] = []
    while candidates and len(chosen) < count:
        trials = _with_ones(np.array([move for move, _ in candidates]))
        spread = np.linalg.solve(rows.T @ rows + RIDGE * np.eye(count + 1), trials.T)
        best = int(np.round(np.log(np.einsum("ij,ji->i", trials, spread)), 6).argmax())
        rows = np.vstack([rows, trials[best]])
        chosen.append(candidates.pop(best)[1])
    return chosen


def _allowed(near: LocalQp, step: Array) -> tuple[Array, Array] | None:
    """(the move nearest to `step` that keeps the limits, its held values)."""
    moved = near.rows.any(axis=1)
    rows, room = near.rows[moved], (-near.excess / near.row_sizes)[moved]
    for margin in MARGINS:
        found = solve_qp(np.eye(len(step)), -step, near.bounds, rows, (np.full(len(room), -np.inf), room - margin))
        if found is not None and np.abs(found.x).max() >= SHORTEST:
            s, steady = near.arrive(found.x)
            if steady is not None and not (near.violations(near.nlp.evaluate(steady)[1])[moved] > 1e-3).any():
                return found.x, s
    return None


def fit_response_surface(offsets: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """(gradient, Hessian) at offset zero of a cubic through `values`, by Bayesian regression.

    The sizes of its terms are those under which the values are likeliest. So a slope or a curvature that
    noise could have made comes out near zero, and far trials count little where the surface is far from
    quadratic. The kernel form keeps the work in step with the trials, however many the set-points.
    """
    values, products = values - values.mean(), offsets @ offsets.T
    scale = float(np.abs(values).max())
    if scale == 0:
        return np.zeros(offsets.shape[1]), np.zeros((offsets.shape[1],) * 2)
    # One trial to a direction cannot tell a curvature from a slope.
    bends = BENDS if len(values) > np.linalg.matrix_rank(_with_ones(offsets), SHORTEST / 2) else BENDS[:1]
    fits = []
    for slope, hessian_modifier, twist in product(SLOPES, bends, TWISTS):
        shape = products + (hessian_modifier * products) ** 2 / 2 + (hessian_modifier * twist) ** 2 * products**3 / 6
        root = np.linalg.cholesky(100 + slope**2 * shape + np.diag((errors / scale) ** 2 + (SCATTER * slope) ** 2))
        weights = cho_solve((root, True), values / scale)
        surprise = values @ weights / scale + 2 * np.log(np.diag(root)).sum()
        fits.append((surprise, scale * slope**2 * weights, hessian_modifier))
    _, weights, hessian_modifier = min(fits, key=lambda fit: fit[0])
    return offsets.T @ weights, hessian_modifier**2 * (offsets.T * weights) @ offsets


def _with_ones(offsets: Array) -> Array:
    return np.hstack([np.ones((len(offsets), 1)), offsets])
