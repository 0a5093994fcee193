"""Wood and Berry's column in closed loop, where the plant's dead times are exact and the model's are not."""

import numpy as np
import pytest
from pytest import approx
from support import simulate

from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load


def on_both_limits(feed):
    """(R, S) at which xD = 96 and xB = 1, from the steady gains."""
    wanted = np.array([96 - 96.25, 1 - 0.5]) - np.array([3.8, 4.9]) * (feed - 2.45)
    return np.array([1.95, 1.71]) + np.linalg.solve([[12.8, -18.9], [6.6, -19.4]], wanted)


def test_the_least_steam_is_on_both_limits():
    setup = load("wood-berry")
    assert find_optimum(setup).values[setup.model.positions("RS")] == approx(on_both_limits(2.45))


@pytest.mark.parametrize("strategy", ["rte", pytest.param("drto", marks=pytest.mark.slow)])
def test_it_settles_with_its_limits_kept(strategy):
    flows = []

    def watch(dcs, _):
        flows.append([dcs.plant.process.value(name) for name in "RS"])

    result = simulate("wood-berry", strategy, watch=watch)
    assert np.abs(np.array(flows[-60:]) - on_both_limits(2.35)).max() < 0.01  # over the last hour
    assert max(result.violation.values()) < 0.01
    assert result.holds == 0
