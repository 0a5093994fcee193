"""Limits under `drto` and `plan`: their ranks, a reading beyond one, and one that cannot be won back."""

import numpy as np
import pytest
from pytest import approx
from support import run, run_json, unit
from support.drto import Run, plan

from supervisor.numerics.optimal_control.mpc import TrackingMpc
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.start import first_request

# T settles at 20 + 10 duty / feed, and purity at duty / 100. So above a feed of 10 both limits can be kept, and below
# it one must go. `size` scales only the purity, and so decides which excess looks the smaller.
STILL = """
size = {size}
m = Model("still")
feed = m.disturbance("feed", 11.0, deviation=2.0)
duty = m.input("duty", 85.0, min=0, max=200)
T = m.state("T", 97.0, max=100)
purity = m.state("purity", 0.85, min=0.8, scale=size)
m.derivative(T, (20 + 10 * duty / feed - T) / 120)
m.derivative(purity, (duty / 100 - purity) / 60)
m.maximize({profit} * duty)
"""
STILL_SETTINGS = """
[supervisor]
strategy = "drto"
period = 20
[measurements]
feed = {}
T = {}
purity = {}
[setpoints.duty]
max_step = 4
[drto]
intervals = 12
[emulator.scenarios.less]
duration = 1500
start = { duty = 85 }
changes = [{ at = 200, name = "feed", to = 8 }]
"""
HOT_FIRST = ["plant.limits.T.rank=1", "plant.limits.purity.rank=2"]
PURE_FIRST = ["plant.limits.purity.rank=1"]
# Each time, both profit and the scales would have the other limit win.
CONFLICTS = [(HOT_FIRST, 0.01, 1, "purity.min", 64), (PURE_FIRST, 2, -1, "T.max", 80)]


def still(folder, size=1, profit=1):
    return unit(folder, STILL.format(size=size, profit=profit), STILL_SETTINGS)


@pytest.mark.parametrize(("ranks", "size", "profit", "given_up", "duty"), CONFLICTS)
def test_plan_gives_up_the_lower_rank_and_shows_that_plan(tmp_path, ranks, size, profit, given_up, duty):
    planned = plan(still(tmp_path, size, profit), *ranks, "drto.horizon=1200", feed=8, T=90, purity=0.85)
    assert (planned.status, list(planned.missed)) == ("infeasible", [given_up])
    assert given_up in planned.message
    assert planned.setpoints["duty"][7] == approx(duty, rel=0.02)


@pytest.mark.parametrize(("ranks", "size", "profit", "given_up", "duty"), CONFLICTS)
def test_the_closed_loop_gives_up_the_lower_rank_and_says_so(tmp_path, ranks, size, profit, given_up, duty):
    less = Run(still(tmp_path, size, profit), *ranks)
    assert less.result.holds == 0
    assert less.true("duty", 1200) == approx([duty] * 15, rel=0.01)
    (note,) = (note for note in less.decisions[-1].notes if note.event == "plan_out_of_reach")
    assert (note.fields["name"], note.fields["excess"]) == (
        given_up.partition(".")[0],
        approx(0.16 if duty == 64 else 20, rel=0.05),
    )


@pytest.mark.parametrize(("size", "profit"), [(0.01, 1), (2, -1)])
@pytest.mark.parametrize("ranks", [[], HOT_FIRST, PURE_FIRST])
def test_no_move_takes_a_reading_further_beyond_its_limit_but_for_a_higher_rank(tmp_path, ranks, size, profit):
    less = Run(still(tmp_path, size, profit), *ranks, until=900)
    beyond = [decision for decision in less.decisions if "its limit" in decision.reason]
    assert len(beyond) > 20
    for decision in beyond:
        for write in decision.writes:
            if "T is above" in decision.reason and write.value > write.before + 1e-6:
                assert (ranks, "T.max gives way to purity.min" in decision.reason) == (PURE_FIRST, True)
            if "purity is below" in decision.reason and write.value < write.before - 1e-6:
                assert (ranks, "purity.min gives way to T.max" in decision.reason) == (HOT_FIRST, True)


def test_the_tracker_leaves_its_envelope_for_a_limit_and_for_nothing_else(tmp_path):
    formulation = Formulation(OperatedPlant(load(still(tmp_path), [])), closed_loop=True)
    collocation, initial = formulation.collocation, first_request(formulation, {}).initial
    mpc = TrackingMpc(collocation, 20, 200, formulation.rates, 0.001, formulation.priorities)
    window = mpc.window(collocation.still(initial.w, initial.u, initial.p, np.ones(1)), 0, initial.p, np.inf)
    bounds, step = (initial.lower, initial.upper), 20 * formulation.rates
    cold, hot = (
        mpc.move(window, initial.w * [share, 1], bounds, (initial.u - step, initial.u + step)).u - initial.u
        for share in (0.99, 1.1)
    )
    assert (cold, hot) == (approx(0.001), approx(-step))


def test_a_charge_that_cannot_be_taken_out_again_stops_at_its_limit(tmp_path):
    model = """
    m = Model("charge")
    feed, fed = m.input("feed", 0, min=0, max=10), m.state("fed", 0, max=5000)
    m.derivative(fed, feed)
    product = m.state("product", 0)
    m.derivative(product, (fed - product) / 300)
    m.maximize(product)
    """
    settings = """
    [supervisor]
    strategy = "drto"
    period = 15
    [measurements.fed]
    [setpoints.feed]
    max_step = 0.5
    [drto]
    horizon = 1800
    intervals = 30
    terminal = "free"
    [emulator.scenarios.batch]
    duration = 1200
    start = { feed = 0 }
    initial = { fed = 0, product = 0 }
    """
    assert 4990 < Run(unit(tmp_path, model, settings)).result.final_values["fed"] < 5000.1


def test_the_plan_of_least_excess_is_printed_and_drawn(tmp_path):
    arguments = ("plan", still(tmp_path), "--at=T=130", f"--report={tmp_path / 'plan.html'}")
    planned = run_json("rto-supervisor", *arguments, status=1)
    assert planned["status"] == "infeasible"
    assert planned["missed"]["T.max"] == approx(max(planned["values"]["T"][1:]) - 100)
    assert planned["setpoints"]["duty"][0] < 88
    assert "The nearest plan follows" in run("rto-supervisor", *arguments, status=1).stdout
    assert "Trajectory" in (tmp_path / "plan.html").read_text()
