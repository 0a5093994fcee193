"""PI tunings for the loops that the configuration leaves untuned."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from plant_emulator.truth import Start
from supervisor.errors import InputError, listing
from supervisor.model.compiled import Array
from supervisor.numerics.function import Fast, Pattern, pick
from supervisor.settings.emulator import Tuning
from supervisor.settings.setup import Setup

System = tuple[Array, Array, Array, Array]


def tunings(setup: Setup, start: Start) -> dict[str, Tuning]:
    """A tuning for every set-point that has a loop.

    An untuned loop gets the PI controller that matches 1 / (G(s) lag s) at the frequency 1 / lag,
    which makes it follow its set-point with about that lag. All are slowed, or else quickened, until
    the linearised plant is stable under them.
    """
    given = setup.settings.emulator.loops
    names = [name for name, valve in setup.valves.items() if valve != name]
    if all(name in given for name in names):
        return {name: given[name] for name in names}
    system = _linearised(start, names, [setup.valves[name] for name in names])
    rates = np.abs(np.linalg.eigvals(system[0]).real)
    slowest = 1 / rates[rates > 1e-9].min() if (rates > 1e-9).any() else 0.0
    lags = {name: setup.settings.setpoints[name].lag or max(2 * setup.period, slowest / 10) for name in names}
    for factor in (1, 2, 4, 8, 16, 0.5, 0.25, 0.1, 64):
        for interacting in (False, True):
            found = {
                name: given.get(name) or _match(system, slot, factor * lags[name], interacting)
                for slot, name in enumerate(names)
            }
            if _stable(system, found):
                return found
    untuned = listing(name for name in names if name not in given)
    raise InputError(
        f"emulator.loops: no stable tuning was found for {untuned}; give gain and reset, or pair the loops otherwise"
    )


def _linearised(start: Start, held: list[str], valves: list[str]) -> System:
    """(A, B, C, D) from the valves to the held variables, with the algebraic variables eliminated."""
    model = start.model
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, values, _ = model.function(point)
    rows = ca.vertcat(rates, pick(values, model.positions(held)), residuals)
    columns = model.positions([*model.names("state"), *valves, *model.names("algebraic")])
    jacobian = ca.jacobian(rows, pick(point, columns))
    full = Pattern(jacobian).dense(Fast.of([point], [jacobian])(start.point)[0])
    n, kept = rates.numel(), rates.numel() + len(held)
    reduced = full[:kept, :kept] - full[:kept, kept:] @ np.linalg.lstsq(full[kept:, kept:], full[kept:, :kept])[0]
    return reduced[:n, :n], reduced[:n, n:], reduced[n:, :n], reduced[n:, n:]


def _match(system: System, slot: int, lag: float, interacting: bool) -> Tuning:
    """`interacting` takes the gain that the loop sees when the others are perfect."""
    a, b, c, d = system
    response = c @ np.linalg.solve(1j / lag * np.eye(len(a)) - a, b) + d
    inverse = np.linalg.pinv(response)[slot, slot] if interacting else 1 / (response[slot, slot] or np.inf)
    proportional, integral = inverse.imag, inverse.real / lag
    sign = np.sign(proportional if abs(proportional) > abs(integral) * lag else integral)
    gain = max(sign * proportional, 0.1 * abs(inverse))
    return Tuning(gain=float(sign * gain), reset=float(gain / max(sign * integral, gain / (4 * lag))) if gain else lag)


def _stable(system: System, loops: Mapping[str, Tuning]) -> bool:
    a, b, c, d = system
    gains = np.diag([loop.gain for loop in loops.values()])
    resets = np.diag([1 / loop.reset for loop in loops.values()])
    # u = gains (-y) + i and di/dt = resets (u - i), solved for u in terms of (x, i).
    u = np.linalg.lstsq(np.eye(len(d)) + gains @ d, np.hstack([-gains @ c, np.eye(len(d))]))[0]
    closed = np.block([[a, 0 * b], [0 * c, -resets]]) + np.vstack([b, resets]) @ u
    return bool(np.diag(gains).all() and np.linalg.eigvals(closed).real.max() < 1e-12)
