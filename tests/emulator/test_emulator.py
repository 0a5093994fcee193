"""The emulator against closed-form answers."""

import math

import numpy as np
import pytest
from pytest import approx
from support import run, simulate, unit

from supervisor.errors import InputError, NoResult

LAG = """
    m = Model("lag", time_unit="min")
    d, k = m.disturbance("d", 0.0), m.parameter("k", 2.0)
    u, w = m.input("u", 1.0, min=0, max=3), m.input("w", 1.0, min=0, max=9)
    x, fast, z = m.state("x", 2.0), m.state("fast", 2.0), m.algebraic("z", 1.0, domain=(0, None))
    m.derivative(x, k * u + d - x)
    m.derivative(fast, 1e7 * (x - fast))
    m.equation(z**2 - fast - 10)
    m.maximize(z**2 - 10 - (w - u) ** 2, per="h")
"""
DIRECT = "[setpoints.u]\nmax_step = 0.1\n[emulator.scenarios.a]\nstart = {u = 1}\n"
LOOP = """
    [measurements]
    x = {}
    u = {}
    [setpoints.w]
    max_step = 0.5
    [setpoints.x]
    manipulates = "u"
    min = 0
    max = 9
    max_step = 0.1
    lag = 20
    manual = "s=manual"
    remote = "s=remote"
    windup_high = "s=high"
    windup_low = "s=low"
    [emulator.scenarios.a]
    start = {x = 2, w = 1}
"""


def trace(folder, tables, scenario, *overrides, strategy="none", duration=600, read=None):
    """(times, the true x or the tag `read` at each cycle, the result)."""
    config = unit(folder, LAG, f"[supervisor]\nperiod = 5\n{tables}\nduration = {duration}\n{scenario}")
    rows = []

    def watch(dcs, _):
        rows.append((dcs.plant.time, dcs.read(read).value if read else dcs.plant.process.value("x")))

    result = simulate(config, strategy, *overrides, watch=watch)
    return *np.array(rows, dtype=float).T, result


def test_a_step_between_cycles_through_a_stiff_dae(tmp_path):
    t, x, result = trace(tmp_path, DIRECT, 'changes = [{at = 62.5, name = "d", to = 1}]')
    assert x == approx(2 + np.where(t > 62.5, 1 - np.exp(-(t - 62.5) / 60), 0), abs=1e-6)
    assert result.mean_objective == approx(2 + (537.5 - 60 * (1 - math.exp(-537.5 / 60))) / 600, abs=1e-6)


def test_a_ramp_is_a_drifting_parameter(tmp_path):
    t, x, _ = trace(tmp_path, DIRECT, 'changes = [{name = "k", to = 8, over = 600}]')
    assert x == approx(2 + 0.01 * (t - 60 * (1 - np.exp(-t / 60))), abs=1e-6)


def test_a_wave(tmp_path):
    t, x, _ = trace(tmp_path, DIRECT, 'changes = [{name = "d", amplitude = 1, period = 90}]')
    w = 60 * 2 * math.pi / 90
    assert x == approx(2 + (np.sin(w * t / 60) - w * np.cos(w * t / 60) + w * np.exp(-t / 60)) / (1 + w**2), abs=2e-4)


def test_noise_has_its_spread_and_memory_and_follows_its_seed(tmp_path):
    noisy = 'changes = [{name = "d", noise = 0.5, correlation_time = 10}]\n[measurements.d]'
    runs = [
        trace(tmp_path, DIRECT, f"seed = {seed}\n{noisy}", duration=length, read="measurement:d")[1]
        for seed, length in ((1, 8000), (1, 50), (2, 50))
    ]
    assert runs[0].std() == approx(0.5, rel=0.1)
    assert np.corrcoef(runs[0][1:], runs[0][:-1])[0, 1] == approx(math.exp(-0.5), abs=0.06)
    assert list(runs[0][:10]) == list(runs[1]) != list(runs[2])


def test_initial_states_and_the_true_plants_own_values(tmp_path):
    t, x, _ = trace(tmp_path, DIRECT, "initial = {x = 0, fast = 0}", "emulator.values.k=3")
    assert x == approx(3 * (1 - np.exp(-t / 60)), abs=1e-6)


