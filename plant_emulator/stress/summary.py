"""A study's samples, summed up for each strategy."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isnan, nan

import numpy as np

from plant_emulator.plant import ROUND_OFF
from plant_emulator.stress.study import Sample, Study
from plant_emulator.stress.traits import Trait, traits
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.scaling import typical_sizes


@dataclass(frozen=True)
class Spread:
    """Of a figure, over the plants that have it."""

    least: float = nan
    median: float = nan
    most: float = nan

    @classmethod
    def of(cls, values: Sequence[float] | Array) -> "Spread":
        known = [float(value) for value in values if not isnan(value)]
        return cls(min(known), float(np.median(known)), max(known)) if known else cls()


@dataclass(frozen=True)
class Passing:
    """How often and how far one limit was passed. The spreads are over the plants on which it was."""

    samples: int
    further_than_none: int
    excess: Spread
    time_beyond: Spread
    worst_sample: int


@dataclass(frozen=True)
class Summary:
    """One strategy on all plants. The whole numbers count plants."""

    samples: int
    failed: int
    gain: Spread
    worse_than_none: int
    worse_than_none_within_limits: int  # those on which none did not earn more by passing a limit
    over_limit: int
    held: int
    worst_sample: int | None  # by gain
    limits: dict[str, Passing]  # those that were passed
    in_common: dict[str, list[Trait]]  # for "gain", each of `limits`, and "failed"


def summarise(study: Study, samples: Sequence[Sample]) -> dict[str, Summary]:
    shares = np.array([study.population.shares(sample.number) for sample in samples])
    model, given = study.population.setup.model, study.population.setup.settings.emulator.stress.tolerance
    round_off = model.named(ROUND_OFF * typical_sizes(model))
    tolerances = {name: max(least, given.get(name, 0.0)) for name, least in round_off.items()}
    return {strategy: _summary(study, samples, strategy, shares, tolerances) for strategy in study.strategies}


def excesses(samples: Sequence[Sample], strategy: str, limit: str) -> Array:
    """NaN for a run that failed."""
    return np.array([sample.outcomes[strategy].violation.get(limit, nan) for sample in samples])


def gains(samples: Sequence[Sample], strategy: str) -> Array:
    """NaN where this strategy's run failed, or that of none."""
    return np.array([sample.outcomes[strategy].gain for sample in samples])


def _summary(
    study: Study, samples: Sequence[Sample], strategy: str, shares: Array, tolerances: dict[str, float]
) -> Summary:
    outcomes, gain = [sample.outcomes[strategy] for sample in samples], gains(samples, strategy)
    failed = np.array([bool(outcome.failure) for outcome in outcomes])
    limits, badness = {}, {"gain": -gain}
    over, none_over = np.zeros((2, len(samples)), bool)
    for limit in dict.fromkeys(limit for outcome in outcomes for limit in outcome.violation):
        excess, tolerance = excesses(samples, strategy, limit), tolerances[limit.rpartition(".")[0]]
        alone = excesses(samples, "none", limit)
        none_over |= alone > tolerance
        if (passed := excess > tolerance).any():
            over |= passed
            badness[limit] = np.maximum(excess, tolerance)
            limits[limit] = Passing(
                samples=int(passed.sum()),
                further_than_none=int((excess > alone + tolerance).sum()),
                excess=Spread.of(excess[passed]),
                time_beyond=Spread.of([outcomes[row].time_beyond.get(limit, nan) for row in np.flatnonzero(passed)]),
                worst_sample=samples[int(np.nanargmax(excess))].number,
            )
    badness["failed"] = failed.astype(float)
    return Summary(
        samples=len(samples),
        failed=int(failed.sum()),
        gain=Spread.of(gain),
        worse_than_none=int((gain < 0).sum()),
        worse_than_none_within_limits=int(((gain < 0) & ~none_over).sum()),
        over_limit=int(over.sum()),
        held=sum(outcome.holds > 0 for outcome in outcomes),
        worst_sample=None if np.isnan(gain).all() else samples[int(np.nanargmin(gain))].number,
        limits=limits,
        in_common={name: traits(study.population.factors, shares, bad) for name, bad in badness.items()},
    )
