"""`plan`, against reference figures, textbook optima, finite differences and an independent integrator.

The polymer reactor's reference figures are not published ones, nor this code's output. They come from a separate
calculation, which gave IPOPT the whole grade change as one programme of 633 variables (20 + 10 elements, three Radau
points), solved it again for each change of d1 and d2, and took the updates' errors from the uncondensed QP.
"""

import signal
import sys
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from support import ROOT, Process, run, run_json, unit, wait_for
from support.drto import batch, heater, plan, runaway

from supervisor.errors import InputError, NoResult
from supervisor.numerics.linear.stability import poles
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.solve import interior_point, optimise
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
from supervisor.settings.load import load
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.planner import first_guess, posed
from supervisor.strategies.drto.single_plan import plan_once
from supervisor.strategies.drto.start import first_request

CAR = """
m = Model("car")
push = m.input("push", 0, min=-1, max=1)
x, v = m.state("x", 0), m.state("v", 0)
m.derivative(x, v)
m.derivative(v, push)
m.minimize(1 + 0 * push)
"""
CAR_SETTINGS = """
[drto]
horizon = 100
terminal = "free"
start = { x = 0, v = 0 }
campaign = { shortest = 1, end = { x = 100, v = 0 } }
"""


def replayed(config, planned, **values):
    """The model's values after the plan's set-points have been played to an integrator, with no feedback."""
    model = load(config, ()).model
    function, states = BufferedFunction(model.function), model.names("state")
    point = model.point(values | {name: planned.values[name][0] for name in states})
    for slot, span in enumerate(zip(planned.time, planned.time[1:], strict=False)):
        point = model.point({name: series[slot] for name, series in planned.setpoints.items()}, point)
        rest = point[len(states) :]
        rates = lambda _, x, rest=rest: function(np.append(x, rest))[0]  # noqa: E731
        point[: len(states)] = solve_ivp(rates, span, point[: len(states)], "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    return model.named(function(point)[2])


@pytest.fixture(scope="module")
def grade_change():
    return plan("polymer-reactor")


def test_the_command_gives_the_reference_grade_change(tmp_path):
    planned = run_json("rto-supervisor", "plan", "polymer-reactor", "--report", tmp_path / "plan.html")
    assert planned["status"] == "optimal"
    assert planned["total_cost"] == approx(20.50621, abs=2e-5)
    assert planned["duration"] / 3600 == approx(0.14982, abs=1e-5)
    assert planned["objective"] == approx(12.2777, abs=1e-4)
    # The total is the polymer made off spec, 50 kg for each hour, and the reference's move term of 0.7375 kg.
    assert planned["total_cost"] == approx(planned["objective"] + 50 * planned["duration"] / 3600 + 0.7375, abs=1e-4)
    assert planned["time"][20] == planned["duration"]
    assert {len(series) for series in planned["values"].values()} == {len(planned["time"])}
    assert (planned["values"]["Mn"][0], planned["values"]["Mn"][-1]) == approx((15000, 20000))
    assert "T.min" in planned["active"]
    assert "Total cost minimised" in (tmp_path / "plan.html").read_text()


def test_a_person_gets_tables_with_units(tmp_path):
    text = run("rto-supervisor", "plan", batch(tmp_path), "--at", "A=1", "--at", "B=0").stdout
    assert "the profit over 3600 s is 0.61" in text
    assert "kmol per unit" in text


def test_both_grades_are_unstable(grade_change):
    model = load("polymer-reactor", ()).model
    for slot, rate, inputs in ((0, 7.572, {"FI": 0.004267, "Fcw": 0.251451, "F": 1}), (-1, 2.503, {})):
        point = model.point({n: series[slot] for n, series in grade_change.values.items() if n != "Mn"} | inputs)
        assert 3600 * poles(model, point, model.names("input")).real.max() == approx(rate, abs=2e-3)


def test_the_plan_holds_on_an_integrator_but_not_on_other_kinetics(grade_change):
    end = replayed("polymer-reactor", grade_change)
    assert (end["Mn"], end["T"]) == approx((20000, 355), rel=1e-5)
    for name in ("d1", "d2"):
        for value in (0.95, 1.05):
            assert abs(replayed("polymer-reactor", grade_change, **{name: value})["Mn"] - 20000) > 400


@pytest.mark.parametrize(
    ("config", "name", "value"),
    [("polymer-reactor", "d1", 1.0), ("polymer-reactor", "d2", 1.0), ("williams-otto-drto", "Fa", 1.75)],
)
def test_sensitivities_agree_with_finite_differences(config, name, value):
    low, middle, high = (plan(config, **{name: value + step}) for step in (-1e-3, 0, 1e-3))
    for figure in ("objective", "total_cost"):
        difference = (getattr(high, figure) - getattr(low, figure)) / 2e-3
        assert middle.sensitivities[name][figure] == approx(difference, rel=1e-3)


def test_sensitivities_survive_a_plant_that_is_very_unstable(tmp_path):
    planned = plan(runaway(tmp_path))
    assert planned.values["x"] == approx([0.8] * 31, abs=1e-4)
    # With x at its limit, u = -(0.992 + push), and only 0.01 u^2 changes.
    assert planned.sensitivities["push"]["objective"] == approx(900 * 0.02 * 0.992, rel=0.02)


@pytest.fixture(scope="module")
def optimum():
    """(What poses the grade change for other kinetics, the expansion at the nominal optimum, its formulation)."""
    formulation = Formulation(OperatedPlant(load("polymer-reactor", ())), closed_loop=False)
    plan_request = first_request(formulation, {})

    def problem(**at):
        return posed(
            formulation, replace(plan_request, initial=replace(plan_request.initial, p=formulation.dynamics.p(at)))
        )[0]

    solution = optimise(formulation.collocation, problem(), first_guess(formulation, plan_request, problem(), None))
    return problem, CondensedQp(formulation.collocation, problem(), solution.path, solution.duals), formulation


def updated(optimum, order="optimal", **at):
    problem, condensed, formulation = optimum[0](**at), *optimum[1:]
    step = condensed.step(problem, condensed.shift(problem.start, problem.p), order)
    exact = optimise(formulation.collocation, problem, step.path, step.duals)
    return step, exact, 100 * np.sqrt(((step.path.u - exact.path.u)[:-1] ** 2).mean())


def test_update_errors_shrink_with_the_square_of_the_disturbance(optimum):
    errors = []
    for change in (0.04, 0.02, 0.01):
        step, _, error = updated(optimum, d2=1 + change)
        assert step.status == "optimal"
        assert (step.duals.active() == optimum[1].duals.active()).all()
        errors.append(error)
    assert np.divide(errors[:-1], errors[1:]) == approx([4, 4], rel=0.1)


@pytest.mark.parametrize(
    ("d1", "cost", "error"), [(0.95, 21.5191, 0.85), (1.01, 20.3155, 0.036), (1.05, 19.5910, 1.08)]
)
def test_an_update_finds_the_new_active_set_although_the_hessian_is_indefinite(optimum, d1, cost, error):
    step, exact, ours = updated(optimum, d1=d1)
    assert optimum[0](d1=d1).cost(exact.path, exact.results) * optimum[2].plan_cost_scale == approx(cost, abs=1e-4)
    assert step.status == "optimal"
    assert (step.duals.active() != optimum[1].duals.active()).any()
    assert ours == approx(error, rel=0.1)  # of the exact indefinite programme, in per cent of range


def test_a_feasible_update_keeps_the_bounds_but_not_the_optimum(optimum):
    step, _, error = updated(optimum, "feasible", d1=1.01)
    assert step.status == "feasible"
    assert optimum[0](d1=1.01).stage_costs.excess(step.results).max() < 1e-8
    assert error > 10 * updated(optimum, d1=1.01)[2]


@pytest.mark.parametrize(("at", "change"), [({"d1": 0.95}, (-0.94, -0.85)), ({"d2": 1.03}, (0.33, 0.23))])
def test_the_trigger_sees_the_sensitivities_move(optimum, at, change):
    problem, condensed, formulation = optimum[0](**at), *optimum[1:]
    seen = condensed.change(problem, condensed.shift(problem.start, problem.p))
    assert seen.sensitivities * formulation.plan_cost_scale == approx(change, abs=0.01)

    def lagrangian(nudge):
        p = problem.p.copy()
        p[0] += nudge
        _, results = formulation.collocation.simulate(replace(condensed.path, p=p))
        return (condensed.duals.result_weights * results).sum()

    slope = (lagrangian(1e-4) - lagrangian(-1e-4)) / 2e-4
    assert seen.sensitivities[0] == approx(slope - condensed.by_varying[0], rel=0.02)


def test_newtons_method_and_the_interior_point_solver_agree(optimum):
    problem, condensed, formulation = optimum[0](d2=0.97), *optimum[1:]
    other = interior_point(formulation.collocation, problem, replace(condensed.path, p=problem.p))
    assert other.path.u == approx(updated(optimum, d2=0.97)[1].path.u, abs=1e-4)


def test_an_output_given_at_the_start_pins_a_steady_state():
    back = plan("polymer-reactor", "drto.campaign.target=1", Mn=20000, T=355, F=1)
    assert (back.values["D1"][0], back.values["D1"][-1]) == approx((69.5056, 100.8997), abs=1e-3)
    with pytest.raises(InputError, match="no freedom for Mn"):
        plan("polymer-reactor", **{name: back.values[name][0] for name in ("Cm", "CI", "T", "D0", "D1", "Tj", "Mn")})


def test_an_unreachable_grade_names_the_limit():
    planned = run_json(
        "rto-supervisor", "plan", "polymer-reactor", "--at=d1=0.95", "--set=plant.limits.D1.min=60", status=1
    )
    assert (planned["status"], planned["total_cost"]) == ("infeasible", None)
    assert "D1.min" in planned["message"]


def test_emptying_the_reactor_earns_nothing_unless_the_end_is_free():
    unlimited = ["setpoints.Fb.max_step=10", "setpoints.Tr.max_step=50"]
    valued, free = (plan("williams-otto-drto", *unlimited, f"drto.terminal={end}") for end in ("steady", "free"))
    steady = find_optimum(load("williams-otto-drto", unlimited))  # the plan starts there, and should stay
    assert valued.objective / 900 == approx(steady.objective, abs=1e-3)
    feed = load("williams-otto-drto", ()).model.named(steady.values)["Fb"]
    assert valued.values["Fb"] == approx([feed] * 31, abs=1e-4)
    assert free.objective / 900 > 980


def test_max_step_is_a_rate_only_with_a_period(tmp_path):
    config = heater(tmp_path)
    limited = np.diff(plan(config, T=75, duty=40).values["duty"])
    assert np.abs(limited).max() == approx(2 * 80 / 20)
    config.write_text(config.read_text().replace("period = 20", ""))
    assert plan(config, T=75, duty=40).values["duty"][0] == approx(100)


def test_moves_cost_nothing_unless_a_penalty_is_set(tmp_path):
    free, penalised = (plan(batch(tmp_path), *more, A=1, B=0, T=340) for more in ((), ["drto.move_penalty.T=1e-4"]))
    assert free.total_cost == approx(-free.objective, rel=1e-12)
    assert penalised.total_cost == approx(
        1e-4 * (np.diff([340, *penalised.values["T"]]) ** 2).sum() - penalised.objective
    )


def test_a_batch_reaches_the_textbook_yield_with_either_kind_of_objective(tmp_path):
    fine = ["drto.intervals=100", "setpoints.T.max_step=100"]
    at_the_end = ["drto.campaign.end_value.B=1", "drto.campaign.running_weight=0"]
    for more in ([], at_the_end):
        planned = plan(batch(tmp_path), *fine, *more, A=1, B=0)
        assert planned.values["B"][-1] == approx(0.6108, abs=5e-5)
        assert planned.total_cost == approx(-planned.values["B"][-1])
    with pytest.raises(NoResult, match="give A, B with --at"):
        plan(batch(tmp_path))


def test_least_time_is_bang_bang_and_respects_a_path_limit(tmp_path):
    config = unit(tmp_path, CAR, CAR_SETTINGS)
    assert plan(config).duration == approx(20)  # 2 sqrt(100 m / 1 m/s2)
    assert plan(config).values["push"][:-1] == approx([1] * 15 + [-1] * 15)
    assert plan(config, "plant.limits.v.max=5").duration == approx(25)  # 5 s up, 75 m at 5 m/s, 5 s down
    late = plan(config, "drto.horizon=15")
    assert late.status == "infeasible"
    assert "the end value of" in late.message


def test_a_set_point_that_is_no_input_is_followed_with_its_lag(tmp_path):
    model = """
    m = Model("tank")
    steam, T = m.input("steam", 1, min=-100, max=100), m.state("T", 1)
    m.derivative(T, (steam - T) / 100)
    m.maximize(T)
    """
    settings = """
    [setpoints.T]
    manipulates = "steam"
    lag = 50
    min = 0
    max = 2
    [drto]
    horizon = 300
    terminal = "free"
    """
    planned = plan(unit(tmp_path, model, settings), T=1, steam=1)
    assert planned.setpoints["T"] == approx([2] * 31)
    assert planned.values["T"] == approx(2 - np.exp(-np.array(planned.time) / 50), abs=1e-6)


def test_a_large_model_takes_the_sparse_route_to_the_same_answer(tmp_path, monkeypatch):
    dense = plan(heater(tmp_path), feed=11.5)
    monkeypatch.setattr("supervisor.numerics.solvers.block_lu.DENSE_UP_TO", 0)
    sparse = plan(heater(tmp_path), feed=11.5)
    assert sparse.values["duty"] == approx(dense.values["duty"], rel=1e-5)
    assert sparse.sensitivities["feed"] == approx(dense.sensitivities["feed"], rel=1e-5)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("drto.move_penalty.Fcx=1", "did you mean 'Fcw'"),
        ("drto.start.d1=1", "declared with m.disturbance"),
        ("drto.intervals=500", "the limits are 1,500 moves"),
        ("drto.horizon=60", "longer than drto.horizon"),
        ("drto.terminal=free", "does not settle"),
        ("drto.campaign.signal=grades", "no .signals.grades."),
        ("drto.campaign.target=3", "no .drto.campaign.targets.3."),
        ("drto.campaign.targets.B.end.Mn=1", "whole number"),
        ("drto.campaign.targets.2.end.Mn=21000", "outside its own spec"),
        ("drto.campaign.targets.2.spec.Mn.min=30000", "above max"),
        ("estimation.filter.drift.Fcw=1", "not a state"),
    ],
)
def test_bad_settings_are_named(override, words):
    with pytest.raises(InputError, match=words):
        plan("polymer-reactor", override)


