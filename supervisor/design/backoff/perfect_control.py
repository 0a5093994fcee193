"""Back-off under perfect control, from the frequency response (Kookos and Perkins 2016).

At frequency w the linearised plant gives each variable as y = N(w) d + P(w) p, for a free motion d of the inputs and
the disturbances p. Perfect control keeps the controlled variables and the unused inputs constant, which fixes d. The
response of the limited variables, and the margin of limit i, are then

    G = P_limit - N_limit inv(N_constant) P_constant,   margin_i = sum_j max_w |G_ij(w)| amplitude_j

The maximum is taken on a grid, to which the resonances are added.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from supervisor.design.backoff.penalty import NO_GAIN, NOISE, EconomicPenalty
from supervisor.model.compiled import Array

PER_DECADE = 10  # frequencies; sharper peaks than this resolves are added as resonances
ABOVE_FASTEST, BELOW_SLOWEST = 5, 20  # the band reaches this many times beyond the plant's poles
MOST_ABOVE_SLOWEST = 500  # a pole that is faster still belongs to a negligible hold-up
MOST_PEAKS = 100
INTEGRATING = 1e-10  # per second, and as a share of the fastest mode: a slower mode is an integrator
SINGULAR = 1e10  # a condition number, after scaling
BATCH = 2_000_000  # numbers in one batch of structures


@dataclass(frozen=True)
class Structure:
    """Which variables are controlled, and with which inputs. No pairing is implied. The empty one is the open loop."""

    controlled: tuple[str, ...]
    manipulated: tuple[str, ...]

    def constant(self, free: Sequence[str]) -> list[str]:
        """All that stays constant: the controlled variables, and those of `free` that are not manipulated."""
        return [*self.controlled, *(name for name in free if name not in self.manipulated)]


def non_integrating(modes: np.ndarray) -> np.ndarray:
    """The modes that are not integrators."""
    return np.asarray(modes[np.abs(modes) > INTEGRATING * np.abs(modes).max(initial=1.0)])


def resonances(modes: np.ndarray) -> Array:
    """The frequencies at which lightly damped modes peak, which a grid could miss.

    Each is moved slightly, since the response of an undamped mode is infinite at its own frequency.
    """
    modes = non_integrating(modes)
    return np.asarray((1 + 1e-7) * modes.imag[modes.imag > 2 * np.abs(modes.real)])


def frequencies(poles: np.ndarray, shortest_period: float | None) -> Array:
    """Zero, the resonances, and a logarithmic grid in rad/s that spans the plant's own time scales.

    Perfect control needs ever larger moves as the frequency rises, so the top of the band matters. It lies
    a little above the fastest pole, but leaves out hold-ups that are negligible beside the slowest.
    """
    rates, peaks = np.abs(non_integrating(poles)), resonances(poles)
    if shortest_period:
        top = 2 * np.pi / shortest_period
    elif len(rates):
        top = max(min(ABOVE_FASTEST * rates.max(), MOST_ABOVE_SLOWEST * rates.min()), 2 * peaks.max(initial=0.0))
    else:
        return np.zeros(1)
    bottom = rates.min(initial=top) / BELOW_SLOWEST
    grid = np.geomspace(bottom, top, int(np.ceil(PER_DECADE * np.log10(top / bottom))) + 1)
    return np.unique(np.concatenate([[0.0], grid, peaks[peaks < top][:MOST_PEAKS]]))


class PerfectControl:
    """The plant's frequency response, worked out once. A structure then costs one small solve for each frequency."""

    def __init__(self, penalty: EconomicPenalty, candidates: Sequence[str], amplitudes: Array, band: Array) -> None:
        self.band, self._free = band, penalty.free
        names = [*candidates, *penalty.free]
        self._slots = {name: slot for slot, name in enumerate(names)}
        self._sizes = penalty.sizes[penalty.positions]
        rows = penalty.model.positions(names) + penalty.positions
        whole = []
        for frequency in band:
            motions = penalty.linearisation.motions(frequency)
            whole.append(np.hstack([motions.free[rows], motions.forced[rows] * amplitudes]))
        constant, self._limited = np.split(np.array(whole, dtype=complex), [len(names)], axis=1)
        gains = np.abs(constant[:, :, : len(self._free)]).max(axis=2, keepdims=True)
        # A variable that always returns to rest, such as a velocity, has a steady gain of rounding error alone.
        vanishing = (band == 0)[:, None, None] & (gains < NO_GAIN * gains.max(axis=0))
        self._constant = constant / np.where(vanishing | (gains == 0), np.inf, gains)

    def swings(self, structures: Sequence[Structure]) -> Array:
        """|G| times the amplitude, by structure, frequency, limit and disturbance. NaN where it is singular."""
        count = len(self._free)
        slots = [[self._slots[name] for name in structure.constant(self._free)] for structure in structures]
        constant = self._constant[:, slots].swapaxes(0, 1)
        columns = np.abs(constant[..., :count]).max(axis=2, keepdims=True)
        columns[columns < NO_GAIN] = np.inf
        square = constant[..., :count] / columns
        singular = np.linalg.det(square) == 0
        square[singular] = np.eye(count)
        inverse = np.linalg.inv(square)
        singular |= ~(np.abs(inverse).max(axis=(2, 3)) < SINGULAR)
        motion = -(inverse @ constant[..., count:]) / columns.swapaxes(2, 3)
        swings = np.abs(self._limited[..., :count] @ motion + self._limited[..., count:])
        swings[singular] = np.nan
        return np.where(swings < NOISE * self._sizes[:, None], 0.0, swings)

    def margins(self, structures: Sequence[Structure]) -> Array:
        """For each structure and limit, the sum over the disturbances of the largest swing at any frequency."""
        size = max(BATCH // (self._constant.size + self._limited.size), 1)
        batches = (structures[start : start + size] for start in range(0, len(structures), size))
        return np.vstack([self.swings(batch).max(axis=1).sum(axis=2) for batch in batches])
