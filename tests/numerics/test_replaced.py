"""Replacing a part of an expression, as a reading replaces an output in the objective."""

import casadi as ca
from pytest import approx

from supervisor import Model
from supervisor.numerics.solvers.casadi_calls import replaced


def test_a_part_is_replaced_inside_a_table_and_a_call_with_several_results():
    m = Model("unit")
    u, reading, pair = m.input("u", 1), ca.SX.sym("reading"), ca.SX.sym("pair", 2)
    load = m.output("load", 2 * u)
    square = m.table("square", load, [0, 1, 2, 5], [0, 1, 4, 25])
    _, product = ca.Function("both", [pair], [2 * pair, pair[0] * pair[1]], {"never_inline": True})(ca.vertcat(u, load))
    objective = replaced(square + 100 * product, {load.element_hash(): reading})
    assert float(ca.Function("objective", [u, reading], [objective])(0.5, 3)) == approx(9 + 150)
