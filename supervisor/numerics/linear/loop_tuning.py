"""PI tuning by direct synthesis, matched at one frequency. The controllers stand for the DCS's loops.

    C(s) = gain (1 + 1 / (reset s)) = 1 / (G(s) lag s)   at s = i / lag

G is the response from a loop's valve to its variable. The right side is the ideal controller, under which
the variable follows its set-point as 1 / (lag s + 1). For a first-order G this is lambda (IMC) tuning.
It departs from that in bounding the gain and the reset time, and in rescaling all lags until the loops are
stable together.
"""

from collections.abc import Mapping

import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.descriptor import DENSE_UP_TO, DescriptorSystem
from supervisor.numerics.linear.stability import MARGINAL
from supervisor.numerics.solvers.lu import Singular
from supervisor.settings.tables.emulator import Tuning

LAG_FACTORS = (1, 2, 4, 8, 16, 0.5, 0.25, 0.1, 64)  # slower first; an unstable plant needs quicker loops instead
LONGEST_RESET = 4  # lags; a slow or integrating process would otherwise get next to no integral action
LEAST_GAIN = 0.1  # of the ideal controller's magnitude; a static process would otherwise get a gain of zero


class LoopTuner:
    """Tunes the loops `valves`, {controlled variable: valve}, on the model linearised at `point`."""

    def __init__(self, model: CompiledModel, point: Array, valves: Mapping[str, str]) -> None:
        self._system = system = DescriptorSystem(model, point, list(valves.values()), list(valves), rough=True)
        self._state_space = system.state_space if system.size <= DENSE_UP_TO else None

    def usual_lag(self, period: float) -> float:
        """A tenth of the slowest time constant, and two cycles at the least."""
        rates = np.zeros(0) if self._state_space is None else np.abs(np.linalg.eigvals(self._state_space.a).real)
        return max(2 * period, 0.1 / float(rates[rates > MARGINAL].min(initial=np.inf)))

    def tunings(self, lags: Mapping[str, float], given: Mapping[str, Tuning]) -> dict[str, Tuning] | None:
        """A tuning for each loop: the `given` one, or else the one that matches its lag.

        All are slowed, or else quickened, until the linearised plant is stable under them. None if it never is.
        """
        for factor in LAG_FACTORS:
            for interacting in (False, True):
                loops = {
                    name: given.get(name) or self._match(slot, factor * lags[name], interacting)
                    for slot, name in enumerate(self._system.outputs)
                }
                if self._stable(loops):
                    return loops
        return None

    def _match(self, slot: int, lag: float, interacting: bool) -> Tuning:
        """`interacting` takes the gain that the loop sees when the others are perfect."""
        try:
            response = self._system.frequency_response(1 / lag)
        except Singular:
            return Tuning(gain=0.0, reset=lag)
        inverse = np.linalg.pinv(response)[slot, slot] if interacting else 1 / (response[slot, slot] or np.inf)
        proportional, integral = inverse.imag, inverse.real / lag
        sign = np.sign(proportional if abs(proportional) > abs(integral) * lag else integral)
        gain = max(sign * proportional, LEAST_GAIN * abs(inverse))
        reset = float(gain / max(sign * integral, gain / (LONGEST_RESET * lag))) if gain else lag
        return Tuning(gain=float(sign * gain), reset=reset)

    def _stable(self, loops: Mapping[str, Tuning]) -> bool:
        """Whether the loops add no unstable pole. A model too large to check only needs every loop to act."""
        gains = np.diag([loop.gain for loop in loops.values()])
        if self._state_space is None or not np.diag(gains).all():
            return bool(np.diag(gains).all())
        a, b, c, d = self._state_space
        resets = np.diag([1 / loop.reset for loop in loops.values()])
        # u = gains (-y) + i and di/dt = resets (u - i), solved for u in terms of (x, i).
        u = np.linalg.lstsq(np.eye(len(d)) + gains @ d, np.hstack([-gains @ c, np.eye(len(d))]))[0]
        closed = np.block([[a, 0 * b], [0 * c, -resets]]) + np.vstack([b, resets]) @ u
        # A batch may grow by itself in ways that no loop is meant to stop.
        closed_rates = np.linalg.eigvals(closed).real
        open_rates = np.linalg.eigvals(a).real
        return all(rate < 1e-12 or np.isclose(rate, open_rates, rtol=1e-6, atol=0).any() for rate in closed_rates)
