"""The true plant's dead times, and the equations on which a stiff solver gives up."""

import numpy as np
import pytest
from pytest import approx
from scipy import signal
from support import run, simulate, unit

from supervisor.errors import NoResult
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.settings.load import load

HEAD = 'm = Model("unit")\nu, d = m.input("u", 1.0, min=0, max=20), m.disturbance("d", 0.0)\nm.minimize(u)\n'
STEP = 'changes = [{at = 0, name = "d", to = 1}]'


def configure(folder, body, scenario, duration, period=1):
    tables = f"[supervisor]\nperiod = {period}\n[setpoints.u]\nmax_step = 1\n[emulator.scenarios.a]\n"
    return unit(folder, HEAD + body, f"{tables}start = {{u = 1}}\nduration = {duration}\n{scenario}")


def trace(config):
    """The times of the cycles, and y at each."""
    rows = []
    simulate(config, "none", watch=lambda dcs, _: rows.append((dcs.plant.time, dcs.plant.process.value("y"))))
    return np.array(rows).T


def test_a_step_and_a_ramp_come_out_of_two_dead_times_unchanged(tmp_path):
    changes = 'changes = [{at = 1.2, name = "d", to = 1}, {at = 4, name = "d", to = 4, over = 3}]'
    t, y = trace(configure(tmp_path, 'm.delay("y", m.delay("half", d, 0.4), 2.7)', changes, 14))
    assert y == approx((t > 4.3) + np.clip(t - 7.1, 0, 3), abs=1e-9)


@pytest.mark.parametrize("dead_time", [0.05, 1, 3, 10, 30])
@pytest.mark.parametrize(
    "body", ['m.transfer("y", d, lags=10, delay={})', 'm.delay("y", m.transfer("x", d, lags=10), {})']
)
def test_the_emulators_dead_time_is_ten_times_as_exact_as_the_models(tmp_path, body, dead_time):
    config = configure(tmp_path, body.format(dead_time), STEP, 80, period=2.3)

    def error(t, y):
        return np.abs(y - (1 - np.exp(-np.maximum(t - dead_time, 0) / 10))).max()

    model = load(config).model
    linear = tuple(DescriptorSystem(model, model.nominal, ["d"], ["y"]).state_space)
    assert error(*trace(config)) < error(*signal.step(linear, T=np.linspace(0, 4 * dead_time, 201))) / 10


def test_a_recycle_follows_the_method_of_steps(tmp_path):
    body = 'y = m.state("y", 0)\nm.derivative(y, d - m.delay("late", y, 4) / 5)'
    t, y = trace(configure(tmp_path, body, STEP, 13))
    assert y == approx(t - np.maximum(t - 4, 0) ** 2 / 10 + np.maximum(t - 8, 0) ** 3 / 150, abs=2e-3)


def test_a_dead_time_follows_the_flow(tmp_path):
    ramp = 'changes = [{name = "d", to = 30, over = 30}, {at = 10, name = "flow", to = 2}]'
    t, y = trace(configure(tmp_path, 'm.delay("y", d, 6 / m.disturbance("flow", 1))', ramp, 20))
    assert (y[8], y[15]) == approx((t[8] - 6, t[15] - 3))


def test_inner_states_start_at_rest_when_the_others_are_given(tmp_path):
    body = 'x = m.state("x", 1)\nm.derivative(x, 0)\nm.transfer("y", x, gain=2, lags=5, delay=3)'
    assert trace(configure(tmp_path, body, "initial = {x = 4}", 8))[1] == approx(8)


TANK = 'y = m.state("y", 1, domain={})\nout = m.algebraic("out", 1)\nm.equation(out - ca.sqrt(y))\nm.derivative(y, {})'


@pytest.mark.parametrize(
    "body",
    [TANK.format("(0, None)", "d - out"), 'y = m.state("y", 1, domain=(0, None))\nm.derivative(y, d - ca.sqrt(y))'],
    ids=["DAE", "ODE"],
)
def test_a_tank_drains_stands_empty_and_fills(tmp_path, body):
    scenario = 'initial = {y = 4}\nchanges = [{at = 6, name = "d", to = 1}]'
    t, y = trace(configure(tmp_path, body, scenario, 12))
    assert y[:7] == approx(np.maximum(2 - t[:7] / 2, 0) ** 2, abs=1e-5)
    assert t[7:] - 6 == approx(-2 * (np.sqrt(y[7:]) + np.log(1 - np.sqrt(y[7:]))), abs=1e-4)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (TANK.format("(0, None)", "-1 - out"), "y leaves its domain"),
        (TANK.format("None", "-1 - out"), r"equation 1 \(model.py, line 9\)"),
        ('y = m.state("y", 1)\nm.derivative(y, -1 - ca.sqrt(y))', "the derivative of y has no finite value"),
        ('y = m.state("y", 1)\nm.derivative(y, y**2)', "y may have run away"),
    ],
)
def test_an_integration_that_stops_short_is_a_failure_with_its_cause(tmp_path, capfd, body, cause):
    with pytest.raises(NoResult, match=f"at 0 s, .* could not be integrated: {cause}"):
        simulate(configure(tmp_path, body, "initial = {y = 1}", 3, period=3), "none")
    assert capfd.readouterr() == ("", "")


def test_reading_a_table_beyond_its_range_is_reported(tmp_path):
    config = configure(tmp_path, 'm.table("y", d, [-1, 0, 0.5], [1, 2, 4])', STEP, 3)
    assert "at d = 1, outside -1 to 0.5" in simulate(config, "none").warnings["table_range"]


def test_a_strategy_that_does_not_suit_is_refused_before_any_run(tmp_path):
    # Were the first run made, it would fail with status 1.
    config = configure(tmp_path, 'm.equation(m.algebraic("y", 1) ** 2 - 1 + 2 * d)', STEP, 3)
    assert "has no states" in run("plant-emulator", "simulate", config, "--strategy=none,drto", status=2).stderr
    assert "equation 1" in run("plant-emulator", "simulate", config, "--strategy=none", status=1).stderr


@pytest.mark.parametrize(("dead_time", "warned"), [(0, False), (30, True)])
def test_a_self_tuned_loop_that_misses_its_lag_says_what_it_achieves(tmp_path, dead_time, warned):
    loop = '[supervisor]\nperiod = 5\n[setpoints.y]\nmanipulates = "u"\nlag = 10\nmin = 0\nmax = 9\nmax_step = 1\n'
    move = 'faults = [{fault = "operator-setpoint", name = "y", value = 1.1}]'
    scenario = f"[emulator.scenarios.a]\nduration = 1500\nstart = {{y = 1}}\n{move}"
    config = unit(tmp_path, HEAD + f'm.transfer("y", u, lags=20, delay={dead_time})', loop + scenario)
    warnings = simulate(config, "none", until=5).warnings
    assert bool(warnings) == warned
    if warned:
        t, y = trace(config)
        settled = t[np.abs(y - 1.1) > 0.005].max()
        assert float(warnings["loop_lag"].split("lag of ")[1].split()[0]) == approx(settled / 3, rel=0.2)
