"""Integration, collocation, simulation, stability, loop tuning and scaling, against closed-form answers."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from support import unit

from supervisor.numerics.dynamic.batch_scaling import residual_sizes
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.collocation import Collocation
from supervisor.numerics.dynamic.integrate import Integrator
from supervisor.numerics.dynamic.simulator import Simulator, SimulatorInput
from supervisor.numerics.linear.loop_tuning import LoopTuner
from supervisor.numerics.linear.stability import poles
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load


def setup_of(folder, *lines, settings=""):
    """A model in seconds, with an input u from 0 to 4 and a state x, both at 1."""
    head = ['m = Model("small", time_unit="s")', 'u, x = m.input("u", 1, min=0, max=4), m.state("x", 1)']
    return load(unit(folder, "\n".join([*head, *lines, "m.minimize((x - 1)**2)"]), settings))


INTEGRALS = {  # rate, residual, x after 2 s from x = 1
    "decay": (lambda x, z, t: -x, None, np.exp(-2)),
    "stiff": (lambda x, z, t: 1e6 * (3 - x), None, 3),
    "a ramp over the interval": (lambda x, z, t: t, None, 2),
    "algebraic": (lambda x, z, t: -z, lambda x, z: z - x**2, 1 / 3),
    "escapes in finite time": (lambda x, z, t: x**2, None, None),
}


@pytest.mark.parametrize(("rate", "residual", "end"), INTEGRALS.values(), ids=INTEGRALS)
def test_integration(rate, residual, end):
    x, z, t = ca.SX.sym("x"), ca.SX.sym("z", 1 if residual else 0), ca.SX.sym("t")
    residuals = residual(x, z) if residual else ca.SX(0, 1)
    integrator = Integrator((x, z, ca.SX.sym("p", 0), t), rate(x, z, t), residuals, np.full(1 + z.numel(), 2.0))
    result = integrator(np.ones(1), np.ones(z.numel()), np.zeros(0), 2.0)
    assert result is None if end is None else result[0] == approx([end], rel=1e-6)


COLLOCATIONS = {  # rate, points, intervals, x after 1 s from x = 1. One interval gives a Padé approximant of exp(-1).
    "implicit Euler": ("-u * x", 1, 1, 1 / 2),
    "two points": ("-u * x", 2, 1, (1 - 1 / 3) / (1 + 2 / 3 + 1 / 6)),
    "three points": ("-u * x", 3, 1, (1 - 2 / 5 + 1 / 20) / (1 + 3 / 5 + 3 / 20 + 1 / 60)),
    "nonlinear": ("-u * x**2", 3, 20, 1 / 2),
    "no solution": ("u * x**2", 1, 1, None),
}


@pytest.mark.parametrize(("rate", "points", "intervals", "end"), COLLOCATIONS.values(), ids=COLLOCATIONS)
def test_collocation(tmp_path, rate, points, intervals, end):
    dynamics = Dynamics(OperatedPlant(setup_of(tmp_path, f"m.derivative(x, {rate})")))
    collocation = Collocation(dynamics, points, [], [])
    lengths = np.full(intervals, 1 / intervals)
    result = collocation.simulate(collocation.still(1 / dynamics.sizes, 1 / dynamics.spans, dynamics.p({}), lengths))
    assert result is None if end is None else result[0].w[-1, -1] * dynamics.sizes[0] == approx(end, rel=1e-7)


LOOP = '[setpoints.x]\nmanipulates = "u"\nmin = -20\nmax = 20\nmax_step = 1\nlag = 5\n'
STEPS = {  # set-point, (x, u) after one implicit Euler step of 5 s from rest at x = 1, (x, u) at steady state
    "follows with its lag": (2, (1.5, 2.5), (2, 2)),
    "saturates on the way": (4, (2, 4), (4, 4)),
    "beyond the valve's top": (9, (2, 4), (4, 4)),
    "beyond the valve's bottom": (-9, (2 / 3, 0), (0, 0)),
}


@pytest.mark.parametrize(("setpoint", "stepped", "steady"), STEPS.values(), ids=STEPS)
def test_simulation_of_a_loop(tmp_path, setpoint, stepped, steady):
    simulator = Simulator(OperatedPlant(setup_of(tmp_path, "m.derivative(x, (u - x) / 10)", settings=LOOP)))
    rest, inputs = simulator.steady_state(SimulatorInput({"x": 1}, {})), SimulatorInput({"x": setpoint}, {})
    assert simulator.step(rest, inputs, 5.0).values[:2] == approx(stepped, abs=1e-9)
    assert simulator.steady_state(inputs).values[:2] == approx(steady, abs=1e-9)


SECOND = 'y = m.state("y", 1)'
INVERSE_RESPONSE = [SECOND, "m.derivative(x, u - x)", "m.derivative(y, 2 * (u - y))", 'm.output("h", 2 * x - 1.5 * y)']
POLES = {  # equations, the held variable, poles
    "a lag": (["m.derivative(x, (u - x) / 10)"], "u", [-0.1]),
    "unstable": (["m.derivative(x, x**2 - u)"], "u", [2]),
    "an integrator": (["m.derivative(x, u - 1)"], "u", [0]),
    "an oscillator": ([SECOND, "m.derivative(x, y - u)", "m.derivative(y, -5 * x - 2 * y)"], "u", [-1 - 2j, -1 + 2j]),
    "algebraic": (['z = m.algebraic("z", 1)', "m.equation(z**3 - x)", "m.derivative(x, u - z)"], "u", [-1 / 3]),
    "a held state has no mode": (["m.derivative(x, u - x)"], "x", []),
    "a held output leaves its zero": (INVERSE_RESPONSE, "h", [1]),  # 2 / (s + 1) - 3 / (s + 2) vanishes at 1
}


@pytest.mark.parametrize(("lines", "held", "expected"), POLES.values(), ids=POLES)
def test_poles(tmp_path, lines, held, expected):
    model = setup_of(tmp_path, *lines).model
    assert np.sort_complex(poles(model, model.nominal, [held])) == approx(expected, abs=1e-6)


def test_a_large_model_gives_its_slowest_poles(tmp_path):
    lags = ["for k in range(2, 420):", '    y = m.state(f"y{k}", 1)', "    m.derivative(y, k * (u - y))"]
    model = setup_of(tmp_path, "m.derivative(x, u - x)", *lags).model
    assert np.sort(-poles(model, model.nominal, ["u"]).real)[:5] == approx([1, 2, 3, 4, 5], rel=1e-5)


# For K / (tau s + 1), internal model control gives the gain tau / (K lag) and the reset time tau, at most 4 lags.
TUNINGS = {  # equations, (gain, reset) for a lag of 5 s
    "first order": (["m.derivative(x, (2 * u - x) / 10)"], (1, 10)),
    "reverse acting": (["m.derivative(x, (-2 * u - x) / 10)"], (-1, 10)),
    "slow": (["m.derivative(x, (2 * u - x) / 100)"], (10, 20)),
    "an integrator": (["m.derivative(x, u / 10)"], (2, 20)),
    "algebraic": (['z = m.algebraic("z", 2)', "m.equation(z - 2 * u)", "m.derivative(x, (z - x) / 10)"], (1, 10)),
    "a singular first guess": (['z = m.algebraic("z", 0)', "m.equation(z**2)", "m.derivative(x, u - x)"], None),
    "no effect": (["m.derivative(x, -x)"], None),
}


@pytest.mark.parametrize(("lines", "expected"), TUNINGS.values(), ids=TUNINGS)
def test_loop_tuning(tmp_path, lines, expected):
    model = setup_of(tmp_path, *lines).model
    tunings = LoopTuner(model, model.nominal, {"x": "u"}).tunings({"x": 5.0}, {})
    assert tunings is None if expected is None else (tunings["x"].gain, tunings["x"].reset) == approx(expected)


def test_the_usual_lag_is_a_tenth_of_the_slowest_time_constant_or_two_cycles(tmp_path):
    model = setup_of(tmp_path, "m.derivative(x, (u - x) / 300)").model
    tuner = LoopTuner(model, model.nominal, {"x": "u"})
    assert [tuner.usual_lag(1), tuner.usual_lag(60)] == approx([30, 120])


SIZES = {  # the declaration of z, its typical size, the largest term of z / 50 = 2 x
    "its first guess": ('m.algebraic("z", -300)', 300, 6),
    "a hundredth of its limit": ('m.algebraic("z", 0, max=700)', 7, 2),
    "its scale": ('m.algebraic("z", 1e-9, scale=500)', 500, 10),
    "what its equation makes of a trace": ('m.algebraic("z", 1e-20)', 100, 2),
    "what matters in its equation": ('m.algebraic("z", 0)', 100, 2),
}


@pytest.mark.parametrize(("declaration", "size", "term"), SIZES.values(), ids=SIZES)
def test_typical_sizes(tmp_path, declaration, size, term):
    model = setup_of(tmp_path, f"z = {declaration}", "m.equation(z / 50 - 2 * x)", "m.derivative(x, u - x)").model
    sizes = typical_sizes(model)
    assert [sizes[model.index["z"]], *residual_sizes(model, sizes)] == approx([size, term])
