"""Specs and limits are kept whatever the first guesses and the units, and a missed one is seen."""

import numpy as np
import pytest
from pytest import approx
from support import run, run_json, unit
from support.drto import Run, heater, plan

from supervisor.numerics.optimal_control import terminal_cost
from supervisor.numerics.optimal_control.exact_penalty import raise_penalties
from supervisor.numerics.optimal_control.solve import interior_point, optimise, sqp
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load
from supervisor.strategies.drto import formulation, problems
from supervisor.strategies.drto.planner import first_guess, posed
from supervisor.strategies.drto.start import first_request

# A + B -> C and 2 B -> D, with B fed. `mol` is the size of the unit of D.
FED = """
m = Model("fed", time_unit="min")
mol = {mol}
cin = m.disturbance("cin", 5.0, deviation=0.5)
u = m.input("u", 0.0005, min=0, max=0.001)
A, B, C, D = m.state("A", 0.72), m.state("B", 0.05), m.state("C", 0.0), m.state("D", 0.0)
V = m.state("V", 1.0, max={full})
main, side = 0.053 * A * B, 0.128 * B**2
m.derivative(A, -main - u / V * A)
m.derivative(B, -main - 2 * side + u / V * (cin - B))
m.derivative(C, main - u / V * C)
m.derivative(D, side * mol - u / V * D)
m.derivative(V, u)
m.output("nC", C * V, unit="mol")
m.maximize(main * V, unit="mol/min")
"""
FED_SETTINGS = """
[supervisor]
mode = "closed-loop"
strategy = "drto"
period = 300
[handshake]
enable = "s=enable"
heartbeat = "s=heartbeat"
[measurements]
B = {{ node = "s=B" }}
V = {{ node = "s=V" }}
[setpoints.u]
node = "s=u"
max_step = 0.001
[drto]
horizon = 15000
intervals = 25
terminal = "free"
start = {{ A = 0.72, B = 0.05, C = 0, D = 0, V = 1 }}
[drto.campaign]
end_value = {{ nC = 1 }}
running_weight = 0
spec = {{ B = {{ max = 0.025 }}, D = {{ max = {most} }} }}
[emulator.scenarios.one]
duration = 15000
start = {{ u = 0 }}
initial = {{ A = 0.72, B = 0.05, C = 0, D = 0, V = 1 }}
"""


def fed(folder, mol=1, full=1.2):
    return unit(folder, FED.format(mol=mol, full=full), FED_SETTINGS.format(most=0.15 * mol))


@pytest.mark.parametrize(
    ("mol", "guesses"), [(1, ()), (1, ("plant.values.D=1000", "plant.values.C=1e-6")), (1e-6, ()), (1e6, ())]
)
def test_a_batch_ends_on_spec_whatever_the_guesses_and_units(tmp_path, mol, guesses):
    result = Run(fed(tmp_path, mol), *guesses).result
    assert 0.147 < result.final_values["D"] / mol <= 0.15
    assert 0.024 < result.final_values["B"] <= 0.025
    # The open-loop optimum, less what the margins cost: a batch ends before they have died away.
    assert result.final_values["nC"] == approx(plan(fed(tmp_path)).values["nC"][-1], rel=0.01)
    assert (result.holds, result.warnings) == (0, {})


def test_penalty_weights_that_are_far_too_low_give_up_neither_a_spec_nor_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(problems, "LIMIT_PENALTY", 1e-3)
    monkeypatch.setattr(problems, "SPEC_PENALTY", 1e-5)
    result = Run(fed(tmp_path, full=1.14)).result
    assert result.final_values["V"] == approx(1.14, abs=1e-3)
    assert result.final_values["D"] <= 0.15
    assert result.final_values["B"] <= 0.025
    assert result.reoptimisations <= 3  # the updates use the raised weights too
    assert result.warnings == {}


def test_a_limit_comes_before_a_spec_although_the_spec_is_worth_more(tmp_path):
    setup = load(fed(tmp_path, full=1.05), ["drto.campaign.spec={nC={min=0.4}}"])
    posing = formulation.Formulation(OperatedPlant(setup), closed_loop=False)
    plan_request = first_request(posing, {})
    problem, _ = posed(posing, plan_request)
    problem = problem.with_penalties(np.minimum(problem.stage_costs.penalty_weights, 1.01 * problems.SPEC_PENALTY))
    solution = optimise(posing.collocation, problem, first_guess(posing, plan_request, problem, None))
    assert "V.max" in posing.broken(problem.stage_costs, solution.results, 1e-6)
    problem, solution = raise_penalties(posing.collocation, problem, solution, 1e-6)
    assert list(posing.broken(problem.stage_costs, solution.results, 1e-6)) == ["the spec of nC"]


def test_a_steady_end_keeps_a_limit_that_it_would_pay_to_break(tmp_path, monkeypatch):
    config = heater(tmp_path)
    usual = plan(config, "plant.values.loss=0.02")
    assert "T.max" in usual.active
    monkeypatch.setattr(terminal_cost, "PENALTY", 1e-4)
    cheap = plan(config, "plant.values.loss=0.02")
    assert cheap.total_cost == approx(usual.total_cost, rel=1e-5)


