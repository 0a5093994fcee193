"""`design backoff`: Table 2 of Kookos and Perkins (2016), and users' models with answers known in closed form."""

import tomllib

import numpy as np
import pytest
from support import run, run_json, unit
from support.backoff_models import EXCHANGER, REACTOR, SPRING, TANK, heater, rod

from supervisor.design.backoff.ranking import BackoffStudy, recommended
from supervisor.errors import InputError, NoResult
from supervisor.reports.backoff_text import label
from supervisor.settings.load import load

BOTH = ["P100", "F200"]
TABLE_2 = [  # controlled, manipulated, nonlinear penalty, linear penalty
    (["C2", "P2"], BOTH, 0.00, 0.00),
    (["C2", "T201"], BOTH, 0.62, 0.02),
    (["C2"], ["P100"], 19.54, 0.14),
    (["P2"], ["F200"], 2444.45, 3109.11),
    (["T201"], ["F200"], 3128.25, 4306.46),
    ([], [], 3200.78, 4445.15),
    (["P2"], ["P100"], 3819.78, 5736.26),
    (["T201"], ["P100"], 3819.78, 5736.26),
    (["P2", "T201"], BOTH, 3819.78, 5736.26),
    (["C2"], ["F200"], None, None),
]


def ranked(config, *overrides, leaders=30):
    study = BackoffStudy(load(config, overrides))
    return study, {label(assessment): assessment for assessment in study.rank(leaders)}


@pytest.fixture(scope="module")
def table_2():
    return run_json("rto-supervisor", "design", "backoff", "evaporator-backoff")


def test_table_2_row_by_row(table_2):
    assert table_2["objective"] == pytest.approx(45193.1, abs=0.01)
    for row, (controlled, manipulated, penalty, linear) in zip(table_2["structures"], TABLE_2, strict=True):
        assert (row["controlled"], row["manipulated"]) == (controlled, manipulated)
        assert row["status"] == ("infeasible" if penalty is None else "optimal")
        assert row["penalty"] == pytest.approx(penalty, abs=0.1)
        assert row["penalty_linear"] == pytest.approx(linear, abs=0.2)
        assert row["rhp_zeros"] == []


def test_the_quadratic_penalty_sees_the_free_direction_and_stays_convex(table_2):
    rows = table_2["structures"][:9]
    assert [row["penalty_quadratic"] for row in rows[:3]] == pytest.approx([0, 0.63, 22.47], abs=0.01)
    assert all(row["penalty_quadratic"] >= row["penalty_linear"] - 1e-3 for row in rows)


def test_margins_add_the_disturbances_swings(table_2):
    limits = ("C2.min", "P2.max", "P100.max", "F200.max")
    margins = [[row["margins"].get(name, 0) for name in limits] for row in table_2["structures"]]
    assert margins[0] == pytest.approx([0, 0, 28.002, 135.886], abs=1e-3)
    assert margins[4] == pytest.approx([9.3844, 2.767, 0, 6.459], abs=1e-3)
    assert table_2["structures"][9]["message"].startswith("F200 would swing")
    assert table_2["margins"] == table_2["structures"][0]["margins"]


def test_with_the_papers_limits_the_last_row_fails_only_against_quick_disturbances():
    unlimited = "plant.limits.F200.min=-inf"
    assert np.isnan(ranked("evaporator-backoff", unlimited)[1]["C2 by F200"].nonlinear)
    _, slow = ranked("evaporator-backoff", unlimited, "design.shortest_period=1e7")
    assert slow["C2 by F200"].nonlinear == pytest.approx(5.15, abs=0.01)


def test_the_printed_fragment_is_a_valid_configuration_and_the_report_is_written(tmp_path):
    path = unit(tmp_path, SPRING.replace('"r"', "'<b>r \"1\"'"), '[design]\ncandidates = ["v"]\n')
    printed = run("rto-supervisor", "design", "backoff", path, "--report", tmp_path / "r.html").stdout
    fragment = printed[printed.index("[backoff") :]
    path.write_text(path.read_text() + fragment)
    assert load(path).settings.backoff.fixed == tomllib.loads(fragment)["backoff"]["fixed"]
    assert load(path).settings.backoff.fixed['<b>r "1".max'] == pytest.approx(8**-0.5, rel=0.01)
    page = (tmp_path / "r.html").read_text()
    assert "Period of the disturbance" in page and "<b>r" not in page


