"""The economic back-off under random disturbances: the operating point and its feedback gain, chosen together.

Each limit is a chance constraint, to hold for the share `confidence` of the time. For a Gaussian variable y that is

    mean(y) + alpha * std(y) <= max,   alpha = the normal quantile of `confidence`

The mean follows from the steady move (see `penalty`), and the standard deviation from the closed loop of
`stochastic_plant`. The idea is that of Nabil, Narasimhan and Skogestad (2014). The algorithm, in `lqr_weights`, is a
reconstruction and not theirs.
"""

from dataclasses import dataclass
from math import nan
from statistics import NormalDist

import numpy as np

from supervisor.design.backoff.lqr_weights import Iterate, WeightProblem, search
from supervisor.design.backoff.penalty import EconomicPenalty
from supervisor.design.backoff.stochastic_plant import NoisyPlant, random_disturbances
from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.linear.lqg import ClosedLoop, Unstable
from supervisor.settings.setup import Setup
from supervisor.text import listing

MOST_CONSTRAINED = 60  # each has a weight to search over
TIGHT = 1e-3  # the share of its margin within which a limit counts as active
NEGLIGIBLE = 1e-5  # of the open loop's loss: the search stops below it


@dataclass(frozen=True)
class OperatingPoint:
    """The backed-off point with its gain, in the model's units.

    Vectors follow the study's `constrained` variables, and `margins` its limits.
    """

    loss: float
    loss_nonlinear: float  # of the model's own optimum inside the same margins
    values: Array  # all of the model's, to first order
    margins: Array
    active: list[str]
    covariance: Array
    weights: Array
    gain: Array  # commands - their values here = gain @ (state - its value here)

    @property
    def stds(self) -> Array:
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance), 0.0)))


class OperatingPointStudy:
    """Poses and solves the problem for one plant and one `confidence`."""

    def __init__(self, setup: Setup, confidence: float) -> None:
        self.confidence, self.alpha = confidence, NormalDist().inv_cdf(confidence)
        self._caps = setup.settings.design.max_spread
        noises = random_disturbances(setup)
        limited = {limit.variable for limit in setup.operated.limits} | {*self._caps, *setup.model.names("input")}
        self.constrained = [
            name for name in setup.model.variables if name in limited and name not in setup.fixed_inputs
        ]
        if len(self.constrained) > MOST_CONSTRAINED:
            raise InputError(
                f"the model has {len(self.constrained)} inputs and limited variables, "
                f"and this study takes at most {MOST_CONSTRAINED}"
            )
        self.penalty = EconomicPenalty(setup, [])
        self.units = self._useful_ranges()
        self.plant = NoisyPlant(setup, self.penalty, noises, self.constrained, self.units)
        # Margins are _widths @ scaled standard deviations. The range of a design variable needs none.
        chosen = [[limit.variable == name for name in self.constrained] for limit in self.penalty.limits]
        self._widths = self.alpha * np.reshape(chosen, (-1, len(self.constrained))) * self.units
        self._capped = [name for name in self.constrained if name in self._caps]
        self.open_loop_loss = self._open_loop_loss()
        self.problem = self._problem()

    @property
    def unbounded(self) -> list[str]:
        """The inputs whose spread nothing restrains, so that their gain is only as high as the search went."""
        variables = self.penalty.model.variables
        return [
            name
            for name in self.penalty.inputs
            if name not in self._caps and not np.isfinite([variables[name].min, variables[name].max]).any()
        ]

    def solve(self) -> OperatingPoint:
        try:
            best = search(self.problem)
        except Unstable:
            raise NoResult(
                f"no feedback to {listing(self.penalty.inputs)} steadies the plant: "
                "a part of it that drifts or is unstable is beyond their reach"
            ) from None
        names = [limit.name for limit in self.penalty.limits] + [f"design.max_spread.{name}" for name in self._capped]
        active = [
            name for name, violation in zip(names, best.violation, strict=True) if violation > best.rank[0] / 2 - TIGHT
        ]
        if not best.feasible:
            raise Infeasible(
                f"no operating point and gain were found that keep {listing(active)} "
                f"{100 * self.confidence:g} % of the time; lower the confidence, or widen a limit"
            )
        return self._described(best, active)

    def _useful_ranges(self) -> Array:
        """The span between a variable's limits, or else how far the inputs can move it. Neither has an offset."""
        penalty, model = self.penalty, self.penalty.model
        spans = {name: model.variables[name].max - model.variables[name].min for name in self.constrained}
        units = []
        for name, position in zip(self.constrained, model.positions(self.constrained), strict=True):
            size, moved = penalty.sizes[position], np.abs(penalty.shifts[position]).max()
            usable = [
                span for span in (spans[name], 4 * self._caps.get(name, 0.0)) if 0 < span < 1e5 * max(size, moved)
            ]
            units.append(min(usable, default=moved if moved > 1e-6 * size else size))
        return np.array(units)

    def _problem(self) -> WeightProblem:
        penalty = self.penalty
        caps = np.eye(len(self.constrained))[[self.constrained.index(name) for name in self._capped]] * self.units
        return WeightProblem(
            self.plant.system,
            penalty.gradient,
            penalty.hessian,
            np.vstack([penalty.rows, np.zeros((len(caps), len(penalty.free)))]),
            np.vstack([self._widths, caps]),
            np.append(penalty.slack, [self._caps[name] for name in self._capped]),
            self._widths[penalty.multipliers > 0].any(axis=0),
            max(penalty.resolution, NEGLIGIBLE * np.nan_to_num(self.open_loop_loss)),
        )

    def _described(self, best: Iterate, active: list[str]) -> OperatingPoint:
        penalty, plant, loop = self.penalty, self.plant, best.loop
        margins, weights = self._widths @ loop.std, np.exp(best.log_weights)
        # The largest term of the weighted sum becomes 1, unless all the standard deviations are rounding error.
        heaviest = (weights * loop.std**2).max() if loop.std.max() > 1e-9 else weights.max()
        return OperatingPoint(
            loss=best.loss if best.loss > penalty.resolution else 0.0,
            loss_nonlinear=penalty.reoptimised((1 - 1e-6) * margins)[1],  # opposite margins may just meet
            values=penalty.optimum.values + penalty.shifts @ best.move,
            margins=margins,
            active=active,
            covariance=loop.covariance * np.outer(self.units, self.units),
            weights=weights / heaviest / self.units**2,
            gain=loop.gain * plant.input_sizes[:, None] / plant.state_sizes,
        )

    def _open_loop_loss(self) -> float:
        system = self.plant.system
        try:
            back_off = self.penalty.back_off(self._widths @ ClosedLoop(system, 0 * system.b.T).std)
        except Unstable:
            return nan
        return back_off.loss if back_off else nan


class Infeasible(NoResult):
    """The spread does not fit inside the limits."""
