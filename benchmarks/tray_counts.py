"""Search the reactive column's tray counts, from the published 7/8/8 to a design that no neighbour beats.

Usage: python benchmarks/tray_counts.py
"""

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


def line(trays: Trays) -> str:
    found = f"{cost(trays):8.0f} $/y  {cost(trays) / cost(PUBLISHED) - 1:+7.2%}"
    return f"{'/'.join(map(str, trays)):>9}  {found if cost(trays) < inf else '  cannot reach both purities'}"


def main() -> None:
    print("Around the published design (stripping/reactive/rectifying):")
    print(*map(line, neighbours(PUBLISHED)), sep="\n")
    print("From it, to the best neighbour each time:")
    here = PUBLISHED
    while (best := neighbours(here)[0]) != here:
        print(line(here := best), flush=True)


if __name__ == "__main__":
    main()
