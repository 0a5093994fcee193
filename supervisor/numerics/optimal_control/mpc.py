"""Linear time-varying model predictive control along a reference trajectory: the lower level of D-RTO.

    min  mean over the horizon of |x - x_ref|^2 + EFFORT |u - u_ref|^2,  plus TERMINAL_WEIGHT |x - x_ref|^2 at its end
    subject to the model linearised along (x_ref, u_ref), |u - u_ref| <= envelope, move limits and soft limits

x and u are scaled. This is problem P2b of Kadam and others 2003, with their envelope around the reference. It departs
from that in tracking the states and not outputs, and in checking the first move on the nonlinear model.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation, Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.problem import TOLERANCE, ControlProblem, Mesh, Moves, StageCosts
from supervisor.numerics.solvers.block_lu import Chain
from supervisor.numerics.solvers.newton import Singular
from supervisor.text import listing

STEPS = 8  # few, since the programme is solved every cycle and only its first step is used
STEP_GROWTH = 1.5  # step k is longer than a period in proportion to k to this power
EFFORT = 0.01  # the weight of a set-point's deviation over its range, where a state's over its scale has one
TERMINAL_WEIGHT = 0.5  # on the last states, where the whole horizon has one: it stands for the time beyond
WEIGHTED_STATES = 6  # more states share the weight of this many, so that they do not swamp EFFORT
PENALTY_WEIGHT = 1.0  # on a broken limit: large beside the squares of small tracking errors
NEGLIGIBLE = 1e-4  # of a variable's scale, summed over the steps: a smaller excess is no reason to leave the envelope
ATTEMPTS = 4  # linearisations in one cycle
CHECK_TOLERANCE = 1e-4  # of the simulation that checks a move: well below TOLERANCE


@dataclass(frozen=True)
class Tracked:
    """The set-points for this cycle, and the violations that are predicted after them.

    Those have a row for each step and a column for each constrained variable, and are negative below a lower bound.
    """

    u: Array
    violations: Array


class TrackingMpc:
    """The controller. Its first step is one period, and the others grow by whole periods to fill `horizon`.

    The set-points stay within `envelope` of the reference's, or approach it as fast as their move limits allow. They
    leave it only to keep a limit. `priorities` multiply the penalty on each constrained variable; where that is not
    enough, the lower ones are dropped.
    """

    def __init__(
        self, collocation: Collocation, period: float, horizon: float, rates: Array, envelope: float, priorities: Array
    ) -> None:
        self._priorities = priorities
        self._collocation, self._period, self._rates, self._envelope = collocation, period, rates, envelope
        growth = np.arange(STEPS) ** STEP_GROWTH
        self._lengths = period * (1 + np.round(growth * max(horizon / period - STEPS, 0.0) / growth.sum()))
        self._begins = np.cumsum(self._lengths) - self._lengths
        dynamics = collocation.dynamics
        n = dynamics.states
        self._weights = (dynamics.sizes[:n] / dynamics.scales[dynamics.positions[:n]]) ** 2 * min(
            1.0, WEIGHTED_STATES / n
        )

    def window(self, reference: Trajectory, offset: float, p: Array, remaining: float) -> Trajectory:
        """The reference from `offset` seconds on, over the MPC's steps, cut off after `remaining` seconds."""
        lengths = np.minimum(self._lengths, remaining - self._begins)[self._begins < remaining]
        return replace(self._collocation.resample(reference, offset, lengths), p=p)

    def move(
        self, window: Trajectory, start: Array, bounds: tuple[Array, Array], step_bounds: tuple[Array, Array]
    ) -> Tracked:
        """The set-points for this cycle, checked on the nonlinear model. Raises `NoResult` if there are none.

        `bounds` are on the constrained variables and then on u; `step_bounds` are this cycle's on u.
        """
        tracked = self._solve(self._problem(window, start, bounds, step_bounds, self._envelope), window)
        # While an excess is predicted, first the envelope goes, and then the bounds of one priority after another.
        for least in np.unique(self._priorities):
            weights = np.where(self._priorities >= least, self._priorities / least, 0.0)
            if (excess := (np.abs(tracked.violations) @ weights).sum()) <= NEGLIGIBLE:
                break
            lower, upper = bounds[0].copy(), bounds[1].copy()
            lower[np.flatnonzero(weights == 0)], upper[np.flatnonzero(weights == 0)] = -np.inf, np.inf
            with suppress(NoResult):
                freer = self._solve(self._problem(window, start, (lower, upper), step_bounds, np.inf), window)
                tracked = freer if (np.abs(freer.violations) @ weights).sum() < excess - NEGLIGIBLE else tracked
        return tracked

    def _solve(self, problem: ControlProblem, window: Trajectory) -> Tracked:
        """Far from the reference the check may fail; the model is then linearised again, along the prediction."""
        collocation, start, path = self._collocation, problem.start, window
        fault = "has no derivatives along the reference"
        for _ in range(ATTEMPTS):
            try:
                condensed = CondensedQp(collocation, problem, path, None)
            except Singular:
                break
            step = condensed.step(problem, condensed.shift(start, window.p))
            if step.status == "infeasible":
                raise NoResult("the tracking problem has no solution")
            path = step.path.along(collocation.defined(path, step.path.w))
            if not (fault := self._fault(problem, path, step.results, condensed.linear.chain)):
                violations = step.results - step.results.clip(problem.stage_costs.lower, problem.stage_costs.upper)
                return Tracked(path.u[0], violations[:, collocation.constrained_rows])
        raise NoResult(f"the next move fails its check: the nonlinear model {fault}")

    def _fault(self, problem: ControlProblem, path: Trajectory, predicted: Array, near: Chain) -> str:
        """What is wrong with the first step on the nonlinear model, if anything. Later steps are never applied."""
        first = path.part(slice(1), path.start)
        simulated = self._collocation.simulate(first, near, CHECK_TOLERANCE)
        if simulated is None:
            return "runs away"
        worse = (problem.stage_costs.excess(simulated[1]) - problem.stage_costs.excess(predicted))[
            0, self._collocation.constrained_rows
        ]
        names = [self._collocation.constrained[slot] for slot in np.flatnonzero(worse > TOLERANCE)]
        return f"takes {listing(names)} further beyond the limits than predicted" if names else ""

    def _problem(
        self,
        window: Trajectory,
        start: Array,
        bounds: tuple[Array, Array],
        step_bounds: tuple[Array, Array],
        envelope: float,
    ) -> ControlProblem:
        collocation, lengths = self._collocation, window.lengths
        constrained, shares = len(collocation.constrained), lengths[:, None] / lengths.sum()
        stage_costs = StageCosts.none(len(lengths), collocation.result_count)
        stage_costs.centre[:, collocation.state_rows] = window.w[:, collocation.ends]
        stage_costs.quadratic[:, collocation.state_rows] = shares * self._weights
        stage_costs.quadratic[-1, collocation.state_rows] += TERMINAL_WEIGHT * self._weights
        stage_costs.lower[:, collocation.constrained_rows] = bounds[0][:constrained]
        stage_costs.upper[:, collocation.constrained_rows] = bounds[1][:constrained]
        stage_costs.penalty_weights[:, collocation.constrained_rows] = PENALTY_WEIGHT * self._priorities
        low, high = bounds[0][constrained:], bounds[1][constrained:]
        lower, upper = (np.minimum(np.maximum(window.u + side * envelope, low), high) for side in (-1, 1))
        for end in (lower, upper):
            end[0] = np.minimum(np.maximum(end[0], step_bounds[0]), step_bounds[1])
        # The first move is limited by `step_bounds` alone, which allow none when it is not the set-point's turn.
        # The later ones must be such as can really be made, or a limit would be seen coming too late.
        moves = Moves(lower, upper, np.full(len(low), np.nan), 0.0, self._rates, 0 * low, from_starts=True).reachable(
            lengths
        )
        effort = np.append(EFFORT * shares * np.ones(len(low)), 0.0)
        return ControlProblem(
            start,
            window.p,
            Mesh(lengths, 0 * lengths),
            moves,
            stage_costs,
            0.0,
            effort,
            np.append(window.u, 0.0),
            window.ahead,
        )