def test_a_model_without_states_and_a_start_outside_the_domain_are_refused(tmp_path):
    with pytest.raises(InputError, match="has no states"):
        plan(unit(tmp_path, 'm = Model("flat")\nm.minimize(m.input("u", 1) ** 2)'))
    with pytest.raises(InputError, match="CI is outside its domain"):
        plan("polymer-reactor", CI=-1)


def test_a_large_model_is_planned_by_sqp_alone_and_says_how_far_it_is():
    stages = []
    setup = load(ROOT / "benchmarks/column/column.toml")
    planned = plan_once(setup, {"F": 0.9}, progress=lambda stage, _: stages.append(stage))
    assert planned.objective == approx(75.0889, rel=1e-5)  # by the plain collocation in benchmarks/plan.py
    assert "Solving, iteration 2" in stages
    assert not any("interior-point" in stage for stage in stages)


def test_the_states_inside_a_delay_are_not_shown():
    model = load("wood-berry").model
    inner = {name for name, variable in model.variables.items() if variable.inner}
    assert inner
    assert inner.isdisjoint(plan("wood-berry").values)


def test_plan_says_what_it_is_doing_and_stops_at_once_inside_the_slow_solver():
    """With SQP switched off, IPOPT would need minutes for this column."""
    program = (
        "from supervisor.cli import main, progress; from supervisor.numerics.optimal_control import solve;"
        "solve.SQP_ITERATIONS, progress.QUIET = 0, 0.5; main.main()"
    )
    arguments = ["plan", ROOT / "benchmarks/column/column.toml", "--at=F=0.9", "--set=drto.intervals=100"]
    with Process([sys.executable, "-c", program, *arguments]) as planning:
        wait_for(lambda: sum("interior-point" in line for line in planning.noise) >= 8, planning.tail)
        planning.process.send_signal(signal.SIGINT)
        assert planning.process.wait(20) == 130
        planning.wait()
        assert planning.noise[-1] == "interrupted\n"
