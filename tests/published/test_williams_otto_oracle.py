"""A second calculation of the Williams-Otto figures that the other tests expect, in SciPy alone.

The balances and constants are those of chapter 3 of Sequeira's thesis, with the exponent of the third reaction
completed and a hold-up of 2105 kg. The thesis prints only 898 and 891 $/s, and plots the rest.
"""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve, minimize

HOLD_UP, PERIOD = 2105.0, 4.0
MAX_STEP = np.array([0.02, 0.2])  # of Fb and Tr


def rates(x, Fa, Fb, Tr):
    A, B, C, _, _, P = x
    k1, k2, k3 = np.array([1.660e6, 7.211e8, 2.675e12]) * np.exp(-np.array([6667, 8333, 11111]) / (Tr + 273))
    r1, r2, r3 = k1 * A * B, k2 * B * C, k3 * C * P
    made = np.array([-r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, 1.5 * r3, r2 - 0.5 * r3])
    return made + (np.array([Fa, Fb, 0, 0, 0, 0]) - (Fa + Fb) * x) / HOLD_UP


def profit(x, Fa, Fb, Tr):
    return (Fa + Fb) * (5554 * x[5] + 125.9 * x[3]) - 370.3 * Fa - 555.4 * Fb


def steady(*inputs):
    return fsolve(rates, [0.09, 0.39, 0.015, 0.29, 0.11, 0.11], inputs, xtol=1e-11)


def best_setpoints(Fa, centre=(4.8, 88.0), steps=50, most_G=1.0):
    """The steady optimum within so many `MAX_STEP` of the centre."""

    def inputs(move):
        return Fa, *(centre + move * MAX_STEP)

    solution = minimize(
        lambda move: -profit(steady(*inputs(move)), *inputs(move)),
        np.zeros(2),
        method="SLSQP",
        jac="3-point",
        bounds=[(-steps, steps)] * 2,
        constraints={"type": "ineq", "fun": lambda move: 1e3 * (most_G - steady(*inputs(move))[4])},
        tol=1e-10,
    )
    return centre + solution.x * MAX_STEP


def mean_profit(feed, duration, evolve):
    """From the optimum for Fa = 1.83. With `evolve`, each cycle makes the best move within `MAX_STEP`."""
    setpoints = best_setpoints(1.83)
    state, resting_at = np.append(steady(1.83, *setpoints), 0.0), 1.83

    def with_earnings(time, state, start):
        inputs = feed(time, start), *setpoints
        return np.append(rates(state[:6], *inputs), profit(state[:6], *inputs))

    for start in np.arange(0, duration, PERIOD):
        if evolve and (Fa := feed(start, start)) != resting_at:
            before, setpoints = setpoints, best_setpoints(Fa, setpoints, steps=1)
            resting_at = Fa if np.abs((setpoints - before) / MAX_STEP).max() < 1e-3 else None
        state = solve_ivp(with_earnings, (start, start + PERIOD), state, args=(start,), rtol=1e-7).y[:, -1]
    return state[6] / duration


def step(time, cycle_start):
    return 1.70 if cycle_start >= 300 else 1.83


def wave(time, cycle_start):
    return 1.83 - 0.13 * np.sin(2 * np.pi * max(time - 300, 0) / 6000)


@pytest.mark.parametrize(("Fa", "most_G", "expected"), [(1.83, 1, 928.705), (1.70, 1, 898.858), (1.83, 0.08, 868.171)])
def test_steady_optima(Fa, most_G, expected):
    inputs = Fa, *best_setpoints(Fa, most_G=most_G)
    assert profit(steady(*inputs), *inputs) == approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("feed", "duration", "evolve", "expected"),
    [
        (step, 3000, False, 890.832),
        (step, 3000, True, 900.327),
        (wave, 12300, False, 925.761),
        pytest.param(wave, 12300, True, 928.220, marks=pytest.mark.slow),
    ],
)
def test_mean_profits(feed, duration, evolve, expected):
    assert mean_profit(feed, duration, evolve) == approx(expected, abs=0.005)
