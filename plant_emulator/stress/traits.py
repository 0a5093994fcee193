"""What the worst cases have in common: a sensitivity analysis by Spearman's rank correlation.

Each factor's place in its range, s, is correlated with how bad the outcome is; so is |s - 1/2|, for a factor that does
harm at both ends or in the middle. Among many factors some always correlate by chance, so the level of significance
is divided by the number of tests (Bonferroni).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import stats

from plant_emulator.stress.factors import Factor
from supervisor.model.compiled import Array

FALSE_ALARM = 0.05  # the chance that any factor is named when none matters
WORST, FEWEST_WORST = 0.1, 3  # the worst cases are this share of the plants, but at least so many
FEWEST = 8  # plants; on fewer, the test's t distribution is too rough
MOST_TRAITS = 3


@dataclass(frozen=True)
class Trait:
    """A factor that goes with a bad outcome. `worst` is its least and its greatest value in the worst cases."""

    factor: Factor
    side: str  # "low", "high", "near either end" or "near the middle"
    correlation: float
    worst: tuple[float, float]
    significant: bool


def traits(factors: Sequence[Factor], shares: Array, badness: Array) -> list[Trait]:
    """The significant ones, the strongest first; or failing that, the strongest alone.

    `shares` has a row for each plant. A plant whose `badness` is NaN is left out.
    """
    shares, badness = shares[~np.isnan(badness)], badness[~np.isnan(badness)]
    if len(badness) < FEWEST or badness.min() == badness.max():
        return []
    cutoff = np.sort(badness)[-max(ceil(WORST * len(badness)), FEWEST_WORST)]
    worst = (badness >= cutoff) & (badness > badness.min())
    every = []
    for factor, share in zip(factors, shares.T, strict=True):
        slope, bend = stats.spearmanr(share, badness), stats.spearmanr(np.abs(share - 0.5), badness)
        test = slope if slope.pvalue <= bend.pvalue else bend
        sides = ("low", "high") if test is slope else ("near the middle", "near either end")
        ends = factor.quantile(float(share[worst].min())), factor.quantile(float(share[worst].max()))
        significant = bool(test.pvalue < FALSE_ALARM / (2 * len(factors)))
        every.append(Trait(factor, sides[int(test.statistic > 0)], abs(float(test.statistic)), ends, significant))
    every.sort(key=lambda trait: -trait.correlation)
    return [trait for trait in every[:MOST_TRAITS] if trait.significant] or every[:1]
