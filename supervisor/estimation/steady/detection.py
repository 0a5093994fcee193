"""Steady-state detection. A window is kept as 12 block means, so its cost does not grow with its length.

The statistical test calls a signal steady if, with sigma the noise of a block mean and t a quantile of Student's
distribution,

    |least-squares change over the window| <= hypot(tolerance, t sigma_trend)
    peak-to-peak of the blocks             <= hypot(tolerance, RANGE t sigma)
    |latest reading - mean|                <= tolerance + t sigma_reading

sigma comes from the median of the blocks' second differences, which neither a trend nor a step disturbs. Taken between
blocks, they also see noise that is filtered or sampled slowly at its full size. The quantiles share `FALSE_ALARMS`
among all the tests (Bonferroni). The rate test, that of Sequeira's thesis, bounds the change in each cycle instead.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from supervisor.model.compiled import Array
from supervisor.settings.tables.estimation import LEAST_CYCLES, SteadySettings
from supervisor.signals.noise import UNIT_MEDIAN

BLOCKS = LEAST_CYCLES
FALSE_ALARMS = 0.05  # the share of steady windows called unsteady on noise alone, for all signals together
NOISE_MEMORY = 4 * BLOCKS  # blocks over which the noise level is averaged
RANGE = 1.5  # the range of 12 normal values passes this many times their largest deviation as seldom
AXIS = (np.arange(BLOCKS) - (BLOCKS - 1) / 2) / BLOCKS  # each block's time, in windows from the middle
TREND = AXIS / (AXIS @ AXIS)  # gives the least-squares change over a window
TREND_NOISE = float(np.linalg.norm(TREND))


@dataclass(frozen=True)
class Window:
    """Each signal over the last window. One with a gap in it has NaN throughout, and is not `moving`."""

    mean: Array
    error: Array  # the mean's standard error
    drift: Array  # the change across the window that noise does not explain
    band: Array  # a single reading further than this from the mean is news
    moving: np.ndarray


@dataclass(frozen=True)
class DetectorState:
    """The blocks so far. Arrays have a column for each signal."""

    time: float
    values: Array
    block_ends: float
    blocks: Array
    open_block: Array  # its sum and its count
    fast_at: Array  # when the rate test last failed
    noise: Array
    noise_count: Array
    window: Window | None = None  # as of the last whole block


class Detector:
    """A signal's change is judged against the larger of its mean and its entry in `floors`.

    `voters` is how many of the signals must all be steady: the more, the more that noise is allowed in each.
    """

    def __init__(self, settings: SteadySettings, window: float, period: float, floors: Array, voters: int) -> None:
        self._settings, self._window, self._period, self._floors = settings, window, period, floors
        self._block = window / BLOCKS
        self._cycles = max(self._block / period, 1.0)
        # Three two-sided tests for each signal, one of them on every block.
        self._share = FALSE_ALARMS / (6 * max(voters, 1))

    def update(self, state: DetectorState | None, time: float, values: Array) -> tuple[DetectorState, Window | None]:
        """Take one reading of each signal, NaN where there is none. There is no window until it is full."""
        zeros, read = np.zeros(len(values)), ~np.isnan(values)
        if state is None or time - state.time > max(2 * self._block, 3 * self._period):
            noise = (state.noise, state.noise_count) if state else (zeros, zeros)
            before, empty = time - self._period, np.zeros((2, len(values)))
            state = DetectorState(before, values, before + self._block, empty[:0], empty, zeros - np.inf, *noise)
        fast_at = state.fast_at
        if self._settings.test == "rate":
            allowed = self._settings.rate / 100 * (time - state.time) / 3600 * np.fmax(np.abs(values), self._floors)
            fast_at = np.where(np.abs(values - state.values) > allowed, time, fast_at)
        open_block = state.open_block + np.array([np.where(read, values, 0.0), read])
        state = replace(state, time=time, values=values, open_block=open_block, fast_at=fast_at)
        if time + self._period / 2 >= state.block_ends:
            state = self._close_block(replace(state, block_ends=max(state.block_ends + self._block, time)))
        if (window := state.window) is None:
            return state, None
        if self._settings.test == "rate":
            moving = time - fast_at < self._window
        else:
            moving = window.moving | (np.abs(values - window.mean) > window.band)
        return state, replace(window, moving=moving & ~np.isnan(window.mean))

    def _close_block(self, state: DetectorState) -> DetectorState:
        total, count = state.open_block
        blocks = np.vstack([state.blocks[1 - BLOCKS :], total / np.where(count > 0, count, np.nan)])
        state = replace(state, blocks=blocks, open_block=0 * state.open_block)
        if len(blocks) < BLOCKS:
            return state
        latest_noise = np.median(np.abs(np.diff(blocks, 2, axis=0)), axis=0) / UNIT_MEDIAN
        count = np.minimum(state.noise_count + ~np.isnan(latest_noise), NOISE_MEMORY)
        noise = state.noise + np.nan_to_num(latest_noise - state.noise) / np.maximum(count, 1)
        return replace(state, noise=noise, noise_count=count, window=self._test(blocks, noise, count, latest_noise))

    def _test(self, blocks: Array, noise: Array, count: Array, latest_noise: Array) -> Window:
        mean = blocks.mean(axis=0)
        trend, peak_to_peak = np.abs(TREND @ (blocks - mean)), np.ptp(blocks, axis=0)
        tolerance = self._settings.tolerance / 100 * np.fmax(np.abs(mean), self._floors)
        # A median of overlapping differences is worth about a third of a degree of freedom a block.
        freedom = (BLOCKS + count) / 3
        once, each = -stdtrit(freedom, self._share), -stdtrit(freedom, self._share / BLOCKS)
        moving = trend > np.hypot(tolerance, once * TREND_NOISE * noise)
        moving |= peak_to_peak > np.hypot(tolerance, RANGE * each * noise)
        # The curvature of a past transient lingers in `noise`, and must not hide the tail of that transient.
        present = np.minimum(noise, 3 * latest_noise)
        drift = np.maximum(np.maximum(trend - TREND_NOISE * present, peak_to_peak - 5 * present), 0.0)
        return Window(mean, present / np.sqrt(BLOCKS), drift, tolerance + each * noise * np.sqrt(self._cycles), moving)
