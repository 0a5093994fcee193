"""Choose a steady move and the weights of a linear-quadratic regulator (LQR) together, at least economic loss.

    min over d and Q of  gradient . d + d' hessian d / 2   subject to  rows @ d + widths @ std(Q) <= slack

d is the move from the nominal optimum, and std(Q) are the closed loop's standard deviations under the LQR gain for the
diagonal weights Q. The achievable variances form a convex set, so every efficient gain is the LQR gain of some weights.
The problem is not convex in (d, log Q), so SLSQP solves it from several starts.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from supervisor.model.compiled import Array
from supervisor.numerics.linear.lqg import ClosedLoop, NoisySystem, Unstable

STARTS = (1e-4, 1e-2, 1.0)  # first weights of a variable that is off its limits, beside 1 for one at a limit
RANDOM_STARTS, RANDOM_LOGS = 5, (-6, 0)  # more starts for a small system, and the range of their weights' logarithms
SMALL = 20  # states; up to here a Riccati solve is so cheap that every start is tried
LOG_WEIGHTS = (-20.0, 10.0)  # the range of a weight's logarithm; Riccati solves fail beyond it
FEASIBLE = 1e-7  # the share of its margin by which a limit may be missed
SPARE = 0.02  # the share to spare at which the search for a feasible point has done enough
SAME_LOSS = 1e-4  # relative: two searches that end this close have found the same optimum
RESTARTS = 8  # of SLSQP in one search
LEAST_LOSS_GAIN, LEAST_VIOLATION_GAIN = 1e-5, 1e-3  # a restart that gains less ends the search


@dataclass(frozen=True)
class WeightProblem:
    """The data of the problem that this module states.

    The standard deviations are those of the system's z, which the caller scales so that their useful ranges are about
    1. `tight` marks the entries of z that sit at a limit.
    """

    system: NoisySystem
    gradient: Array
    hessian: Array
    rows: Array
    widths: Array
    slack: Array
    tight: Array
    negligible: float  # a loss that is not worth lowering

    def loss(self, move: Array) -> float:
        return float(self.gradient @ move + move @ self.hessian @ move / 2)


@dataclass(frozen=True)
class Iterate:
    """A move and weights, with the closed loop, the loss and the violations that they give."""

    move: Array
    log_weights: Array  # of the weights
    loop: ClosedLoop
    loss: float
    violation: Array  # of each row, as a share of its margin; positive where the row is violated

    @property
    def feasible(self) -> bool:
        return bool(self.violation.max(initial=0.0) <= FEASIBLE)

    @property
    def rank(self) -> tuple[float, float]:
        """A sort key: the feasible by their loss, then the others by their worst violation."""
        return (0.0, self.loss) if self.feasible else (self.violation.max(), 0.0)


def search(problem: WeightProblem) -> Iterate:
    """The best of a few local searches, or if none is feasible the nearest. Raises `Unstable` if no gain stabilises."""
    iterates, small = [], len(problem.system.a) <= SMALL
    starts = [np.where(problem.tight, 0.0, np.log(weight)) for weight in STARTS]
    if small:
        starts += list(np.random.default_rng(0).uniform(*RANDOM_LOGS, (RANDOM_STARTS, len(problem.tight))))
    for log_weights in starts:
        try:
            start = _iterate(problem, 0 * problem.gradient, log_weights)
        except Unstable:
            continue
        iterates.append(_descend(problem, start))
        losses = sorted(iterate.loss for iterate in iterates if iterate.feasible)
        agreed = len(losses) > 1 and losses[1] <= (1 + SAME_LOSS) * losses[0]
        if (agreed and not small) or (losses and losses[0] <= problem.negligible):
            break
    if not iterates:
        raise Unstable
    return min(iterates, key=lambda iterate: iterate.rank)


def _iterate(problem: WeightProblem, move: Array, log_weights: Array) -> Iterate:
    loop = problem.system.regulated(np.exp(log_weights))
    margins = problem.widths @ loop.std
    violation = (problem.rows @ move + margins - problem.slack) / _row_sizes(problem, move, margins)
    return Iterate(move, log_weights, loop, problem.loss(move), violation)


def _row_sizes(problem: WeightProblem, move: Array, margins: Array) -> Array:
    least = 1e-4 * problem.widths.max(axis=1, initial=0.0)
    return np.asarray(np.maximum(np.maximum(margins, problem.slack), least) + np.abs(problem.rows) @ np.abs(move) / 100)


def _descend(problem: WeightProblem, best: Iterate) -> Iterate:
    """Restart the solver, scaled afresh, for as long as that helps."""
    start = best
    for _ in range(RESTARTS):
        if best.feasible and best.loss <= problem.negligible:
            break
        improved, last = _SlsqpRun(problem, start, best).run()
        if improved.feasible and problem.negligible < last.loss < (1 - SAME_LOSS) * improved.loss and last is not start:
            best, start = improved, last  # it stopped just outside the limits, on the way to something better
            continue
        gain = (best.loss - improved.loss) / abs(best.loss) if best.feasible else best.rank[0] - improved.rank[0]
        converged = (
            start is best
            and improved.feasible == best.feasible
            and gain < (LEAST_LOSS_GAIN if best.feasible else LEAST_VIOLATION_GAIN)
        )
        best = start = improved
        if converged:
            break
    return best


class _SlsqpRun:
    """One run of SLSQP over x = (scaled d, log Q, e), with every row relaxed by e.

    Until some iterate is feasible it minimises e (phase one). From then on e is zero, and it minimises the loss.
    """

    def __init__(self, problem: WeightProblem, start: Iterate, best: Iterate) -> None:
        self._problem, self._count = problem, len(start.move)
        self._start, self._last, self._best, self._feasible = start, start, best, best.feasible
        margins = problem.widths @ start.loop.std
        self._sizes = _row_sizes(problem, start.move, margins)
        largest_gain = np.abs(problem.rows / self._sizes[:, None]).max(initial=0.0)
        self._move_scale = max(1 / largest_gain if largest_gain else 1.0, np.abs(start.move).max() / 10)

    def run(self) -> tuple[Iterate, Iterate]:
        """(the best iterate so far, the last one)."""
        start = self._start
        relaxation = (0.0, 0.0) if self._feasible else (-SPARE, None)
        # The weights may become too extreme for a Riccati solve; the best iterate so far then stands.
        with suppress(Unstable, StopIteration):
            minimize(
                self._cost,
                np.concatenate(
                    [
                        start.move / self._move_scale,
                        start.log_weights,
                        [0.0 if self._feasible else start.violation.max()],
                    ]
                ),
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * self._count + [LOG_WEIGHTS] * len(start.log_weights) + [relaxation],
                constraints={"type": "ineq", "fun": self._constraints, "jac": self._constraint_jacobian},
                options={"ftol": 1e-8 if self._feasible else 1e-6, "maxiter": 100},
                callback=self._stop_if_done,
            )
        return self._best, self._last

    def _stop_if_done(self, _: Array) -> None:
        if self._best.feasible and self._best.loss <= self._problem.negligible:
            raise StopIteration

    def _at(self, x: Array) -> Iterate:
        move, log_weights = x[: self._count] * self._move_scale, x[self._count : -1].clip(*LOG_WEIGHTS)
        if not (np.array_equal(move, self._last.move) and np.array_equal(log_weights, self._last.log_weights)):
            self._last = _iterate(self._problem, move, log_weights)
            self._best = min(self._best, self._last, key=lambda iterate: iterate.rank)
        return self._last

    def _cost(self, x: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(x))
        if not self._feasible:
            gradient[-1] = 1.0
            return float(x[-1]), gradient
        problem, move, unit = self._problem, x[: self._count] * self._move_scale, self._start.loss
        gradient[: self._count] = (problem.gradient + problem.hessian @ move) * self._move_scale / unit
        return problem.loss(move) / unit, gradient

    def _constraints(self, x: Array) -> Array:
        problem, iterate = self._problem, self._at(x)
        used = problem.rows @ iterate.move + problem.widths @ iterate.loop.std
        return np.asarray((problem.slack - used) / self._sizes + x[-1])

    def _constraint_jacobian(self, x: Array) -> Array:
        problem, iterate = self._problem, self._at(x)
        weights = np.exp(iterate.log_weights)
        std_jacobian = (
            iterate.loop.variance_jacobian(weights) * weights / (2 * np.maximum(iterate.loop.std, 1e-12))[:, None]
        )
        used = np.hstack([problem.rows * self._move_scale, problem.widths @ std_jacobian])
        return np.column_stack([-used / self._sizes[:, None], np.ones(len(used))])
