"""The steady state to settle for when not all limits can be kept: lexicographic goal programming.

For each rank in turn, from the highest, the violation of its limits is made least while the ranks above keep what they
have reached. Each limit that is still exceeded is then relaxed to where it stands. Only then is the objective
optimised, so no limit is given up for profit. Within a rank, the sum of the scaled violations is least.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, Limit, rank_levels
from supervisor.numerics.solvers.nlp import EXPLANATIONS
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.operated_plant import PosedProblem

INTERIOR = 1e-8  # of a variable's size: the room that a relaxed limit leaves, which an interior-point method needs
NOTICEABLE = 1e-6  # of its size: a smaller excess is the solver's tolerance


@dataclass(frozen=True)
class Compromise:
    """`given_up` has each exceeded limit's excess in its variable's unit, in the order in which they are given up."""

    values: Array
    objective: float
    given_up: dict[str, float]


def find_compromise(problem: PosedProblem, setpoints: Collection[str]) -> Compromise:
    """The limits of the inputs and the `setpoints` always hold, as do the pins. Raises `NoResult` if they cannot."""
    optimizer, pins, values = problem.optimizer, problem.pins, problem.start
    model, limits = optimizer.model, optimizer.applicable(optimizer.model.limits)
    sizes, hard = model.named(typical_sizes(model)), {*problem.free, *setpoints, *pins}

    def excess(limit: Limit, values: Array) -> float:
        return limit.sign * (float(values[model.index[limit.variable]]) - limit.value)

    settled = {limit.name: limit for limit in limits if limit.variable in hard}
    for level in rank_levels(limits):
        ranked = {limits[at].name: limits[at] for at in level}
        result, values = optimizer.least_violation(model.point({}, values), [*(settled | ranked).values()], pins, hard)
        if result.status != "optimal":
            raise NoResult(EXPLANATIONS[result.status])
        for name, limit in ranked.items():
            over = excess(limit, values)
            eased = over + INTERIOR * sizes[limit.variable] if over > 0 else 0.0
            settled[name] = replace(limit, value=limit.value + limit.sign * eased)
        hard |= {limit.variable for limit in ranked.values()}
    best = optimizer.solve(values, list(settled.values()), pins, diagnose=False)
    values = best.values if best.solved else values
    given_up = {
        limit.name: over
        for limit in sorted(limits, key=lambda limit: -limit.rank)
        if (over := excess(limit, values)) > NOTICEABLE * sizes[limit.variable]
    }
    return Compromise(values, float(model.function(model.point({}, values))[3]), given_up)
