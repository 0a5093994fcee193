"""The steady optimum, on models with known answers."""

import pytest
from pytest import approx
from support import run, run_json, unit

from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load


def in_units(flow=1.0, trace=1.0, money=1.0, guess=1.0):
    """max 6 u - u^2 - 2 v^2 + 4 v with x = u + v <= 2.5: u = 2, v = 0.5, profit 9.5, shadow price 2."""
    return f"""
        m = Model("units", time_unit="h")
        U, V = m.input("u", {flow}, min=0, max={9 * flow}), m.input("v", {guess * trace}, min=0)
        X, Y = m.state("x", {guess * trace}, max={2.5 * trace}), m.algebraic("y", {guess * flow})
        u, v, x, y = U / {flow}, V / {trace}, X / {trace}, Y / {flow}
        m.derivative(X, {trace} * 1e-4 * (u + v - x))
        m.equation(1e7 * (y - u**2))
        m.maximize({money} * (6 * u - y - 2 * v**2 + 4 * v))
    """


@pytest.mark.parametrize("guess", [1.0, 0.0, 30.0])
@pytest.mark.parametrize(
    ("flow", "trace", "money"), [(1, 1, 1), (1e7, 1e-9, 1e9), (1e-8, 1e8, 1e-9), (1e9, 1e9, 1e-6), (1e-9, 1e-9, 1)]
)
def test_the_answer_does_not_depend_on_units(tmp_path, flow, trace, money, guess):
    setup = load(unit(tmp_path, in_units(flow, trace, money, guess)))
    optimum = find_optimum(setup)
    values = setup.model.named(optimum.values)
    assert optimum.objective / money == approx(9.5, rel=1e-7)
    assert (values["u"] / flow, values["v"] / trace) == approx((2, 0.5), rel=1e-5)
    assert {name: price * trace / money for name, price in optimum.active.items()} == approx({"x.max": 2}, rel=1e-5)


@pytest.mark.parametrize(
    ("config", "limit", "value", "easing"),
    [
        ("williams-otto", "XG.max", 0.08, 1e-6),
        ("williams-otto", "Tr.max", 85, 1e-4),
        ("evaporator", "C2.min", 36, -1e-4),
        ("evaporator", "F2.min", 1.2, 0),
    ],
)
def test_a_shadow_price_is_the_gain_from_easing_the_limit(config, limit, value, easing):
    setup = load(config, [f"plant.limits.{limit}={value}"])
    tight, eased = find_optimum(setup), find_optimum(load(config, [f"plant.limits.{limit}={value + easing}"]))
    if easing:
        assert tight.active[limit] == approx(
            setup.model.sense * (tight.objective - eased.objective) / abs(easing), rel=1e-3
        )
    else:
        assert list(tight.active) == ["C2.min"]


def test_the_evaporator_has_its_published_operating_point():
    found = run_json("rto-supervisor", "optimize", "evaporator")
    assert found["objective"] == approx(80780, abs=0.5)
    assert [found["values"][name] for name in ("P2", "P100", "F200")] == approx([57.717, 256.606, 213.952], abs=1e-3)


CONFLICT = """
    m = Model("conflict")
    u, w = m.input("u", 1, min=0, max=10), m.input("w", 1, min=0, max=10)
    x = m.state("x", 1, min=6)
    m.derivative(x, 2 * u - x)
    m.output("waste", 1e-6 * u**2, max=4e-6)
    m.output("bystander", w, max=5)
    m.maximize(u + w)
"""


def test_the_limits_in_conflict_are_named_and_no_others(tmp_path):
    config = unit(tmp_path, CONFLICT)
    found = run_json("rto-supervisor", "optimize", config, status=1)
    assert (found["status"], found["objective"], found["conflict"]) == ("infeasible", None, ["x.min", "waste.max"])
    assert "x.min, waste.max" in run("rto-supervisor", "optimize", config, status=1).stdout
    assert find_optimum(load(config, ["plant.limits.waste.max=inf"])).objective == approx(15)
    assert set(find_optimum(load(config, ["plant.limits.waste.max=inf", "plant.limits.u.max=2"])).conflict) == {
        "x.min",
        "u.max",
    }
    assert find_optimum(load(config), {"u": 11}).conflict == ("u.max", "u = 11")


def test_a_limit_that_another_makes_idle_is_left_out_of_the_conflict(tmp_path):
    text = """
        m = Model("boilers")
        a, b = m.input("a", 1, min=0, max=8), m.input("b", 1, min=0, max=5)
        m.output("pressure", 1000 + a, max=1007)
        m.output("steam", a + b, min=20)
        m.minimize(a + b)
    """
    assert set(find_optimum(load(unit(tmp_path, text))).conflict) in (
        {"steam.min", "b.max", name} for name in ("a.max", "pressure.max")
    )


def test_a_missing_limit_is_named(tmp_path):
    optimum = find_optimum(load(unit(tmp_path, 'm = Model("m")\nm.maximize(m.input("feed", 1, min=0))')))
    assert (optimum.status, optimum.message.split()[-1]) == ("unbounded", "feed")


def test_a_state_that_never_settles_is_named(tmp_path):
    text = 'm = Model("m")\nu = m.input("u", 1, min=1, max=2)\nm.derivative(m.state("mass", 1), u)\nm.maximize(u)'
    assert "the derivative of mass" in find_optimum(load(unit(tmp_path, text))).message


def test_an_input_without_a_set_point_stays_at_its_value(tmp_path):
    setup = load(unit(tmp_path, in_units(), "[setpoints.u]\nmax = 1.25"))
    optimum = find_optimum(setup)
    assert [setup.model.named(optimum.values)[name] for name in "uv"] == approx([1.25, 1])
    assert optimum.active == approx({"u.max": 3.5})


def test_a_bad_value_on_the_command_line_is_named():
    complaint = run("rto-supervisor", "optimize", "williams-otto", "--at", "FA=1", "--at", "Fa=1,7", status=2).stderr
    assert "did you mean 'Fa'" in complaint
    assert "NAME=NUMBER" in complaint
