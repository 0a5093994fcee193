"""What the strategies and `plan` make of forecasts."""

from math import exp

import numpy as np
import pytest
from pytest import approx
from support import run, run_json, simulate, unit, water_tower
from support.closed_loop import oven, record
from support.drto import Run

from supervisor.settings.load import load
from supervisor.signals.forecast import Forecast
from supervisor.strategies.drto.preview import aligned_lengths
from supervisor.strategies.drto.single_plan import plan_once

HOUR, DAY = 3600, 86400
# The level has no effect on the cost, so every level is a steady optimum.
TANK = """
m = Model("tank", time_unit="h")
draw = m.disturbance("draw", 100, deviation=20, unit="m3/h")
price = m.parameter("price", 0.2, unit="$/kWh")
pump = m.input("pump", 100, min=0, max=200, unit="m3/h")
level = m.state("level", 3, min=1, max=5, unit="m")
m.derivative(level, (pump - draw) / 200)
m.minimize(price * pump * (23 + 0.0005 * pump**2) / 270, unit="$/h")
"""
TANK_SETTINGS = """
[supervisor]
strategy = "drto"
period = 1800
[measurements]
level = {}
[setpoints.pump]
max_step = 50
[emulator.scenarios.days]
duration = "3d"
start = { pump = 100 }
initial = { level = 3 }
"""
TARIFF = "forecasts.price={times=[0,25200,79200], values=[0.10,0.30,0.10], repeat=86400}"
CHANGES = "emulator.scenarios.days.changes"


@pytest.fixture
def tank(tmp_path):
    return unit(tmp_path, TANK, TANK_SETTINGS)


def write_prices(folder, dear_from, hours=48):
    rows = (
        f"2027-01-{15 + h // 24} {h % 24:02}:00,{0.3 if dear_from <= h < dear_from + 4 else 0.1}" for h in range(hours)
    )
    (folder / "prices.csv").write_text("\n".join(["Time,price", *rows]))
    return 'forecasts.price.file="prices.csv"'


def worst(run):
    return max(run.result.violation.values())


def test_a_tank_is_filled_at_night_day_after_day(tank):
    days = Run(tank, TARIFF)
    assert (days.result.holds, days.result.warnings) == (0, {})
    assert worst(days) < 0.01
    for midnight in range(0, 3 * DAY, DAY):
        assert days.true("level", midnight + 7 * HOUR)[0] > 4.9
        assert days.true("level", midnight + 22 * HOUR)[0] < 1.1


@pytest.mark.slow
def test_over_a_week_the_example_earns_nearly_all_that_perfect_foresight_would():
    week, (least, flat) = simulate("water-tower", scenario="week"), water_tower.costs(days=7)
    assert 0.97 <= (flat - week.mean_objective) / (flat - least) <= 1
    assert (week.holds, max(week.violation.values())) == (0, approx(0, abs=1e-3))


def test_a_draw_beyond_the_pump_is_met_from_store(tank):
    peak = Run(tank, TARIFF, 'forecasts.draw={times=[0,"10h","14h"], values=[80,330,80], repeat="24h"}', until=DAY)
    assert peak.true("level", 10 * HOUR)[0] > 1 + 4 * 130 / 200
    assert (peak.result.holds, worst(peak)) == (0, approx(0, abs=0.02))


@pytest.mark.parametrize("measured", [[], ["measurements.draw={}"]])
def test_the_limits_hold_when_the_plant_does_not_follow_its_forecast(tank, measured):
    usual = 'forecasts.draw={times=[0,"8h"], values=[80,100], repeat="24h"}'
    wrong = Run(tank, TARIFF, usual, f'{CHANGES}=[{{at="5h", name="draw", to=125}}]', *measured, until=1.5 * DAY)
    assert (wrong.result.holds, worst(wrong)) == (0, approx(0, abs=0.03))


def test_a_measurement_corrects_the_near_end_and_fades(tank):
    setup = load(tank, ['forecasts.draw={times=[0], values=[100], fade="2h"}', "drto.intervals=24"])
    draw = plan_once(setup, {"draw": 140, "level": 3}, {"draw": Forecast([0, 12 * HOUR], [100, 60])}).values["draw"]
    assert draw[:24] == approx([(100 if hour < 12 else 60) + 40 * exp(-hour / 2) for hour in range(24)])


def test_a_changed_file_sets_the_trigger_off_and_the_plan_follows_it(tank):
    source, decisions = write_prices(tank.parent, dear_from=2), []

    def watch(_, decision):
        decisions.append(decision)
        if decision.time == HOUR / 2:
            write_prices(tank.parent, dear_from=8)

    simulate(tank, "drto", source, until=10 * HOUR, watch=watch)
    before, after = (decision.proposal.figures for decision in decisions[1:3])
    assert before["forecast_change"] < 1e-9 < after["threshold"] < after["forecast_change"]
    assert (before["decision"], after["decision"]) == ("update", "reoptimise")
    assert decisions[7].loops["pump"].value > 100 > 10 > decisions[-1].loops["pump"].value