def test_an_analyser_is_slow_late_biased_and_drifting(tmp_path):
    scenario = (
        'changes = [{name = "d", to = 6, over = 600}]\nsensors.d = {interval = 60, delay = 20, bias = 1, drift = 0.001}'
    )
    t, shown, _ = trace(tmp_path, DIRECT, scenario + "\n[measurements.d]", read="measurement:d")
    assert shown == approx(1 + 0.011 * np.maximum((t - 20) // 60 * 60, 0))


MOVE = '{fault = "operator-setpoint", name = "x", value = %g, at = %g}'


def test_an_untuned_loop_follows_its_set_point_with_the_configured_lag(tmp_path):
    t, x, _ = trace(tmp_path, LOOP, f"faults = [{MOVE % (3, 0)}]")
    assert x == approx(3 - np.exp(-t / 20), abs=1e-4)


def test_a_lagging_sensor_makes_the_loop_second_order(tmp_path):
    tuning = "emulator.loops.x={gain = 0.5, reset = 60, sensor_lag = 15}"  # critically damped
    t, shown, _ = trace(tmp_path, LOOP, f"faults = [{MOVE % (3, 0)}]", tuning, read="measurement:x")
    assert shown == approx(3 - (1 + t / 30) * np.exp(-t / 30), abs=1e-4)


def test_a_saturated_loop_does_not_wind_up(tmp_path):
    faults = f"faults = [{MOVE % (9, 0)}, {MOVE % (5, 1200)}]"
    t, x, _ = trace(tmp_path, LOOP, faults, duration=1400)
    assert x == approx(np.where(t < 1200, 6 - 4 * np.exp(-t / 60), 5 + np.exp(-np.abs(t - 1200) / 20)), abs=1e-4)
    t, flag, _ = trace(tmp_path, LOOP, faults, duration=1400, read="windup_high:x")
    assert list(flag[[10, -1]]) == [1, 0]


def test_a_biased_sensor_moves_the_true_value_the_other_way(tmp_path):
    assert trace(tmp_path, LOOP, "sensors.x.bias = 0.25")[1][-1] == approx(1.75, abs=1e-4)


def test_a_loop_in_manual_keeps_its_valve_and_the_rest_is_optimised_around_it(tmp_path):
    scenario = 'faults = [{fault = "manual", name = "x"}]\nchanges = [{at = 50, name = "d", to = 1}]'
    *_, result = trace(tmp_path, LOOP, scenario, "emulator.scenarios.a.start.w=5", "measurements.d={}", strategy="rte")
    assert [result.final_values[name] for name in ("u", "x", "w")] == approx([1, 3, 1], abs=1e-3)
    assert result.holds == 0


def test_a_loop_in_local_keeps_its_set_point_and_the_rest_is_optimised_around_it(tmp_path):
    scenario = 'faults = [{fault = "local", name = "x"}]\nchanges = [{at = 50, name = "d", to = 1}]'
    *_, result = trace(tmp_path, LOOP, scenario, "measurements.d={}", strategy="rte")
    assert [result.final_values[name] for name in ("u", "x", "w")] == approx([0.5, 2, 0.5], abs=1e-3)


def test_a_set_point_can_be_a_controlled_variable(tmp_path):
    *_, result = trace(tmp_path, LOOP, "", strategy="rte")
    assert [result.final_values[name] for name in ("u", "x", "w")] == approx([3, 6, 3], abs=1e-2)


RUNAWAY = """
    m = Model("runaway")
    u, x = m.input("u", 1.0, min=0, max=3), m.state("x", 1.0)
    m.derivative(x, 0.02 * (x**2 - u + m.disturbance("d", 0.0)))
    m.minimize((u - 1) ** 2)
"""
UNSTABLE = f"""[supervisor]\nperiod = 5\nshed_after = 10\n[measurements.d]\n{DIRECT}
duration = 2000
changes = [{{at = 10, name = "d", to = 0.05}}]
faults = [{{fault = "bad", name = "d"}}]
"""


def test_after_a_shed_the_watchdog_hands_the_plant_to_the_local_loop(tmp_path):
    config = unit(tmp_path, RUNAWAY, UNSTABLE)
    with pytest.raises(NoResult, match=r"at \d+ s, .*run away"):
        simulate(config, "rte")
    local = "emulator.fallback.x={manipulates = 'u', gain = -6, reset = 60, setpoint = 1}"
    result = simulate(config, "rte", local, "emulator.watchdog=10")
    assert [result.final_values[name] for name in "xu"] == approx([1, 1.05], abs=1e-4)


def test_closed_loop_on_an_unstable_plant_needs_an_explicit_shed_after(tmp_path):
    tags = '[handshake]\nenable = "s=e"\nheartbeat = "s=h"\n[opcua]\nurl = "opc.tcp://127.0.0.1:1"\nsecurity = "none"\n'
    text = f'{tags}[supervisor]\nperiod = 5\nmode = "closed-loop"\nstate_dir = "state"\n'
    text += '[setpoints.u]\nnode = "s=u"\nmax_step = 1\n'
    config = unit(tmp_path, RUNAWAY, text)
    assert f"doubles every {math.log(2) / 0.04:.3g} s" in run("rto-supervisor", "run", config, status=2).stderr
    assert "problem: supervisor.shed_after" in run("rto-supervisor", "check", config, "--offline", status=2).stdout
    assert "No problems" in run("rto-supervisor", "check", config, "--offline", "--set=supervisor.shed_after=5").stdout


def test_a_true_plant_that_lacks_a_tags_variable_is_named(tmp_path):
    with pytest.raises(InputError, match="no variable 'u'"):
        trace(tmp_path, DIRECT, "", "emulator.model=evaporator")