def test_a_spec_far_below_the_usual_size_is_kept(tmp_path):
    result = Run(fed(tmp_path), "drto.campaign.spec.B.max=0.001").result
    assert 0.00095 < result.final_values["B"] <= 0.001


def test_plan_names_the_specs_that_bind_and_its_two_sensitivities_agree(tmp_path):
    config = fed(tmp_path)
    planned = plan(config)
    assert set(planned.active) == {"u.min", "u.max", "B.spec", "D.spec"}
    slope = (plan(config, cin=5.01).objective - plan(config, cin=4.99).objective) / 0.02
    assert planned.sensitivities["cin"] == approx({"objective": slope, "total_cost": -slope}, rel=0.02)


def test_simulate_shows_the_end_value_and_a_missed_spec(tmp_path):
    arguments = ("plant-emulator", "simulate", fed(tmp_path), "--set", "drto.campaign.spec.nC.min=0.5")
    results = run_json(*arguments)["results"]
    for result in results.values():
        assert result["off_spec"]["nC"] == approx(0.5 - result["final_values"]["nC"])
    assert results["none"]["off_spec"]["D"] == 0
    shown = run(*arguments).stdout
    assert all(words in shown for words in ("End value", "Final D", "Final nC off spec by", "no plan keeps"))
    assert "Mean gain" not in shown  # the running objective has no weight


def test_the_spec_that_counts_is_that_of_the_last_target():
    report = run_json("plant-emulator", "simulate", "polymer-reactor", "--until", "60")["results"]["drto"]
    assert report["off_spec"] == approx({"Mn": 19600 - report["final_values"]["Mn"]})


@pytest.mark.slow
def test_the_demo_shows_a_missed_spec(tmp_path):
    report = run_json("rto-supervisor", "demo", fed(tmp_path), "--speed", "1000", "--set=drto.campaign.spec.nC.min=0.5")
    assert report["off_spec"]["nC"] == approx(0.5 - report["final_values"]["nC"])
    assert report["no_action"]["off_spec"]["nC"] > report["off_spec"]["nC"]
    assert "no plan keeps" in report["warnings"]["plan_out_of_reach"]


@pytest.mark.slow
def test_the_demos_plant_starts_with_the_batchs_clock_and_not_after_the_standby(tmp_path):
    done = run("rto-supervisor", "demo", fed(tmp_path), "--speed=1000", "--set=handshake.listen_cycles=10")
    rows = [line.split() for line in done.stderr.splitlines() if "the batch is over" in line or "standby" in line]
    assert any("standby:" in row for row in rows)
    assert all(float(row[0]) > 13500 for row in rows if "over" in row)  # the standby lasts 3000 s


def test_with_a_limit_out_of_reach_a_scaled_cost_gives_the_same_plan_and_multipliers(tmp_path):
    posing = formulation.Formulation(OperatedPlant(load(heater(tmp_path), [])), closed_loop=False)
    plan_request = first_request(posing, {"T": 150.0})
    problem, end = posed(posing, plan_request)
    solution = optimise(posing.collocation, problem, first_guess(posing, plan_request, problem, end))
    assert "T.max" in posing.broken(problem.stage_costs, solution.results, 1e-3)
    warm = optimise(posing.collocation, problem, solution.path, solution.duals)
    scaled = interior_point(posing.collocation, problem, solution.path, cost_weight=1e-3)
    for again in (warm, scaled):
        assert again.status == "optimal"
        assert again.path.u == approx(solution.path.u, abs=2e-3)
    # The multiplier of a violated bound equals its penalty weight, whatever the cost's scaling.
    assert scaled.duals.results.max() == approx(problems.LIMIT_PENALTY, rel=0.1)


def test_sqp_says_why_it_stopped(tmp_path):
    posing = formulation.Formulation(OperatedPlant(load(heater(tmp_path), [])), closed_loop=False)
    plan_request = first_request(posing, {"T": 75.0})
    problem, end = posed(posing, plan_request)
    guess, duals = first_guess(posing, plan_request, problem, end), problem.no_duals()
    assert sqp(posing.collocation, problem, guess, duals).status == "optimal"
    assert sqp(posing.collocation, problem, guess, duals, iterations=1).status == "iteration-limit"
    assert sqp(posing.collocation, problem, guess.along(np.nan * guess.w), duals).status == "not-a-number"


@pytest.mark.parametrize("rate", [1e-4, 20])
def test_a_constant_running_cost_makes_a_batch_short_in_any_unit_of_money(tmp_path, rate):
    model = FED.format(mol=1, full=1.2).replace("m.maximize(main * V,", f"m.minimize({rate} + 0 * u,")
    config = unit(tmp_path, model, FED_SETTINGS.format(most=0.15))
    campaign = "drto.campaign={ shortest = 1500, spec = { nC = { min = 0.2 } } }"
    first = Run(config, campaign, until=600).notes("plan_adopted")[0][1]
    assert first.fields["duration"] == approx(plan(config, campaign, u=0.0).duration, rel=0.1)
