"""The standard deviation of the white noise on each of several signals, estimated as they come.

    sigma = median |x[k] - 2 x[k-1] + x[k-2]| / (0.6745 sqrt(6))

Second differences ignore a trend, and their median ignores a step. The constant is that median for unit noise.
"""

from dataclasses import dataclass

import numpy as np

from supervisor.model.compiled import Array

UNIT_MEDIAN = 0.6745 * np.sqrt(6)
SAMPLES = 15  # in the median: a few steps in a row are still outvoted
SMOOTHING = 0.1  # the median of so few scatters by a third, so a rise or a small fall is averaged


@dataclass(frozen=True)
class NoiseLevel:
    """Each array has a column for each signal."""

    std: Array
    recent: Array  # the last two values
    differences: Array

    @classmethod
    def guess(cls, std: Array) -> "NoiseLevel":
        """The guess stands until half of `SAMPLES` say otherwise."""
        return cls(std, np.full((2, len(std)), np.nan), np.tile(UNIT_MEDIAN * std, (SAMPLES, 1)))

    def after(self, values: Array) -> "NoiseLevel":
        """With one more value of each signal; NaN where there is none."""
        difference = np.abs(values - 2 * self.recent[1] + self.recent[0])
        differences = np.where(np.isnan(difference), self.differences, np.vstack([self.differences[1:], difference]))
        median = np.partition(differences, SAMPLES // 2, axis=0)[SAMPLES // 2] / UNIT_MEDIAN
        std = np.minimum(self.std + SMOOTHING * (median - self.std), 3 * median)
        return NoiseLevel(std, np.where(np.isnan(values), self.recent, np.array([self.recent[1], values])), differences)
