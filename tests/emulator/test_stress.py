"""`stress`: the plants that it draws, its figures against hand calculations, and the command that repeats a plant."""

import shlex
from math import exp, log

import numpy as np
import pytest
from support import run, run_json, simulate, unit

from plant_emulator import truth
from plant_emulator.simulation import leave_alone
from plant_emulator.stress.factors import Factor
from plant_emulator.stress.population import Population
from plant_emulator.stress.study import Study
from plant_emulator.stress.summary import summarise
from plant_emulator.stress.traits import traits
from supervisor.errors import InputError
from supervisor.executor import ONE_CORE
from supervisor.settings.load import load

TANK = """
    m = Model("tank")
    load, k = m.disturbance("load", 1, deviation=0.2), m.parameter("k", 1, deviation=0.3)
    u, x = m.input("u", 1, min=0, max=4), m.state("x", 1, max=2.5, unit="<b>m")
    m.derivative(x, (k * u + load - x) / m.parameter("lag", 20, deviation=0))
    m.maximize(m.parameter("price", 3) * x - u**2, unit="$/s")
"""
SETTINGS = """
    [supervisor]
    period = 5
    [measurements]
    x = { sigma = 0.01 }
    [setpoints]
    u = { max_step = 0.1 }
    [emulator.scenarios.day]
    duration = 150
    start = { u = 1.4 }
"""
REACTOR = """
    m = Model("reactor")
    feed, heat = m.disturbance("feed", 1, deviation=0.3), m.input("heat", 50, min=0, max=100)
    T, c = m.state("T", 350), m.state("c", 0.5)
    rate = m.parameter("A", 1e6) * ca.exp(-m.parameter("B", 5600) / T)
    m.derivative(T, (300 + heat - T) / m.parameter("lag", 30))
    m.derivative(c, (feed - c) / 10 - rate * c)
    m.minimize(c + m.parameter("price", 0.01) * heat)
"""
LOOP_AND_ANALYSER = """
    [supervisor]
    period = 5
    [measurements]
    T = { sigma = 0.5 }
    c = {}
    [setpoints]
    T = { manipulates = "heat", min = 320, max = 380, max_step = 1 }
    [emulator]
    loops.T = { gain = 2, reset = 30 }
    [emulator.scenarios.wave]
    duration = 100
    start = { T = 350 }
    sensors.c = { noise = 0.01, interval = 20, delay = 30 }
    changes = [{ name = "feed", amplitude = 0.1, period = 50 }]
"""


def population(config, *overrides, seed=0):
    setup = load(config, overrides)
    _, scenario = setup.scenario(None)
    return Population(setup, scenario, truth.start(setup, scenario), seed)


def ranges(plants):
    return {factor.name: (factor.low, factor.high) for factor in plants.factors}


def drawn(plants, number):
    return dict(zip(ranges(plants), plants.values(number), strict=True))


def test_the_ranges_are_as_documented(tmp_path):
    expected = {
        "A": (0.75e6, 1.25e6),
        "B": (5600 * (1 - 0.25 / 15), 5600 * (1 + 0.25 / 15)),  # B / T is 16
        "lag": (22.5, 37.5),
        "feed": (0.8, 1.2),  # the wave takes the rest of its deviation
        "gain of heat": (1 / 1.2, 1.2),
        "loop gain of T": (2 / 1.5, 3),
        "loop reset of T": (20, 45),
        "noise of T": (0, 1),
        "bias of T": (-0.5, 0.5),
        "noise of c": (0.01, 0.02),
        "bias of c": (-0.01, 0.01),
        "delay of c": (15, 60),
    }
    actual = ranges(population(unit(tmp_path, REACTOR, LOOP_AND_ANALYSER)))
    assert actual == {name: pytest.approx(ends, rel=1e-4) for name, ends in expected.items()}


def test_every_draw_reaches_the_plant_and_none_the_supervisor(tmp_path):
    plants = population(unit(tmp_path, REACTOR, LOOP_AND_ANALYSER))
    values, seen = drawn(plants, 3), []
    setup, scenario, start = plants.plant(3)
    leave_alone(setup, scenario, start, 5, lambda dcs, _: seen.append(dcs.plant))
    tuning, analyser = seen[0].loops["T"].tuning, scenario.sensors["c"]
    assert (tuning.gain, tuning.reset) == (values["loop gain of T"], values["loop reset of T"])
    assert (analyser.noise, analyser.bias, analyser.delay) == tuple(
        values[f"{e} of c"] for e in ("noise", "bias", "delay")
    )
    assert analyser.interval == 20
    rate = values["A"] * exp(-values["B"] / 350)
    assert start.model.named(start.point)["c"] == pytest.approx(values["feed"] / (1 + 10 * rate))
    assert (setup.model_digest, setup.settings_digest) == (plants.setup.model_digest, plants.setup.settings_digest)


def test_a_gain_also_acts_through_a_dead_time(tmp_path):
    model = """
        m = Model("pipe")
        u = m.input("u", 1, min=0, max=4)
        m.maximize(m.transfer("x", u, gain=2, lags=[5], delay=12) - u**2)
    """
    plants = population(unit(tmp_path, model, SETTINGS))
    final = leave_alone(*plants.plant(1), 150).final_values
    assert (final["u"], final["x"]) == pytest.approx((1.4, 2 * (1 + 0.4 * drawn(plants, 1)["gain of u"])))


