"""The exact response of a low-order transfer function to an input that is held between samples.

    G(s) = gain (lead s + 1) exp(-delay s) / ((lag1 s + 1) (lag2 s + 1)),   or with s in place of the second lag

The response is linear in the gain and in gain * lead, so a `Shape` has only the lags and the delay. By partial
fractions each is a sum of first-order responses and an integral, which are known between samples too. So the delay need
not be a whole number of samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from supervisor.model.compiled import Array

DISTINCT = 1e-4  # equal lags are set this far apart, so that their partial fractions exist


@dataclass(frozen=True)
class Shape:
    """A transfer function's structure, with its times in seconds. Without a `delay`, none is fitted."""

    lags: tuple[float, ...] = ()
    delay: float | None = None
    lead: bool = False
    integrating: bool = False

    @property
    def times(self) -> list[float]:
        return [*self.lags, *([] if self.delay is None else [self.delay])]

    @property
    def unknowns(self) -> int:
        return len(self.times) + 1 + self.lead

    def with_times(self, times: list[float]) -> "Shape":
        return replace(self, lags=tuple(times[: len(self.lags)]), delay=None if self.delay is None else times[-1])


@dataclass(frozen=True)
class HeldInput:
    """An input's change from where it rested. `values[k]` holds from k `step` seconds on."""

    step: float
    values: Array

    @cached_property
    def _integral(self) -> Array:
        return self.step * (np.cumsum(self.values) - self.values)

    @cached_property
    def moves(self) -> Array:
        return np.diff(self.values, prepend=0.0)

    @cached_property
    def earliest(self) -> float:
        """The least delay that a response may seem to have.

        A step between two samples is logged with the first reading that shows its effect, so the response seems to
        come early. That is not allowed for an input that moves nearly all the time: it may be answering the reading.
        """
        restless = np.mean(np.abs(self.moves) > 1e-6 * np.abs(self.moves).max()) > 0.5
        return 0.0 if restless else -self.step

    def responses(self, shape: Shape, times: Array) -> Array:
        """A column for a unit gain; with a lead, also that column's derivative."""
        since = np.maximum(times - (shape.delay or 0.0), 0.0)
        slots = np.minimum((since / self.step).astype(int), len(self.values) - 1)
        within, held = since - slots * self.step, self.values[slots]

        def lagged(lag: float) -> Array:
            decay = np.exp(-self.step / lag)
            at_samples = lfilter([0, 1 - decay], [1, -decay], self.values)
            return np.asarray(held + (at_samples[slots] - held) * np.exp(-within / lag))

        if shape.integrating:
            lag = sum(shape.lags)
            slope = lagged(lag) if lag else held
            response = self._integral[slots] + held * within - lag * slope
        elif len(shape.lags) == 2:
            slow, fast = max(shape.lags), min(*shape.lags, (1 - DISTINCT) * max(shape.lags))
            first, second = lagged(slow), lagged(fast)
            response, slope = (slow * first - fast * second) / (slow - fast), (second - first) / (slow - fast)
        else:
            response = lagged(shape.lags[0])
            slope = (held - response) / shape.lags[0]
        return np.column_stack([response, slope] if shape.lead else [response])


@dataclass(frozen=True)
class Transfer:
    """A fitted transfer function. The gain of an integrating one is per second."""

    shape: Shape
    gain: float
    lead: float = 0.0  # seconds; negative for an inverse response

    def response(self, held: HeldInput, times: Array) -> Array:
        columns = held.responses(self.shape, times)
        return np.asarray(self.gain * columns @ np.array([1.0, self.lead])[: columns.shape[1]])

    def step_response(self, times: Array) -> Array:
        return self.response(HeldInput(1.0, np.ones(1)), times)

    @property
    def settling(self) -> float:
        """Seconds until a step response is within about 2 % of its final value, or slope."""
        return (self.shape.delay or 0.0) + 4 * sum(self.shape.lags)
