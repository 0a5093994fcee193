"""Direct search on a two-level factorial design, as in evolutionary operation.

The model is evaluated at the centre and the corners of the step box, and the best point is taken. With many
set-points the corners are a fractional design. It uses no gradient, so it cannot show that a point is optimal.
"""

from itertools import product

import numpy as np
from scipy.linalg import hadamard

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.nlp import Status
from supervisor.numerics.steady.sqp import LocalQp, SqpStep

FULL_UP_TO = 4  # set-points; beyond, all 2^n corners would be too many


def corners(count: int) -> Array:
    """All corners of the unit box, or a folded-over Hadamard fraction: fewer than 4 * count of them."""
    if count <= FULL_UP_TO:
        return np.array(list(product((-1.0, 1.0), repeat=count)))
    half = hadamard(1 << (count - 1).bit_length())[:, :count].astype(float)
    return np.vstack([half, -half])


def direct_search(local: LocalQp, random: np.random.Generator | None) -> SqpStep:
    """The best corner, or the centre. With `random`, the corners are turned about the centre first.

    Points that keep the limits beat those that do not; among the latter, the smaller violation wins,
    so that an infeasible start is left.
    """
    count = len(local.free)
    moves = corners(count) if count else np.zeros((0, 0))
    if random is not None and count:
        moves = moves @ np.linalg.qr(random.normal(size=(count, count)))[0]
        moves /= np.abs(moves).max(axis=1, keepdims=True)
    before = local.violations(local.excess)
    best, chosen = (float(before @ before), local.cost), (local.s, local.sensitivities.at)
    for move in moves:
        s, steady = local.arrive(move)
        if steady is not None:
            cost, excess = local.nlp.evaluate(steady)
            after = local.violations(excess)
            rank = (float(after @ after), cost + 1e-12 * abs(cost))  # rounding error is no gain
            if rank < best and not local.worsens(excess):
                best, chosen = rank, (s, steady)
    status: Status = "stalled" if chosen[1] is local.sensitivities.at else "improved"
    return local.result(*chosen, np.zeros(len(local.excess)), np.zeros(len(local.s)), status)
