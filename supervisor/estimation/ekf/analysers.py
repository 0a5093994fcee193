"""What each reading is worth to the Kalman filter: analysers repeat and lag, and any tag can spike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from supervisor.model.compiled import Array

OUTLIER = 12.0  # standard deviations of the prediction's error
DOUBTED = 2  # readings in a row; after these, the level is believed
PAST = 40  # estimates kept over the longest delay


class Samples:
    """One cycle's view of the measurements `names`. `kept` is what the last cycle's `keep` returned."""

    def __init__(self, names: Sequence[str], delays: Mapping[str, float], kept: Mapping[str, Any] | None) -> None:
        self._delays = np.array([delays.get(name, 0.0) for name in names])
        self._late = np.flatnonzero(self._delays)
        nothing = np.full(len(names), np.nan)
        self._kept = dict(kept or {}) or {
            "value": nothing,  # the last reading
            "since": nothing,  # when it first appeared
            "gap": np.zeros(len(names)),  # how long the one before it stood
            "then": nothing,  # the estimate when it appeared
            "doubted": np.zeros(len(names)),
            "times": np.zeros(0),  # with "past", the estimates of the delayed ones
            "past": np.zeros((0, len(self._late))),
        }

    def errors(self, time: float, readings: Array, predicted: Array) -> Array:
        """Each reading less what was expected when its sample was taken; NaN where there is no reading."""
        expected, kept = predicted.copy(), self._kept
        for column, slot in enumerate(self._late):
            course = np.append(kept["past"][:, column], predicted[slot])
            expected[slot] = np.interp(time - self._delays[slot], np.append(kept["times"], time), course)
        return readings - expected

    def staleness(self, time: float, readings: Array, predicted: Array) -> Array:
        """The variance to add to each reading's own. It is infinite for one that says nothing new.

        A tag that repeats itself is an analyser between samples, or else a steady value. It is passed
        over while a new sample is due, and after that counts the less the more the variable has moved.
        """
        kept = self._kept
        moved = np.where(time - kept["since"] < 1.5 * kept["gap"], np.inf, (10 * (predicted - kept["then"])) ** 2)
        return np.where(readings == kept["value"], moved, 0.0)

    def wild(self, scores: Array) -> np.ndarray:
        """Which readings to pass over, given their errors in standard deviations."""
        far = np.abs(scores) > OUTLIER
        self._kept["doubted"] = np.where(np.isnan(scores), self._kept["doubted"], (self._kept["doubted"] + 1) * far)
        return np.asarray(far & (self._kept["doubted"] <= DOUBTED))

    def keep(self, time: float, readings: Array, predicted: Array, corrected: Array) -> dict[str, Any]:
        kept = dict(self._kept)
        new = np.isfinite(readings) & (readings != kept["value"])
        stood = np.where(np.isnan(kept["since"]), 0.0, time - kept["since"])
        # One long quiet spell does not make a tag an analyser: the expected gap may only double each time.
        kept["gap"] = np.where(new, np.minimum(stood, 2 * kept["gap"] + stood / 4), kept["gap"])
        for key, now in (("value", readings), ("since", time), ("then", corrected)):
            kept[key] = np.where(new, now, kept[key])
        if len(self._late):
            # A correction is news about the past too; otherwise the same error would be corrected twice.
            times, past = kept["times"], kept["past"] + (corrected - predicted)[self._late]
            if not len(times) or time - times[-1] >= self._delays.max() / (PAST - 2):
                times, past = np.append(times, time), np.vstack([past, corrected[self._late]])
            kept["times"], kept["past"] = times[-PAST:], past[-PAST:]
        return kept
