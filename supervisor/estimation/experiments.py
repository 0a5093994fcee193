"""The geometry of probing: where to try next, and what slopes the trials show. Distances are in probe sizes."""

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.improve import Neighbourhood
from supervisor.numerics.qp import solve_qp

MARGINS = (0.3, 0.0)  # inside each limit, as a share of what one probe does to it: its slope is not known yet
SHORTEST = 0.3
RIDGE = 1e-3  # keeps a direction that no trial has gone in from getting a slope


def plan_probes(near: Neighbourhood, visited: Array) -> list[Array]:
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


def _allowed(near: Neighbourhood, step: Array) -> tuple[Array, Array] | None:
    """(the move nearest to `step` that keeps the limits, its held values)."""
    moved = near.rows.any(axis=1)
    rows, room = near.rows[moved], (-near.excess / near.row_sizes)[moved]
    for margin in MARGINS:
        found = solve_qp(np.eye(len(step)), -step, near.bounds, rows, (np.full(len(room), -np.inf), room - margin))
        if found is not None and np.abs(found.x).max() >= SHORTEST:
            s, steady = near.arrive(found.x)
            if steady is not None and not (near.violations(near.goal.judge(steady)[1])[moved] > 1e-3).any():
                return found.x, s
    return None


def fit_slopes(offsets: Array, values: Array, errors: Array) -> Array:
    """The slopes of the least-squares plane through `values`, shrunk to zero where noise could have made them."""
    rows = _with_ones(offsets)
    ridge = np.diag([0.0] + [RIDGE] * offsets.shape[1])
    inverse = np.linalg.inv(rows.T @ rows + ridge)
    slopes = (inverse @ rows.T @ values)[1:]
    variances = np.diag(inverse)[1:] * np.mean(errors**2)
    return np.asarray(slopes * np.maximum(1 - variances / np.maximum(slopes**2, 1e-300), 0.0))


def _with_ones(offsets: Array) -> Array:
    return np.hstack([np.ones((len(offsets), 1)), offsets])
