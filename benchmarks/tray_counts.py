"""Search the reactive column's tray counts, from the published 7/8/8 to a design that no neighbour beats.

Usage: python benchmarks/tray_counts.py
"""

import sys
from math import inf
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.tray_counts import PUBLISHED, Trays, cost, neighbours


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
