"""Data reconciliation: the steady state nearest to the readings, whether it is near enough, and who is to blame."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import chdtri

from supervisor.errors import InputError, NoResult
from supervisor.estimation.parameter_bounds import ranges
from supervisor.model.compiled import Array
from supervisor.numerics.steady.least_squares import Fit, SteadyFit
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyMap, SteadyState
from supervisor.text import listing

DEFAULT_SIGMA = 0.01  # of the reading
SIGNIFICANCE = 0.01  # of the global test
CLEARLY = 4.0  # one explanation beats another if its statistic is lower by this: seven times as likely
SHORTLIST = 4  # sensors whose absence is tried on the nonlinear model, each time
BEAM = 3  # explanations that are followed up with one more sensor
MOST_SUSPECTS = 3
MOST_UNKNOWNS = 500
MOST_ENTRIES = 2_000_000  # readings times unknowns

Verdict = Literal["consistent", "unchecked", "isolated", "ambiguous", "unexplained"]


@dataclass(frozen=True)
class Reconciled:
    """The global test is of all the readings. With isolated suspects, the rest is of the fit without them."""

    verdict: Verdict
    statistic: float
    threshold: float
    redundancy: int
    suspects: list[str]
    steady: SteadyState
    sigmas: dict[str, float]
    scores: dict[str, float]  # each reading's misfit in its own standard deviations; NaN if nothing checks it
    errors: dict[str, float]  # of each unknown; widened if the model fits badly
    gains: dict[str, Array]  # of each unknown to the readings


@dataclass(frozen=True)
class _Trial:
    """A fit with some readings left out."""

    fit: Fit
    without: tuple[int, ...]
    strain: float  # how far the estimated parameters had to go, as a sum of squares

    @property
    def statistic(self) -> float:
        return float(self.fit.misfits @ self.fit.misfits)

    @property
    def redundancy(self) -> int:
        return round(len(self.fit.misfits) - len(self.without) - float(self.fit.leverages.sum()))

    @property
    def threshold(self) -> float:
        return float(chdtri(self.redundancy, SIGNIFICANCE)) if self.redundancy else np.nan

    @property
    def passes(self) -> bool:
        return not self.statistic > self.threshold

    @property
    def scores(self) -> Array:
        checked = 1 - self.fit.leverages
        return np.asarray(self.fit.misfits / np.sqrt(np.where(checked > 1e-3, checked, np.nan)))

    @property
    def worst(self) -> list[int]:
        scores = np.nan_to_num(np.abs(self.scores))
        return [int(slot) for slot in np.argsort(-scores, kind="stable") if scores[slot] > 0]

    @property
    def tied(self) -> set[int]:
        """The readings beyond the shortlist that fit as badly as its first."""
        squares, worst = self.scores**2, self.worst
        return {slot for slot in worst[SHORTLIST:] if squares[slot] > squares[worst[0]] - CLEARLY}

    @property
    def cost(self) -> float:
        """Of two explanations that fit equally, the likelier needs no jump in a parameter as well."""
        return self.statistic + self.strain


class Reconciler:
    """For one set of `observed` variables. It adjusts the observed ones that drive the model, and the `free` ones."""

    def __init__(self, plant: OperatedPlant, steady_map: SteadyMap, observed: Sequence[str], free: Sequence[str]):
        self._model = model = plant.model
        self.observed = list(observed)
        drivers = {*steady_map.specified, *model.names("disturbance", "parameter")}
        self.unknowns = list(dict.fromkeys([*(name for name in observed if name in drivers), *free]))
        if len(self.unknowns) > MOST_UNKNOWNS or len(self.unknowns) * len(observed) > MOST_ENTRIES:
            raise InputError(
                f"reconciliation would adjust {len(self.unknowns)} values to {len(observed)} readings; the limits "
                f"are {MOST_UNKNOWNS} values, and {MOST_ENTRIES:,} for the two numbers multiplied"
            )
        self._sizes = model.named(steady_map.sizes)
        self._given = {name: one.sigma for name, one in plant.setup.settings.measurements.items() if one.sigma}
        self.ranges = {name: one for name, one in ranges(plant.setup).items() if name not in observed}
        ends = [
            (self.ranges[name].low, self.ranges[name].high) if name in self.ranges else model.variables[name].domain
            for name in self.unknowns
        ]
        self._bounds = np.array([end[0] for end in ends]), np.array([end[1] for end in ends])
        self._scales = np.array([self.precision(name) for name in self.unknowns])
        self._estimated = model.positions(self.ranges)
        self._fit = SteadyFit(steady_map, self.observed, self.unknowns)

    def precision(self, name: str) -> float:
        """The largest standard error at which an unknown still counts as identified."""
        return self.ranges[name].precision if name in self.ranges else self._sizes[name] / 4

    def reconcile(
        self,
        start: SteadyState,
        readings: Mapping[str, float],
        doubts: Mapping[str, float] | None = None,
        standing: Collection[str] = (),
    ) -> Reconciled:
        """`doubts` widen the sigmas, for a plant not quite steady. `standing` are the suspects of last time."""
        sigmas = {
            name: self._given.get(name)
            or DEFAULT_SIGMA * max(abs(value), 0.1 * self._sizes[name], self._model.variables[name].deviation)
            for name, value in readings.items()
        }
        values = np.array([readings.get(name, 0.0) for name in self.observed])
        spread = np.array([np.hypot(sigmas.get(name, np.inf), (doubts or {}).get(name, 0.0)) for name in self.observed])
        if not len(readings):
            raise NoResult(f"there is no good reading of {listing(self.observed)}")

        def attempt(without: tuple[int, ...], near: SteadyState = start) -> _Trial:
            widened = spread.copy()
            widened[list(without)] = np.inf
            fit = self._fit.solve(near, values, widened, self._scales, self._bounds)
            shifts = (fit.steady.values - start.values)[self._estimated] / [r.precision for r in self.ranges.values()]
            return _Trial(fit, without, float(shifts @ shifts))

        whole = attempt(tuple(np.flatnonzero(np.isinf(spread)).tolist()))
        verdict, suspects, final = _isolate(whole, attempt, {k for k, n in enumerate(self.observed) if n in standing})
        widening = 1.0 if final.passes else np.sqrt(final.statistic / final.redundancy)
        found = Reconciled(
            verdict,
            whole.statistic,
            whole.threshold,
            whole.redundancy,
            [self.observed[slot] for slot in suspects],
            final.fit.steady,
            sigmas,
            {name: score for name, score in zip(self.observed, whole.scores.tolist(), strict=True) if name in readings},
            dict(zip(self.unknowns, (widening * final.fit.errors).tolist(), strict=True)),
            dict(zip(self.unknowns, final.fit.gains, strict=True)),
        )
        return found if whole.redundancy else replace(found, verdict="unchecked")


def _isolate(
    whole: _Trial, attempt: Callable[[tuple[int, ...], SteadyState], _Trial], standing: set[int]
) -> tuple[Verdict, list[int], _Trial]:
    """Leave out the readings that fit worst, one more each time, until the rest agree.

    Leaving out enough readings fits any model, right or wrong, so only a few may go.
    """
    # A suspect is cleared only by a good score, so that one near the threshold does not come and go.
    if whole.passes and not any(abs(whole.scores[slot]) > 2 for slot in standing):
        return "consistent", [], whole
    leaders, unread = [whole], set(whole.without)
    for _ in range(min(MOST_SUSPECTS, max(whole.redundancy // 3, 1))):
        starts = {tuple(sorted((*one.without, slot))): one for one in leaders for slot in one.worst[:SHORTLIST]}
        tried = sorted((attempt(key, one.fit.steady) for key, one in starts.items()), key=lambda one: one.cost)
        passed, leaders = [one for one in tried if one.passes], tried[:BEAM]
        if not passed:
            continue
        close = [one for one in passed if one.cost < passed[0].cost + CLEARLY]
        known = [one for one in close if set(one.without) - unread == standing]
        best = (known or close)[0]
        suspects = sorted(set(best.without) - unread)
        rivals = {slot for one in close for slot in one.without} - unread | starts[best.without].tied
        if best.redundancy and (known or rivals <= set(suspects)):
            return "isolated", suspects, best
        return ("consistent", [], whole) if whole.passes else ("ambiguous", sorted(rivals), whole)
    return "consistent" if whole.passes else "unexplained", [], whole
