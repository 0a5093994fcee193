"""Linearisation and transmission zeros, against matrices and polynomials worked out independently."""

import numpy as np
import pytest
from scipy import signal
from support import unit

from supervisor.errors import NoResult
from supervisor.numerics.linear.descriptor import DescriptorSystem, StateSpace, transmission_zeros
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load


def linearise(*arguments):
    return DescriptorSystem(*arguments).state_space


def test_the_evaporators_matrices_are_per_second():
    setup = load("evaporator-backoff")
    a, b, c, d = linearise(setup.model, find_optimum(setup).values, ["P100", "F200", "F1", "C1"], ["T201"])
    assert 60 * a == pytest.approx(np.array([[-0.199580, -0.188186], [-0.019916, -0.055861]]), abs=1e-6)
    assert 60 * b[0] == pytest.approx([0.048289, 0, -1.102215, 0.5], abs=1e-6)
    assert 60 * b[1] == pytest.approx([0.009658, -0.001840, -0.020443, 0], abs=1e-6)
    assert [*c[0], *d[0]] == pytest.approx([0, 0.193384, 0, -0.082844, 0, 0], abs=1e-6)


def dae(folder, equation):
    source = f"""
        m = Model("dae")
        u, x, z = m.input("u", 1), m.state("x", 2), m.algebraic("z", 2)
        m.equation({equation})
        m.derivative(x, z - 3 * x)
        m.minimize(u)
    """
    return load(unit(folder, source)).model


def test_algebraic_variables_are_eliminated(tmp_path):
    model = dae(tmp_path, "z**2 - x - 2 * u")  # dz = dx / 4 + du / 2
    a, b, c, d = linearise(model, model.nominal, ["u"], ["z", "u"])
    assert [a.item(), b.item(), *c.ravel(), *d.ravel()] == pytest.approx([-2.75, 0.5, 0.25, 0, 0.5, 1])


def test_the_frequency_response_poles_and_zeros_are_those_of_the_transfer_function(tmp_path):
    model = dae(tmp_path, "z**2 - x - 2 * u")
    system = DescriptorSystem(model, model.nominal, ["u"], ["z"])
    assert system.frequency_response(1.0).item() == pytest.approx((1j + 3) / (2j + 5.5))  # (s + 3) / (2 s + 5.5)
    for method in (system.zeros, system.poles):
        assert [*method(), *method(["z"], ["u"])] == pytest.approx([-2.75, -3])


def test_a_high_index_model_is_refused(tmp_path):
    model = dae(tmp_path, "x - 2 * u")
    with pytest.raises(NoResult, match="do not determine its algebraic variables"):
        linearise(model, model.nominal, ["u"], ["z"])


@pytest.mark.parametrize("zeros", [[], [0.5], [-2, 3], [1 + 2j, 1 - 2j, -4], [-1.5, -2.5, 0.3, 7, 9]])
def test_zeros_of_any_relative_degree_in_any_coordinates(zeros):
    a, b, c, d = signal.zpk2ss(zeros, [-1, -2.2, -3, -0.7, -5], 2.0)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=a.shape))[0]
    found = transmission_zeros(StateSpace(turn @ a @ turn.T, turn @ b, c @ turn.T, d))
    assert np.poly(found) == pytest.approx(np.poly(zeros), rel=1e-6)


def test_a_zero_that_no_single_loop_has():
    """[[1/(s+1), 2/(s+3)], [1/(s+1), 1/(s+1)]] has the determinant (1 - s) / ((s+1)^2 (s+3))."""
    b, c = np.array([[1.0, 0], [0, 2], [1, 1]]), np.array([[1.0, 1, 0], [0, 0, 1]])
    assert transmission_zeros(StateSpace(np.diag([-1.0, -3, -1]), b, c, np.zeros((2, 2)))) == pytest.approx([1])
