"""The reactive column: its design point, its control structures and the paper's 20 h scenario.

The paper is Kookos and Perkins (2016), second case. Its own figures are those named `published`, and
docs/published.md compares them with ours. The design point's cost and the penalties come from a separate
implementation of its method, which is not in this repository. The other figures only guard against change.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import run_json, simulate
from support.tray_counts import PUBLISHED, cost, neighbours

from supervisor.errors import InputError
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load


def test_the_design_point():
    setup = load("reactive-column")
    optimum = find_optimum(setup)
    values = setup.model.named(optimum.values)
    assert optimum.objective == pytest.approx(403284, abs=0.5)
    assert optimum.active == pytest.approx({"x[1,C].min": 2.28383e6, "x[25,I].min": 1.95631e6}, rel=1e-4)
    published = {"RR": 4.647, "D_C": 1.023, "H": 16.825, "conversion": 0.985, "steam": 0.58 * 405413}
    assert {name: values[name] for name in published} == pytest.approx(published, rel=0.013)
    made = values["bottoms"] * values["x[1,C]"] + values["D"] * values["x[25,C]"]
    assert made == pytest.approx(values["conversion"] * values["F_A"] / 2)


def test_the_same_flows_have_a_poor_steady_state_too():
    setup = load("reactive-column")
    model, given = BufferedFunction(setup.model.function), find_optimum(setup).values[75 : setup.model.point_size]
    path = solve_ivp(lambda _, x: model(np.append(x, given))[0], (0, 4e5), np.full(75, 0.25), "BDF", rtol=1e-6)
    assert setup.model.named(path.y[:, -1])["x[1,C]"] == pytest.approx(0.8436, abs=1e-3)


def test_tray_counts_are_options():
    assert cost((6, 8, 8)) > cost(PUBLISHED) > cost((8, 8, 8))
    with pytest.raises(InputError, match="reactive must be a whole number"):
        load("reactive-column", ["plant.options.reactive=7.5"])


@pytest.mark.slow
def test_the_published_tray_counts_are_not_the_cheapest_here():
    ranked = neighbours(PUBLISHED)
    assert (ranked[0], ranked.index(PUBLISHED) + 1) == ((8, 9, 9), 11)
    assert cost(ranked[0]) == pytest.approx(384794, abs=1)


def test_all_structures_are_ranked():
    rows = run_json("rto-supervisor", "design", "backoff", "reactive-column")["structures"]
    assert len(rows) == 2924 + 1
    best = rows[0]
    assert (best["penalty_linear"], best["penalty"]) == pytest.approx((588, 598), rel=0.01)
    assert [row["status"] for row in rows[:31]] == ["optimal"] * 30 + ["screened"]
    for form, status in (("penalty", "optimal"), ("penalty_linear", "screened")):
        assert (np.diff([row[form] for row in rows if row["status"] == status]) > -0.1).all()
    by_name = {(*row["controlled"], *row["manipulated"]): row["penalty_linear"] for row in rows}
    assert by_name["T2", "T9", "RR", "F_A", "V1", "D"] == pytest.approx(4429, abs=2)
    assert by_name["T2", "T9", "T23", "F_A", "V1", "D"] == pytest.approx(752, abs=2)
    assert by_name[()] == pytest.approx(51862, rel=1e-3)


def test_the_papers_scenario_keeps_the_bottoms_within_its_bound():
    purities = []
    result = simulate(
        "reactive-column",
        "none",
        "supervisor.period=120",
        watch=lambda dcs, _: purities.append(dcs.plant.process.value("x[1,C]")),
    )
    assert 0.004 < np.abs(np.array(purities) - 0.98).max() < 0.005
    assert result.final_values["x[25,I]"] == pytest.approx(0.971, abs=1e-3)


@pytest.mark.slow
def test_rte_rides_the_scenario_on_the_design_branch():
    result = simulate("reactive-column", "rte")
    assert result.holds == 0 and result.violation["x[1,C].min"] < 0.005
    assert result.final_objective == pytest.approx(403284, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("measured", [["T20"], ['"x[1,C]"', '"x[25,I]"']])
def test_loops_that_are_far_quicker_than_assumed_are_not_taken_for_a_wrong_column(measured):
    """No `lag` is given and no valve is read. Without the supervisor the purities stray by 0.005."""
    result = simulate("reactive-column", "rte", *(f"measurements.{name}={{}}" for name in measured), until=17000)
    assert result.holds == 0
    assert max(result.violation[name] for name in ("x[1,C].min", "x[25,I].min")) < 0.01
