"""Sequential quadratic programming on the steady-state model: known optima, multipliers and statuses."""

import numpy as np
import pytest
from pytest import approx
from support import unit

from supervisor.numerics.steady.sqp import Box, LocalQp, SteadyNlp, solve_sqp, sqp_step
from supervisor.numerics.steady.steady_map import SteadyMap
from supervisor.settings.load import load

BOX = Box(np.full(2, -3.0), np.full(2, 3.0), np.ones(2))
BOWL = "(u - 2)**2 + (v - 2)**2"


def problem(folder, cost, constrained, start):
    """min cost(u, v) subject to constrained(u, v) <= 2, and its steady state at `start`."""
    source = f"""
        m = Model("nlp")
        u, v, y = m.input("u", 1), m.input("v", 1), m.algebraic("y", 1)
        m.equation(y - ({constrained}))
        m.minimize({cost})
    """
    model = load(unit(folder, source)).model
    steady_map = SteadyMap(model, ["u", "v"], ["y"])
    return SteadyNlp(steady_map, np.ones(1), np.full(1, 2.0)), steady_map.near(model.nominal, np.array(start, float))


PROBLEMS = {  # cost, constrained, start, status, end, multiplier
    "inside": ("(u - 0.5)**2 + (v + 1)**2", "u + v", [2, -2], "optimal", [0.5, -1], 0),
    "Rosenbrock": ("(1 - u)**2 + 10 * (v - u**2)**2", "u - 5", [-1, 1], "optimal", [1, 1], 0),
    "on a line": (BOWL, "u + v", [0, -1], "optimal", [1, 1], 2),
    "on a circle": ("-u - v", "u**2 + v**2", [1, 0], "optimal", [1, 1], 0.5),
    "from outside the circle": ("-u - v", "u**2 + v**2", [-3, 2], "optimal", [1, 1], 0.5),
    "in the box's corner": ("u - v", "u", [0, 0], "optimal", [-3, 3], 0),
    "a limit out of reach": (BOWL, "u + 9", [0, 0], "infeasible", [-3, 2], 0),
    "a limit that no move affects": (BOWL, "5", [0, 0], "infeasible", [2, 2], 0),
    # The derivative promises a gain, but a step in the cost takes it away.
    "a cliff": ("-u + v**2 + 10 * (u > 0)", "v", [0, 0], "stalled", [0, 0], 0),
    "just short of a cliff": ("-u + v**2 + 10 * (u > 0.004)", "v", [0, 0], "stalled", [0.003, 0], 0),
}


@pytest.mark.parametrize(
    ("cost", "constrained", "start", "status", "end", "multiplier"), PROBLEMS.values(), ids=PROBLEMS
)
def test_solve_sqp(tmp_path, cost, constrained, start, status, end, multiplier):
    result = solve_sqp(*problem(tmp_path, cost, constrained, start), BOX, np.zeros(1))
    assert (result.status, result.failed) == (status, False)
    assert result.s == approx(end, abs=1e-3)
    assert result.multipliers == approx([multiplier], abs=1e-2)
    assert result.violated.any() == (status == "infeasible")


def test_one_step_solves_a_quadratic_programme(tmp_path):
    nlp, start = problem(tmp_path, BOWL, "u + v", [0, -1])
    step = sqp_step(LocalQp(nlp, nlp.map.sensitivities(start), BOX), np.zeros(1))
    assert [*step.s, *step.multipliers] == approx([1, 1, 2])
    assert step.status == "improved"
    assert sqp_step(LocalQp(nlp, nlp.map.sensitivities(step.steady), BOX), step.multipliers).status == "optimal"


@pytest.mark.parametrize(
    ("cost", "iterations", "status"), [("(u - 2)**4 + v**2", 2, "iteration-limit"), ("ca.sqrt(u) + v", 60, "failed")]
)
def test_a_search_that_is_broken_off_says_why(tmp_path, cost, iterations, status):
    result = solve_sqp(*problem(tmp_path, cost, "v", [0, 0]), BOX, np.zeros(1), iterations)
    assert (result.status, result.failed) == (status, True)
