"""The strategy rto, on the chapter's two plants and on awkward ones."""

import pytest
from pytest import approx
from support import simulate, unit
from support.closed_loop import RUN, oven, record

from supervisor.errors import NoResult
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load
from supervisor.strategies.rto import Rto

FROM_COLD = f"{RUN}.start.duty=10"
POOR = [
    "emulator.loops.Ttank={gain = 0.05, reset = 60, sensor_lag = 30}",
    "emulator.loops.level={gain = -1, reset = 120, sensor_lag = 30}",
    "emulator.loops.T7={gain = 0.03, reset = 60, sensor_lag = 30}",
    "emulator.loops.T9={gain = -0.3, reset = 60, sensor_lag = 30}",
]


def outcomes(run):
    return [fields["outcome"] for _, fields in run.events("rto_result")]


def test_on_the_step_it_acts_late_and_earns_between_nothing_and_rte():
    run = record("williams-otto", "rto")
    assert 1500 <= run.write_times[0] <= 1700
    assert 890.832 + 5 < run.result.mean_objective < 900.327 - 2
    assert (run.final["Fb"], run.final["Tr"]) == approx((4.48828, 89.0537), abs=1e-3)
    assert (run.result.holds, run.result.reoptimisations) == (0, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("window", "steady_at"), [(60, 1468), (300, 1708)])
def test_the_rate_test_fires_when_the_independent_recomputation_says(window, steady_at):
    run = record("williams-otto", "rto", f'estimation.steady={{test = "rate", window = {window}}}', until=1800)
    assert run.write_times[0] == approx(steady_at, abs=8)


@pytest.mark.slow
def test_on_the_wave_it_is_not_fooled_at_a_crest():
    assert not record("williams-otto", "rto", scenario="wave", until=5400).write_times


@pytest.mark.slow
def test_a_short_window_is_fooled_at_a_crest_but_the_second_check_is_not():
    run = record("williams-otto", "rto", 'estimation.steady={test = "rate", window = 60}', scenario="wave", until=5400)
    assert (outcomes(run)[-1], run.write_times) == ("stale", [])


def test_an_optimum_is_dropped_if_the_plant_moved_while_it_was_worked_out(tmp_path):
    step = f'{RUN}.changes=[{{at = 150, name = "feed", to = 8}}]'
    run = record(oven(tmp_path), "rto", FROM_COLD, step, "emulator.solve_delay=100", until=1500)
    assert outcomes(run)[:2] == ["stale", "accepted"]
    assert run.final["duty"] == approx(64)
    assert max(values["duty"] for values in run.truth) <= 64 + 1e-6


def test_a_disturbance_on_the_way_stops_the_move(tmp_path):
    run = record(oven(tmp_path), "rto", FROM_COLD, f'{RUN}.changes=[{{at = 250, name = "feed", to = 6}}]', until=1500)
    assert not [time for time in run.write_times if 250 <= time < 500]
    assert run.final["duty"] == approx(48)
    assert run.result.violation["T.max"] < 1e-3


@pytest.mark.parametrize(("start", "moves"), [(79, False), (75, True), (80.5, True)])
def test_a_small_gain_is_not_worth_a_move_but_a_broken_limit_is(tmp_path, start, moves):
    run = record(oven(tmp_path), "rto", f"{RUN}.start.duty={start}", "rto.min_gain=1", until=600)
    assert run.final["duty"] == approx(80 if moves else start)


def test_the_same_problem_is_solved_once(tmp_path):
    run = record(oven(tmp_path), "rto", until=1500)
    assert (run.result.reoptimisations, run.write_times) == (1, [])
    assert run.decisions[-1].reason == "near enough to the optimum, limited by T.max"


def test_it_arrives_on_a_slow_set_point_that_holds_only_whole_numbers(tmp_path):
    coarse = [
        "emulator.analogue_type=Int16",
        "setpoints.duty.every=3",
        "plant.limits.T.max=90.4",
        "measurements={feed={}}",
    ]
    run = record(oven(tmp_path), "rto", FROM_COLD, *coarse, until=2500)
    assert run.final["duty"] == 70
    assert "moving" not in run.decisions[-1].reason


@pytest.mark.slow
def test_a_set_point_with_a_wide_deadband_does_not_keep_it_travelling(tmp_path):
    slow = [f"{RUN}.start.duty=71.5", "setpoints.duty.deadband=1.0", "setpoints.duty.every=2"]
    run = record(oven(tmp_path), "rto", *slow, f'{RUN}.changes=[{{at = 900, name = "gain", to = 1.2}}]', until=3000)
    assert run.final["T"] == approx(100, abs=1.3)


