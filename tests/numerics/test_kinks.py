"""Kinks are optimised across, and jumps are named."""

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog
from support import run, run_json, unit
from support.awkward import POWER, RIDGE, TRADES

from supervisor.numerics.solvers.kinks import rounded
from supervisor.numerics.solvers.switches import jump_warnings
from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
from supervisor.numerics.steady.search import search
from supervisor.numerics.steady.sqp import Box, SteadyNlp
from supervisor.settings.load import load

HEAD = 'm = Model("unit")\nu, v = m.input("u", 1, min=0, max=5), m.input("v", 1, min=0, max=4)\n'


def by_sqp(plant, steps):
    """The strategies' search, from the first guess."""
    model, steady_map = plant.model, plant.steady_map()
    nlp = SteadyNlp(steady_map, *np.array([(limit.sign, limit.value) for limit in model.limits]).T)
    inputs = [model.variables[name] for name in steady_map.specified]
    lower, upper, s = np.array([(variable.min, variable.max, variable.value) for variable in inputs]).T
    box = Box(lower, upper, np.full(len(s), steps))
    return search(nlp, steady_map.solve(model.nominal, s), box, np.zeros(len(model.limits)))


@pytest.mark.parametrize("trade", TRADES.values(), ids=TRADES)
def test_every_way_of_writing_a_kink_gives_its_optimum(tmp_path, trade):
    plant = OperatedPlant(load(unit(tmp_path, POWER.format(trade=trade))))
    step = by_sqp(plant, 0.3)
    assert (plant.optimum.status, step.status) == ("optimal", "optimal")
    assert [plant.optimum.objective, step.steady.objective, step.s[0]] == approx([540, 540, 12], rel=1e-6)
    assert jump_warnings(plant.model) == []


def test_kinks_in_an_equation_and_in_a_limit(tmp_path):
    result = run_json("rto-supervisor", "optimize", unit(tmp_path, RIDGE))
    assert [result["objective"], result["values"]["a"], result["values"]["b"]] == approx([6, 6, 6], rel=1e-5)
    assert result["active"] == approx({"heat.max": 1 / 3}, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_convex_piecewise_linear_problem_has_the_optimum_of_its_linear_programme(tmp_path, seed):
    """min sum |A u - b| subject to max(C u) <= 1."""
    random = np.random.default_rng(seed)
    a, b, c = random.normal(size=(5, 3)), 3 * random.normal(size=5), random.normal(size=(3, 3))
    body = f"""
        m = Model("random")
        u = ca.vertcat(*(m.input(f"u{{i}}", 1, min=-5, max=5) for i in range(3)))
        x = m.state("x", 1)
        m.derivative(x, ca.norm_1(ca.DM({a.tolist()}) @ u - ca.DM({b.tolist()})) - x)
        m.output("worst", ca.mmax(ca.DM({c.tolist()}) @ u), max=1)
        m.minimize(x)
    """
    rows = np.block([[a, -np.eye(5)], [-a, -np.eye(5)], [c, np.zeros((3, 5))]])
    oracle = linprog([0] * 3 + [1] * 5, rows, [*b, *-b, 1, 1, 1], bounds=[(-5, 5)] * 3 + [(0, None)] * 5)
    plant = OperatedPlant(load(unit(tmp_path, body)))
    step = by_sqp(plant, 0.2)
    assert (plant.optimum.status, step.status) == ("optimal", "optimal")
    assert [plant.optimum.objective, step.steady.objective] == approx([oracle.fun] * 2, rel=1e-5)


def test_the_top_of_a_concave_kink_is_left(tmp_path):
    plant = OperatedPlant(load(unit(tmp_path, HEAD + "m.minimize((v - 1)**2 - ca.fmin(ca.fabs(u - 1), 1))")))
    assert [plant.optimum.objective, by_sqp(plant, 0.1).steady.objective] == approx([-1, -1], abs=1e-5)


def test_a_guard_that_is_idle_changes_nothing(tmp_path):
    body = HEAD + "m.minimize(u - 1e-3 * ca.log(ca.fmax(u, 1e-12)) + v)"
    assert find_optimum(load(unit(tmp_path, body))).values[0] == approx(1e-3, rel=1e-6)


@pytest.mark.parametrize(
    "kinked",
    [
        "ca.fmax(u * v, 2)",
        "ca.fmin(ca.fabs(u - 2), v)",
        "ca.if_else(u > 2, u**2, 2 * u)",
        "ca.interpolant('t', 'linear', [[0, 2, 5], [0, 4]], [0, 1, 7, 2, 3, 4])(ca.vertcat(u, v))",
    ],
)
def test_rounding_makes_the_slope_continuous_and_is_exact_outside_its_band(tmp_path, kinked):
    model = load(unit(tmp_path, HEAD + f"m.minimize({kinked})")).model
    u = ca.SX.sym("u")
    smooth, exact = rounded(model).function(ca.vertcat(u, 1, 0.1))[3], model.function(ca.vertcat(u, 1))[3]
    results = ca.Function("results", [u], [ca.vertcat(smooth - exact, ca.gradient(smooth, u))])
    assert [float(results(at)[0]) for at in (0.5, 1.7, 2.3, 4)] == approx([0] * 4, abs=1e-12)
    assert [float(results(2 + side)[1]) for side in (-1e-9, 1e-9)] == approx([float(results(2)[1])] * 2, abs=1e-6)


def test_a_kink_that_no_move_affects_is_not_rounded(tmp_path):
    body = HEAD + 'm.minimize(u * ca.fmax(m.disturbance("price", 3), 0) + v)'
    assert rounded(load(unit(tmp_path, body)).model) is None


JUMPS = {
    "m.minimize(u + ca.if_else(u > 2, 5, 0))": "in the objective, at u = 2.",
    "m.minimize(ca.if_else(u > 0, 5 + u, 0))": "in the objective, at u = 0.",
    "m.minimize(m.output('fuel', ca.floor(u / 2)))": "in fuel, at u = ",
    "x = m.state('x', 1)\nm.derivative(x, ca.sign(u + v - 3) - x)\nm.minimize(x)": "derivative of x, along a line",
    "m.minimize(ca.if_else(u > 9, 5, 0))": None,  # beyond the input's limit
    "m.minimize(ca.if_else(u > 2, ca.sqrt(u - 2), 0))": None,
    "m.minimize(ca.if_else(m.parameter('mode', 1) > 0, u, v))": None,
}


@pytest.mark.parametrize(("body", "place"), JUMPS.items())
def test_a_jump_is_named_where_it_is(tmp_path, body, place):
    warnings = jump_warnings(load(unit(tmp_path, HEAD + body)).model)
    assert [place in warning for warning in warnings] == ([True] if place else [])


def test_the_commands_warn_of_a_jump(tmp_path):
    config = unit(tmp_path, HEAD + "m.minimize((u - 1)**2 + v + ca.if_else(u > 2, 5, 0))")
    assert (
        "warning: the model has a jump in the objective, at u = 2" in run("rto-supervisor", "optimize", config).stderr
    )
    assert "at u = 2" in run("rto-supervisor", "check", config, "--offline").stdout
