"""The estimate of the benefit, against the emulator's truth and against sums done by hand."""

from math import exp

import pytest
from support import unit
from support.monitor import EPOCH, TANK, TANK_SETTINGS, benefit_of, decision, journal_of, mean_gain, rehearse

from supervisor.benefit import estimate as benefits
from supervisor.cycle.state import Write
from supervisor.settings.load import load
from supervisor.strategies.interface import Proposal

STATIC = """
    m = Model("static", time_unit="h")
    d = m.disturbance("d", 2.0)
    u = m.input("u", 2.0, min=0, max=10)
    m.minimize(3600 * (u - d) ** 2, unit="EUR/h")
"""
LOOP = """
    m = Model("loop", time_unit="min")
    d = m.disturbance("d", 2.0, deviation=1.0)
    v = m.input("v", 4.0, min=0, max=4.5)
    u = m.state("u", 2.0)
    m.derivative(u, v - d - u)
    m.minimize(v * v + 20 * (u - 4 + d) ** 2, unit="$/min")
"""
INVERSE = """
    m = Model("inverse", time_unit="min")
    d, v, x = m.disturbance("d", 2.0), m.input("v", 2.0), m.state("x", 2.0)
    m.derivative(x, v - x)
    m.minimize((m.output("u", 2 * x - v) - d) ** 2, unit="$/min")
"""
LOOP_SETTINGS = TANK_SETTINGS.replace("max = 3.5", 'min = 0, max = 5, manipulates = "v", lag = 30')


@pytest.fixture
def tank(tmp_path):
    return unit(tmp_path, TANK, TANK_SETTINGS)


def moving(cycle, before, value, **fields):
    return decision(cycle, setpoints={"u": before}, writes=(Write("u", value, before, value, cycle),), **fields)


def test_williams_otto_agrees_with_the_truth(tmp_path):
    setup, true = rehearse("williams-otto", tmp_path, scenario="step")
    benefit = benefit_of(setup)
    assert true == pytest.approx(9.5, abs=0.1)
    assert (benefit.method, benefit.unit) == ("dynamic", "$")
    assert mean_gain(setup, benefit) == pytest.approx(true, rel=0.02)


def test_a_step_in_a_linear_plant_earns_what_the_integral_says(tank):
    setup = load(tank)
    with journal_of(setup) as record:
        record(moving(0, 2.0, 3.0, measured={"d": 3.0}))
        for cycle in range(1, 121):
            record(decision(cycle, setpoints={"u": 3.0}, measured={"d": 3.0}))
    # The gain is 2 d (x - 2) - (9 - 4) per minute, with x = 3 - exp(-t), for 20 minutes.
    assert benefit_of(setup).gain == pytest.approx(20 - 6 * (1 - exp(-20)), rel=1e-6)


@pytest.mark.parametrize(
    "fault",
    [
        '{fault="operator-setpoint", name="u", at=1000, value=1.0}',
        '{fault="clamp", name="u", value=2.6}',
        '{fault="refuse", name="u", at=110, until=300}',
        '{fault="switch-off", at=120, until=900}',
    ],
)
def test_what_others_do_is_not_counted_as_ours(tank, tmp_path, fault):
    setup, true = rehearse(tank, tmp_path / "j", f"emulator.scenarios.step.faults=[{fault}]")
    benefit = benefit_of(setup)
    assert mean_gain(setup, benefit) == pytest.approx(true, rel=0.02)
    assert benefit.outside_moves == ("operator" in fault)


def test_speed_restarts_and_sampling_change_nothing(tank, tmp_path, monkeypatch):
    plain = benefit_of(rehearse(tank, tmp_path / "a")[0])
    setup, _ = rehearse(tank, tmp_path / "b", speed=50.0, restarts=(120.0, 2000.0))
    assert (benefit_of(setup).gain, benefit_of(setup).tally) == (pytest.approx(plain.gain), plain.tally)
    monkeypatch.setattr(benefits, "MOST_STEPS", 100)
    sampled = benefit_of(setup)
    assert len(sampled.curve) <= 101 and sampled.estimated == plain.estimated
    assert sampled.gain == pytest.approx(plain.gain, rel=0.03)


def test_a_valve_of_the_baseline_stops_at_its_limit(tmp_path):
    config = unit(tmp_path, LOOP, LOOP_SETTINGS)
    setup, true = rehearse(
        config, tmp_path / "j", "emulator.scenarios.step.changes=[{at=100, name='d', to=3, over=900}]"
    )
    benefit = benefit_of(setup)
    assert mean_gain(setup, benefit) == pytest.approx(true, rel=0.05)
    assert not benefit.over_limit


def test_time_is_told_apart_and_a_stop_earns_nothing(tmp_path):
    setup, days = load(unit(tmp_path, STATIC, TANK_SETTINGS)), 3 * 86400
    with journal_of(setup) as record:
        record(moving(0, 3.0, 2.0))
        for cycle in range(1, 10):
            record(decision(cycle))
        for cycle in range(10, 15):
            record(decision(cycle, "holding", "link", loops={}, measured={}))
        # Across a restart, plant time skips at most a day.
        for cycle in range(8654, 8660):
            record(decision(cycle), wall=EPOCH + 140 + days + 10 * (cycle - 8654), restart=cycle == 8654)
    benefit = benefit_of(setup)
    assert benefit.tally.modes == {"active": 150, "holding": 50, "stopped": days - 10}
    assert benefit.tally.held == {"link": 50}
    assert (benefit.gain, benefit.estimated, benefit.unit) == (pytest.approx(150), 150, "EUR")
    later = benefit_of(setup, since=EPOCH + 50, until=EPOCH + 1140)
    assert (later.gain, later.baseline, later.tally.modes["stopped"]) == (0, {"u": 2.0}, 1000)


def test_advice_earns_nothing_but_is_valued(tank):
    setup = load(tank)
    with journal_of(setup) as record:
        for cycle in range(13):
            record(decision(cycle, "advising", proposal=Proposal("", target_gain=1.5)))
    benefit = benefit_of(setup)
    assert (benefit.gain, benefit.advised_gain) == (0, pytest.approx(3.0))


def stepped(folder, model, settings):
    """The benefit of ten minutes after a step of u from 1 to 2."""
    setup = load(unit(folder, model, settings))
    with journal_of(setup) as record:
        record(moving(0, 1.0, 2.0))
        for cycle in range(1, 61):
            record(decision(cycle))
    return benefit_of(setup)


def test_a_plant_that_would_run_away_has_no_baseline(tmp_path):
    benefit = stepped(tmp_path, TANK.replace("u - x", "x - u"), TANK_SETTINGS)
    assert (benefit.method, benefit.estimated, benefit.tally.modes) == (None, 0, {"active": 600})


def test_a_loop_with_an_inverse_response_is_compared_at_steady_state(tmp_path):
    benefit = stepped(tmp_path, INVERSE, LOOP_SETTINGS)
    assert (benefit.method, benefit.gain) == ("steady", pytest.approx(10.0))


def test_a_baseline_that_breaks_a_limit_is_pointed_out(tank, tmp_path):
    setup, _ = rehearse(tank, tmp_path / "j", "plant.limits.x.max=2.5", "emulator.scenarios.step.start.u=3")
    actual, alone = benefit_of(setup).over_limit["x.max"]
    assert actual < 600 and alone == 2990
