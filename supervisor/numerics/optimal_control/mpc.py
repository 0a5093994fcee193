"""The lower level: model predictive control along a reference trajectory."""

from dataclasses import replace

import numpy as np

from supervisor.errors import NoResult, listing
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation, Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.problem import TOLERANCE, ControlProblem, Mesh, Moves, StageCosts
from supervisor.numerics.solvers.block_lu import Chain
from supervisor.numerics.solvers.newton import Singular

STEPS = 8
EFFORT = 0.01  # the weight of a set-point's deviation over its range, where a state's over its scale has one
END = 0.5  # the last states count as for this share of the horizon more
GRAZE = 1e-3  # of a variable's scale: a limit is defended from this far beyond it, so that noise is not chased
PRICE = 1.0
ATTEMPTS = 4


class TrackingMpc:
    """min of the integral of |x - x_ref|^2 + EFFORT |u - u_ref|^2, on the model linearised along the reference.

    The first step is one period, and the others grow to fill `horizon`. The set-points stay within
    `envelope` of the reference's, or make for it as fast as they may.
    """

    def __init__(self, collocation: Collocation, period: float, horizon: float, rates: Array, envelope: float) -> None:
        self._collocation, self._period, self._rates, self._envelope = collocation, period, rates, envelope
        growth = np.arange(STEPS) ** 1.5
        self._lengths = period + growth * max(horizon - STEPS * period, 0.0) / growth.sum()
        self._begins = np.cumsum(self._lengths) - self._lengths
        dynamics = collocation.dynamics
        n = dynamics.states
        self._weights = (dynamics.sizes[:n] / dynamics.scales[dynamics.positions[:n]]) ** 2 * min(1.0, 6 / n)

    def window(self, reference: Trajectory, offset: float, p: Array, left: float) -> Trajectory:
        """The reference from `offset` seconds on, over the tracker's steps, cut off after `left` seconds."""
        lengths = np.minimum(self._lengths, left - self._begins)[self._begins < left]
        return replace(self._collocation.resample(reference, offset, lengths), p=p)

    def move(self, window: Trajectory, start: Array, bounds: tuple[Array, Array], reach: tuple[Array, Array]) -> Array:
        """The set-points for this cycle, checked on the nonlinear model. Raises `NoResult` if there are none.

        `bounds` are on the watched variables and then on u; `reach` are this cycle's on u. Far from the
        reference the check may fail; the model is then linearised again, along the plant's own way.
        """
        collocation, problem, path = self._collocation, self._problem(window, start, bounds, reach), window
        fault = "has no derivatives along the reference"
        for _ in range(ATTEMPTS):
            try:
                expansion = CondensedQp(collocation, problem, path, None)
            except Singular:
                break
            step = expansion.step(problem, expansion.shift(start, window.p))
            if step is None:
                raise NoResult("the tracking problem has no solution")
            path = step.path.along(collocation.defined(path, step.path.w))
            if not (fault := self._fault(problem, path, step.results, expansion.linear.chain)):
                return np.asarray(path.u[0])
        raise NoResult(f"the next move fails its check: the nonlinear model {fault}")

    def _fault(self, problem: ControlProblem, path: Trajectory, predicted: Array, near: Chain) -> str:
        """Only the first step counts, since only it is used."""
        first = Trajectory(path.start, path.p, path.lengths[:1], path.u[:1], path.w[:1])
        found = self._collocation.simulate(first, near, 1e-4)
        if found is None:
            return "runs away"
        worse = (problem.aims.excess(found[1]) - problem.aims.excess(predicted))[0, self._collocation.constrained_rows]
        names = [self._collocation.constrained[slot] for slot in np.flatnonzero(worse > TOLERANCE)]
        return f"takes {listing(names)} further beyond the limits than predicted" if names else ""

    def _problem(
        self, window: Trajectory, start: Array, bounds: tuple[Array, Array], reach: tuple[Array, Array]
    ) -> ControlProblem:
        collocation, lengths = self._collocation, window.lengths
        constrained, shares = len(collocation.constrained), lengths[:, None] / lengths.sum()
        aims = StageCosts.none(len(lengths), collocation.result_count)
        aims.centre[:, collocation.state_rows] = window.w[:, collocation.ends]
        aims.quadratic[:, collocation.state_rows] = shares * self._weights
        aims.quadratic[-1, collocation.state_rows] += END * self._weights
        aims.lower[:, collocation.constrained_rows] = bounds[0][:constrained] - GRAZE
        aims.upper[:, collocation.constrained_rows] = bounds[1][:constrained] + GRAZE
        aims.prices[:] = PRICE
        low, high = bounds[0][constrained:], bounds[1][constrained:]
        lower, upper = (np.minimum(np.maximum(window.u + side * self._envelope, low), high) for side in (-1, 1))
        for end in (lower, upper):
            end[0] = np.minimum(np.maximum(end[0], reach[0]), reach[1])
        # The first move is limited by `reach` alone, which knows whose turn it is.
        moves = Moves(lower, upper, np.full(len(low), np.nan), 0.0, self._rates, 0 * low).reachable(lengths)
        effort = np.append(EFFORT * shares * np.ones(len(low)), 0.0)
        return ControlProblem(
            start, window.p, Mesh(lengths, 0 * lengths), moves, aims, 0.0, effort, np.append(window.u, 0.0)
        )
