"""The Williams-Otto experiments of chapter 3 of Sequeira's thesis.

test_williams_otto_oracle.py derives the optima and the mean profits with none of the product's code.
"""

import pytest
from pytest import approx
from support import run_json, simulate

LIMIT = "plant.limits.XG.max=0.08"


@pytest.mark.parametrize(
    ("options", "objective", "Fb", "Tr"),
    [
        ((), 928.705, 4.79329, 89.8818),
        (("--at", "Fa=1.70"), 898.858, 4.48828, 89.0537),
        (("--at", "Fa=1.70", "--at", "Fb=4.79329", "--at", "Tr=89.8818"), 891.412, 4.79329, 89.8818),
        (("--set", LIMIT), 868.171, 4.98058, 84.4997),
        (("--set", "plant.options.constants=literature"), 190.980, 4.78742, 89.7039),
    ],
)
def test_steady_optima(options, objective, Fb, Tr):
    found = run_json("rto-supervisor", "optimize", "williams-otto", *options)
    assert found["status"] == "optimal"
    assert found["objective"] == approx(objective, abs=1e-3)
    assert (found["values"]["Fb"], found["values"]["Tr"]) == approx((Fb, Tr), abs=1e-4)
    assert list(found["active"]) == (["XG.max"] if LIMIT in options else [])


def test_step():
    results = run_json("plant-emulator", "simulate", "williams-otto", "--scenario", "step")["results"]
    assert results["none"]["mean_objective"] == approx(890.832, abs=0.01)
    assert results["rte"]["mean_objective"] == approx(900.327, abs=0.01)
    assert results["rte"]["final_objective"] == approx(898.858, abs=0.01)
    assert (results["rte"]["cycles"], results["rte"]["holds"]) == (750, 0)
    final = results["rte"]["final_values"]
    assert sum(final[f"X{name}"] for name in "ABCEGP") == approx(1, abs=1e-6)
    assert final["XE"] / 2 == approx(final["XP"] + final["XG"] / 3, abs=1e-6)


@pytest.mark.parametrize(("strategy", "mean"), [("none", 925.761), ("rte", 928.220)])
def test_wave(strategy, mean):
    assert simulate("williams-otto", strategy, scenario="wave").mean_objective == approx(mean, abs=0.01)


ONLY_THE_FEED = "measurements={Fa = {}}"  # as in the chapter, so that no governor changes the move


def limited_run(start, *overrides, duration=1200):
    decisions = []
    scenario = f"emulator.scenarios.step={{duration = {duration}, start = {{Fb = {start[0]}, Tr = {start[1]}}}}}"
    simulate("williams-otto", "rte", LIMIT, scenario, *overrides, watch=lambda _, decision: decisions.append(decision))
    return decisions


QUICK = ["supervisor.period=20", "setpoints.Fb.max_step=0.1", "setpoints.Tr.max_step=1"]
STARTS = [(4, 75), (6.5, 80), (4.79329, 89.8818)]


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("method", ["quadratic", "linear"])
def test_the_limited_optimum_is_reached_from_any_start_and_writing_stops(start, method):
    decisions = limited_run(start, f"rte.method={method}", *QUICK, duration=9000)  # until the margin has died away
    # The deadband on Tr is worth 0.02 along the limit, and the linear method stops anywhere within it.
    assert decisions[-1].proposal.objective == approx(868.17, abs=0.02 if method == "linear" else 0.01)
    assert list(decisions[-1].proposal.active) == ["XG.max"]
    assert not any(decision.writes for decision in decisions[-50:])
    assert decisions[-1].reason == "at the optimum, limited by XG.max"


@pytest.mark.parametrize("start", STARTS)
def test_the_rotated_square_slides_along_the_limit(start):
    assert limited_run(start, "rte.method=vertex", ONLY_THE_FEED, duration=6000)[-1].proposal.objective == approx(
        868.1, abs=0.3
    )


def test_the_fixed_square_gives_the_chapters_five_point_search():
    result = simulate("williams-otto", "rte", "rte.method=vertex", "rte.rotate=false")
    assert result.mean_objective == approx(900.764, abs=0.01)
    assert (result.final_values["Fb"], result.final_values["Tr"]) == approx((4.473, 89.08), abs=5e-3)
