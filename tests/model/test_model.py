"""A mistake in a model file gets a message with the name or line at fault."""

import pickle
import sys

import pytest
from support import run, unit

from supervisor.errors import InputError
from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
from supervisor.settings.load import load

HEAD = 'm = Model("unit")\nu = m.input("u", 1.0, min=0, max=5)\n'  # lines 4 and 5 of the file
STATE = 'x = m.state("x", 1.0)\n'
GOOD = HEAD + STATE + "m.derivative(x, u - x)\nm.maximize(4 * x - u**2)\n"


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (STATE + "m.maximize(x)", ["state x has no derivative"]),
        (
            'a = m.algebraic("a", 1)\nb = m.algebraic("b", 1)\nm.equation(a - u)',
            ["too few", "b appears in no", "no objective"],
        ),
        ("m.equation(u - 1)\nm.maximize(u)", ["too many equations"]),
        ('m.parameter("u", 2.0)', ["line 6", "name u is used twice"]),
        ("m.maximize(flow)", ["line 6", "NameError", "flow"]),
        ("m.maximize(1 / 0)", ["line 6", "ZeroDivisionError"]),
        ("m.maximize(u", ["line 6"]),
        ("raise SystemExit(3)", ["line 6", "SystemExit"]),
        (STATE + "m.derivative(x, ca.log(x - 2))\nm.maximize(u)", ["the derivative of x is NaN", "x = 1"]),
        ('a = m.algebraic("a", 0)\nm.equation(u / a - 1)\nm.maximize(u)', ["model.py, line 7", "a = 0"]),
        ('m.output("y", ca.sqrt(-u))\nm.maximize(u)', ["output y is NaN"]),
        ("import math\nm.maximize(math.exp(u))", ["math"]),
        ("m.maximize(u if u > 1 else 0)", ["line 6", "if_else"]),
        ("m.derivative(u, 1)", ["line 6", "u has a derivative"]),
        (STATE + "m.derivative(x, u)\nm.derivative(x, u)", ["line 8", "two derivatives"]),
        (STATE + "m.derivative(2 * x, u)", ["line 7", "state() returned"]),
        ('a = m.algebraic("a", 1)\nm.equation(a == u)', ["line 7", "not a comparison"]),
        ('m.state("x", 1.0, min=3, max=2)', ["line 6", "limits of x"]),
        ('m.state("x", 1.0, max=u)', ["line 6", "limit an output"]),
        ('m.state("x", 2.0, domain=(0, 1))', ["outside its domain"]),
        ('m.state("x", "2")', ["value of x must be a number"]),
        ('m.maximize(u, per="week")', ["per='week'"]),
        ("m.maximize(u)\nm.minimize(u)", ["line 7", "two objectives"]),
        ('m.maximize(u * ca.SX.sym("stray"))', ["stray"]),
        ("m.maximize(ca.vertcat(u, u))", ["one expression"]),
        ("m = None", ["must return a Model"]),
    ],
)
def test_mistakes_are_named(tmp_path, body, expected):
    with pytest.raises(InputError) as caught:
        load(unit(tmp_path, HEAD + body))
    for part in expected:
        assert part in str(caught.value)


def test_a_mistake_reaches_the_user_as_status_2_and_prints_stay_out_of_the_result(tmp_path):
    done = run("rto-supervisor", "optimize", unit(tmp_path, HEAD + 'print("hello")\nm.maximize(nope)'), status=2)
    assert "line 7" in done.stderr
    assert done.stdout == ""


def test_options_reach_build_and_a_misspelt_one_is_named():
    with pytest.raises(InputError, match="no option 'constant'; did you mean 'constants'"):
        load("williams-otto", ["plant.options.constant=literature"])


def test_a_model_may_be_split_over_files_which_are_read_afresh(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    config = unit(tmp_path, HEAD + "import constants\nm.minimize((u - constants.BEST) ** 2)")
    for best in (2, 3):
        (tmp_path / "constants.py").write_text(f"BEST = {best}")
        setup = load(config)
        assert setup.model.named(find_optimum(setup).values)["u"] == pytest.approx(best)
    (tmp_path / "constants.py").write_text("\nBEST = oops")
    with pytest.raises(InputError, match=r"constants\.py, line 2"):
        load(config)


def test_numpy_functions_work_on_symbols(tmp_path):
    setup = load(unit(tmp_path, HEAD + "import numpy as np\nm.minimize(np.exp(u) - np.float64(3) * u)"))
    assert setup.model.named(find_optimum(setup).values)["u"] == pytest.approx(1.0986123)


def test_a_worker_gets_the_model_that_was_checked_not_the_file_as_it_is_later(tmp_path):
    sent = pickle.dumps(load(unit(tmp_path, GOOD)))
    (tmp_path / "model.py").unlink()
    assert find_optimum(pickle.loads(sent)).objective == pytest.approx(4)


def test_the_digest_follows_the_equations_alone(tmp_path):
    digests = [
        load(unit(tmp_path, text)).model_digest for text in (GOOD, "# a remark\n" + GOOD, GOOD.replace("4 *", "5 *"))
    ]
    assert digests[0] == digests[1] != digests[2]


def test_set_points_that_fix_one_thing_twice_are_refused():
    twice = 'setpoints={P2 = {manipulates = "F200"}, T4 = {manipulates = "P100"}}'
    with pytest.raises(InputError, match="holding P2, T4 does not determine the steady state"):
        OperatedPlant(load("evaporator", [twice, "emulator={}", "policy={}"])).require_determined()


def test_a_level_that_nothing_holds_is_named(tmp_path):
    tank = HEAD + 'level = m.state("level", 1.0)\nm.derivative(level, 2 - u)\nm.maximize(u)'
    done = run("rto-supervisor", "optimize", unit(tmp_path, tank, "[setpoints.u]"), status=2)
    assert "level could still take any value" in done.stderr
    OperatedPlant(load(unit(tmp_path, tank, '[setpoints.level]\nmanipulates = "u"'))).require_determined()
