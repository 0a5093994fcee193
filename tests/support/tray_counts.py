"""The reactive column's least cost for each choice of tray counts."""

from functools import cache
from itertools import product
from math import inf

from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load

Trays = tuple[int, ...]  # stripping, reactive, rectifying
PUBLISHED: Trays = (7, 8, 8)


@cache
def cost(trays: Trays) -> float:
    """The least annual cost, or infinity. The example's tags are left out, as they name particular trays."""
    options = "stripping = {}, reactive = {}, rectifying = {}".format(*trays)
    bare = ["setpoints={}", "measurements={}", "design={}", "emulator={}"]
    optimum = find_optimum(load("reactive-column", [f"plant.options={{ {options} }}", *bare]))
    return optimum.objective if optimum.solved else inf


def neighbours(trays: Trays) -> list[Trays]:
    """This design and the 26 that differ by at most one tray in each section, cheapest first."""
    return sorted(product(*((count - 1, count, count + 1) for count in trays)), key=cost)