def test_a_spread_changes_only_its_own_draws_and_a_seed_changes_all(tmp_path):
    config = unit(tmp_path, TANK, SETTINGS)
    usual = drawn(population(config), 7)
    narrowed = population(config, "emulator.stress={parameters=0, bias=0, values={lag=5}}")
    assert list(ranges(narrowed)) == ["load", "lag", "gain of u", "noise of x"]
    assert ranges(narrowed)["lag"] == (15, 25)
    assert all(value == usual[name] for name, value in drawn(narrowed, 7).items() if name != "lag")
    assert all(value != usual[name] for name, value in drawn(population(config, seed=1), 7).items())
    with pytest.raises(InputError, match=r"emulator\.stress\.values: .* did you mean 'lag'"):
        load(config, ["emulator.stress.values.lagg=1"])


def test_the_counts_are_those_of_a_hand_calculation(tmp_path):
    plants = population(unit(tmp_path, TANK, SETTINGS), "emulator.stress.tolerance.x=0.05")
    study = Study(plants, ["none"], 10)
    summary = summarise(study, study.run(30, ONE_CORE))["none"]
    values = [drawn(plants, number) for number in range(1, 31)]
    excess = np.array([v["k"] * (1 + 0.4 * v["gain of u"]) + v["load"] - 2.5 for v in values])
    passing, counted = summary.limits["x.max"], excess[excess > 0.05]
    assert 0 < len(counted) == summary.over_limit == passing.samples < (excess > 0).sum()
    assert (passing.excess.median, passing.excess.most) == pytest.approx((np.median(counted), excess.max()))
    assert (passing.worst_sample, passing.time_beyond.least) == (excess.argmax() + 1, 10)
    assert [(trait.factor.name, trait.side) for trait in summary.in_common["x.max"]] == [("k", "high")]


def test_a_loss_that_comes_from_keeping_a_limit_is_told_apart(tmp_path):
    # Every plant starts above x.max, and would earn more still further above it.
    plants = population(unit(tmp_path, TANK, SETTINGS), "plant.limits.x.max=1.7", "plant.values.price=9")
    study = Study(plants, ["none", "rte"], 50)
    summary = summarise(study, study.run(2, ONE_CORE))["rte"]
    assert (summary.worse_than_none, summary.worse_than_none_within_limits) == (2, 0)
    assert (summary.over_limit, summary.limits["x.max"].further_than_none) == (2, 0)


def test_the_printed_command_repeats_a_plant_exactly_and_one_core_gives_the_same(tmp_path):
    (folder := tmp_path / "my unit's").mkdir()
    config, override = unit(folder, TANK, SETTINGS), "emulator.stress={ gains = 0.5 }"
    arguments = ["--samples=3", "--seed=4", "--until=2min", f"--set={override}", f"--report={tmp_path / 'r.html'}"]
    printed = run_json("plant-emulator", "stress", config, "--strategy=rte", *arguments)
    gains = [plant["results"]["rte"]["gain"] for plant in printed["plants"]]
    assert list(printed["results"]["rte"]["gain"].values()) == sorted(gains)
    assert printed["results"]["rte"]["worse_than_none"] == sum(gain < 0 for gain in gains)
    again = run_json(*shlex.split(printed["plants"][2]["command"]))["results"]
    assert again["rte"]["mean_objective"] - again["none"]["mean_objective"] == gains[2]
    assert again["rte"]["time_beyond"] == printed["plants"][2]["results"]["rte"]["time_beyond"]
    study = Study(population(config, override, seed=4), ["none", "rte"], 120)
    assert [study.sample(number).outcomes["rte"].gain for number in (3, 2, 1)] == gains[::-1]
    assert "<b>m" not in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_plants_that_fail_are_counted_and_explained(tmp_path):
    model = TANK.replace("k * u", "ca.sqrt(k - 0.9) * u")
    config = unit(tmp_path, model, SETTINGS)
    impossible = [number for number in range(1, 13) if drawn(population(config), number)["k"] < 0.9]
    shown = run("plant-emulator", "stress", config, "--samples=12", "--until=10").stdout
    assert f"rte fails to run on {len(impossible)} of 12 plants" in shown
    assert f"Sample {impossible[0]} failed under none, rte: the true plant has no steady state" in shown
    breakdown = 'emulator.scenarios.day.changes=[{name="k", at=5, to=0}]'
    printed = run_json("plant-emulator", "stress", config, "--samples=2", f"--set={breakdown}", status=1)["results"]
    assert (printed["rte"]["failed"], printed["rte"]["gain"]["median"]) == (2, None)


def test_traits_name_the_factors_that_matter_and_seldom_another():
    random, factors = np.random.default_rng(0), [Factor("value", name, 0, 1) for name in "abcdef"]
    shares = random.random((100, 6))
    named = traits(factors, shares, -shares[:, 1] + 2 * np.abs(shares[:, 4] - 0.5))
    assert {(trait.factor.name, trait.side) for trait in named} == {("b", "low"), ("e", "near either end")}
    assert sum(traits(factors, shares, random.random(100))[0].significant for _ in range(60)) <= 6


def test_time_beyond_a_limit_is_that_of_the_step_response(tmp_path):
    pulse = 'emulator.scenarios.day.changes=[{name="load", at=10, until=70, to=1.4}]'
    result = simulate(unit(tmp_path, TANK, SETTINGS), "none", pulse, "supervisor.period=1")
    # x rises from 2.4 towards 2.8 with a lag of 20 s, and falls back.
    passed, returned = -20 * log(1 - 0.1 / 0.4), 60 + 20 * log(0.4 * (1 - exp(-3)) / 0.1)
    assert result.time_beyond == {"x.max": pytest.approx(returned - passed, abs=0.02), "u.min": 0, "u.max": 0}
