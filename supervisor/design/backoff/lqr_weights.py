"""Choose a steady move and LQR weights together, so that the spreads fit inside the limits at least loss."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from supervisor.model.compiled import Array
from supervisor.numerics.linear.lqg import ClosedLoop, NoisySystem, Unstable

STARTS = (1e-4, 1e-2, 1.0)  # the weight of a variable with room to spare, beside 1 for one at its limit
SCATTERED = 5  # more starts, at random, for a system that is small
SMALL = 20  # states
WEIGHTS = (-20.0, 10.0)  # the range of a weight's logarithm
FITS = 1e-7  # the share of its margin by which a limit may be missed
SPARE = 0.02  # the share to spare at which the search for a feasible point has done enough


@dataclass(frozen=True)
class Problem:
    """min slope . d + d' curvature d / 2 subject to rows @ d + widths @ spreads <= room.

    The spreads are those of the system's z, which the caller scales so that their useful ranges are about 1.
    `tight` marks the entries of z that sit at a limit.
    """

    system: NoisySystem
    slope: Array
    curvature: Array
    rows: Array
    widths: Array
    room: Array
    tight: Array
    negligible: float  # a loss that is not worth lowering

    def loss(self, move: Array) -> float:
        return float(self.slope @ move + move @ self.curvature @ move / 2)


@dataclass(frozen=True)
class Trial:
    move: Array
    logs: Array  # of the weights
    loop: ClosedLoop
    loss: float
    misfit: Array  # of each row, as a share of its margin; it fits where this is not positive

    @property
    def fits(self) -> bool:
        return bool(self.misfit.max(initial=0.0) <= FITS)

    @property
    def rank(self) -> tuple[float, float]:
        return (0.0, self.loss) if self.fits else (self.misfit.max(), 0.0)


def search(problem: Problem) -> Trial:
    """The best of a few local searches: one that fits, or else the nearest. Raises `Unstable` if no gain stabilises.

    The achievable variances form a convex set, so each efficient gain is the LQR gain of some weights.
    """
    trials, small = [], len(problem.system.a) <= SMALL
    starts = [np.where(problem.tight, 0.0, np.log(weight)) for weight in STARTS]
    starts += list(np.random.default_rng(0).uniform(-6, 0, (SCATTERED * small, len(problem.tight))))
    for logs in starts:
        try:
            start = _trial(problem, 0 * problem.slope, logs)
        except Unstable:
            continue
        trials.append(_descend(problem, start))
        fitting = sorted(one.loss for one in trials if one.fits)
        agreed = len(fitting) > 1 and fitting[1] <= (1 + 1e-4) * fitting[0]
        if (agreed and not small) or (fitting and fitting[0] <= problem.negligible):
            break
    if not trials:
        raise Unstable
    return min(trials, key=lambda one: one.rank)


def _trial(problem: Problem, move: Array, logs: Array) -> Trial:
    loop = problem.system.regulated(np.exp(logs))
    margins = problem.widths @ loop.spreads
    misfit = (problem.rows @ move + margins - problem.room) / _row_sizes(problem, move, margins)
    return Trial(move, logs, loop, problem.loss(move), misfit)


def _row_sizes(problem: Problem, move: Array, margins: Array) -> Array:
    least = 1e-4 * problem.widths.max(axis=1, initial=0.0)
    return np.asarray(np.maximum(np.maximum(margins, problem.room), least) + np.abs(problem.rows) @ np.abs(move) / 100)


def _descend(problem: Problem, best: Trial) -> Trial:
    """Restart the solver, scaled afresh, for as long as that helps."""
    start = best
    for _ in range(8):
        if best.fits and best.loss <= problem.negligible:
            break
        found, last = _Pass(problem, start, best).run()
        if found.fits and problem.negligible < last.loss < (1 - 1e-4) * found.loss and last is not start:
            best, start = found, last  # it stopped just outside the limits, on the way to something better
            continue
        gain = (best.loss - found.loss) / abs(best.loss) if best.fits else best.rank[0] - found.rank[0]
        settled = start is best and found.fits == best.fits and gain < (1e-5 if best.fits else 1e-3)
        best = start = found
        if settled:
            break
    return best


class _Pass:
    """One run of SLSQP over x = (d / stride, logs, e), with every row eased by e.

    Until some trial fits it minimises e. From then on e is zero, and it minimises the loss.
    """

    def __init__(self, problem: Problem, start: Trial, best: Trial) -> None:
        self._problem, self._count = problem, len(start.move)
        self._start, self._last, self._best, self._fitted = start, start, best, best.fits
        margins = problem.widths @ start.loop.spreads
        self._sizes = _row_sizes(problem, start.move, margins)
        reach = np.abs(problem.rows / self._sizes[:, None]).max(initial=0.0)
        self._stride = max(1 / reach if reach else 1.0, np.abs(start.move).max() / 10)

    def run(self) -> tuple[Trial, Trial]:
        """(the best trial so far, the last one)."""
        start = self._start
        eased = (0.0, 0.0) if self._fitted else (-SPARE, None)
        # The weights may become too extreme for a Riccati solve; the best trial so far then stands.
        with suppress(Unstable, StopIteration):
            minimize(
                self._cost,
                np.concatenate([start.move / self._stride, start.logs, [0.0 if self._fitted else start.misfit.max()]]),
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * self._count + [WEIGHTS] * len(start.logs) + [eased],
                constraints={"type": "ineq", "fun": self._slack, "jac": self._slack_slopes},
                options={"ftol": 1e-8 if self._fitted else 1e-6, "maxiter": 100},
                callback=self._stop_if_done,
            )
        return self._best, self._last

    def _stop_if_done(self, _: Array) -> None:
        if self._best.fits and self._best.loss <= self._problem.negligible:
            raise StopIteration

    def _at(self, x: Array) -> Trial:
        move, logs = x[: self._count] * self._stride, x[self._count : -1].clip(*WEIGHTS)
        if not (np.array_equal(move, self._last.move) and np.array_equal(logs, self._last.logs)):
            self._last = _trial(self._problem, move, logs)
            self._best = min(self._best, self._last, key=lambda one: one.rank)
        return self._last

    def _cost(self, x: Array) -> tuple[float, Array]:
        slopes = np.zeros(len(x))
        if not self._fitted:
            slopes[-1] = 1.0
            return float(x[-1]), slopes
        problem, move, unit = self._problem, x[: self._count] * self._stride, self._start.loss
        slopes[: self._count] = (problem.slope + problem.curvature @ move) * self._stride / unit
        return problem.loss(move) / unit, slopes

    def _slack(self, x: Array) -> Array:
        problem, trial = self._problem, self._at(x)
        used = problem.rows @ trial.move + problem.widths @ trial.loop.spreads
        return np.asarray((problem.room - used) / self._sizes + x[-1])

    def _slack_slopes(self, x: Array) -> Array:
        problem, trial = self._problem, self._at(x)
        weights = np.exp(trial.logs)
        spreads = trial.loop.variance_slopes(weights) * weights / (2 * np.maximum(trial.loop.spreads, 1e-12))[:, None]
        used = np.hstack([problem.rows * self._stride, problem.widths @ spreads])
        return np.column_stack([-used / self._sizes[:, None], np.ones(len(used))])
