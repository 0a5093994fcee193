"""Multistart: local searches from a Latin hypercube of set-points, to find the optima that one search would miss.

It proves nothing about the global optimum. A model may have steady states that its plant cannot reach, such as
roots with negative concentrations. So only optima that continuation joins to the first steady state are counted.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, pick
from supervisor.numerics.solvers.switches import COMPARISONS, STAIRS, uses
from supervisor.numerics.steady.operated_plant import OperatedPlant, PosedProblem
from supervisor.numerics.steady.optimum import Optimum

STARTS, FEW_STARTS, LARGE = 16, 4, 200  # a model with more than LARGE unknowns gets FEW_STARTS
SAME_OBJECTIVE = 1e-6  # of the objective: optima that differ by less are equally good
SAME_POINT = 1e-3  # of each variable's size


@dataclass(frozen=True)
class Survey:
    """The `best` of the optima, and the `others` in order. If no start found one, `best` is the first's failure."""

    best: Optimum
    others: list[Optimum]
    starts: int  # 1 if the problem is linear, and so has no other optimum to look for


def latin_hypercube(lower: Array, upper: Array, count: int) -> Array:
    """`count` points, one in each row. Each column takes evenly spaced values from `lower` to `upper`."""
    shares = np.random.default_rng(0).permuted(np.tile(np.linspace(0, 1, count), (len(lower), 1)), axis=1)
    return np.asarray(lower + shares.T * (upper - lower))


def survey(plant: OperatedPlant, problem: PosedProblem) -> Survey:
    """The optimum from the first guess, and from other starts unless the problem is linear."""
    model, first = plant.model, problem.solve()
    if first.status == "unbounded" or _is_linear(model):
        return Survey(first, [], 1)
    steady_map = plant.steady_map()
    origin = first.values if first.solved else BufferedFunction(model.function)(problem.start)[2]
    # With an inventory that nothing holds there is no branch to follow.
    branch = steady_map.near(origin, steady_map.specified_values(origin))
    origin = branch.values if branch else origin
    optima, starts = [first] if first.solved else [], _starts(plant, problem, origin)
    for s in starts:
        steady = branch and steady_map.continued(origin, origin, s)
        inputs = {name: value for name, value in zip(steady_map.specified, s, strict=True) if name in problem.free}
        start = steady.values if steady else model.point(inputs, origin)
        optimum = problem.optimizer.solve(start, pins=problem.pins, diagnose=False)
        if optimum.solved and _is_new(optimum, optima) and (not branch or _is_joined(plant, origin, optimum.values)):
            optima.append(optimum)
    optima.sort(key=lambda optimum: model.sense * optimum.objective)
    return Survey(optima[0] if optima else first, optima[1:], 1 + len(starts))


def _is_linear(model: CompiledModel) -> bool:
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, values, objective = model.function(point)
    limited = pick(values, model.positions(limit.variable for limit in model.limits))
    unknowns = point[: len(model.names("state", "algebraic", "input"))]
    return not uses(model, COMPARISONS | STAIRS) and ca.is_linear(
        ca.vertcat(rates, residuals, limited, objective), unknowns
    )


def _starts(plant: OperatedPlant, problem: PosedProblem, origin: Array) -> Array:
    """Specified values, across their limits. Where one has no limit, it goes its own size from the `origin`."""
    steady_map, ends = plant.steady_map(), []
    for name in steady_map.specified:
        variable, at = plant.model.variables[name], plant.model.index[name]
        reach = (
            0.0 if name in (*plant.setup.fixed_inputs, *problem.pins) else max(steady_map.sizes[at], abs(origin[at]))
        )
        ends.append(
            [
                limit if reach and np.isfinite(limit) else origin[at] + side * reach
                for limit, side in ((variable.min, -1), (variable.max, 1))
            ]
        )
    lower, upper = np.transpose(ends)
    return latin_hypercube(lower, upper, FEW_STARTS if steady_map.size > LARGE else STARTS)


def _is_new(optimum: Optimum, known: list[Optimum]) -> bool:
    """Equally good optima count as one, so that a flat ridge is not taken for many."""
    return not any(
        np.isclose(optimum.objective, other.objective, rtol=SAME_OBJECTIVE, atol=SAME_OBJECTIVE) for other in known
    )


def _is_joined(plant: OperatedPlant, origin: Array, values: Array) -> bool:
    steady_map = plant.steady_map()
    reached = steady_map.continued(origin, origin, steady_map.specified_values(values))
    return reached is not None and np.allclose(
        reached.values, values, rtol=SAME_POINT, atol=SAME_POINT * steady_map.sizes
    )
