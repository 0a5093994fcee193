"""PI tuning by direct synthesis, matched at one frequency. The controllers stand for the DCS's loops.

    C(s) = gain (1 + 1 / (reset s)) = 1 / (G(s) lag s)   at s = i / lag

G is the response from a loop's valve to its variable. The right side is the ideal controller, under which
the variable follows its set-point as 1 / (lag s + 1). For a first-order G this is lambda (IMC) tuning.
It departs from that in bounding the gain and the reset time, and in rescaling all lags until the loops are
stable together.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import expm

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.descriptor import DENSE_UP_TO, DescriptorSystem
from supervisor.numerics.linear.stability import MARGINAL
from supervisor.numerics.solvers.lu import Singular
from supervisor.settings.tables.emulator import Tuning

LAG_FACTORS = (1, 2, 4, 8, 16, 0.5, 0.25, 0.1, 64)  # slower first; an unstable plant needs quicker loops instead
LONGEST_RESET = 4  # lags; a slow or integrating process would otherwise get next to no integral action
LEAST_GAIN = 0.1  # of the ideal controller's magnitude; a static process would otherwise get a gain of zero
SETTLED = 3  # lags: a first-order response is then within exp(-3), or 5 %, of its end
SAMPLES, DOUBLINGS = 32, 12  # a step response is sampled so often at each spacing, which doubles so many times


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

    def achieved_lags(self, loops: Mapping[str, Tuning], wanted: float) -> dict[str, float]:
        """For each loop, the lag of the first-order response that settles as soon after a step in its set-point.

        All loops are closed, and `wanted` is the order of the answer. A model too large to check gives none.
        """
        if self._state_space is None:
            return {}
        rates, errors = self._closed_loop(loops)
        count, spacing = len(loops), wanted / SAMPLES
        # The set-points are further states, which stand still. Each column is the response to one of them.
        transition = expm(np.vstack([rates, np.zeros((count, rates.shape[1]))]) * spacing)
        response, time, unsettled = np.eye(len(transition))[:, -count:], 0.0, np.zeros(count)
        with np.errstate(all="ignore"):
            for _ in range(DOUBLINGS):
                for _ in range(SAMPLES):
                    time += spacing
                    unsettled[np.abs(np.diag(errors @ response)) > np.exp(-SETTLED)] = time
                    response = transition @ response
                transition, spacing = transition @ transition, 2 * spacing
        return dict(zip(loops, (unsettled / SETTLED).tolist(), strict=True))

    def _closed_loop(self, loops: Mapping[str, Tuning]) -> tuple[Array, Array]:
        """The rates of (x, i) and the errors r - y, as matrices that act on (x, i, r).

        u = gains (r - y) + i and di/dt = resets (u - i), where r are the set-points.
        """
        assert self._state_space is not None
        a, b, c, d = self._state_space
        gains, identity = np.diag([loop.gain for loop in loops.values()]), np.eye(len(d))
        resets = np.diag([1 / loop.reset for loop in loops.values()])
        u = np.linalg.lstsq(identity + gains @ d, np.hstack([-gains @ c, identity, gains]))[0]
        rates = np.block([[a, 0 * b, 0 * b], [0 * c, -resets, 0 * d]]) + np.vstack([b, resets]) @ u
        return rates, np.hstack([-c, 0 * d, identity]) - d @ u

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
        acting = all(loop.gain for loop in loops.values())
        if self._state_space is None or not acting:
            return acting
        closed = self._closed_loop(loops)[0][:, : -len(loops)]
        # A batch may grow by itself in ways that no loop is meant to stop.
        closed_rates = np.linalg.eigvals(closed).real
        open_rates = np.linalg.eigvals(self._state_space.a).real
        return all(rate < 1e-12 or np.isclose(rate, open_rates, rtol=1e-6, atol=0).any() for rate in closed_rates)
