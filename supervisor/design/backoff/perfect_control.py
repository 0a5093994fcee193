"""How far sinusoidal disturbances swing each limited variable when some others are held perfectly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from supervisor.design.backoff.penalty import NOISE, Penalty
from supervisor.model.compiled import Array

PER_DECADE = 10
SINGULAR = 1e10  # a condition number, after scaling
BATCH = 2_000_000  # numbers in one batch of structures


@dataclass(frozen=True)
class Structure:
    """Which variables are held, and with which inputs. No pairing is implied. The empty one is the open loop."""

    controlled: tuple[str, ...]
    manipulated: tuple[str, ...]

    def held(self, free: Sequence[str]) -> list[str]:
        """All that stays constant: the controlled variables, and those of `free` that are not manipulated."""
        return [*self.controlled, *(name for name in free if name not in self.manipulated)]


def moving(modes: np.ndarray) -> np.ndarray:
    """The modes that are not integrators."""
    return np.asarray(modes[np.abs(modes) > max(1e-10 * np.abs(modes).max(initial=0.0), 1e-10)])


def resonances(modes: np.ndarray) -> Array:
    """Where the lightly damped modes peak, which a grid could miss. Just beside, where an undamped one is finite."""
    modes = moving(modes)
    return np.asarray((1 + 1e-7) * modes.imag[modes.imag > 2 * np.abs(modes.real)])


def frequencies(poles: np.ndarray, shortest_period: float | None) -> Array:
    """Zero, the resonances, and a logarithmic grid in rad/s that spans the plant's own time scales.

    Perfect control needs ever larger moves as the frequency rises, so the top of the band matters. It lies
    a little above the fastest pole, but leaves out hold-ups that are negligible beside the slowest.
    """
    rates, peaks = np.abs(moving(poles)), resonances(poles)
    if shortest_period:
        top = 2 * np.pi / shortest_period
    elif len(rates):
        top = max(min(5 * rates.max(), 500 * rates.min()), 2 * peaks.max(initial=0.0))
    else:
        return np.zeros(1)
    bottom = rates.min(initial=top) / 20
    grid = np.geomspace(bottom, top, int(np.ceil(PER_DECADE * np.log10(top / bottom))) + 1)
    return np.unique(np.concatenate([[0.0], grid, peaks[peaks < top][:100]]))


class Response:
    """The plant's response at each frequency, worked out once. A structure then costs one small solve for each."""

    def __init__(self, penalty: Penalty, candidates: Sequence[str], amplitudes: Array, band: Array) -> None:
        self.band, self._free = band, penalty.free
        names = [*candidates, *penalty.free]
        self._slots = {name: slot for slot, name in enumerate(names)}
        self._sizes = penalty.sizes[penalty.positions]
        rows = penalty.model.positions(names) + penalty.positions
        whole = []
        for frequency in band:
            motions = penalty.tangent.motions(frequency)
            whole.append(np.hstack([motions.free[rows], motions.forced[rows] * amplitudes]))
        held, self._limited = np.split(np.array(whole, dtype=complex), [len(names)], axis=1)
        gains = np.abs(held[:, :, : len(self._free)]).max(axis=2, keepdims=True)
        # A variable that always returns to rest, such as a velocity, has a steady gain of rounding error alone.
        vanishing = (band == 0)[:, None, None] & (gains < 1e-3 * NOISE * gains.max(axis=0))
        self._held = held / np.where(vanishing | (gains == 0), np.inf, gains)

    def swings(self, structures: Sequence[Structure]) -> Array:
        """|G| times the amplitude, by structure, frequency, limit and disturbance. NaN where it is singular.

        Holding the controlled variables and the unused inputs fixes the free motion d = -inv(N_held) P_held,
        and then G = N_limit d + P_limit.
        """
        count = len(self._free)
        slots = [[self._slots[name] for name in one.held(self._free)] for one in structures]
        held = self._held[:, slots].swapaxes(0, 1)
        columns = np.abs(held[..., :count]).max(axis=2, keepdims=True)
        columns[columns < 1e-3 * NOISE] = np.inf
        square = held[..., :count] / columns
        singular = np.linalg.det(square) == 0
        square[singular] = np.eye(count)
        inverse = np.linalg.inv(square)
        singular |= ~(np.abs(inverse).max(axis=(2, 3)) < SINGULAR)
        motion = -(inverse @ held[..., count:]) / columns.swapaxes(2, 3)
        swings = np.abs(self._limited[..., :count] @ motion + self._limited[..., count:])
        swings[singular] = np.nan
        return np.where(swings < NOISE * self._sizes[:, None], 0.0, swings)

    def margins(self, structures: Sequence[Structure]) -> Array:
        """For each structure and limit, the sum over the disturbances of the largest swing at any frequency."""
        size = max(BATCH // (self._held.size + self._limited.size), 1)
        batches = (structures[start : start + size] for start in range(0, len(structures), size))
        return np.vstack([self.swings(batch).max(axis=1).sum(axis=2) for batch in batches])
