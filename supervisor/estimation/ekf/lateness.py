"""What a sensor should read now, when its reading comes late.

    y_lag+ = y + pole (y_lag - y)      a first-order lag, whose pole the filter estimates
    reading(t) = y_lag(t - delay)      a dead time, as configured

The past values of a variable with a dead time are states of the filter, so that a late result corrects the present.
"""

from collections.abc import Callable

import numpy as np

from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.transition import LinearModel
from supervisor.numerics.solvers.square_root import Gaussian, Rows

PAST_VALUES = 40  # kept over the longest dead time


class Lateness:
    """For responses with these `delays`. Their values at `past_times` follow the augmented state in the belief."""

    def __init__(self, augmented: AugmentedModel, delays: Array) -> None:
        self._augmented, self._period = augmented, augmented.plant.setup.period
        self._late, self._delays = np.flatnonzero(delays), delays

    def observe(
        self, belief: Gaussian, linear: LinearModel, instant: Array, past_times: Array, seconds: float
    ) -> Callable[[Array], Array]:
        """Advance the lags. Append to the belief the present value of each late response, and then every reading.

        `instant` are the responses' values in the model. Returns the function that does the same to another root.
        """
        augmented, late, lagging, cycles = self._augmented, self._late, self._augmented.lagging, seconds / self._period
        poles, behind = belief.mean[augmented.poles], np.nan_to_num(belief.mean[augmented.lagged] - instant[lagging])
        kept, by_pole = poles**cycles, behind * (cycles * poles ** (cycles - 1) if cycles >= 1 else 0.0)
        # A dead time ends between two of the past values.
        places = np.interp(past_times[-1] - self._delays[late], past_times, np.arange(len(past_times)))
        weights = np.maximum(1 - np.abs(places - np.arange(len(past_times))[:, None]), 0.0)

        def extended(array: Array, outputs: Array, lagged: Array) -> Array:
            outputs[lagging] = lagged
            array, readings = np.concatenate([array, outputs[late], outputs]), len(array) + len(late)
            array[augmented.lagged] = lagged
            if len(late):
                past = array[augmented.size : readings].reshape(len(past_times), len(late), -1)
                array[readings + late] = (weights[:, :, None] * past).sum(axis=0).reshape(outputs[late].shape)
            return array

        def observe(root: Array) -> Array:
            outputs = augmented.response_root(linear, root)
            lagged = outputs[lagging] + kept[:, None] * (root[augmented.lagged] - outputs[lagging])
            return extended(root, outputs, lagged + by_pole[:, None] * root[augmented.poles])

        belief.mean = extended(belief.mean, instant.copy(), instant[lagging] + kept * behind)
        belief.root = observe(belief.root)
        return observe

    def lags(self, belief: Gaussian, instant: Array) -> tuple[Array, Array]:
        """For each response: (the movement that its lag has yet to show, that lag in seconds, at least a cycle)."""
        augmented, held_back, seconds = self._augmented, np.zeros(len(instant)), np.full(len(instant), self._period)
        held_back[augmented.lagging] = instant[augmented.lagging] - belief.mean[augmented.lagged]
        seconds[augmented.lagging] /= 1 - belief.mean[augmented.poles]
        return held_back, seconds

    def take_lags(self, belief: Gaussian, waited: Array, readings: Array) -> None:
        """A reading that has `waited` so long before it followed the model has a lag of at least that."""
        augmented = self._augmented
        for lag in np.flatnonzero(waited[augmented.lagging]):
            response, row = augmented.lagging[lag], augmented.poles[lag]
            if (pole := min(np.exp(-self._period / waited[response]), augmented.high[row])) > belief.mean[row]:
                belief.mean[row], belief.mean[augmented.lagged.start + lag] = pole, readings[response]
                belief.root[row] *= 1 - pole  # its time constant is known about as well as a short one's was

    def needed(self, past_times: Array) -> tuple[Rows, Array]:
        """(the belief's rows with past values that are still needed, their times)."""
        longest = self._delays.max(initial=0.0)
        needed = np.append(past_times[1:], np.inf) > past_times[-1] - longest
        if len(past_times) > 1:
            needed[-1] = past_times[-1] - past_times[-2] >= longest / PAST_VALUES
        return self._augmented.size + np.flatnonzero(needed.repeat(len(self._late))), past_times[needed]
