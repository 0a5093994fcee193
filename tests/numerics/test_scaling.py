"""First guesses that say nothing of a variable's size."""

import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from support import unit

from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load

SERIES = """
    m = Model("series")
    F = m.input("F", 1, min=0.1, max=5)
    a, b, c = (m.state(name, {guess}, domain=(0, None)) for name in "abc")
    m.derivative(a, F * ({feed} - a) - a)
    m.derivative(b, a - F * b - a * b / {feed})
    m.derivative(c, a * b / {feed} - F * c)
    m.maximize(F * c / {feed})
"""
FLASH = """
    m = Model("flash")
    T, V = m.input("T", 350, min=330, max=380), m.algebraic("V", 0.5, domain=(0, 1))
    x, y = ([m.algebraic(phase + str(i), 0.5 if i < 2 else {guess}) for i in range(4)] for phase in "xy")
    for i, (z, K) in enumerate({feed}):
        m.equation(y[i] - K * ca.exp((T - 350) / 40) * x[i])
        m.equation(z - V * y[i] - (1 - V) * x[i])
    m.equation(sum(x) - sum(y))
    m.minimize((T - 350) ** 2)
"""
FEED = [(0.5, 2.5), (0.497, 0.3), (2e-3, 30), (1e-3, 1e-3)]


@pytest.mark.parametrize("feed", [1e-3, 1e4])
@pytest.mark.parametrize("guess", [1e-20, 1e-12, 1e-5])
def test_states_that_are_guessed_as_traces(tmp_path, guess, feed):
    best = minimize_scalar(lambda flow: -flow / (flow + 1) / (flow + 2), bounds=(0.1, 5))
    assert find_optimum(load(unit(tmp_path, SERIES.format(guess=guess, feed=feed)))).objective == approx(-best.fun)


@pytest.mark.parametrize("guess", [1e-20, 1e-12])
def test_trace_components_in_a_flash(tmp_path, guess):
    setup = load(unit(tmp_path, FLASH.format(guess=guess, feed=FEED)))
    rachford_rice = brentq(lambda v: sum(z * (k - 1) / (1 + v * (k - 1)) for z, k in FEED), 0, 1)
    assert setup.model.named(find_optimum(setup).values)["V"] == approx(rachford_rice)


def test_what_is_truly_small_keeps_its_size(tmp_path):
    body = """
        m = Model("radicals")
        u, monomer = m.input("u", 1), m.state("monomer", 1)
        radicals, impurity = m.state("radicals", 1e-8), m.state("impurity", 1e-7, max=2e-7)
        m.derivative(radicals, 1e-9 * u - 1e7 * radicals**2)
        m.derivative(impurity, 1e-7 * u - impurity)
        m.derivative(monomer, 1e-4 * (2 - monomer - impurity) - 1e4 * radicals * monomer)
        m.minimize(monomer)
    """
    model = load(unit(tmp_path, body)).model
    assert typical_sizes(model)[model.positions(["radicals", "impurity"])] == approx([1e-8, 2e-7], rel=1e-3)


def test_a_size_is_handed_along_a_chain_that_starts_at_zero(tmp_path):
    body = 'm = Model("chain")\nm.minimize(m.transfer("y", m.input("u", 4e6) - 4e6, gain=2, lags=[1, 2, 3]))'
    model = load(unit(tmp_path, body)).model
    assert typical_sizes(model)[:3] == approx(8e6)
