"""One reactor, written four ways, gives the same optimum, plan and demo."""

from functools import cache

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from support import ENV, run_json
from support.reactor import MODELS, configure

from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load
from supervisor.strategies.drto.single_plan import plan_once

# Of the objective, and of the set-points. A table of 15 points is itself good to about 1e-6.
TOLERANCES = {"equations": (1e-8, 1e-6), "fmu": (1e-8, 1e-6), "pyomo": (1e-8, 1e-6), "tables": (1e-5, 1e-4)}
AWAY = {"F": 0.012, "T": 374, "feed": 1.8}


@cache
def by_hand():
    """The optimum (profit, F, T) on the limit ca = 0.7, where k = 1.3 F / 0.7."""

    def loss(flow):
        k = 1.3 * flow / 0.7
        return 50 * flow - 100 * flow * 0.7 * k / (flow + 20 * k**2)

    best = minimize_scalar(loss, bounds=(0.002, 0.03), options={"xatol": 1e-13})
    return -best.fun, best.x, 1 / (1 / 350 - np.log(1.3 * best.x / 0.7 / 0.01) / 4000)


@pytest.mark.parametrize("way", MODELS)
def test_the_optimum(tmp_path, way):
    setup, (profit, *setpoints) = load(configure(tmp_path, way)), by_hand()
    optimum = find_optimum(setup)
    assert optimum.objective == approx(profit, rel=TOLERANCES[way][0])
    assert optimum.values[setup.model.positions("FT")] == approx(setpoints, rel=TOLERANCES[way][1])


@pytest.mark.parametrize("way", ["tables", "fmu", "pyomo"])
def test_the_plan(tmp_path, way):
    written, planned = (plan_once(load(configure(tmp_path, name)), AWAY) for name in ("equations", way))
    assert planned.total_cost == approx(written.total_cost, rel=TOLERANCES[way][0])
    for name in "FT":
        assert planned.setpoints[name] == approx(written.setpoints[name], rel=TOLERANCES[way][1])


@pytest.mark.parametrize("way", ["fmu", *(pytest.param(way, marks=pytest.mark.slow) for way in MODELS if way != "fmu")])
def test_the_demo(tmp_path, way):
    (scratch := tmp_path / "scratch").mkdir()
    # As under systemd, only the temporary folder can be written.
    where = {"cwd": "/proc", "env": ENV | {"TMPDIR": str(scratch)}}
    result = run_json("rto-supervisor", "demo", configure(tmp_path, way), "--speed=200", "--until=4000", **where)
    profit, *setpoints = by_hand()
    assert result["final_objective"] == approx(profit, rel=5e-3)  # a back-off that is still shrinking costs a little
    assert [result["final_values"][name] for name in "FT"] == approx(setpoints, rel=2e-2)
    assert not list(scratch.iterdir())
