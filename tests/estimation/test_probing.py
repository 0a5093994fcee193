"""Gradient modifiers: the plant's own optimum under a model of the wrong structure."""

from itertools import pairwise

import numpy as np
import pytest
from pytest import approx
from support import run_json, simulate, unit
from support.closed_loop import RUN, mismatched, record

from supervisor.estimation.adaptation.probe_design import fit_response_surface
from supervisor.numerics.steady.measured_objective import MeasuredObjective
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load

HILL = """
    m = Model("hill")
    d = m.disturbance("d", 0.0, deviation=1.0)
    a, b = m.input("a", 3.0, min=0, max=10), m.input("b", 3.0, min=0, max=10)
    y = m.output("y", %s)
    m.output("z", %s)
    m.maximize(y - a)
"""
PLANT = HILL % ("20 + a - (a - 6 - d) ** 2 - (b - 4) ** 2 - (a - 6 - d) * (b - 4)", "a + 2 * b")
TAGS = """
    [supervisor]
    period = 10
    [measurements]
    d = {}
    y = {}
    z = {}
    [estimation]
    modifiers = "gradient"
    [setpoints]
    a.max_step = 0.25
    b.max_step = 0.25
    [emulator.scenarios.run]
    duration = 14000
    start = { a = 4, b = 3 }
"""
FLAT, STIFF = "20 + a - 0.1 * (a - 4) ** 2 - 0.1 * (b - 3) ** 2", "20 + a - 10 * (a - 4) ** 2 - 10 * (b - 3) ** 2"
LIMIT = "plant.limits.XG.max=0.08"


def hill(folder, model):
    return mismatched(folder, HILL % (model, "a + 2 * b + 0.3 * (a - 4)"), PLANT, TAGS)


def ends(run):
    return [fields["cause"] for _, fields in run.events("probing_ended")]


@pytest.mark.parametrize("model", [FLAT, *(pytest.param(one, marks=pytest.mark.slow) for one in (STIFF, "2 * a + b"))])
def test_the_optimum_is_found_however_wrong_the_curvature_and_then_all_is_still(tmp_path, model):
    run = record(hill(tmp_path, model), "rto")
    assert (run.final["a"], run.final["b"]) == approx((6, 4), abs=0.05)
    assert ends(run) == ["optimum"]
    assert run.write_times[-1] < run.events("probing_ended")[0][0]
    assert max(abs(b["a"] - a["a"]) for a, b in pairwise(run.truth)) <= 0.25 + 1e-9


@pytest.mark.slow
def test_probes_keep_inside_a_limit(tmp_path):
    run = record(hill(tmp_path, FLAT), "rto", "plant.limits.z.max=11")
    assert (run.final["a"], run.final["b"]) == approx((6, 2.5), abs=0.1)  # by Lagrange's method
    probes = [fields["setpoints"] for _, fields in run.events("probe_started")]
    assert max(one["a"] + 2 * one["b"] for one in probes) <= 11


@pytest.mark.slow
def test_a_right_model_is_probed_twice_and_left_where_it_was(tmp_path):
    run = record(unit(tmp_path, PLANT, TAGS), "rto", until=7000)
    assert (len(run.events("probe_started")), ends(run)) == (4, ["optimum"])
    assert (run.final["a"], run.final["b"]) == approx((6, 4), abs=1e-3)


def test_a_disturbance_breaks_probing_off(tmp_path):
    run = record(unit(tmp_path, PLANT, TAGS), "rte", f'{RUN}.changes=[{{at = 1200, name = "d", to = 1}}]', until=1400)
    assert run.events("probe_started")[0][0] < 1200
    assert run.events("probing_ended") == [(1200, {"cause": "disturbance"})]
    assert (run.final["a"], run.final["b"]) == approx((7, 4), abs=1e-3)


def test_nothing_is_probed_while_the_operator_has_switched_off(tmp_path):
    run = record(hill(tmp_path, FLAT), "rte", f'{RUN}.faults=[{{fault = "switch-off", at = 1000}}]', until=2500)
    assert (len(run.events("probe_started")), ends(run)) == (1, ["not-in-control"])
    assert run.decisions[-1].proposal.target == approx({"a": 4, "b": 3}, abs=1e-3)


@pytest.mark.slow
def test_a_loop_in_local_is_not_probed(tmp_path):
    local = ['setpoints.b.remote="s=b.remote"', f'{RUN}.faults=[{{fault = "local", name = "b"}}]']
    run = record(hill(tmp_path, FLAT), "rto", *local, until=9000)
    assert (run.final["a"], run.final["b"]) == approx((6.5, 3), abs=0.05)


@pytest.mark.slow
def test_probing_resumes_when_the_plant_changes_unseen(tmp_path):
    unseen = ["measurements={y = {}}", f'{RUN}.changes=[{{at = 7000, name = "d", to = 1.5}}]']
    run = record(unit(tmp_path, PLANT, TAGS), "rte", *unseen, until=22000)
    assert ends(run) == ["optimum", "optimum"]
    assert (run.final["a"], run.final["b"]) == approx((7.5, 4), abs=0.15)  # a quarter of a probe counts as no move


