"""Readings that the filter did not expect: a spike, a sensor that has stepped, or a sudden change in the plant.

The gross-error test of `innovation_scores` finds the outliers, worst first. Each is left out for `SPIKE_CYCLES`. One
that then stays off by the same amount, while the others agree with the model, looks like a sensor's fault. It stays
out until a steady state has been validated, or the filter's patience ends. Anything else is a change in the plant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from supervisor.events import Event, Note
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.square_root import innovation_scores

READING_IGNORED = Event("reading_ignored", "warning", ("name", "value", "expected"))

GATE = 12.0  # standard deviations; far out, because a wrong model makes innovations larger than the filter says
SPIKE_CYCLES = 2
SAME_STEP = 0.3  # of its first size: an error that stays this near to it is a step


@dataclass(frozen=True)
class Outliers:
    """For each response: in how many readings in a row it has been an outlier, since when, and by how much at first."""

    count: Array
    since: Array
    step: Array

    @classmethod
    def none(cls, responses: int) -> "Outliers":
        return cls(np.zeros(responses), np.full(responses, np.inf), np.zeros(responses))

    def screen(
        self, time: float, output_root: Array, innovation: Array, sigma: Array, believed_before: float
    ) -> tuple["Outliers", np.ndarray]:
        """(the next state, which readings to leave out). A step that began by `believed_before` is believed."""
        fresh = np.isfinite(sigma)
        # Moves make the prediction of a reading that is left out less certain. That must not let the same step in.
        inliers = fresh & ~(
            (self.count > 0)
            & (np.abs(innovation - self.step) < SAME_STEP * np.abs(self.step))
            & (self.since > believed_before)
        )
        while inliers.any():
            scores = np.abs(innovation_scores(output_root[inliers], innovation[inliers], sigma[inliers])[0])
            if scores.max() <= GATE:
                break
            inliers[np.flatnonzero(inliers)[scores.argmax()]] = False
        outlying = fresh & ~inliers
        new = outlying & (self.count == 0)
        count = np.where(fresh, np.where(outlying, self.count + 1, 0), self.count)
        since, step = np.where(new, time, self.since), np.where(new, innovation, self.step)
        stepped = (np.abs(innovation - step) < SAME_STEP * np.abs(step)) & (since > believed_before)
        return Outliers(count, since, step), outlying & ((count <= SPIKE_CYCLES) | (stepped & (outlying.sum() == 1)))

    def notes(self, names: list[str], ignored: np.ndarray, readings: Array, expected: Array) -> Iterator[Note]:
        for at in np.flatnonzero(ignored & (self.count <= SPIKE_CYCLES)):
            value, wanted = float(readings[at]), float(expected[at])
            message = f"{names[at]} reads {value:.6g} where {wanted:.6g} was expected; it is believed if it stays there"
            yield READING_IGNORED(message, name=names[at], value=value, expected=wanted)
