"""The steady-state strategies on kinks, saddles, jumps, several optima and limits that conflict."""

import pytest
from pytest import approx
from support import run_json
from support.awkward import POWER, RIDGE, STILL, TRADES, TWINS, VALLEYS, configured, ranks
from support.closed_loop import record

RESTING = {"rte": "at the optimum", "rto": "near enough to the optimum"}
LAWS = ["policy.laws.duty=[8.0]", "policy.laws.feed=[2.0]"]


@pytest.mark.parametrize("strategy", RESTING)
def test_it_comes_to_rest_on_a_kink(tmp_path, strategy):
    run = record(
        configured(tmp_path, POWER.format(trade=TRADES["fmax and fmin"]), {"load": 0.3}, {"load": 8}), strategy
    )
    assert run.final["load"] == approx(12, abs=1e-3)
    assert len(run.write_times) == 14  # 4 in steps of 0.3, and no more
    assert run.truth[-1]["made"] == approx(12, abs=1e-2)


@pytest.mark.parametrize("strategy", RESTING)
def test_it_climbs_a_ridge_to_a_kinked_limit(tmp_path, strategy):
    run = record(configured(tmp_path, RIDGE, {"a": 0.5, "b": 0.5}, {"a": 1, "b": 2}), strategy, until=4200)
    assert [run.final["a"], run.final["b"]] == approx([6, 6], abs=1e-3)
    assert max(truth["heat"] for truth in run.truth) < 14.001
    assert run.decisions[-1].reason == f"{RESTING[strategy]}, limited by heat.max"


def test_a_law_is_projected_on_the_corner_of_a_kinked_limit(tmp_path):
    laws = "policy.laws.a=[12.0]", "policy.laws.b=[7.0]", "plant.limits.a.max=20"
    run = record(configured(tmp_path, RIDGE, {"a": 0.5, "b": 0.5}, {"a": 1, "b": 2}), "policy", *laws)
    assert [run.final["a"], run.final["b"]] == approx([10, 4], abs=1e-3)


@pytest.mark.parametrize("strategy", RESTING)
def test_a_saddle_is_left(tmp_path, strategy):
    run = record(configured(tmp_path, TWINS, {"a": 0.5, "b": 0.5}, {"a": 5, "b": 5}), strategy)
    assert sorted([run.final["a"], run.final["b"]]) == approx([0, 10], abs=1e-3)


@pytest.mark.parametrize("strategy", RESTING)
def test_a_better_optimum_is_advised_and_not_taken(tmp_path, strategy):
    run = record(configured(tmp_path, VALLEYS, {"u": 0.2}, {"u": 1.5}), strategy)
    assert run.final["u"] == approx(2, abs=1e-3)
    advice = run.events("better_optimum")[-1][1]
    assert [advice["target"]["u"], advice["gain"]] == approx([8, 2])
    assert "a better optimum at u = 8 gains 2" in run.decisions[-1].reason


@pytest.mark.parametrize("strategy", RESTING)
def test_a_stall_at_a_jump_is_not_called_the_optimum(tmp_path, strategy):
    body = 'm = Model("cliff")\nu = m.input("u", 1, min=0, max=10)\nm.maximize(u - ca.if_else(u > 3, 20, 0))'
    run = record(configured(tmp_path, body, {"u": 0.3}, {"u": 1}), strategy)
    assert 2.99 < run.final["u"] <= 3
    assert run.decisions[-1].reason.startswith("the search has stalled")
    assert run.decisions[-1].proposal.active == {}
    assert run.events("search_stalled")
    assert len(run.events("model_jump")) == 1


@pytest.mark.parametrize("strategy", ["rte", "rto", "policy"])
@pytest.mark.parametrize(
    ("order", "start", "price", "duty", "words"),
    [
        (ranks(T=1, purity=2), 10, 1e3, 7, "giving up purity.min by 0.02 to keep T.max"),
        (ranks(purity=1), 5, -1e3, 9, "giving up T.max by 20 to keep purity.min"),
    ],
)
def test_the_lowest_rank_is_given_up_though_it_was_kept_and_pays(tmp_path, strategy, order, start, price, duty, words):
    config = configured(tmp_path, STILL, {"duty": 0.5, "feed": 0.2}, {"duty": start, "feed": 2})
    run = record(config, strategy, *order, f"plant.values.price={price}", *LAWS, until=3600)
    assert [run.final["duty"], run.final["feed"]] == approx([duty, 1], abs=2e-3)
    assert run.decisions[-1].reason == words
    assert run.write_times[-1] < 2400


def test_ranks_give_nothing_up_while_all_limits_can_be_kept(tmp_path):
    config = configured(tmp_path, STILL, {"duty": 0.5, "feed": 0.05}, {"duty": 11, "feed": 3})
    run = record(config, "rte", *ranks(T=1), "plant.limits.T.max=115", until=3600)
    assert min(truth["purity"] for truth in run.truth) > 0.99 - 1e-6
    assert run.final["T"] == approx(115, abs=0.01)


def test_drto_leaves_a_kink_when_the_price_says_so_and_comes_back(tmp_path):
    body = POWER.format(trade="60 * ca.fmax(short, 0) + m.parameter('sell', 30) * ca.fmin(short, 0)")
    dearer = 'emulator.scenarios.run.changes=[{at=600, until=1800, name="sell", to=50}]'
    tags = "measurements.sell={}", "measurements.made={}"
    run = record(configured(tmp_path, body, {"load": 1}, {"load": 12}), "drto", dearer, *tags, until=3600)
    assert [run.truth[cycle]["load"] for cycle in (9, 28, 59)] == approx([12, 20, 12], abs=0.02)
    assert run.result.holds == 0


def test_a_plan_climbs_a_ridge_to_a_kinked_limit(tmp_path):
    config = configured(tmp_path, RIDGE, {"a": 1, "b": 1})
    plan = run_json("rto-supervisor", "plan", config, "--at", "a=1", "--at", "b=2")
    assert plan["status"] == "optimal"
    assert [plan["values"]["a"][-1], plan["values"]["b"][-1]] == approx([6, 6], abs=0.02)
    assert max(plan["values"]["heat"]) < 14.001


def test_laws_are_designed_across_a_kink(tmp_path):
    config = configured(tmp_path, POWER.format(trade=TRADES["fabs"]), {"load": 1}, {"load": 8})
    run = record(config, "policy", "measurements.demand={}", "emulator.values.demand=13", until=600)
    assert run.final["load"] == approx(13, abs=1e-3)
