"""Reconciliation and `estimate`, against the closed form for linear balances and against known plants."""

import numpy as np
import pytest
from pytest import approx
from support import run, run_json, unit

from benchmarks.gauntlet.cases import FOLDER
from plant_emulator import truth
from plant_emulator.simulation import supervise
from plant_emulator.stress.population import Population
from supervisor.errors import InputError
from supervisor.estimation.steady.reconciliation import Reconciler
from supervisor.estimation.steady.snapshot import reconcile_readings
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyMap
from supervisor.settings.load import load

# Six streams around a bypassed exchanger, with four balances.
NETWORK = """
    m = Model("network")
    f1 = m.disturbance("f1", 100.0)
    f2 = m.input("f2", 60.0, min=0, max=200)
    f3, f4, f5 = (m.algebraic(name, 50.0) for name in ("f3", "f4", "f5"))
    m.equation(f1 - f2 - f3)
    m.equation(f2 - f4)
    m.equation(f3 - f5)
    m.output("f6", f4 + f5)
    m.minimize((f2 - 64) ** 2)
"""
BALANCES = np.array([[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]])
SIGMAS = np.array([1.0, 0.5, 0.8, 1.2, 0.4, 2.0])
TRUE = np.array([100.0, 64, 36, 64, 36, 100])
NAMES = [f"f{k}" for k in range(1, 7)]
# The optimum of the reactor, from the independent recomputation.
REACTOR = {"Fa": 1.83, "Fb": 4.79329, "Tr": 89.88176, "XA": 0.087511, "XB": 0.389620, "XC": 0.015287,
           "XE": 0.290593, "XG": 0.107538, "XP": 0.109451}  # fmt: skip


@pytest.fixture
def network(tmp_path):
    sigmas = "".join(f"{name}.sigma = {sigma}\n" for name, sigma in zip(NAMES, SIGMAS, strict=True))
    return unit(tmp_path, NETWORK, f"[measurements]\n{sigmas}")


def at(readings):
    return [f"--at={name}={value}" for name, value in dict(readings).items()]


def reconcile(config, readings, *overrides):
    return reconcile_readings(OperatedPlant(load(config, overrides)), dict(readings))


def test_linear_balances_give_the_closed_form(network):
    readings = np.array([101.9, 64.4, 34.6, 64.2, 36.4, 98.9])
    spread, misfit = np.diag(SIGMAS**2) @ BALANCES.T, BALANCES @ readings
    inverse = np.linalg.inv(BALANCES @ spread)
    adjustment = spread @ inverse @ misfit
    found = run_json("rto-supervisor", "estimate", network, *at(zip(NAMES, readings, strict=True)))
    assert [found["values"][name] for name in NAMES] == approx(readings - adjustment, abs=1e-6)
    assert found["statistic"] == approx(misfit @ inverse @ misfit, rel=1e-6)
    assert list(found["scores"].values()) == approx(
        adjustment / np.sqrt(np.diag(spread @ inverse @ spread.T)), rel=1e-4
    )
    assert (found["verdict"], found["redundancy"], found["suspects"]) == ("consistent", 4, [])
    assert found["threshold"] == approx(13.277, abs=1e-3)  # from a table of chi-square


def test_clean_data_seldom_fail_and_a_gross_error_is_found(network):
    plant, random = OperatedPlant(load(network)), np.random.default_rng(0)
    reconciler, start = Reconciler(plant, SteadyMap(plant.model, ["f2"]), NAMES, []), None
    clean, right = [], []
    for trial in range(60):
        readings = TRUE + SIGMAS * random.normal(size=6)
        start = start or reconcile(network, zip(NAMES, readings, strict=True)).found.steady
        clean.append(reconciler.reconcile(start, dict(zip(NAMES, readings, strict=True))))
        readings[trial % 6] += 15 * SIGMAS[trial % 6]
        right.append(
            reconciler.reconcile(start, dict(zip(NAMES, readings, strict=True))).suspects == [NAMES[trial % 6]]
        )
    assert np.mean([one.statistic for one in clean]) == approx(4, abs=1)
    assert sum(one.verdict != "consistent" for one in clean) <= 3
    assert sum(right) >= 57


def test_sensors_that_one_balance_cannot_tell_apart_are_all_named(network):
    found = reconcile(network, {"f1": 110, "f2": 64, "f3": 36}).found
    assert (found.verdict, sorted(found.suspects)) == ("ambiguous", ["f1", "f2", "f3"])


@pytest.mark.parametrize("name", REACTOR)
def test_each_of_the_reactors_sensors_is_isolated_with_default_sigmas(name):
    found = reconcile("williams-otto", REACTOR | {name: 1.15 * REACTOR[name]}).found
    assert (found.verdict, found.suspects) == ("isolated", [name])
    assert found.steady.objective == approx(928.705, abs=0.05)


