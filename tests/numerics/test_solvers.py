"""Newton's method, LU factors, QPs and NLPs, on small problems whose answers are worked out by hand."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from supervisor.numerics.solvers.casadi_calls import Pattern
from supervisor.numerics.solvers.newton import Factors, Singular, SquareSystem
from supervisor.numerics.solvers.nlp import Nlp
from supervisor.numerics.solvers.qp import SoftQp, convexified, solve_qp

INF = np.inf


def arrays(*lists):
    return tuple(np.array(entries, dtype=float) for entries in lists)


def square_system(equations, size, lower=-INF):
    w = ca.SX.sym("w", size)
    domain = np.full(size, lower), np.full(size, INF)
    return SquareSystem(ca.vertcat(*equations(w)), w, ca.SX(0, 1), np.ones(size), domain)


ROOTS = {  # equations, start, the domain's lower end, root
    "linear": (lambda w: [w[0] + w[1] - 3, w[0] - w[1] - 1], [0, 0], -INF, [2, 1]),
    "circle and line": (lambda w: [w[0] ** 2 + w[1] ** 2 - 25, w[0] - w[1] - 1], [5, 1], -INF, [4, 3]),
    "full steps diverge": (lambda w: [ca.atan(w[0] - 1)], [6], -INF, [1]),
    "a full step leaves the domain": (lambda w: [ca.log(w[0]) + 7], [1], 0, [np.exp(-7)]),
    "no derivative at the edge": (lambda w: [ca.sqrt(w[0]) - 1e-3], [1], 0, [1e-6]),
    "root on the edge": (lambda w: [w[0] * (1 + w[0])], [1], 0, [0]),
    "equations in any units": (lambda w: [1e12 * (w[0] - 2), 1e-12 * (w[1] ** 2 - w[0] ** 4)], [1, 1], 0, [2, 4]),
    "sparse": (lambda w: [w[0] - 1, *(w[k] ** 2 - w[k - 1] ** 2 - 1 for k in range(1, 150))], [5] * 150, 0,
               np.sqrt(np.arange(1, 151))),
    "no real root": (lambda w: [w[0] ** 2 + 1], [0.7], -INF, None),
    "root outside the domain": (lambda w: [w[0] + 1], [1], 0, None),
    "singular": (lambda w: [w[0] + w[1] - 1, 2 * w[0] + 2 * w[1]], [0, 0], -INF, None),
    "no value at the start": (lambda w: [ca.sqrt(w[0]) - 1], [-1], -INF, None),
}  # fmt: skip


@pytest.mark.parametrize(("equations", "start", "lower", "root"), ROOTS.values(), ids=ROOTS)
def test_newton(equations, start, lower, root):
    w = square_system(equations, len(start), lower).solve(np.array(start, dtype=float), np.zeros(0))
    assert w is None if root is None else w == approx(root, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("elsewhere", [2.01, 50.0, -2.0])
def test_factors_from_another_point_do_not_change_the_root(elsewhere):
    system, nothing = square_system(lambda w: [w[0] ** 2 - 4], 1), np.zeros(0)
    factors = system.factors(np.array([elsewhere]), nothing)
    assert system.solve(np.array([2.5]), nothing, near=factors) == approx([2], rel=1e-10)


def test_the_unknowns_that_the_equations_leave_free_are_named():
    system = square_system(lambda w: [w[0] - 1, w[1] + w[2], 2 * w[1] + 2 * w[2]], 3)
    assert sorted(system.loose_unknowns(np.ones(3), np.zeros(0))) == [1, 2]
    assert square_system(lambda w: [w[0] - w[1], w[1]], 2).loose_unknowns(np.ones(2), np.zeros(0)) == []


@pytest.mark.parametrize("size", [4, 120], ids=["dense", "sparse"])
def test_lu_factors(size):
    random = np.random.default_rng(0)
    matrix, x = random.normal(size=(size, size)) + size * np.eye(size), random.normal(size=(size, 2))
    pattern, sizes = Pattern(ca.DM(matrix)), 10 ** random.uniform(-2, 2, size)
    factors = Factors(pattern, matrix.ravel("F"), sizes)
    assert factors.solve(matrix @ x) == approx(x)
    assert factors.solve_transposed(matrix.T @ x[:, 0]) == approx(x[:, 0])
    for entry in (0.0, np.nan):
        matrix[1] = entry
        with pytest.raises(Singular):
            Factors(pattern, matrix.ravel("F"), sizes)


# min |x - (2, 2)|^2 / 2 for -5 <= x <= upper, so that (2, 2) - x = rows' multipliers + bound multipliers.
QPS = {  # upper, rows, floor, ceiling, (x, multipliers, bound multipliers)
    "unconstrained": ([5, 5], [], [], [], ([2, 2], [], [0, 0])),
    "a bound": ([1, INF], [], [], [], ([1, 2], [], [1, 0])),
    "a ceiling": ([5, 5], [[1, 1]], [-INF], [2], ([1, 1], [1], [0, 0])),
    "a floor": ([5, 5], [[1, 1]], [6], [INF], ([3, 3], [-1], [0, 0])),
    "an equality": ([5, 5], [[1, -1]], [2], [2], ([3, 1], [-1], [0, 0])),
    "a row out of reach": ([0, 5], [[1, 0], [1, 1]], [-9, -INF], [9, 1], ([0, 1], [0, 1], [1, 0])),
    "rows that conflict": ([5, 5], [[1, 1], [1, 1]], [3, -INF], [INF, 2], None),
    "a row against the bounds": ([1, 1], [[1, 1]], [3], [INF], None),
    "a broken row of zeros": ([5, 5], [[0, 0]], [-INF], [-1], None),
    "not a number": ([5, 5], [[np.nan, 1]], [-INF], [1], None),
}


@pytest.mark.parametrize(("upper", "rows", "floor", "ceiling", "answer"), QPS.values(), ids=QPS)
def test_qp(upper, rows, floor, ceiling, answer):
    rows = np.array(rows, dtype=float).reshape(-1, 2)
    result = solve_qp(np.eye(2), np.full(2, -2.0), arrays([-5, -5], upper), rows, arrays(floor, ceiling))
    if answer is None:
        assert result is None
    else:
        assert [*result.x, *result.multipliers, *result.x_multipliers] == approx(np.concatenate(answer), abs=1e-9)


def soft_qp(weight):
    """min (x - 2)^2 / 2 with x <= 0, which may be broken at a cost of weight (x + x^2 / 2)."""
    return SoftQp(*arrays([[1]], [-2], [-5], [5], [[1]], [-INF], [0], [weight]))


def test_a_soft_row_holds_if_its_weight_exceeds_its_multiplier():
    for result in (soft_qp(3).strict(), soft_qp(3).elastic(np.zeros(1))):
        assert [*result.x, *result.multipliers] == approx([0, 2], abs=1e-9)


def test_a_soft_row_gives_way_otherwise():
    assert soft_qp(1).strict() is None
    assert soft_qp(1).elastic(np.zeros(1)).x == approx([0.5])  # x - 2 + (1 + x) = 0


def test_hessian_repairs_keep_the_curvature_along_the_active_constraints():
    saddle = np.array([[2.0, 1], [1, -3]])
    assert convexified(saddle, np.array([[0.0, 1]]), 0.1) == approx(np.diag([2, 0.1]))
    assert convexified(np.diag([2.0, 3]), np.zeros((0, 2)), 0.1) == approx(np.diag([2, 3]))
    qp = SoftQp(saddle, *arrays([-3, -1], [-5, 0], [5, 1]), np.zeros((0, 2)), *arrays([], [], []))
    assert qp.convex() is None
    assert qp.convexified(np.array([0, 1]), np.zeros(0)).strict().x == approx([1, 1])  # 2 x0 + 1 - 3 = 0
    assert replace(qp, hessian=np.diag([2.0, -3])).mirrored().hessian == approx(np.diag([2, 3]))


NLPS = {  # cost, constraint <= 0, status, x
    "on a disc": (lambda x: -x[0] - x[1], lambda x: ca.sumsqr(x) - 2, "optimal", [1, 1]),
    "infeasible": (lambda x: x[0], lambda x: ca.sumsqr(x) + 1, "infeasible", None),
    "unbounded": (lambda x: -(x[0] ** 2), lambda x: x[1] ** 2 - 1, "unbounded", None),
    "no value": (lambda x: ca.log(-x[0]), lambda x: x[1], "not-a-number", None),
}


@pytest.mark.parametrize(("cost", "constraint", "status", "answer"), NLPS.values(), ids=NLPS)
def test_nlp(cost, constraint, status, answer):
    x = ca.SX.sym("x", 2)
    nlp = Nlp(x, ca.SX(0, 1), cost(x), constraint(x))
    result = nlp.solve(np.full(2, 0.5), np.zeros(0), arrays([-INF] * 2, [INF] * 2), arrays([-INF], [0]))
    assert result.status == status
    assert answer is None or result.x == approx(answer, abs=1e-6)


@pytest.mark.parametrize(("upper", "floor"), [(-6, 0), (5, 2)])
def test_a_qp_with_crossed_bounds_is_infeasible(upper, floor):
    assert solve_qp(np.eye(1), np.ones(1), arrays([-5], [upper]), np.ones((1, 1)), arrays([floor], [1])) is None


def test_degenerate_qps_are_solved_or_refused_but_never_answered_wrongly():
    """Nearly flat, with repeated and nearly opposite rows through one point. A linear programme bounds the gap."""
    refused = 0
    for seed in range(150):
        random = np.random.default_rng(seed)
        size = random.integers(2, 7)
        hessian, gradient = np.diag(10.0 ** random.choice([-6, -3, 0], size)), random.normal(size=size)
        rows = random.normal(size=(4, size))
        rows = np.vstack([rows, rows[0] + rows[1], rows[2], 1e-5 * random.normal(size=size) - rows[3]])
        ceiling, ends = rows @ random.uniform(-1, 1, size), (-np.ones(size), np.ones(size))
        if (result := solve_qp(hessian, gradient, ends, rows, (np.full(len(rows), -INF), ceiling))) is None:
            refused += 1
            continue
        x = result.x
        slope = hessian @ x + gradient
        assert (rows @ x <= ceiling + 1e-7).all()
        best = linprog(slope, rows, ceiling, bounds=(-1, 1), options={"primal_feasibility_tolerance": 1e-10})
        assert slope @ x - best.fun < 1e-4
    assert refused <= 7  # 5 %: rows this near to dependent can still look like a conflict
