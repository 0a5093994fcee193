"""`Model.from_pyomo` against Pyomo's own evaluation and known optima."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.gdp import Disjunction
from pytest import approx

from supervisor import Model
from supervisor.errors import InputError
from supervisor.model.draft import at_first_guess
from supervisor.numerics.steady.optimum import SteadyOptimizer


def compiled(m):
    return at_first_guess(m._draft.compile())


def optimum(m):
    model = compiled(m)
    result = SteadyOptimizer(model, model.names("input")).solve(model.nominal)
    assert result.solved, result.message
    return model.named(result.values), result


def van_de_vusse():
    """The steady reactor of Bequette, whose yield of B peaks at 1072.437 at a space velocity of 1.343812."""
    p = pyo.ConcreteModel("reactor")
    p.feed, p.k = (
        pyo.Param(initialize=1e4, mutable=True),
        pyo.Param([1, 2, 3], initialize={1: 5 / 6, 2: 5 / 3, 3: 1 / 6e3}),
    )
    p.tank = pyo.Block()
    p.tank.sv = sv = pyo.Var(initialize=1, bounds=(0.1, 9))
    p.tank.c = c = pyo.Var(["a", "b"], initialize=2000, domain=pyo.NonNegativeReals)
    p.tank.unused = pyo.Var()
    p.tank.a = pyo.Constraint(expr=sv * (p.feed - c["a"]) == p.k[1] * c["a"] + 2 * p.k[3] * c["a"] ** 2)
    p.tank.b = pyo.Constraint(expr=sv * c["b"] == p.k[1] * c["a"] - p.k[2] * c["b"])
    p.conversion = pyo.Expression(expr=1 - c["a"] / p.feed)
    p.product = pyo.Objective(expr=c["b"], sense=pyo.maximize)
    return p


def test_a_steady_model_keeps_its_names_and_its_objective():
    m = Model.from_pyomo(van_de_vusse(), inputs=["tank.sv"], disturbances={"feed": 500})
    values, result = optimum(m)
    assert (result.objective, values["tank.sv"]) == approx((1072.437, 1.343812))
    assert set(values) == {"tank.sv", "tank.c[a]", "tank.c[b]", "feed", "conversion", "product"}
    variables = compiled(m).variables
    assert (variables["feed"].deviation, variables["tank.sv"].max, variables["tank.c[a]"].domain[0]) == (500, 9, 0)


def test_inequalities_are_limits_and_a_declared_objective_replaces_the_imported_one():
    p = van_de_vusse()
    p.most = pyo.Param(initialize=2.0, mutable=True)
    p.converted = pyo.Constraint(expr=p.conversion >= 0.5)
    p.pump = pyo.Constraint(expr=(0.2, p.tank.sv, p.most))
    m = Model.from_pyomo(p, inputs=["F"], aliases={"F": p.tank.sv, "cb": "tank.c[b]", "X": "conversion"})
    m.maximize(m["F"] * m["cb"], unit="mol/min")
    values, result = optimum(m)
    assert (values["F"], values["X"], values["most"]) == approx(
        (2, 1 - (np.sqrt(4250**2 + 6e7) - 4250) / 1e4, 2), rel=1e-4
    )
    assert list(result.active) == ["pump.upper.max"]


OPERATIONS = [
    lambda x: sum(getattr(pyo, name)(x) for name in ("exp", "log", "log10", "sqrt", "tan", "asin", "tanh", "ceil")),
    lambda x: abs(-x) ** x / (2 - x) + 2**x,
    lambda x: (
        pyo.Expr_if(x >= 0.3, x**2, 5) + pyo.Expr_if(x < 0.3, 7, x) + pyo.Expr_if(pyo.inequality(0, x, 0.2), 3, 9)
    ),
]


@pytest.mark.parametrize("formula", OPERATIONS)
def test_operations_give_what_pyomo_gives(formula):
    p = pyo.ConcreteModel()
    p.x = pyo.Var(initialize=0.3)
    p.cost = pyo.Objective(expr=formula(p.x))
    assert compiled(Model.from_pyomo(p, p.x)).variables["cost"].value == approx(pyo.value(p.cost))


def tanks(scheme=None):
    """Two tanks in series. The second's balance is not linear in its derivative."""
    p = pyo.ConcreteModel()
    p.t = dae.ContinuousSet(bounds=(0, 10))
    p.q, p.h = pyo.Var(p.t, initialize=1.5, bounds=(0, 5)), pyo.Var([1, 2], p.t, initialize=4)
    p.dh = dae.DerivativeVar(p.h, initialize=0)

    @p.Block(p.t)
    def valve(block, t):
        block.flow = pyo.Var()
        block.law = pyo.Constraint(expr=block.flow == 2 * p.h[2, t])

    p.first = pyo.Constraint(p.t, rule=lambda p, t: 2 * p.dh[1, t] == p.q[t] - p.h[1, t] if t else pyo.Constraint.Skip)
    p.second = pyo.Constraint(p.t, rule=lambda p, t: pyo.sinh(p.dh[2, t]) == p.h[1, t] - p.h[2, t])
    p.h[1, 0].fix(0)
    p.start = pyo.Constraint(expr=p.h[2, 0] == 0)
    p.total = dae.Integral(p.t, rule=lambda p, t: (p.h[2, t] - 3) ** 2 + p.q[t])
    p.cost = pyo.Objective(expr=p.total)
    if scheme:
        pyo.TransformationFactory("dae.collocation").apply_to(p, nfe=3, ncp=2, scheme=scheme)
    return p


