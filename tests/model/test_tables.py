"""`table` against polynomials and scipy, and its range as a limit."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy.interpolate import RegularGridInterpolator
from support import simulate, unit

from supervisor import Model
from supervisor.errors import InputError
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load

HEAD = 'm = Model("unit")\nu, d = m.input("u", 30, min=0, max=100), m.disturbance("d", 50)\n'
CURVE = "[20, 40, 60, 80], [1, 2, 3, 4.5]"
GRIDS = [[0, 1, 2, 3.5, 4], [-1, 0, 2], [5, 7]]


def reader(grids, values, **keywords):
    """The table as a function of a point, after the journey to a worker."""
    m = Model("table")
    m.minimize(m.table("y", [m.input(f"x{k}", grid[0]) for k, grid in enumerate(grids)], grids, values, **keywords))
    function = pickle.loads(pickle.dumps(m._draft.compile().function))
    return lambda point: float(function(point)[3])


def points():
    lower, upper = [grid[0] for grid in GRIDS], [grid[-1] for grid in GRIDS]
    return [lower, upper, *np.random.default_rng(0).uniform(lower, upper, (20, 3))]


def test_a_spline_reproduces_a_polynomial_of_its_degrees():
    def polynomial(x, y, z):
        return x**3 * y**2 * z - 2 * x * y + z

    read = reader(GRIDS, polynomial(*np.meshgrid(*GRIDS, indexing="ij")))
    assert [read(point) for point in points()] == approx([polynomial(*point) for point in points()])


def test_straight_lines_agree_with_scipy():
    values = np.random.default_rng(1).normal(size=(5, 3, 2))
    read = reader(GRIDS, values, smooth=False)
    assert [read(point) for point in points()] == approx(RegularGridInterpolator(GRIDS, values)(points()))


def test_a_solver_that_strays_beyond_the_grid_finds_a_tangent_and_not_zero():
    read = reader([[1, 2, 3, 4]], [1, 8, 27, 64])
    assert [read([0]), read([4.01]), read([10])] == approx([1 - 3, 64.48, 64 + 6 * 48])


@pytest.mark.parametrize(
    ("argument", "best", "limit"),
    [("u", 80, "u.max"), ("2 * u", 40, "y.argument1.max"), ('m.output("load", u + 5)', 75, "load.max")],
)
def test_the_range_limits_the_argument(tmp_path, argument, best, limit):
    setup = load(unit(tmp_path, f'{HEAD}m.maximize(m.table("y", {argument}, {CURVE}))'))
    optimum = find_optimum(setup)
    assert (setup.model.named(optimum.values)["u"], optimum.objective) == approx((best, 4.5))
    assert list(optimum.active) == [limit]


def test_a_disturbance_beyond_the_range_gives_no_result(tmp_path):
    setup = load(unit(tmp_path, f'{HEAD}m.maximize(u * m.table("y", d, {CURVE}))'))
    assert find_optimum(setup).solved
    assert find_optimum(setup, {"d": 81}).conflict == ("y.d.max",)


def test_a_reading_beyond_the_range_is_logged_and_the_other_limits_are_still_kept(tmp_path):
    settings = "[supervisor]\nperiod = 1\n[measurements.d]\n[setpoints.u]\nmax_step = 1\n[emulator.scenarios.a]\n"
    scenario = 'duration = 60\nchanges = [{name = "d", to = 85, at = 2}]'
    config = unit(tmp_path, f'{HEAD}m.maximize(m.output("made", u * m.table("y", d, {CURVE})))', settings + scenario)
    result = simulate(config, "rte", "plant.limits.made.max=200")
    assert result.warnings["limit_exceeded"] == "at 2 s, d is 85, above its limit of 80"
    assert result.final_values["made"] == approx(200, rel=1e-3)


def test_the_settings_cannot_widen_the_range(tmp_path):
    config = unit(tmp_path, f'{HEAD}m.maximize(m.table("y", u, {CURVE}))')
    assert load(config, ["plant.limits.u.max=70"]).model.variables["u"].max == 70
    with pytest.raises(InputError, match=r"plant\.limits\.u: a table is read at u, and runs only from 20 to 80"):
        load(config, ["plant.limits.u.max=90"])


def test_the_digest_follows_the_values(tmp_path):
    curves = CURVE, CURVE, CURVE.replace("4.5", "4.6")
    digests = [load(unit(tmp_path, f'{HEAD}m.maximize(m.table("y", u, {curve}))')).model_digest for curve in curves]
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("u, [20, 60, 40], [1, 2, 3]", "must rise, but 40 comes after 60"),
        ("u, [20, 40, 40], [1, 2, 3]", "40 is repeated"),
        ("u, [20, 40, 60], [1, None, 3]", "values of table y have a gap: entry 2 is missing"),
        ("u, [20, float('nan'), 60], [1, 2, 3]", "points of table y have a gap: entry 2"),
        ("u, [20, 40, 60], [1, '', 3]", "must be numbers"),
        ("u, [20, 40], [u, d]", "values of table y"),
        ("u, [20, 40, 60], [1, 2]", "has 2 values for 3 points"),
        ("u, [20], [1]", "at least two"),
        ("[u, d], [20, 40, 60], [1, 2, 3]", "one list of points for each"),
        ("[u, d], [[1, 2], [3, 4, 5]], [[1, 2], [3, 4], [5, 6]]", "3 x 2 values for 2 x 3 points; give one row"),
        ("[u, d], [[1, 2], [3, 4]], [[1, 2], [3]]", "equally many in each row"),
        ("u, [200, 300], [1, 2]", "but u is limited to 0 to 100"),
        ("5, [20, 40], [1, 2]", "but is read at 5"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, expected):
    with pytest.raises(InputError, match=f"line 6: .*{expected}"):
        load(unit(tmp_path, f'{HEAD}m.table("y", {arguments})'))


@pytest.mark.parametrize("kept", ["", "ca.kept_by_a_test = call"], ids=["dropped", "kept alive"])
def test_a_python_callback_is_refused_at_load(tmp_path, monkeypatch, kept):
    monkeypatch.setattr("casadi.kept_by_a_test", None, raising=False)
    body = f"""
class Square(ca.Callback):
    def eval(self, arguments):
        return [arguments[0] ** 2]
call = Square()
call.construct("square", dict(enable_fd=True))
{kept}
m.minimize(call(u))"""
    with pytest.raises(InputError, match=r"Callback, which cannot be sent .* m\.table"):
        load(unit(tmp_path, HEAD + body))
