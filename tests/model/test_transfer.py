"""`delay` and `transfer` against the formulas of their transfer functions."""

import numpy as np
import pytest
from support import run, run_json, unit

from supervisor.errors import InputError
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.settings.load import load

HEAD = 'm = Model("unit", time_unit="min")\nu = m.input("u", 1.0, min=0, max=5)\n'


def pade(s):
    return (60 - 24 * s + 3 * s**2) / (60 + 36 * s + 9 * s**2 + s**3)


@pytest.mark.parametrize(
    ("call", "formula"),
    [
        ('delay("y", u, 7)', lambda s: pade(7 * s)),
        ('delay("y", u, m.parameter("dead", 2))', lambda s: pade(2 * s)),
        ('transfer("y", u - 40, gain=12.8, lags=[16.7], delay=1)', lambda s: 12.8 * pade(s) / (16.7 * s + 1)),
        ('transfer("y", u, gain=-2, lags=(3, 3, 0), lead=-5)', lambda s: -2 * (1 - 5 * s) / (3 * s + 1) ** 2),
        ('transfer("y", u, lags=4, lead=1)', lambda s: (s + 1) / (4 * s + 1)),
        ('transfer("y", u, lags=4, lead=[1, 2], integrating=True)', lambda s: (s + 1) * (2 * s + 1) / (4 * s + 1) / s),
        ('transfer("y", u, gain=m.parameter("k", 3), lags=[m.parameter("lag", 2)])', lambda s: 3 / (2 * s + 1)),
    ],
)
def test_the_frequency_response_is_that_of_the_formula(tmp_path, call, formula):
    model = load(unit(tmp_path, f"{HEAD}m.{call}\nm.minimize(u)")).model
    system = DescriptorSystem(model, model.nominal, ["u"], ["y"])
    for per_minute in (0.01, 0.3, 2.0):
        assert system.frequency_response(per_minute / 60)[0, 0] == pytest.approx(formula(1j * per_minute))


def test_the_first_guess_is_at_rest_and_no_dead_time_adds_no_state(tmp_path):
    body = 'm.transfer("y", 2 * u, gain=3, lags=[1, 2], delay=4)\nm.delay("now", u, 0)\nm.minimize(m["y"])'
    model = load(unit(tmp_path, HEAD + body)).model
    assert np.abs(model.function(model.nominal)[0].full()).max() < 1e-14
    assert (model.variables["y"].value, len(model.names("state"))) == (6, 5)


def test_inner_states_stay_out_of_the_users_tables(tmp_path):
    config = unit(tmp_path, HEAD + 'm.maximize(m.transfer("y", u, gain=2, lags=[3], delay=1, max=8, unit="K"))')
    result = run_json("rto-supervisor", "optimize", config)
    assert result["values"] == pytest.approx({"u": 4, "y": 8})
    assert list(result["active"]) == ["y.max"]
    for command in ("optimize", "plan"):
        assert "y.lag" not in run("rto-supervisor", command, config).stdout


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ('m.delay("y", u, -1)', "the delay of y must be positive, but is -1"),
        ('m.delay("y", u, u - 1)', "the delay of y must be positive, but is 0"),
        ('m.delay("y", u, "5 min")', "the delay of y must be a number"),
        ('m.delay("y", ca.log(-u), 1)', "the input of y is NaN at the first guess, where u = 1"),
        ('m.delay("y", ca.SX.sym("stray"), 1)', "did not declare: stray"),
        ('m.transfer("y", u, lags=[2, float("inf")])', "a lag of y is inf"),
        ('m.transfer("y", u, lead=2)', "more leads than lags"),
        ('m.transfer("u", u, lags=2)', "the name u is used twice"),
        ('m.state("x", 0, scale=0)', "the scale of x must be positive"),
        ('m["U"]', "no variable 'U'; did you mean 'u'"),
    ],
)
def test_mistakes_are_named(tmp_path, call, expected):
    with pytest.raises(InputError, match=f"line 6: .*{expected}"):
        load(unit(tmp_path, HEAD + call))
