"""`optimize` leaves saddles, tries other starts, and shows the compromise between limits that conflict."""

import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from support import run, run_json, unit
from support.awkward import STILL, TWINS, VALLEYS, ranks

from supervisor.numerics.solvers.curvature import negative_curvature
from supervisor.numerics.steady.compromise import find_compromise
from supervisor.numerics.steady.multistart import survey
from supervisor.numerics.steady.operated_plant import OperatedPlant, PosedProblem, find_optimum
from supervisor.settings.load import load


def surveyed(folder, body):
    setup = load(unit(folder, body))
    return survey(OperatedPlant(setup), PosedProblem(setup, {}))


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_curvature_counts_only_along_the_active_constraints(form):
    hessian = form(np.diag([1.0, -3.0, 1.0]))
    assert negative_curvature(hessian, form([[0.0, 1.0, 0.0], [0.0, 2.0, 0.0]])) is None
    assert np.abs(negative_curvature(hessian, form([[1.0, 1.0, 0.0]]))) == approx([1, 1, 0], abs=1e-6)


def test_a_saddle_is_left_from_the_first_guess(tmp_path):
    assert find_optimum(load(unit(tmp_path, TWINS))).objective == approx(150)


def test_each_of_many_like_units_leaves_its_saddle(tmp_path):
    body = """
        m = Model("six")
        loads = [m.input(f"u{i}", 5, min=0, max=10) for i in range(6)]
        m.output("total", sum(loads), min=30, max=30)
        m.maximize(sum(load**2 for load in loads))
    """
    assert find_optimum(load(unit(tmp_path, body))).objective == approx(300)


def test_starts_that_disagree_are_told_of(tmp_path):
    config = unit(tmp_path, VALLEYS)
    result = run_json("rto-supervisor", "optimize", config)
    assert [result["objective"], result["values"]["u"]] == approx([3, 8])
    assert [(other["objective"], other["values"]["u"]) for other in result["other_optima"]] == [approx((5, 2))]
    assert "the best of 2 local optima" in run("rto-supervisor", "optimize", config).stdout


def test_a_unit_that_may_be_on_or_off(tmp_path):
    body = """
        m = Model("standby")
        u = m.input("u", 8, min=0, max=10)
        m.minimize(ca.if_else(u > 3, 20 + (u - 7) ** 2, 10 + (u - 1) ** 2))
    """
    assert surveyed(tmp_path, body).best.objective == approx(10)


def test_a_linear_problem_needs_one_start(tmp_path):
    assert surveyed(tmp_path, 'm = Model("line")\nm.maximize(m.input("u", 1, min=0, max=2))').starts == 1


def test_an_optimum_on_another_branch_of_steady_states_is_not_taken(tmp_path):
    body = """
        m = Model("roots")
        u, x = m.input("u", 4, min=1, max=9), m.algebraic("x", 2)
        m.equation(x**2 - u)
        m.minimize(x**3)
    """
    optima = surveyed(tmp_path, body)
    assert (optima.best.objective, optima.others) == (approx(1), [])


@pytest.mark.parametrize("price", [-1e4, 1e4])
@pytest.mark.parametrize(
    ("order", "given_up"),
    [
        (ranks(T=1, purity=2), {"purity.min": 0.02}),
        (ranks(T=1), {"purity.min": 0.02}),
        (ranks(purity=3), {"T.max": 20}),
    ],
)
def test_the_lowest_rank_is_given_up_whatever_pays(tmp_path, order, given_up, price):
    problem = PosedProblem(load(unit(tmp_path, STILL), order), {"price": price})
    assert find_compromise(problem, ()).given_up == approx(given_up, rel=1e-4)


def test_what_the_conflict_leaves_free_is_optimised(tmp_path):
    body = STILL.replace("m.maximize(", 'm.maximize(-(m.input("other", 1, min=0, max=5) - 3) ** 2 + ')
    compromise = find_compromise(PosedProblem(load(unit(tmp_path, body), ranks(T=1)), {}), ())
    assert compromise.objective == approx(1 + 7, rel=1e-5)


def test_the_compromise_is_shown_and_the_status_stays(tmp_path):
    arguments = "rto-supervisor", "optimize", unit(tmp_path, STILL), "--set", *ranks(T=1)
    result = run_json(*arguments, status=1)
    assert (result["status"], result["values"]) == ("infeasible", {})
    assert result["compromise"]["given_up"] == approx({"purity.min": 0.02}, rel=1e-4)
    assert result["compromise"]["values"]["T"] == approx(90)
    assert "Limit given up" in run(*arguments, status=1).stdout


def test_curved_limits_are_given_up_in_order(tmp_path):
    """The point of the first disc that is nearest to the second is (1, 1)."""
    body = """
        m = Model("discs")
        a, b = m.input("a", 3, min=-5, max=5), m.input("b", -2, min=-5, max=5)
        m.output("near", a**2 + b**2, max=2)
        m.output("far", (a - 4) ** 2 + (b - 4) ** 2, max=2)
        m.maximize(100 * (a - b))
    """
    compromise = find_compromise(PosedProblem(load(unit(tmp_path, body), ranks(near=1)), {}), ())
    assert compromise.values[:2] == approx([1, 1], abs=1e-3)
    assert compromise.given_up == approx({"far.max": 16}, rel=1e-5)
