"""PI controllers that stand for the DCS's loops: each makes its variable follow with a given lag."""

from collections.abc import Mapping

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.stability import DENSE_UP_TO
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.settings.tables.emulator import Tuning


class LoopTuner:
    """The model linearised at `point`, from the valves to the variables that they hold: {variable: valve}."""

    def __init__(self, model: CompiledModel, point: Array, valves: Mapping[str, str]) -> None:
        self._names = list(valves)
        symbols = ca.SX.sym("point", model.point_size)
        rates, residuals, values, _ = model.function(symbols)
        rows = ca.vertcat(rates, residuals, pick(values, model.positions(valves)))
        columns = model.positions([*model.names("state", "algebraic"), *valves.values()])
        jacobian = ca.jacobian(rows, pick(symbols, columns))
        self._full = Pattern(jacobian).sparse(np.nan_to_num(BufferedFunction.of([symbols], [jacobian])(point)[0]))
        self._states, self._size = rates.numel(), len(model.equation_names)
        self._reduced = self._without_algebra() if self._size <= DENSE_UP_TO else None

    def usual_lag(self, period: float) -> float:
        """A tenth of the slowest time constant, and two cycles at the least."""
        rates = np.zeros(0) if self._reduced is None else np.abs(np.linalg.eigvals(self._reduced[0]).real)
        return max(2 * period, 0.1 / float(rates[rates > 1e-9].min(initial=np.inf)))

    def tunings(self, lags: Mapping[str, float], given: Mapping[str, Tuning]) -> dict[str, Tuning] | None:
        """Each loop not `given` gets the PI controller that matches 1 / (G(s) lag s) at the frequency 1 / lag.

        All are slowed, or else quickened, until the linearised plant is stable under them. None if it never is.
        """
        for factor in (1, 2, 4, 8, 16, 0.5, 0.25, 0.1, 64):
            for interacting in (False, True):
                found = {
                    name: given.get(name) or self._match(slot, factor * lags[name], interacting)
                    for slot, name in enumerate(self._names)
                }
                if self._stable(found):
                    return found
        return None

    def _without_algebra(self) -> tuple[Array, Array, Array, Array]:
        full, n = self._full.toarray(), self._states
        solved, kept = np.arange(n, self._size), np.r_[:n, self._size : len(full)]
        through = np.linalg.lstsq(full[np.ix_(solved, solved)], full[np.ix_(solved, kept)])[0]
        reduced = full[np.ix_(kept, kept)] - full[np.ix_(kept, solved)] @ through
        return reduced[:n, :n], reduced[:n, n:], reduced[n:, :n], reduced[n:, n:]

    def _response(self, frequency: float) -> np.ndarray:
        size, full = self._size, self._full
        response = full[size:, size:].toarray().astype(complex)
        if size:
            pencil = sparse.diags(1j * frequency * (np.arange(size) < self._states)) - full[:size, :size]
            try:
                response += full[size:, :size] @ splu(pencil.tocsc()).solve(full[:size, size:].toarray() + 0j)
            except RuntimeError:
                response[:] = 0
        return np.asarray(response)

    def _match(self, slot: int, lag: float, interacting: bool) -> Tuning:
        """`interacting` takes the gain that the loop sees when the others are perfect."""
        response = self._response(1 / lag)
        inverse = np.linalg.pinv(response)[slot, slot] if interacting else 1 / (response[slot, slot] or np.inf)
        proportional, integral = inverse.imag, inverse.real / lag
        sign = np.sign(proportional if abs(proportional) > abs(integral) * lag else integral)
        gain = max(sign * proportional, 0.1 * abs(inverse))
        reset = float(gain / max(sign * integral, gain / (4 * lag))) if gain else lag
        return Tuning(gain=float(sign * gain), reset=reset)

    def _stable(self, loops: Mapping[str, Tuning]) -> bool:
        gains = np.diag([loop.gain for loop in loops.values()])
        if self._reduced is None or not np.diag(gains).all():
            return bool(np.diag(gains).all())
        a, b, c, d = self._reduced
        resets = np.diag([1 / loop.reset for loop in loops.values()])
        # u = gains (-y) + i and di/dt = resets (u - i), solved for u in terms of (x, i).
        u = np.linalg.lstsq(np.eye(len(d)) + gains @ d, np.hstack([-gains @ c, np.eye(len(d))]))[0]
        closed = np.block([[a, 0 * b], [0 * c, -resets]]) + np.vstack([b, resets]) @ u
        # A batch may grow by itself in ways that no loop is meant to stop.
        growing = np.linalg.eigvals(closed).real
        unseen = np.linalg.eigvals(a).real
        return all(rate < 1e-12 or np.isclose(rate, unseen, rtol=1e-6, atol=0).any() for rate in growing)