def test_two_faulty_sensors_are_both_isolated():
    found = reconcile("williams-otto", REACTOR | {"XA": 0.11, "XG": 0.08}).found
    assert (found.verdict, sorted(found.suspects)) == ("isolated", ["XA", "XG"])


@pytest.mark.parametrize("reading", [{"Fa": -5.0}, {"Tr": 9999.0}, {"XG": 0.0}, {"XP": 1e6}, {"Fa": 0.0}])
def test_an_absurd_reading_is_isolated(reading):
    found = reconcile("williams-otto", REACTOR | reading).found
    assert found.suspects == list(reading)
    assert found.steady.objective == approx(928.705, abs=0.05)


def test_a_wrong_model_is_not_blamed_on_a_sensor():
    found = reconcile("williams-otto-mismatch", {n: v for n, v in REACTOR.items() if n != "XC"}, "plant.values.A1=1e8")
    assert (found.found.verdict, found.found.suspects) == ("unexplained", [])


def test_parameters_are_found_unless_they_act_as_one():
    wrong = ["plant.values.A1=1.2e6", 'estimation.parameters=["A1", "A2", "B2"]']
    found = reconcile("williams-otto", REACTOR, *wrong)
    assert found.unidentified == ["A2", "B2"]
    assert load("williams-otto").model.named(found.found.steady.values)["A1"] == approx(1.66e6, rel=1e-3)


def test_the_evaporators_published_point_gives_its_feed_concentration():
    published = {"F1": 10, "C2": 35, "P2": 57.7175, "P100": 256.6059, "F200": 213.9522, "F2": 1.42857, "F100": 9.8835}
    shown = run("rto-supervisor", "estimate", "evaporator", "--set=plant.values.C1=4.2", *at(published)).stdout
    assert "the readings agree with the model" in shown
    assert float(next(line for line in shown.splitlines() if line.startswith("C1")).split()[1]) == approx(5, abs=1e-3)


def test_too_few_readings_check_nothing():
    found = run_json("rto-supervisor", "estimate", "williams-otto", "--at=Fa=1.7", "--at=Fb=4.5")
    assert (found["verdict"], found["unidentified"], found["threshold"]) == ("unchecked", ["Tr"], None)
    assert found["values"]["Fa"] == approx(1.7)


def test_no_readings_are_a_mistake():
    assert "--at Fa=1.83" in run("rto-supervisor", "estimate", "williams-otto", status=2).stderr


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('estimation.parameters=["A1", "A1"]', "A1 is listed twice"),
        ("estimation.bounds.A1.min=1", "'A1' is not in estimation.parameters"),
        ('estimation={parameters = ["W"], bounds.W.max = 2000}', "leave out its nominal value, 2105"),
        ('estimation={parameters = ["W"], bounds.W = {min = 3, max = 2}}', "min 3 is not below max 2"),
        ("estimation.probes.fb=0.1", "did you mean 'Fb'"),
        ('estimation.steady.ignore=["Fb"]', "'Fb' is not a measurement"),
        ("estimation.steady.window=40", "must span 12 cycles, which is 48 s"),
        ("rto.min_gain=-1", "rto.min_gain"),
    ],
)
def test_bad_settings_are_named(setting, words):
    with pytest.raises(InputError, match=words):
        load("williams-otto", [setting])


def test_probing_needs_something_to_observe():
    with pytest.raises(InputError, match="needs a measurement"):
        load("williams-otto-mismatch", ["measurements={Fa = {}}", "emulator.scenarios={}"])


def test_a_reading_in_the_wrong_unit_is_remarked_on_even_if_nothing_contradicts_it():
    wrong, right = (run("rto-supervisor", "estimate", "williams-otto", f"--at=Fb={Fb}").stdout for Fb in (45, 4.5))
    assert "Beyond the limits: Fb = 45 (max" in wrong and "Beyond" not in right


def test_a_disturbance_read_as_zero_is_not_taken_to_be_exact(tmp_path):
    model = """
        m = Model("outside")
        air, u = m.disturbance("air", 0, deviation=10), m.input("u", 20, min=0, max=50)
        m.minimize(m.output("T", air + u))
    """
    assert reconcile(unit(tmp_path, model), {"air": 0.0, "u": 20, "T": 20}).found.sigmas["air"] == approx(0.1)


@pytest.mark.parametrize("sample", [13, 18])
def test_wrong_gains_are_not_blamed_on_a_sensor_after_a_long_move(sample):
    setup = load(str(FOLDER / "dryer.toml"))
    _, scenario = setup.scenario("right")
    plant = Population(setup, scenario, truth.start(setup, scenario), seed=0).plant(sample)
    decisions = []
    supervise(*plant, 100 * setup.period, "rte", lambda _, decision: decisions.append(decision))
    assert "sensor_suspect" not in {note.event for decision in decisions for note in decision.notes}
    assert decisions[-1].measured["moisture"] == pytest.approx(4.5, abs=0.25)  # the limit, which is where the money is
