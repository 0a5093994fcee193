"""Are these signals steady? A window is kept as a few block means, so its cost does not grow with its length."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from supervisor.model.compiled import Array
from supervisor.settings.tables.estimation import LEAST_CYCLES, SteadySettings

BLOCKS = LEAST_CYCLES
FALSE_ALARMS = 0.05  # the share of steady windows called unsteady on noise alone, for all signals together
NOISE_MEMORY = 4 * BLOCKS  # blocks over which the noise level is averaged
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
    fresh: bool  # a block has just been added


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

    def update(self, time: float, values: Array, store: dict[str, Any]) -> Window | None:
        """Take one reading of each signal, NaN where there is none. None until a window is full."""
        last = store.get("steady.last")
        if last is None or time - last["time"] > max(2 * self._block, 3 * self._period):
            last = {"time": time - self._period, "values": values, "ends": time + self._block - self._period}
            store["steady.blocks"], store["steady.summary"] = np.zeros((0, len(values))), None
            store["steady.open"], store["steady.fast"] = np.zeros((2, len(values))), np.full(len(values), -np.inf)
        read = ~np.isnan(values)
        store["steady.open"] = store["steady.open"] + np.array([np.where(read, values, 0.0), read])
        if self._settings.test == "rate":
            allowed = self._settings.rate / 100 * (time - last["time"]) / 3600 * np.fmax(np.abs(values), self._floors)
            store["steady.fast"] = np.where(np.abs(values - last["values"]) > allowed, time, store["steady.fast"])
        fresh = time + self._period / 2 >= last["ends"]
        if fresh:
            self._close_block(store)
        ends = max(last["ends"] + self._block, time) if fresh else last["ends"]
        store["steady.last"] = {"time": time, "values": values, "ends": ends}
        if store["steady.summary"] is None:
            return None
        mean, error, drift, band, trending = store["steady.summary"]
        if self._settings.test == "rate":
            moving = time - store["steady.fast"] < self._window
        else:
            moving = (trending > 0) | (np.abs(values - mean) > band)
        return Window(mean, error, drift, band, moving & ~np.isnan(mean), fresh)

    def _close_block(self, store: dict[str, Any]) -> None:
        total, count = store["steady.open"]
        store["steady.open"] = np.zeros((2, len(total)))
        latest = total / np.where(count > 0, count, np.nan)
        store["steady.blocks"] = blocks = np.vstack([store["steady.blocks"][1 - BLOCKS :], latest])
        if len(blocks) < BLOCKS:
            return
        # Second differences ignore a trend, and their median ignores a step. Taken between blocks, they
        # also see noise that is filtered or sampled slowly at its full size.
        roughness = np.median(np.abs(np.diff(blocks, 2, axis=0)), axis=0) / (0.6745 * np.sqrt(6))
        roughness = np.where(np.isnan(blocks).any(axis=0), np.nan, roughness)
        noise, seen = store.get("steady.noise", np.zeros((2, len(total))))
        seen = np.minimum(seen + ~np.isnan(roughness), NOISE_MEMORY)
        noise = noise + np.nan_to_num(roughness - noise) / np.maximum(seen, 1)
        store["steady.noise"] = np.array([noise, seen])
        store["steady.summary"] = self._summary(blocks, noise, seen, roughness)

    def _summary(self, blocks: Array, noise: Array, seen: Array, roughness: Array) -> Array:
        mean = blocks.mean(axis=0)
        trend, spread = np.abs(TREND @ (blocks - mean)), np.ptp(blocks, axis=0)
        tolerance = self._settings.tolerance / 100 * np.fmax(np.abs(mean), self._floors)
        # A median of overlapping differences is worth about a third of a degree of freedom a block.
        freedom = (BLOCKS + seen) / 3
        once, each = -stdtrit(freedom, self._share), -stdtrit(freedom, self._share / BLOCKS)
        trending = (trend > np.hypot(tolerance, once * TREND_NOISE * noise)) | (
            spread > np.hypot(tolerance, 1.5 * each * noise)
        )
        band = tolerance + each * noise * np.sqrt(self._cycles)
        # The curvature of a past transient lingers in `noise`, and must not hide the tail of it.
        present = np.minimum(noise, 3 * roughness)
        drift = np.maximum(np.maximum(trend - TREND_NOISE * present, spread - 5 * present), 0.0)
        return np.array([mean, present / np.sqrt(BLOCKS), drift, band, trending])
