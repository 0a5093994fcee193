"""One variable's samples, and how to tell those that carry no news: repeats of an analyser, and spikes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from supervisor.model.compiled import Array
from supervisor.signals.noise import UNIT_MEDIAN

Mask = NDArray[np.bool_]

FEWEST_TO_JUDGE = 20  # samples: among fewer, an outlier cannot be told from the signal
SPIKE_WINDOW = 7  # samples in the running median, which so outvotes a spike up to three samples long
SPIKE = 5.0  # standard deviations of the noise; normal noise passes this once in two million samples
SMALLEST_SPIKE = 0.01  # of the readings' spread


@dataclass(frozen=True)
class Series:
    """Samples in order of time, in seconds. A Bad sample is NaN."""

    times: Array
    values: Array

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Mask | slice) -> "Series":
        return Series(self.times[rows], self.values[rows])

    @property
    def good(self) -> "Series":
        return self[np.isfinite(self.values)]

    @property
    def interval(self) -> float:
        """The median time between samples; infinite if all are at one time."""
        intervals = np.diff(np.unique(self.times))
        return float(np.median(intervals)) if len(intervals) else np.inf

    def held(self, times: Array) -> Array:
        """The latest value at each of these times; before the first sample, the first."""
        return np.asarray(self.values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)])

    def earlier(self, seconds: float) -> "Series":
        return Series(self.times - seconds, self.values)

    @property
    def is_analyser(self) -> bool:
        """Whether it repeats each result until the next comes: it changes, but hardly ever twice running."""
        repeats = np.diff(np.flatnonzero(np.diff(self.values)))
        if len(repeats) < 3:
            return False
        # A coarse sensor repeats too, but at no fixed pace.
        usual = np.median(repeats)
        return bool(usual >= 2 and np.quantile(repeats, 0.1) >= max(2, usual / 2))

    @property
    def results(self) -> "Series":
        """Without an analyser's repeats, and without its first reading, which is of unknown age."""
        return self[np.append(False, np.diff(self.values) != 0)] if self.is_analyser else self


def spread(values: Array) -> float:
    """A standard deviation that outliers do not inflate. It is 1 for a constant, so that it can serve as a scale."""
    return float(np.ptp(np.quantile(values, [0.16, 0.84])) / 2 or values.std() or 1.0)


def white_noise(values: Array) -> float:
    """The standard deviation of the noise, from the median second difference, which ignores trends and steps."""
    return float(np.median(np.abs(np.diff(values, 2))) / UNIT_MEDIAN) if len(values) > 2 else 0.0


def spikes(readings: Array, residuals: Array | None = None) -> Mask:
    """The outliers, by Hampel's test: readings far from their running median.

    Given what a model leaves of them, those `residuals` must stand out too, so that a short response is no outlier.
    The noise is taken to be at least the readings' resolution, or a flicker of the last digit would count.
    """
    if len(readings) < FEWEST_TO_JUDGE:
        return np.zeros(len(readings), bool)
    levels = np.diff(np.unique(readings))
    least = max(levels.min() / 2 if len(levels) > 2 else 0.0, SMALLEST_SPIKE / SPIKE * spread(readings))

    def stand_out(values: Array) -> Mask:
        distance = np.abs(values - median_filter(values, SPIKE_WINDOW, mode="mirror"))
        return np.asarray(distance > SPIKE * max(white_noise(values), least))

    return stand_out(readings) if residuals is None else stand_out(readings) & stand_out(residuals)
