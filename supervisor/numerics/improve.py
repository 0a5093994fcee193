"""One improving step of the held values on the steady-state model, checked on the nonlinear equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.qp import convexified, solve_qp
from supervisor.numerics.steady import Slopes, Steady, SteadyMap

FLATTEST = 1e-6  # the least curvature of the scaled QP, which also stands in for a linear programme
TOLERANCE = 1e-6  # a limit counts as kept within this share of what one full step can change


@dataclass(frozen=True)
class Goal:
    """Minimise cost = sense * objective subject to excess = signs * (watched - bounds) <= 0.

    `tilt` adds tilt @ (s - origin) to the objective (its first row) and to each watched variable.
    """

    map: SteadyMap
    signs: Array
    bounds: Array
    tilt: Array | None = None
    origin: Array | None = None

    @cached_property
    def positions(self) -> list[int]:
        return self.map.model.positions(self.map.watched)

    def judge(self, steady: Steady) -> tuple[float, Array]:
        """(cost, excess) at a steady state."""
        objective, watched = steady.objective, steady.values[self.positions]
        if self.tilt is not None and self.origin is not None:
            lift = self.tilt @ (self.map.held_values(steady.values) - self.origin)
            objective, watched = objective + lift[0], watched + lift[1:]
        return self.map.model.sense * objective, self.signs * (watched - self.bounds)

    def gradients(self, slopes: Slopes) -> tuple[Array, Array]:
        """Of the cost and of each excess, with respect to the held values."""
        objective, watched = slopes.objective, slopes.watched
        if self.tilt is not None:
            objective, watched = objective + self.tilt[0], watched + self.tilt[1:]
        return self.map.model.sense * objective, self.signs[:, None] * watched

    def curvature(self, slopes: Slopes, prices: Array) -> Array:
        """The Hessian of cost + prices . excess, with respect to the held values."""
        return self.map.curvature(slopes, np.append(self.map.model.sense, prices * self.signs))


@dataclass(frozen=True)
class Box:
    """Where the held values may go. `steps` are their natural sizes of move."""

    lower: Array
    upper: Array
    steps: Array


@dataclass(frozen=True)
class Step:
    s: Array
    steady: Steady
    prices: Array  # each limit's multiplier: cost per unit of excess
    pushes: Array  # the same for the box: positive at an upper end, negative at a lower
    violated: Array  # for each limit, by how much it is still exceeded; zero if kept


class Neighbourhood:
    """The local problem around a steady state, in units of `box.steps`, with every row of order one."""

    def __init__(self, goal: Goal, slopes: Slopes, box: Box) -> None:
        self.goal, self.slopes, self.box = goal, slopes, box
        self.s = goal.map.held_values(slopes.at.values).clip(box.lower, box.upper)
        self.free = np.flatnonzero(box.upper > box.lower)
        self.steps = box.steps[self.free]
        self.bounds = tuple((end - self.s)[self.free] / self.steps for end in (box.lower, box.upper))
        self.cost, self.excess = goal.judge(slopes.at)
        gradient, rows = goal.gradients(slopes)
        self.gradient, rows = gradient[self.free] * self.steps, rows[:, self.free] * self.steps
        reach = np.abs(rows).max(axis=1, initial=0.0)
        # A limit that no move affects must not turn rounding error into a direction.
        noise = 1e-9 * goal.map.sizes[goal.positions]
        self.row_sizes = np.maximum(reach, 1e3 * noise)
        self.rows = np.where(reach[:, None] > noise[:, None], rows, 0.0) / self.row_sizes[:, None]

    def violations(self, excess: Array) -> Array:
        return np.asarray(np.maximum(excess / self.row_sizes - TOLERANCE, 0.0))

    def arrive(self, move: Array) -> tuple[Array, Steady | None]:
        s = self.s.copy()
        s[self.free] += move * self.steps
        s = s.clip(self.box.lower, self.box.upper)
        return s, self.goal.map.moved(self.slopes, s)

    def result(self, s: Array, steady: Steady, prices: Array, pushes: Array) -> Step:
        excess = self.goal.judge(steady)[1]
        return Step(s, steady, prices, pushes, np.where(excess > 1e3 * TOLERANCE * self.row_sizes, excess, 0.0))


def improve(near: Neighbourhood, prices: Array, curved: bool = True) -> Step:
    """min g'd + d'Hd/2 over the box, subject to the linearised limits; H = 0 unless `curved`.

    H is the Hessian of the Lagrangian with the multipliers `prices`. Limits that the box cannot meet
    are eased by the least amount. The step is corrected for the limits' curvature, and halved until
    the nonlinear model confirms it. If none is confirmed, the result is no move.
    """
    goal, free = near.goal, near.free
    pushes = np.zeros(len(near.s))
    if not len(free):
        return near.result(near.s, near.slopes.at, 0 * prices, pushes)
    hessian = np.zeros((len(free), len(free)))
    if curved:
        hessian = goal.curvature(near.slopes, prices)[np.ix_(free, free)] * np.outer(near.steps, near.steps)
        hessian = np.nan_to_num(hessian + hessian.T, posinf=0.0, neginf=0.0) / 2
    unit = max(np.abs(near.gradient).max(), np.abs(hessian).max(), 1e-9 * abs(near.cost), 1e-300)
    on_box = np.eye(len(free))[(near.bounds[0] == 0) | (near.bounds[1] == 0)]
    hessian = convexified(hessian / unit, np.vstack([near.rows[prices > 0], on_box]), FLATTEST)

    for halving in range(12):
        span = 0.5**halving * max(-near.bounds[0].min(), near.bounds[1].max())
        bounds = np.maximum(near.bounds[0], -span), np.minimum(near.bounds[1], span)
        room = -near.excess / near.row_sizes
        for _ in range(4):
            found = _elastic_qp(hessian, near.gradient / unit, bounds, near.rows, room)
            if found is None:
                break
            move, multipliers, box_multipliers, eased = found
            if halving == 0:
                prices = multipliers * unit / near.row_sizes
                pushes[free] = box_multipliers * unit / near.steps
            if np.abs(move).max() < TOLERANCE:
                return near.result(near.s, near.slopes.at, prices, pushes)
            s, steady = near.arrive(move)
            if steady is None:
                break
            cost, excess = goal.judge(steady)
            if _confirmed(near, cost, excess, eased):
                return near.result(s, steady, prices, pushes)
            if not near.violations(excess).any():
                break
            room = near.rows @ move - excess / near.row_sizes  # the second-order correction
    return near.result(near.s, near.slopes.at, prices, pushes)


def _confirmed(near: Neighbourhood, cost: float, excess: Array, eased: bool) -> bool:
    """No kept limit is broken, and either the broken ones ease or the cost falls."""
    before, after = near.violations(near.excess), near.violations(excess)
    if after[before == 0].any():
        return False
    # The difference of two large sums of squares, without cancellation.
    progress = (before - after) @ (before + after)
    if before.any() and progress > TOLERANCE * before.sum():
        return True
    return cost < near.cost and progress >= -TOLERANCE * before.sum() and (eased or not after.any())


def _elastic_qp(
    hessian: Array, gradient: Array, bounds: tuple[Array, Array], rows: Array, room: Array
) -> tuple[Array, Array, Array, bool] | None:
    """(move, multipliers of the rows, of the bounds, whether rows were eased) for rows @ move <= room."""
    highest = np.maximum(rows * bounds[0], rows * bounds[1]).sum(axis=1)
    lowest = np.minimum(rows * bounds[0], rows * bounds[1]).sum(axis=1)
    within = np.flatnonzero((highest > room) & rows.any(axis=1))
    multipliers, eased = np.zeros(len(room)), bool((lowest > room + TOLERANCE).any())
    rows, room = rows[within], room[within]
    floor = np.full(len(within), -np.inf)
    found = solve_qp(hessian, gradient, bounds, rows, (floor, room))
    if found is None:
        nearest = _least_violation(bounds, rows, room)
        if nearest is None:
            return None
        found = solve_qp(hessian, gradient, bounds, rows, (floor, np.maximum(room, rows @ nearest) + TOLERANCE / 10))
        # The multipliers of eased limits price nothing real.
        return (nearest if found is None else found.x), multipliers, 0 * nearest, True
    multipliers[within] = np.maximum(found.multipliers, 0.0)
    return found.x, multipliers, found.x_multipliers, eased


def _least_violation(bounds: tuple[Array, Array], rows: Array, room: Array) -> Array | None:
    """The move with the least sum of squared violations that breaks no limit which is kept now."""
    broken = room < -TOLERANCE
    for _ in range(2):
        count, size = int(broken.sum()), rows.shape[1]
        # The slack is measured from today's violation, so that a distant limit leaves the QP well scaled.
        excess = np.maximum(-room[broken], 0.0)
        weight = 1 / max(excess.max(initial=0.0), 1.0)
        found = solve_qp(
            np.diag([FLATTEST] * size + [max(weight, FLATTEST)] * count),
            np.append(np.zeros(size), weight * excess),
            (np.append(bounds[0], -excess), np.append(bounds[1], np.full(count, np.inf))),
            np.hstack([rows, -np.eye(len(rows))[:, broken]]),
            (np.full(len(rows), -np.inf), np.maximum(room, 0.0)),
        )
        if found is not None:
            return found.x[:size]
        broken = np.ones(len(room), dtype=bool)
    return None


def climb(goal: Goal, start: Steady, box: Box, prices: Array, iterations: int = 60) -> Step | None:
    """Repeat `improve` with the whole box in reach, up to the constrained optimum. None if not reached."""
    for _ in range(iterations):
        slopes = goal.map.slopes(start)
        if slopes is None:
            return None
        near = Neighbourhood(goal, slopes, box)
        step = improve(near, prices)
        if (np.abs(step.s - near.s) <= 0.01 * box.steps).all():
            return step
        start, prices = step.steady, step.prices
    return None
