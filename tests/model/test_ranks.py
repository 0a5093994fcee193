"""The order in which limits are given up."""

import pytest
from support import unit

from supervisor.errors import InputError
from supervisor.model.compiled import rank_levels
from supervisor.settings.load import load

BODY = """
m = Model("unit")
u = m.input("u", 1.0, min=0, max=5)
m.output("a", u, max=4)
m.output("b", 2 * u, min=1, max=9)
m.output("c", 3 * u, max=9)
m.output("d", 4 * u)
m.maximize(u)
"""


def levels(tmp_path, *overrides):
    limits = load(unit(tmp_path, BODY), overrides).operated.limits
    return [[limits[position].name for position in level] for level in rank_levels(limits)]


def test_without_ranks_all_limits_are_one_level(tmp_path):
    assert levels(tmp_path) == [["u.min", "u.max", "a.max", "b.min", "b.max", "c.max"]]


def test_inputs_come_before_the_ranks_and_unranked_limits_after_them(tmp_path):
    ranked = levels(tmp_path, "plant.limits.b.rank=7", "plant.limits.c.rank=2")
    assert ranked == [["u.min", "u.max"], ["c.max"], ["b.min", "b.max"], ["a.max"]]


@pytest.mark.parametrize("override", ["plant.limits.d.rank=1", "plant.limits.a.rank=0", "plant.limits.a.rank=1.5"])
def test_a_rank_that_means_nothing_is_refused(tmp_path, override):
    with pytest.raises(InputError, match=r"limits\.\w\.rank"):
        levels(tmp_path, override)
