"""The governor, in closed loop: limits hold on the way, and a reading beyond one is never ignored."""

from itertools import pairwise
from math import inf

import numpy as np
import pytest
from pytest import approx
from support import run_json, simulate, unit
from support.awkward import STILL, configured
from support.closed_loop import RUN, oven, record

from benchmarks.gauntlet.score import OVER, score
from supervisor.estimation.corrected_model import CorrectedModel, LimitPrediction
from supervisor.model.compiled import Limit, rank_levels
from supervisor.numerics.dynamic.leads import Leads
from supervisor.strategies.governor.transient_qp import Demands, Room, TransientQp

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


def one_setpoint_between(excesses, margins, ranks, beyond=(False, False)):
    """(the first move, the whole way). Each unit of it adds 1 to the first excess, and takes 1 from the second."""
    leads, limits = Leads(32), tuple(Limit(name, "max", 0.0, rank) for name, rank in zip("ab", ranks, strict=True))
    every = np.ones((len(leads.cycles), 1))
    response = np.minimum(leads.cycles, 1)[:, None, None] * np.array([[1.0], [-1.0]])
    prediction = LimitPrediction(limits, leads, every * excesses, response, None, None, every * margins, None)
    qp, room = TransientQp(leads, np.ones(1), np.ones(1)), Room(*[(-np.ones(1), np.ones(1))] * 2)
    scaled = qp.scaled(prediction, CorrectedModel({}), room)
    demands = Demands(scaled.free, np.full(scaled.free.shape, np.inf), np.zeros(2, bool), np.array(beyond))
    rates = qp.solve(qp.reference(np.zeros(1), np.zeros(1)), room, scaled, demands, rank_levels(limits)).rates
    return rates[0], scaled.by_rates[-1, 0] @ rates


def test_no_limit_is_broken_for_the_sake_of_anothers_margin():
    assert one_setpoint_between([-0.1, -0.2], [0.0, 3.0], [inf, inf])[1] == approx(0.1, abs=1e-3)
    assert one_setpoint_between([-9.0, -0.2], [0.0, 3.0], [inf, inf])[1] == approx(1)


@pytest.mark.parametrize(("ranks", "direction"), [((1, 2), -1), ((2, 1), 1), ((inf, inf), 0)])
def test_a_reading_goes_further_beyond_its_limit_only_for_one_of_higher_rank(ranks, direction):
    move, _ = one_setpoint_between([0.5, 0.5], [0.0, 0.0], ranks, beyond=(True, True))
    assert np.sign(round(move, 3)) == direction


SLUGGISH = [f"emulator.loops.{n}.gain={g}" for n, g in {"Ttank": 0.11, "level": -1.5, "T7": 0.06, "T9": -0.75}.items()]


def test_sluggish_loops_do_not_chase_a_wave_at_a_loss():
    run = record("pasteuriser", "rte", *SLUGGISH, scenario="wave")
    assert run.result.mean_objective > simulate("pasteuriser", "none", *SLUGGISH, scenario="wave").mean_objective
    assert "too quick for level" in run.decisions[-1].reason


def test_the_setpoint_filter_leaves_no_offset_once_the_swings_have_ended():
    swings = [f"{{at = {900 * n}, name = 'F1', to = {68 if n % 2 else 52}}}" for n in range(1, 6)]
    changes = f"emulator.scenarios.wave.changes=[{', '.join(swings)}]"
    run = record("pasteuriser", "rte", *SLUGGISH, changes, scenario="wave", until=18000)
    assert any("too quick" in decision.reason for decision in run.decisions)
    best = run_json("rto-supervisor", "optimize", "pasteuriser", "--at", "F1=68")["objective"]
    assert run.result.final_objective == approx(best, rel=1e-3)


# After the upset only u <= 5 keeps T, and the margin of x asks for u >= 7.5.
NARROW = """
    m = Model("narrow")
    d, u = m.disturbance("d", 0.0, deviation=1), m.input("u", 5, min=0, max=20)
    T, x = m.state("T", 55, max=60), m.state("x", 5, max=7)
    m.derivative(T, (50 + u + d - T) / 60)
    m.derivative(x, (10 - u - x) / 100)
    m.maximize(u)
"""
NARROW_TAGS = """
    supervisor.period = 10
    measurements = { T = {}, x = {}, d = {} }
    setpoints.u.max_step = 0.3
    backoff.fixed = { "x.max" = 4.5, "T.max" = 0 }
    emulator.scenarios.run = { duration = 600, changes = [{ at = 100, name = "d", to = 5 }] }
"""


@pytest.mark.parametrize("strategy", ["rte", "rto", "drto"])
@pytest.mark.parametrize(("ranks", "rest"), [([], 5), (["plant.limits.x.rank=1"], 7.5)])
def test_a_margin_gives_way_to_a_limit_unless_it_has_the_higher_rank(tmp_path, strategy, ranks, rest):
    config = unit(tmp_path, NARROW)
    config.write_text(NARROW_TAGS + config.read_text())
    assert record(config, strategy, *ranks).final["u"] == approx(rest, abs=0.05)


@pytest.mark.parametrize("strategy", ["rte", "rto"])
def test_a_limit_of_lower_rank_is_given_up_no_further_than_need_be(tmp_path, strategy):
    config = configured(tmp_path, STILL, {"duty": 0.5, "feed": 0.2}, {"duty": 10, "feed": 2})
    ranks = ["plant.limits.T.rank=1", "plant.limits.purity.rank=2", "measurements={T = {}, purity = {}}"]
    final = record(config, strategy, *ranks).final
    assert 89.5 < final["T"] < 90.01
    assert final["purity"] == approx(0.97, abs=1e-3)