def test_a_sharp_resonance_is_not_missed(tmp_path):
    _, ranking = ranked(
        unit(tmp_path, SPRING), "plant.values.damping=0.01", "plant.limits.r.min=-inf", "plant.limits.f.min=-inf"
    )
    assert ranking["open loop"].nonlinear == pytest.approx(1 / (0.01 * np.sqrt(3 - 0.01**2 / 4)), rel=1e-4)


def test_a_resonance_that_only_the_control_leaves_is_not_missed(tmp_path):
    """Holding y makes u = -x', which takes nearly all the damping from x'' + 2 x' + 3 x = d - 1.99 u."""
    model = """
        m = Model("ringing")
        d, u = m.disturbance("d", 0, deviation=1), m.input("u", 0)
        x, v = m.state("x", 0, max=100), m.state("v", 0)
        m.derivative(x, v)
        m.derivative(v, d - 1.99 * u - 2 * v - 3 * x)
        m.output("y", u + v)
        m.maximize(x)
    """
    _, ranking = ranked(unit(tmp_path, model))
    assert ranking["y by u"].nonlinear == pytest.approx(1 / (0.01 * np.sqrt(3)), rel=1e-4)


def test_a_velocity_cannot_be_held_against_a_steady_push(tmp_path):
    _, ranking = ranked(unit(tmp_path, SPRING))
    assert [assessment.status for assessment in ranking.values()] == ["optimal", "optimal", "singular"]
    assert list(ranking) == ["r by f", "open loop", "v by f"]


def test_an_integrator_must_be_controlled(tmp_path):
    _, ranking = ranked(unit(tmp_path, TANK))
    usable = {name: assessment.nonlinear for name, assessment in ranking.items() if assessment.status != "singular"}
    assert usable == pytest.approx({"h, T by out, Q": 0, "h by out": 30})


def test_one_quantity_cannot_be_held_twice():
    _, ranking = ranked("evaporator-backoff", 'design.candidates=["P2", "T4", "P100"]')
    assert ranking["P2, T4 by P100, F200"].status == "singular"
    assert ranking["T4 by F200"].nonlinear == pytest.approx(ranking["P2 by F200"].nonlinear)
    assert len(ranking) == 6  # an input among the candidates is for `design structure` alone


def test_an_unstable_open_loop_is_flagged(tmp_path):
    _, ranking = ranked(unit(tmp_path, REACTOR))
    k, slope = 7.2e10 * np.exp(-8750 / 352), 8750 / 352**2
    heating = k * slope / (1 + k)
    poles = np.linalg.eigvals(np.array([[-1 - k, -heating], [209 * k, 209 * heating - 3.09]]) / 60)
    assert ranking["open loop"].unstable == pytest.approx(sorted(poles[(poles.real > 0) & (poles.imag >= 0)], key=abs))
    assert ranking["T by Tc"].unstable == []


INVERSE = """
    m = Model("inverse response")
    d, u = m.disturbance("d", 0, deviation=0.1), m.input("u", 1, min=0, max=10)
    slow, quick = m.state("slow", 1), m.state("quick", 1)
    m.derivative(slow, (u + d - slow) / 10)
    m.derivative(quick, u - quick)
    m.maximize(m.output("y", 2 * slow - quick, max=3))
"""


@pytest.mark.parametrize("leaders", [1, 30])
def test_a_right_half_plane_zero_is_flagged_and_not_recommended(tmp_path, leaders):
    """2 / (10 s + 1) - 1 / (s + 1) vanishes at s = 1/8."""
    _, ranking = ranked(unit(tmp_path, INVERSE), leaders=leaders)
    assert next(iter(ranking)) == "y by u"
    assert ranking["y by u"].unstable == pytest.approx([1 / 8])
    assert label(recommended(list(ranking.values()))) == "slow by u"


@pytest.mark.parametrize("cells", [60, 1000])
def test_a_long_chain_gets_no_false_zero(tmp_path, cells):
    _, ranking = ranked(unit(tmp_path, rod(cells)), f'design.candidates=["x{cells // 2}", "x{cells - 1}"]')
    assert [assessment.unstable for assessment in ranking.values()] == [[]] * 3
    assert ranking["open loop"].nonlinear == pytest.approx(0.1 * (1 - 1 / np.cosh(1)), rel=2 / cells)


