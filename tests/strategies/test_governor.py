"""The governor, in closed loop: limits hold on the way, and a reading beyond one is never ignored."""

from itertools import pairwise

import pytest
from pytest import approx
from support import unit
from support.closed_loop import RUN, oven, record

from benchmarks.gauntlet.score import OVER, score

# More fuel heats the wall at once, and the air that cools it follows slowly. Every steady state keeps the limit.
KILN = """
    m = Model("kiln")
    fuel = m.input("fuel", 20.0, min=0, max=100)
    air, wall = m.state("air", 20.0), m.state("wall", 50.0, max=60)
    m.derivative(air, (fuel - air) / 100)
    m.derivative(wall, (50 + fuel - air - wall) / 10)
    m.maximize(-((fuel - 80) ** 2))
"""
KILN_TAGS = """
    supervisor.period = 10
    measurements.wall = {}
    setpoints.fuel.max_step = 5
    emulator.scenarios.run = { duration = 1500, start = { fuel = 20 } }
"""


def kiln(folder):
    config = unit(folder, KILN)
    config.write_text(KILN_TAGS + config.read_text())
    return config


@pytest.mark.parametrize("strategy", ["rte", "rto"])
def test_a_move_is_slowed_so_that_a_transient_keeps_its_limit(tmp_path, strategy):
    run = record(kiln(tmp_path), strategy)
    assert run.result.violation["wall.max"] < 0.3
    assert max(values["wall"] for values in run.truth) > 59
    assert run.final["fuel"] == approx(80, abs=0.01)
    assert any("to keep wall.max through the transient" in decision.reason for decision in run.decisions)
    assert record(kiln(tmp_path), strategy, "measurements={}").result.violation["wall.max"] > 15


def test_with_no_limit_in_reach_the_move_is_the_strategys_own(tmp_path):
    measured, blind = (
        record(kiln(tmp_path), "rte", "plant.limits.wall.max=500", *others, until=300)
        for others in ([], ["measurements={}"])
    )
    assert [values["fuel"] for values in measured.truth] == approx([values["fuel"] for values in blind.truth])


@pytest.mark.parametrize("modifiers", ["bias", "none"])
def test_no_move_takes_a_reading_that_is_beyond_its_limit_further(tmp_path, modifiers):
    hotter = ["emulator.values.gain=1.5", f"{RUN}.start.duty=60", f"estimation.modifiers={modifiers}"]
    run = record(oven(tmp_path), "rte", *hotter, until=1500)
    beyond = [(now["duty"], then["duty"]) for now, then in pairwise(run.truth) if now["T"] > 100.02]
    assert len(beyond) > 3
    assert all(then <= now + 1e-9 for now, then in beyond)
    assert run.final["T"] == approx(100 if modifiers == "bias" else 110, abs=0.1)


def test_a_move_that_is_only_noise_is_not_written(tmp_path):
    noisy = ["emulator.sensors={T = {noise = 0.3}, feed = {noise = 0.05}}", "measurements.feed.sigma=0.05"]
    run = record(oven(tmp_path), "rte", *noisy, until=4000)
    assert len([time for time in run.write_times if time >= 2000]) < 130  # of 200 cycles
    assert any("within the noise" in decision.reason for decision in run.decisions)


def test_advice_that_is_not_applied_does_not_mislead_the_estimate(tmp_path):
    off = f'{RUN}.faults=[{{fault = "switch-off"}}]'
    run = record(oven(tmp_path), "rte", "emulator.values.gain=1.2", f"{RUN}.start.duty=60", off, until=1500)
    assert not run.write_times
    assert 20 + 1.2 * run.decisions[-1].proposal.target["duty"] == approx(100, abs=0.5)


@pytest.mark.parametrize(
    ("plant", "scenario", "strategy", "least"),
    [
        ("cstr", "wrong", "rte", 75),
        ("blender", "unmeasured", "rte", 75),
        pytest.param("fermenter", "all", "rte", 50, marks=pytest.mark.slow),
        pytest.param("cstr", "wrong", "drto", 75, marks=pytest.mark.slow),
    ],
)
def test_a_slice_of_the_gauntlet(plant, scenario, strategy, least):
    result = score(plant, scenario, strategy, cycles=250)
    assert (result.excess < OVER, result.holds) == (True, 0)
    assert least < result.share < 110