def test_a_forecast_that_runs_out_is_warned_of_and_its_last_value_holds(tank):
    ending = Run(tank, write_prices(tank.parent, dear_from=23, hours=26), until=30 * HOUR)
    short, stale = ([time for time, _ in ending.notes(f"forecast_{kind}")] for kind in ("short", "stale"))
    assert (short[0], short[-1], stale[0]) == (2.5 * HOUR, 25.5 * HOUR, 26 * HOUR)
    assert (ending.result.holds, ending.decisions[-1].proposal.known["price"]) == (0, 0.3)


def test_with_no_file_the_plant_runs_on_the_nominal_value(tank):
    missing = Run(tank, 'forecasts.price.file="absent.csv"', until=3 * HOUR)
    assert (missing.result.holds, list(missing.result.warnings)) == (0, ["forecast_missing"])


@pytest.mark.parametrize("origin", ["written", "midnight"])
def test_an_array_tag_serves_as_well_as_a_table(tank, origin):
    day = '[{at=0, name="price", to=0.1}, {at="7h", until="22h", name="price", to=0.3}]'
    array = Run(
        tank, f'forecasts.price={{node="s=P", step="1h", origin="{origin}"}}', f"{CHANGES}={day}", until=DAY / 2
    )
    assert array.result.warnings == {}
    assert array.true("level", 7 * HOUR)[0] > 4.9


@pytest.mark.parametrize("strategy", ["rte", "rto"])
def test_a_steady_strategy_uses_the_present_value(tmp_path, strategy):
    model = """
    m = Model("unit")
    price, u = m.parameter("price", 1.0), m.input("u", 1, min=0, max=5)
    m.maximize(price * u - u**2 / 2)
    """
    settings = "supervisor.period=10", "setpoints.u.max_step=0.5", "forecasts.price={times=[0,1000], values=[2,3]}"
    made = record(unit(tmp_path, model), strategy, *settings, until=2000)
    assert (made.truth[99]["u"], made.final["u"]) == approx((2, 3), abs=0.02)


def test_the_estimator_takes_a_forecast_for_a_disturbance_that_has_no_sensor(tmp_path):
    feed = "forecasts.feed={times=[0,1000,3000], values=[10,12,12]}"
    made = record(oven(tmp_path), "rte", "measurements={T={}}", feed, until=3000)
    assert made.decisions[102].proposal.known["feed"] == approx(12, abs=0.05)
    assert made.final["duty"] == approx(96, rel=0.01)


def test_the_intervals_end_on_the_steps_and_on_cycles():
    random = np.random.default_rng(0)
    for steps in (0, 3, 20, 500):
        times = np.sort(random.uniform(0, DAY, steps))
        edges = np.cumsum(aligned_lengths({"d": Forecast(times.tolist(), [0.0] * steps)}, DAY, 24, 300))
        assert edges[-1] == DAY
        assert len(edges) <= 48
        assert set(edges % 300) == {0}
        assert 300 <= np.diff(edges).min() <= np.diff(edges).max() <= HOUR + 300
        assert all(np.abs(np.append(0, edges) - time).min() <= 150 for time in times[:24])


def test_a_plans_sensitivity_is_to_one_unit_more_at_all_times(tank):
    def planned(more):
        forecast = Forecast([0, 7 * HOUR], [0.1 + more, 0.3 + more])
        return plan_once(load(tank, [TARIFF]), {"level": 3}, {"price": forecast})

    slope = (planned(1e-3).objective - planned(-1e-3).objective) / 2e-3
    assert planned(0).sensitivities["price"]["objective"] == approx(slope, rel=1e-3)


def test_plan_shows_and_draws_the_price_beside_the_plan(tmp_path):
    report = tmp_path / "plan.html"
    planned = run_json("rto-supervisor", "plan", "water-tower", "--from=2027-01-15 05:00", f"--report={report}")
    price, pump = (np.array(planned["values"][name][:-1]) for name in ("price", "pump"))
    assert price[:3] == approx([0.10, 0.26, 0.26])
    assert (pump[0], pump[price > 0.3].max()) == approx((240, 0), abs=1e-6)
    assert "$/kWh" in report.read_text().replace("\\u002f", "/")


def test_a_replay_of_a_simulated_day_advises_against_pumping_in_the_dear_hours(tmp_path):
    export = tmp_path / "day.csv"
    run("plant-emulator", "simulate", "water-tower", "--strategy=drto", "--until=8h", f"--csv={export}")
    replayed = run_json("rto-supervisor", "replay", "water-tower", export)
    assert (replayed["holds"], replayed["target"]["pump"]) == (0, approx(0, abs=1))
