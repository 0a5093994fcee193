"""Structure selection on the evaporator with 441 periods, against one plain IPOPT solve per structure.

    python benchmarks/structure.py

The baseline is what one would write first: for each of the 21 structures, one scaled NLP over all periods,
built and solved with IPOPT's default options from the model's first guess. Ours also solves the bound and
finds each structure's flexibility and pairing. Imports and loading the model are outside both times.
"""

import os
import sys
import time
from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import supervisor.cli  # noqa: F401 (sets the numerical libraries up as the commands do)

# isort: split
import casadi as ca
import numpy as np

from supervisor.design.structure.study import select
from supervisor.executor.local import LocalCores, cores
from supervisor.settings.load import load
from supervisor.settings.setup import Setup

POINTS, REPEATS, TARGET = 21, 3, 3.0


def plain(setup: Setup) -> tuple[dict[tuple[str, ...], float | None], float]:
    """(each structure's mean cost, or None where IPOPT finds none; the CPU seconds spent on the latter)."""
    model = setup.model
    inputs, size = model.names("input"), len(model.names("state", "algebraic", "input"))
    grid = np.array(list(product(np.linspace(-1, 1, POINTS), repeat=2))).T
    count, guess = grid.shape[1], np.array([one.value for one in model.variables.values()])
    x, d = ca.SX.sym("x", size), ca.SX.sym("d", 2)
    point = ca.SX(ca.DM(model.nominal))
    point[:size] = x * guess[:size]
    for slot, name in enumerate(("F1", "C1")):
        point[model.index[name]] += d[slot] * model.variables[name].deviation
    rates, _, values, objective = model.function(point)
    periods = ca.Function("period", [x, d], [60 * rates, values / guess, objective]).map(count)
    ends = np.array([[max(one.min, one.domain[0]), min(one.max, one.domain[1])] for one in model.variables.values()])
    ends /= guess[:, None]
    limited = [place for place in range(model.point_size, len(guess)) if np.isfinite(ends[place]).any()]

    costs, failing = {}, 0.0
    for held in combinations([*setup.settings.design.candidates, *inputs], len(inputs)):
        started = time.process_time()
        every_x, laws = ca.MX.sym("x", size, count), ca.MX.sym("laws", len(held), 2)
        rates, values, cost = periods(every_x, grid)
        offsets = values[model.positions(held), :] - laws @ np.vstack([np.ones(count), grid[0]])
        problem = {
            "x": ca.veccat(every_x, laws),
            "f": ca.sum2(cost) / count,
            "g": ca.vec(ca.vertcat(rates, offsets, values[limited, :])),
        }
        solver = ca.nlpsol("plain", "ipopt", problem, {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"})
        zeros = np.zeros(rates.shape[0] + len(held))
        found = solver(
            x0=np.concatenate([np.ones(size * count + len(held)), np.zeros(len(held))]),
            lbx=np.append(np.tile(ends[:size, 0], count), np.full(laws.numel(), -np.inf)),
            ubx=np.append(np.tile(ends[:size, 1], count), np.full(laws.numel(), np.inf)),
            lbg=np.tile(np.append(zeros, ends[limited, 0]), count),
            ubg=np.tile(np.append(zeros, ends[limited, 1]), count),
        )
        costs[held] = float(found["f"]) if solver.stats()["success"] else None
        failing += (time.process_time() - started) * (costs[held] is None)
    return costs, failing


def timed(work: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    """(the answer, the least wall seconds, the least CPU seconds, children included)."""
    walls, cpus = [], []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), sum(os.times()[:4])
        answer = work()
        walls.append(time.perf_counter() - wall)
        cpus.append(sum(os.times()[:4]) - cpu)
    return answer, min(walls), min(cpus)


def main() -> int:
    setup = load("evaporator", [f"design.points={POINTS}"])
    alone, one_wall, one_cpu = timed(lambda: select(setup), REPEATS)
    shared, all_wall, all_cpu = timed(lambda: select(setup, executor=LocalCores(cores())), REPEATS)
    (costs, failing), plain_wall, plain_cpu = timed(lambda: plain(setup), 1)

    # The baseline has no test for structures that leave the plant undetermined, so those are not compared.
    compared = [one for one in alone.structures if one.status != "singular"]
    wrong = [
        one.controlled
        for one in compared
        if (costs[one.controlled] is None) != (one.status != "optimal")
        or abs((costs[one.controlled] or 0) - np.nan_to_num(one.objective)) > 0.01
    ]
    same = [(one.controlled, one.cost) for one in alone.structures] == [
        (one.controlled, one.cost) for one in shared.structures
    ]
    print(f"Structure selection, evaporator, {POINTS**2} periods, {len(costs)} structures")
    print(
        f"  plain IPOPT     {plain_wall:6.2f} s wall  {plain_cpu:6.2f} s CPU, {failing:.2f} s of it on infeasible ones"
    )
    print(f"  ours, 1 core    {one_wall:6.2f} s wall  {one_cpu:6.2f} s CPU")
    print(f"  ours, {cores()} cores   {all_wall:6.2f} s wall  {all_cpu:6.2f} s CPU")
    print(f"  {plain_wall / all_wall:.1f} times faster by the wall clock (target {TARGET:g})")
    print(f"  {plain_cpu / one_cpu:.1f} times by CPU on one core; more cores give {one_wall / all_wall:.2f} times")
    print(f"  {len(compared) - len(wrong)} of {len(compared)} structures agree within 0.01 $/y", *wrong)
    print(f"  the rankings on 1 and {cores()} cores are {'identical' if same else 'DIFFERENT'}")
    return 0 if same and not wrong else 1


if __name__ == "__main__":
    sys.exit(main())