@pytest.mark.parametrize("scheme", [None, "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE"])
def test_a_dynamic_model_gives_its_equations_at_one_instant(scheme):
    m = Model.from_pyomo(tanks(scheme), inputs=["q"], time_unit="min")
    model = compiled(m)
    assert model.names("state") == ["h[1]", "h[2]"]
    assert set(model.names("algebraic")) == {"dh[2]", "valve.flow"}
    rates, _, _, objective = model.function(model.point({"dh[2]": 0.5}))
    assert np.append(60 * rates.full(), float(objective)) == approx([(1.5 - 4) / 2, 0.5, 1 + 1.5])
    assert optimum(m)[0]["valve.flow"] == approx(2 * 2.5)


def test_a_length_that_is_discretised_is_not_taken_for_time():
    p = pyo.ConcreteModel()
    p.z, p.k = dae.ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=1, bounds=(0, 2))
    p.c = pyo.Var(p.z, initialize=1)
    p.dc = dae.DerivativeVar(p.c)
    p.decay = pyo.Constraint(p.z, rule=lambda p, z: p.dc[z] == -p.k * p.c[z])
    p.c[0].fix(1)
    p.left = pyo.Objective(expr=p.c[1])
    pyo.TransformationFactory("dae.collocation").apply_to(p, nfe=4, ncp=3)
    assert optimum(Model.from_pyomo(p, ["k"]))[1].objective == approx(np.exp(-2), rel=1e-4)


def test_every_unsupported_part_is_named_at_once():
    p = van_de_vusse()
    p.on, p.call = pyo.Var(domain=pyo.Binary), pyo.ExternalFunction(lambda x: x)
    p.switch = pyo.Constraint(expr=p.tank.sv <= 9 * p.on)
    p.density = pyo.Constraint(expr=p.call(p.tank.sv) <= 9)
    p.either = Disjunction(expr=[[p.tank.sv <= 1], [p.tank.sv >= 2]])
    with pytest.raises(InputError) as caught:
        Model.from_pyomo(p, ["tank.sv"])
    for part in ("Disjunction either", "constraint switch", "integer variable on", "external function call"):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"inputs": ["tank.vs"]}, "no component 'tank.vs'; did you mean 'tank.sv'"),
        ({"inputs": ["tank.c[x"]}, "no component"),
        ({"inputs": []}, "has 1 degrees of freedom: fix a variable or make it an input"),
        ({"inputs": ["tank.sv", "tank.c[a]"]}, "has -1 degrees of freedom: .* constraint tank"),
        ({"inputs": ["tank.sv"], "disturbances": ["k"]}, "mutable=True"),
        ({"inputs": ["conversion"]}, "neither a Var nor a Param"),
        ({"inputs": ["tank.sv"], "aliases": {"c": "tank.c"}}, "one variable or expression, not 2"),
        ({"inputs": ["tank.sv"], "aliases": {"x": "tank.unused"}}, "tank.unused, which is in no active constraint"),
    ],
)
def test_mistakes_are_named(arguments, expected):
    with pytest.raises(InputError, match=expected):
        Model.from_pyomo(van_de_vusse(), **arguments)


def test_what_concerns_one_time_alone_is_refused():
    p = tanks()
    p.end = pyo.Constraint(expr=p.h[2, 10] >= 1)
    p.cost.set_value(p.h[1, 10])
    with pytest.raises(InputError, match=r"(?s)constraint end .* one time alone.*objective cost .* not a rate"):
        Model.from_pyomo(p, ["q"])