def test_the_way_bends_round_a_limit(tmp_path):
    model = """
        m = Model("island")
        a, b = m.input("a", 1.0, min=-5, max=5), m.input("b", 1.0, min=-5, max=5)
        m.output("distance", a**2 + b**2, min=4)
        m.minimize((a - 3) ** 2 + (b - 1) ** 2)
    """
    tags = """
        [supervisor]
        period = 10
        [setpoints]
        a.max_step = 0.2
        b.max_step = 0.2
        [emulator.scenarios.run]
        duration = 900
        start = { a = -3, b = 0.5 }
    """
    result = simulate(unit(tmp_path, model, tags), "rto")
    assert (result.final_values["a"], result.final_values["b"]) == approx((3, 1), abs=1e-3)
    assert result.violation["distance.min"] < 0.01


def test_with_no_feasible_point_it_comes_as_near_as_it_can_and_says_so(tmp_path):
    run = record(oven(tmp_path), "rto", FROM_COLD, "plant.limits.T.max=10", until=1000)
    assert (run.final["duty"], run.decisions[-1].reason) == (
        approx(0, abs=0.02),  # a hundredth of max_step: a new optimum that restores less is not worth a move
        "T is above its limit of 10; the model exceeds T.max by 10, and no move helps",
    )


def test_a_failed_optimisation_holds_until_one_succeeds(tmp_path, monkeypatch):
    failures, work = ["no luck"] * 3, Rto.work

    def flaky(self, request):
        if failures:
            raise NoResult(failures.pop())
        return work(self, request)

    monkeypatch.setattr(Rto, "work", flaky)
    run = record(oven(tmp_path), "rto", FROM_COLD, until=900)
    assert list(run.result.hold_reasons) == ["the optimisation failed: no luck"]
    assert outcomes(run)[:4] == ["failed"] * 3 + ["accepted"]


def test_while_switched_off_it_advises_and_then_goes_on(tmp_path):
    run = record(oven(tmp_path), "rto", FROM_COLD, f'{RUN}.faults=[{{fault = "switch-off", until = 600}}]', until=1200)
    assert run.decisions[50].proposal.target == approx({"duty": 80})
    assert run.decisions[50].proposal.target_gain == approx(28)
    assert (run.write_times[0], run.final["duty"]) == (600, approx(80))


@pytest.mark.slow
def test_a_moving_price_does_not_make_the_plant_unsteady():
    ramp = 'emulator.scenarios.prices.changes=[{name = "water_price", to = 0.04, over = 7200}]'
    assert len(outcomes(record("pasteuriser", "rto", ramp, scenario="prices"))) > 3


def test_the_pasteurisers_optimum_is_the_chapters_starting_point():
    setup = load("pasteuriser")
    values = setup.model.named(OperatedPlant(setup).optimum.values)
    assert [values[name] for name in ("Ttank", "level", "T7", "T9")] == approx([45, 50, 86, 48], abs=0.05)
    # The heat put in leaves with the product, the cooling water and the leaks.
    product = 4.18 / 60 * (values["T9"] - 20)
    cooled = 4.18 / 60 * (values["T7"] - values["T9"]) - values["recovered"]
    leaks = 0.002 * (values["Ttank"] + values["Tvessel"] - 40)
    assert values["Qtank"] + values["Qvessel"] == approx(product + cooled + leaks)


@pytest.mark.parametrize("tuning", [[], POOR], ids=["good", "poor"])
def test_on_the_pasteurisers_step_rte_beats_rto_which_beats_nothing(tuning):
    none, rto, rte = (simulate("pasteuriser", name, *tuning).mean_objective for name in ("none", "rto", "rte"))
    assert none < rto < rte


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["rte", "rto", "policy"])
def test_a_set_point_beyond_its_valves_reach_is_brought_back(strategy):
    flood = 'emulator.scenarios.step.changes=[{name = "F1", to = 12.5, at = 600}]'
    until = {"rte": 4000, "rto": 13000, "policy": 9000}[strategy]  # the laws' last move waits until C2 is back
    run = record("evaporator", strategy, flood, "estimation.modifiers=none", until=until)
    assert "P2 cannot be held, as F200 is at 400" in run.decisions[10].reason
    assert run.result.holds == 0
    assert run.decisions[-1].loops["P2"].value == approx(78.48, abs=0.15)


def test_under_the_governor_a_flood_ends_with_the_purity_kept():
    run = record(
        "evaporator", "rte", 'emulator.scenarios.step.changes=[{name = "F1", to = 12.5, at = 600}]', until=9000
    )
    assert run.result.holds == 0
    assert min(values["C2"] for values in run.truth[40:]) > 34.95
    assert run.final["P2"] == approx(78.48, abs=0.7)


def test_a_set_point_that_cannot_give_way_is_a_hold():
    flood = 'emulator.scenarios.step.changes=[{name = "F1", to = 12.5}]'
    run = record("evaporator", "rte", flood, "setpoints.P2.max=58", "estimation.modifiers=none", until=240)
    assert run.decisions[-1].mode == "holding"
    assert "no steady state at F1 = 12.5" in run.decisions[-1].reason
    assert "F200" not in run.decisions[-1].reason