def test_design_variables_are_chosen_again_with_the_margins(tmp_path):
    path = unit(tmp_path, EXCHANGER)
    _, free = ranked(path, "design.variables.area={min=0.5, max=10}")
    assert free["open loop"].chosen == pytest.approx({"drive": 5**0.5, "area": 5**0.5})
    assert (free["open loop"].nonlinear, free["open loop"].linear) == pytest.approx((2 * 5**0.5 - 4, 0.5))
    _, capped = ranked(path, "design.variables.area={min=0.5, max=2.1}")
    assert capped["open loop"].nonlinear == pytest.approx(2.1 + 5 / 2.1 - 4)
    assert ranked(path)[1]["open loop"].nonlinear == pytest.approx(1)


def test_a_model_with_no_states_is_judged_at_steady_state(tmp_path):
    model = """
        m = Model("blend")
        d, a, b = m.disturbance("d", 1, deviation=0.1), m.input("a", 1), m.input("b", 1)
        m.output("q", a * d + b, min=3)
        m.minimize(a**2 + 2 * b**2)
    """
    study, ranking = ranked(unit(tmp_path, model))
    assert study.response.band.tolist() == [0]
    assert ranking["open loop"].nonlinear == pytest.approx(2 / 3 * (3.2**2 - 9))


def test_an_input_with_no_set_point_stays_fixed(tmp_path):
    _, ranking = ranked(unit(tmp_path, heater(), "[setpoints.a]\n[measurements.T]\n"))
    assert set(ranking) == {"T by a", "open loop"}
    assert ranking["open loop"].nonlinear == pytest.approx(1.9**2 - 1.5**2)


def test_the_ranking_does_not_depend_on_units(tmp_path):
    _, plain = ranked(unit(tmp_path, heater()))
    _, strange = ranked(unit(tmp_path, heater(flow=1e6, degree=1e-4, zero=0.03, money=1e-7, time_unit="h")))
    assert list(strange) == list(plain)
    for name, assessment in plain.items():
        figures = 1e7 * np.array([strange[name].nonlinear, strange[name].linear, strange[name].quadratic])
        assert figures == pytest.approx(
            [assessment.nonlinear, assessment.linear, assessment.quadratic], rel=1e-4, abs=1e-6, nan_ok=True
        )


def test_with_no_usable_structure_the_status_is_1(tmp_path):
    path = unit(tmp_path, SPRING.replace("deviation=1", "deviation=50"))
    result = run_json("rto-supervisor", "design", "backoff", path, status=1)
    assert (result["status"], result["margins"]) == ("infeasible", None)
    assert all(row["penalty"] is None and row["message"] for row in result["structures"])


@pytest.mark.parametrize(
    ("model", "override", "error", "words"),
    [
        (SPRING.replace(", deviation=1", ""), "design={}", InputError, "no disturbance has a deviation"),
        (SPRING, "plant.limits.f.max=1", NoResult, "no optimum to back off from"),
        (SPRING, "design.variables.f={min=0, max=1}", InputError, "takes only: parameter"),
        (SPRING, "design.variables.damping={min=1, max=1}", InputError, "must be below max"),
        (SPRING + "    for i in range(40): m.output(f'y{i}', m.input(f'u{i}', 1))", "design={}", InputError, "fewer"),
    ],
)
def test_what_cannot_be_studied_is_explained(tmp_path, model, override, error, words):
    with pytest.raises(error, match=words):
        ranked(unit(tmp_path, model), override)


def test_the_configured_loops_get_margins_of_their_own_however_far_down_they_rank(tmp_path):
    model = """
        m = Model("lag")
        d, u = m.disturbance("d", 0, deviation=1), m.input("u", 0, min=-9, max=9)
        x = m.state("x", 0, max=2)
        m.derivative(x, u + 0.5 * d - x)
        m.output("y", x + d)
        m.maximize(x)
    """
    loops = '[measurements.x]\n[setpoints.y]\nmanipulates = "u"\nmin = -9\nmax = 9\nmax_step = 1\n'
    study = "rto-supervisor", "design", "backoff", unit(tmp_path, model, loops), "--refine=1"
    ranking, printed = run_json(*study), run(*study).stdout
    assert "x.max" not in ranking["margins"] and ranking["present_margins"]["x.max"] == pytest.approx(1)
    assert "as configured" in printed and "Only once the loops are changed to x by u" in printed
    assert tomllib.loads(printed[printed.rindex("[backoff") :])["backoff"]["fixed"]["x.max"] == pytest.approx(1)
