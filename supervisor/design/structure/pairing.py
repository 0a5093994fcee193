"""Steady-state gains at one point: whether held variables are independent, and how to pair them with inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from supervisor.model.compiled import Array
from supervisor.numerics.linear.linearisation import solve_underdetermined
from supervisor.numerics.multiperiod.scenarios import ScenarioModel
from supervisor.numerics.solvers.lu import Singular

DEPENDENT = 1e-9  # the least singular value of scaled gains that is more than rounding error
LARGEST_GAIN = 1e4  # in a basis; orthonormalising one with more would lose the digits that DEPENDENT needs
LEAK = 1e-9  # per second; gives an integrator, such as a level, a finite gain


@dataclass(frozen=True)
class Pair:
    manipulates: str
    relative_gain: float


def freedoms(ensemble: ScenarioModel, x: Array, d: Array, leak: float = 0.0) -> Array | None:
    """How each watched variable moves along an orthonormal basis of the steady states near x.

    The basis spans the null space of the equations' Jacobian. None if the equations are themselves dependent there.
    """
    size, equations = len(x), ensemble.equations
    entries = ensemble.evaluate(x[None], d[None])[1][0]
    if not np.isfinite(entries).all():
        return None
    jacobian = ensemble.pattern.sparse(entries).tocsr()[:, :size]
    leaks = sparse.diags(leak * ensemble.storage, shape=(equations, size))
    try:
        _, _, basis, _ = solve_underdetermined(jacobian[:equations] - leaks, np.zeros((equations, 0)), LARGEST_GAIN)
    except Singular:
        return None
    return np.asarray(jacobian[equations:-1] @ np.linalg.qr(basis)[0])


def independent(ensemble: ScenarioModel, gains: Array, held: Sequence[str]) -> bool:
    return bool(np.linalg.svd(gains[ensemble.slots(held)], compute_uv=False).min() > DEPENDENT)


def pairing(ensemble: ScenarioModel, held: Sequence[str], x: Array) -> dict[str, Pair]:
    """An input for each held variable that is none itself: relative gains that are positive, and nearest to 1."""
    controlled = [name for name in held if name not in ensemble.free]
    moved = [name for name in ensemble.free if name not in held]
    gains = freedoms(ensemble, x, np.zeros(len(ensemble.disturbances)), LEAK) if controlled else None
    if gains is None:
        return {}
    try:
        inverse = np.linalg.solve(gains[ensemble.slots(held)].T, gains[ensemble.slots(moved)].T)
        inverse = inverse[[held.index(name) for name in controlled]]
        relative = inverse * np.linalg.inv(inverse).T
    except np.linalg.LinAlgError:
        return {}
    # A loop on a negative relative gain turns unstable when another is opened, and one on zero has no effect alone.
    distance = np.where(
        relative > 1e-9, np.abs(np.log(np.maximum(relative, 1e-9))), np.where(relative < -1e-9, 1e6, 1e3)
    )
    return {
        controlled[row]: Pair(moved[column], float(relative[row, column]))
        for row, column in zip(*linear_sum_assignment(distance), strict=True)
    }
