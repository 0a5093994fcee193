"""The strategies' search for the steady optimum: SQP, with what kinks and ranked limits need besides.

Kinks. SQP on the exact model is enough if it converges clear of every kink. Otherwise it follows the optimum of the
rounded model as the bands narrow, and the point that it reaches is judged on the exact model.

Ranks. SQP never makes one limit worse for the sake of another. So if it ends beyond a limit, each rank in turn, from
the highest, makes the least move that brings it nearest to its limits, while the ranks below it are ignored. No later
stage can undo that, and only the last has the objective, so no limit is given up for profit.
"""

from dataclasses import replace

import numpy as np

from supervisor.model.compiled import Array, rank_levels
from supervisor.numerics.solvers.kinks import EXACT, NARROWEST, narrowing
from supervisor.numerics.steady.projection import ProjectionProblem
from supervisor.numerics.steady.sqp import ITERATIONS, REPORTED, Box, LocalQp, SqpStep, SteadyNlp, solve_sqp, sqp_step
from supervisor.numerics.steady.steady_map import SteadyMap, SteadyState

IGNORED = 1e6  # of its variable's size: how far a limit is moved to take it out of the problem
EXACT_ITERATIONS = 10  # a smooth problem seldom needs more, and a search that does is probably creeping along a kink
NARROWER_ITERATIONS = 25  # for each width after the first, which starts next to its answer
FIRST_WIDTHS = (1e-2, 1e-4)  # of the continuation, and of a second attempt
NARROWING = 10.0  # the ratio of one width to the next
COST_ERROR = 10 * NARROWEST  # the share of the cost that the narrowest bands may lose
CLEAR = 1e-12  # a model that rounding changes by less than this share has no kink nearby


def search(nlp: SteadyNlp, start: SteadyState, box: Box, multipliers: Array) -> SqpStep:
    """The local optimum or, if the limits cannot all be kept, the compromise by rank. The map is a plant's own."""
    step = local_optimum(nlp, start, box, multipliers)
    levels = rank_levels(nlp.map.model.limits) if step.violated.any() else []
    ignored, first = np.ones(len(nlp.signs), bool), step
    for level in levels[:-1]:
        ignored[level] = False
        if (step.violated[level] > 0).any():
            higher = eased(nlp, IGNORED * nlp.map.sizes[nlp.positions] * ignored)
            step = local_optimum(ProjectionProblem.of(higher, step.s, box.steps), step.steady, box, 0 * multipliers)
            step = replace(step, violated=np.maximum(nlp.evaluate(step.steady)[1], 0.0))
    return first if step is first else local_optimum(nlp, step.steady, box, 0 * multipliers)


def best_move(local: LocalQp, multipliers: Array, curved: bool = True) -> SqpStep:
    """One `sqp_step`. That cannot see a kink ahead, so on a model with kinks it is the optimum within the box."""
    if local.nlp.map.rounded is None:
        return sqp_step(local, multipliers, curved)
    return local_optimum(local.nlp, local.sensitivities.at, local.box, multipliers)


def eased(nlp: SteadyNlp, amounts: Array) -> SteadyNlp:
    """The problem with each limit moved outwards by its amount."""
    return replace(nlp, bounds=nlp.bounds + nlp.signs * amounts)


def local_optimum(
    nlp: SteadyNlp, start: SteadyState, box: Box, multipliers: Array, iterations: int = ITERATIONS
) -> SqpStep:
    """As `solve_sqp`, for a model that may have kinks."""
    if nlp.map.rounded is None:
        return solve_sqp(nlp, start, box, multipliers, iterations)
    # From a kink, SQP on the exact model would only creep.
    plain = solve_sqp(
        nlp, start, box, multipliers, min(iterations, EXACT_ITERATIONS) if _is_clear(nlp.map, start) else 0
    )
    if plain.status in ("optimal", "infeasible") and _is_clear(nlp.map, plain.steady):
        return plain
    if (sensitivities := nlp.map.sensitivities(plain.steady)) is None:
        return replace(plain, status="failed")
    local = LocalQp(nlp, sensitivities, box)
    # Wide bands blur a narrow optimum, and may lead away from it.
    for first in FIRST_WIDTHS:
        step = _over_kinks(local, plain.multipliers, first, iterations)
        if step is not None and _is_no_worse(local, step):
            return step
    return local.result(plain.s, plain.steady, plain.multipliers, plain.bound_multipliers, "stalled")


def _is_clear(steady_map: SteadyMap, steady: SteadyState) -> bool:
    """Whether the steady state lies outside the widest band of every kink."""
    assert steady_map.rounded is not None
    point = steady.values[: steady_map.model.point_size]
    exact, smooth = (steady_map.rounded.results(np.append(point, width)) for width in (EXACT, FIRST_WIDTHS[0]))
    return bool(np.allclose(exact, smooth, rtol=CLEAR, atol=0.0))


def _over_kinks(local: LocalQp, multipliers: Array, first: float, iterations: int) -> SqpStep | None:
    """The optimum by continuation, as a steady state of the exact model. None if the models' steady states end."""
    exact, smooth, box = local.nlp.map, local.nlp.map.rounded, local.box
    assert smooth is not None
    nlp, count, sizes = replace(local.nlp, map=smooth), exact.model.point_size, exact.specified_values(exact.sizes)
    point = local.sensitivities.at.values[:count]
    last: SqpStep | None = None

    def solve(width: float, s: Array) -> tuple[SqpStep | None, Array | None]:
        nonlocal point, multipliers, last
        if last is not None and _is_clear(exact, last.steady):
            return last, last.s  # narrower bands would change nothing
        if (steady := smooth.near(np.append(point, width), s.clip(box.lower, box.upper))) is None:
            return None, None
        # SQP judges its steps by the box's, so those must be no wider than a band.
        narrow = replace(box, steps=np.minimum(box.steps, width * sizes))
        last = solve_sqp(nlp, steady, narrow, multipliers, min(iterations, NARROWER_ITERATIONS) if last else iterations)
        point, multipliers = last.steady.values[:count], last.multipliers
        return last, last.s

    step = narrowing(solve, local.s, first, NARROWEST, NARROWING)
    if step is None or (steady := exact.near(point, step.s)) is None:
        return None
    # Whether a limit is violated is for the exact model to say.
    status = "optimal" if step.status == "infeasible" else step.status
    return local.result(step.s, steady, step.multipliers, step.bound_multipliers, status)


def _is_no_worse(local: LocalQp, step: SqpStep) -> bool:
    """Whether, but for the rounding's error, the step harms no limit, and costs more only if it restores one."""
    cost, excess = local.nlp.evaluate(step.steady)
    if (excess > np.maximum(local.excess, 0.0) + REPORTED * local.row_sizes).any():
        return False
    return bool(
        (local.excess > 0).any()
        or cost <= local.cost + COST_ERROR * abs(local.cost) + REPORTED * np.abs(local.gradient).max(initial=0.0)
    )