@pytest.mark.slow
def test_set_points_over_loops_are_probed_too():
    settings = ["estimation.modifiers=gradient", "estimation.parameters=[]", "emulator.scenarios.step.changes=[]"]
    run = record("evaporator", "rto", *settings, "emulator.values.UA2=5.8", "rto.min_gain=0.1", until=250000)
    best = OperatedPlant(load("evaporator", ["plant.values.UA2=5.8"])).optimum.objective
    assert run.truth[0]["P2"] < 58 < 61 < run.final["P2"]
    assert run.result.final_objective == approx(best, abs=3)


def test_a_surface_is_recovered_and_noise_alone_gives_none():
    random = np.random.default_rng(0)
    offsets, gradient, hessian = random.uniform(-2, 2, (16, 2)), np.array([3.0, -1.0]), np.array([[1, 0.4], [0.4, -2]])
    values = 7 + offsets @ gradient + np.einsum("ij,jk,ik->i", offsets, hessian, offsets) / 2
    found = fit_response_surface(offsets, values, np.zeros(16))
    assert (found[0], found[1]) == (approx(gradient, abs=0.02), approx(hessian, abs=0.02))
    slopes = [np.abs(fit_response_surface(offsets, random.normal(size=16), np.ones(16))[0]).max() for _ in range(20)]
    assert np.median(slopes) < 0.02  # least squares would give about 0.2


def test_the_plants_objective_comes_from_readings_and_then_from_equations(tmp_path):
    model = """
        m = Model("chain")
        u = m.input("u", 2.0, min=0, max=5)
        x, unseen = m.state("x", 2.0), m.algebraic("unseen", 4.0)
        m.derivative(x, u - x)
        m.equation(unseen - x**2)
        steam = m.output("steam", 3 * u)
        m.maximize(10 * unseen - steam**2)
    """
    operation = OperatedPlant(load(unit(tmp_path, model, "[setpoints.u]\nmax_step = 1.0")))
    inferred, start = (
        MeasuredObjective(operation.steady_map(), ["u", "x", "steam"]),
        operation.steady_state({"u": 2.0}, {}),
    )
    objective, slopes = inferred(start, np.array([2.0, 3.0, 7.0]))
    assert (objective, slopes) == (approx(90 - 49, rel=0.02), approx([0, 60, -14], abs=1.5))
    assert inferred(start, np.array([2.0, np.nan, np.nan]))[0] == approx(start.objective)


def test_the_wrong_models_own_optimum_is_the_published_one():
    found = run_json("rto-supervisor", "optimize", "williams-otto-mismatch")
    assert (found["objective"], found["values"]["Fb"], found["values"]["Tr"]) == approx(
        (186.946, 4.76935, 78.2234), abs=1e-3
    )
    assert simulate("williams-otto-mismatch", "none", until=100).final_objective == approx(150.464, abs=1e-3)


@pytest.mark.slow
def test_the_mismatched_reactor_ends_at_the_plants_optimum():
    run = record("williams-otto-mismatch", "rte")
    assert run.result.final_objective >= 190.9
    assert ends(run) == ["optimum"]
    assert run.write_times[-1] < 45000


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["steady", "noisy"])
def test_the_mismatched_reactor_ends_on_its_limit(scenario):
    result = simulate("williams-otto-mismatch", "rte", LIMIT, scenario=scenario)
    assert (result.final_values["XG"], result.final_objective) == approx((0.08, 178.5), rel=0.01)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_mismatched_reactor_gets_there_through_noise():
    seeds = [f"emulator.scenarios.noisy.seed={seed}" for seed in range(3)]
    finals = [simulate("williams-otto-mismatch", "rte", seed, scenario="noisy").final_objective for seed in seeds]
    assert min(finals) >= 189


def doubted(folder, plant):
    """z checks a and b, so y can be singled out."""
    tags = TAGS.replace("y = {}", "y.sigma = 0.05").replace("z = {}", "z.sigma = 0.05")
    return mismatched(folder, HILL % (FLAT, "a + 2 * b"), HILL % (plant, "a + 2 * b"), tags)


def test_a_suspect_that_probing_needs_names_the_cure(tmp_path):
    run = record(doubted(tmp_path, f"{FLAT} + 2"), "rte", until=300)
    said = [note.message for one in run.decisions for note in one.notes if note.event == "sensor_suspect"]
    assert "raise measurements.y.sigma" in said[-1]


def test_a_sensor_that_falls_under_suspicion_during_a_round_makes_no_slope(tmp_path):
    fault = f"{RUN}.sensors.y={{bias = 0.1, drift = 2e-5}}"
    run = record(doubted(tmp_path, FLAT), "rte", fault, until=5000)
    assert run.events("probe_started")[0][0] < run.events("sensor_suspect")[0][0]
    assert ends(run)[0] == "sensor"
    assert (run.final["a"], run.final["b"]) == approx((4, 3), abs=1e-3)
