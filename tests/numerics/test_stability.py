"""A hold is safe only if every pole is known to be stable."""

import numpy as np
import pytest
from support import unit

from supervisor.numerics.linear.stability import growth, instability
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load

# A ring of 410 slow lags, and one quick mode beside it.
LARGE = """
    m = Model("large")
    u = m.input("u", 1, min=0, max=2)
    lags = [m.state(f"x{{k}}", 1) for k in range(410)]
    for k, x in enumerate(lags):
        m.derivative(x, (u / 2 + {coupling} * lags[k - 1] - x) / (1000 + k))
    y = m.state("y", 1)
    m.derivative(y, {rate} * (y - lags[0]))
    m.minimize((y - 1) ** 2)
"""


def large(folder, rate, coupling=0.5):
    return OperatedPlant(load(unit(folder, LARGE.format(rate=rate, coupling=coupling))))


@pytest.mark.parametrize("coupling", [0, 0.5])
def test_a_quick_unstable_mode_is_found_among_many_slow_ones(tmp_path, coupling):
    assert "doubles every 21 s" in instability(large(tmp_path, np.log(2) / 21, coupling))


def test_a_large_stable_model_is_stable(tmp_path):
    assert instability(large(tmp_path, -0.03)) is None


def test_a_model_too_large_to_examine_counts_as_unstable(tmp_path, monkeypatch):
    monkeypatch.setattr("supervisor.numerics.linear.descriptor.LARGEST_BLOCK", 400)
    assert "counts as unstable at its optimum, because 410 of its states" in instability(large(tmp_path, -0.03))


def test_a_singular_model_counts_as_unstable(tmp_path):
    body = """
        m = Model("singular")
        u, x, z = m.input("u", 1), m.state("x", 1), m.algebraic("z", 1)
        m.derivative(x, z - x)
        m.equation((z - u) ** 3)
        m.minimize(x**2)
    """
    plant = OperatedPlant(load(unit(tmp_path, body)))
    assert growth(plant, plant.model.nominal) > 0
