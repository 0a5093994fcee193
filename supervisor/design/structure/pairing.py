"""Steady-state gains at one point: whether controlled variables are independent, and how to pair them with inputs.

Pairing is by the relative gain array (Bristol 1966; recalled) of the gains G from inputs to controlled variables:

    RGA = G * inv(G)'   (entry by entry)

The usual rule, positive relative gains near 1, is posed as an assignment problem that minimises the sum of |log RGA|.
"""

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
ZERO_GAIN = 1e-9  # a smaller relative gain is rounding error
ZERO_COST, NEGATIVE_COST = 1e3, 1e6  # of pairing on such relative gains: more than any |log| of a positive one


@dataclass(frozen=True)
class Pair:
    """The input that a controlled variable's loop manipulates, and their relative gain."""

    manipulates: str
    relative_gain: float


def freedoms(scenarios: ScenarioModel, x: Array, d: Array, leak: float = 0.0) -> Array | None:
    """How each constrained variable moves along an orthonormal basis of the steady states near x.

    The basis spans the null space of the equations' Jacobian. None if the equations are themselves dependent there.
    """
    size, equations = len(x), scenarios.equations
    entries = scenarios.evaluate(x[None], d[None])[1][0]
    if not np.isfinite(entries).all():
        return None
    jacobian = scenarios.pattern.sparse(entries).tocsr()[:, :size]
    leaks = sparse.diags(leak * scenarios.storage, shape=(equations, size))
    try:
        _, _, basis, _ = solve_underdetermined(jacobian[:equations] - leaks, np.zeros((equations, 0)), LARGEST_GAIN)
    except Singular:
        return None
    return np.asarray(jacobian[equations:-1] @ np.linalg.qr(basis)[0])


def independent(scenarios: ScenarioModel, gains: Array, controlled: Sequence[str]) -> bool:
    return bool(np.linalg.svd(gains[scenarios.slots(controlled)], compute_uv=False).min() > DEPENDENT)


def pairing(scenarios: ScenarioModel, controlled: Sequence[str], x: Array) -> dict[str, Pair]:
    """An input for each controlled variable that is not itself an input."""
    looped = [name for name in controlled if name not in scenarios.free]
    moved = [name for name in scenarios.free if name not in controlled]
    gains = freedoms(scenarios, x, np.zeros(len(scenarios.disturbances)), LEAK) if looped else None
    if gains is None:
        return {}
    try:
        inverse = np.linalg.solve(gains[scenarios.slots(controlled)].T, gains[scenarios.slots(moved)].T)
        inverse = inverse[[controlled.index(name) for name in looped]]
        rga = inverse * np.linalg.inv(inverse).T
    except np.linalg.LinAlgError:
        return {}
    # A loop on a negative relative gain turns unstable when another is opened, and one on zero has no effect alone.
    distance = np.where(
        rga > ZERO_GAIN,
        np.abs(np.log(np.maximum(rga, ZERO_GAIN))),
        np.where(rga < -ZERO_GAIN, NEGATIVE_COST, ZERO_COST),
    )
    return {
        looped[row]: Pair(moved[column], float(rga[row, column]))
        for row, column in zip(*linear_sum_assignment(distance), strict=True)
    }
