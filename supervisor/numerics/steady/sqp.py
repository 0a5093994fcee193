"""One improving step of the held values on the steady-state model, checked on the nonlinear equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.qp import QpResult, convexified, solve_qp
from supervisor.numerics.steady.steady_map import Sensitivities, SteadyMap, SteadyState

FLATTEST = 1e-6  # the least curvature of the scaled QP, which also stands in for a linear programme
TOLERANCE = 1e-6  # a limit counts as kept within this share of what one full step can change
Bounds = tuple[Array, Array]
Solve = Callable[[Array], QpResult | None]  # a QP, as a function of the room left at each limit


@dataclass(frozen=True)
class SteadyNlp:
    """Minimise cost = sense * objective subject to excess = signs * (watched - bounds) <= 0.

    `gradient_modifier` adds tilt @ (s - origin) to the objective (its first row) and to each watched variable.
    """

    map: SteadyMap
    signs: Array
    bounds: Array
    gradient_modifier: Array | None = None
    origin: Array | None = None

    @cached_property
    def positions(self) -> list[int]:
        return self.map.model.positions(self.map.constrained)

    def evaluate(self, steady: SteadyState) -> tuple[float, Array]:
        """(cost, excess) at a steady state."""
        objective, constrained = steady.objective, steady.values[self.positions]
        if self.gradient_modifier is not None and self.origin is not None:
            lift = self.gradient_modifier @ (self.map.specified_values(steady.values) - self.origin)
            objective, constrained = objective + lift[0], constrained + lift[1:]
        return self.map.model.sense * objective, self.signs * (constrained - self.bounds)

    def gradients(self, sensitivities: Sensitivities) -> tuple[Array, Array]:
        """Of the cost and of each excess, with respect to the held values."""
        objective, constrained = sensitivities.objective, sensitivities.constrained
        if self.gradient_modifier is not None:
            objective, constrained = objective + self.gradient_modifier[0], constrained + self.gradient_modifier[1:]
        return self.map.model.sense * objective, self.signs[:, None] * constrained

    def hessian(self, sensitivities: Sensitivities, multipliers: Array) -> Array:
        """The Hessian of cost + prices . excess, with respect to the held values."""
        return self.map.hessian(sensitivities, np.append(self.map.model.sense, multipliers * self.signs))


@dataclass(frozen=True)
class Box:
    """Where the held values may go. `steps` are their natural sizes of move."""

    lower: Array
    upper: Array
    steps: Array


@dataclass(frozen=True)
class SqpStep:
    s: Array
    steady: SteadyState
    multipliers: Array  # each limit's multiplier: cost per unit of excess
    bound_multipliers: Array  # the same for the box: positive at an upper end, negative at a lower
    violated: Array  # for each limit, by how much it is still exceeded; zero if kept


class LocalQp:
    """The local problem around a steady state, in units of `box.steps`, with every row of order one."""

    def __init__(self, nlp: SteadyNlp, sensitivities: Sensitivities, box: Box) -> None:
        self.nlp, self.sensitivities, self.box = nlp, sensitivities, box
        self.s = nlp.map.specified_values(sensitivities.at.values).clip(box.lower, box.upper)
        self.free = np.flatnonzero(box.upper > box.lower)
        self.steps = box.steps[self.free]
        self.bounds = tuple((end - self.s)[self.free] / self.steps for end in (box.lower, box.upper))
        self.cost, self.excess = nlp.evaluate(sensitivities.at)
        gradient, rows = nlp.gradients(sensitivities)
        self.gradient, rows = gradient[self.free] * self.steps, rows[:, self.free] * self.steps
        reach = np.abs(rows).max(axis=1, initial=0.0)
        # A limit that no move affects must not turn rounding error into a direction.
        noise = 1e-9 * nlp.map.sizes[nlp.positions]
        self.row_sizes = np.maximum(reach, 1e3 * noise)
        self.rows = np.where(reach[:, None] > noise[:, None], rows, 0.0) / self.row_sizes[:, None]
        self.ceiling = np.maximum(self.excess + TOLERANCE / 5 * self.row_sizes, TOLERANCE * self.row_sizes) + noise

    def worsens(self, excess: Array) -> bool:
        """Whether a kept limit is broken, or a broken one exceeded further. One is never traded for another."""
        return bool((excess > self.ceiling).any())

    def violations(self, excess: Array) -> Array:
        return np.asarray(np.maximum(excess / self.row_sizes - TOLERANCE, 0.0))

    def arrive(self, move: Array) -> tuple[Array, SteadyState | None]:
        s = self.s.copy()
        s[self.free] += move * self.steps
        s = s.clip(self.box.lower, self.box.upper)
        return s, self.nlp.map.moved(self.sensitivities, s)

    def result(self, s: Array, steady: SteadyState, multipliers: Array, bound_multipliers: Array) -> SqpStep:
        excess = self.nlp.evaluate(steady)[1]
        return SqpStep(
            s, steady, multipliers, bound_multipliers, np.where(excess > 1e3 * TOLERANCE * self.row_sizes, excess, 0.0)
        )


def sqp_step(near: LocalQp, multipliers: Array, curved: bool = True) -> SqpStep:
    """min g'd + d'Hd/2 over the box, subject to the linearised limits; H = 0 unless `curved`.

    H is the Hessian of the Lagrangian with the multipliers `multipliers`. Limits that the box cannot meet
    are eased by the least amount. The step is corrected for the limits' curvature, and halved until
    the nonlinear model confirms it. If none is confirmed, the result is no move.
    """
    bound_multipliers = np.zeros(len(near.s))
    if not len(near.free):
        return near.result(near.s, near.sensitivities.at, 0 * multipliers, bound_multipliers)
    hessian = _hessian(near, multipliers) if curved else np.zeros((len(near.free),) * 2)
    unit = max(np.abs(near.gradient).max(), np.abs(hessian).max(), 1e-9 * abs(near.cost), 1e-300)
    on_box = np.eye(len(near.free))[(near.bounds[0] == 0) | (near.bounds[1] == 0)]
    hessian = convexified(hessian / unit, np.vstack([near.rows[multipliers > 0], on_box]), FLATTEST)
    room, widest = -near.excess / near.row_sizes, max(-near.bounds[0].min(), near.bounds[1].max())

    for halving in range(12):
        span = 0.5**halving * widest
        bounds = np.maximum(near.bounds[0], -span), np.minimum(near.bounds[1], span)
        economic = partial(_limited_qp, hessian, near.gradient / unit, bounds, near.rows)
        first = economic(room)
        if halving == 0:
            # The multipliers of eased limits would price nothing real.
            multipliers = first.multipliers * unit / near.row_sizes if first else 0 * multipliers
            bound_multipliers[near.free] = first.x_multipliers * unit / near.steps if first else 0.0
        found = (
            _accept_step(near, economic, room, first) if first else _restore_feasibility(near, economic, bounds, room)
        )
        if found is not None:
            return near.result(*found, multipliers, bound_multipliers)
    return near.result(near.s, near.sensitivities.at, multipliers, bound_multipliers)


def _hessian(near: LocalQp, multipliers: Array) -> Array:
    whole = near.nlp.hessian(near.sensitivities, multipliers)[near.free][:, near.free] * np.outer(
        near.steps, near.steps
    )
    return np.asarray((whole + whole.T) / 2 if np.isfinite(whole).all() else np.zeros_like(whole))


def _accept_step(near: LocalQp, solve: Solve, room: Array, found: QpResult | None) -> tuple[Array, SteadyState] | None:
    """Where the QP's move leads, if the nonlinear model bears it out, perhaps after second-order corrections."""
    before = near.violations(near.excess)
    for corrections in range(4):
        if found is None:
            break
        move = found.x[: len(near.free)]
        if np.abs(move).max() < TOLERANCE:
            return near.s, near.sensitivities.at
        s, steady = near.arrive(move)
        if steady is None:
            break
        cost, excess = near.nlp.evaluate(steady)
        linear = near.excess + near.rows @ move * near.row_sizes
        if not near.worsens(excess):
            promised, achieved = (_progress(before, near.violations(one)) for one in (linear, excess))
            sound = achieved >= 0.3 * promised if promised > TOLERANCE * before.sum() else cost < near.cost
            if not sound:
                break
            return s, steady
        # Corrections close in from outside. Aiming as far inside as the last one fell short ends them.
        short = np.maximum(excess - near.ceiling, 0.0) if corrections else 0.0
        found = solve(room - (excess - linear + short) / near.row_sizes)
    return None


def _progress(before: Array, after: Array) -> float:
    """The fall in the sum of squared violations, without cancellation."""
    return float((before - after) @ (before + after))


def _restore_feasibility(
    near: LocalQp, economic: Solve, bounds: Bounds, room: Array
) -> tuple[Array, SteadyState] | None:
    """The limits cannot all be met within `bounds`: come as near as possible, and earn the most while doing so.

    The first stage is min |violations|^2 / 2, with its own curvature, making no limit worse.
    """
    size, broken = len(near.free), room < 0
    excess, allowed = -room[broken], np.maximum(room, 0.0)
    # A slack is measured from today's violation, so that a distant limit leaves the QP well scaled.
    weight = 1 / excess.max(initial=1.0)
    gradient, rows = np.append(np.zeros(size), weight * excess), np.hstack([near.rows, -np.eye(len(room))[:, broken]])
    ends = np.append(bounds[0], -excess), np.append(bounds[1], 0 * excess)
    hessian = np.diag([FLATTEST] * size + [max(weight, FLATTEST)] * len(excess))
    nearest = _limited_qp(hessian, gradient, ends, rows, allowed)
    if nearest is None:
        return None
    economics = _hessian(near, 0 * room)
    scale = np.abs(economics).max() or 1.0  # so that taking the cost's part away again loses no digits
    curvature = _hessian(near, scale * nearest.multipliers / near.row_sizes) - economics
    hessian[:size, :size] = convexified(curvature / scale, near.rows[:0], FLATTEST)
    restore = partial(_limited_qp, hessian, gradient, ends, rows)
    nearest = restore(allowed) or nearest
    eased = np.maximum(room, near.rows @ nearest.x[:size] + TOLERANCE / 10)
    return _accept_step(near, economic, eased, economic(eased)) or _accept_step(near, restore, allowed, nearest)


def _limited_qp(hessian: Array, gradient: Array, bounds: Bounds, rows: Array, room: Array) -> QpResult | None:
    """The QP with rows @ x <= room. A limit that no move affects is left out, even if it is violated."""
    ceiling = np.where(rows.any(axis=1), room, np.inf)
    result = solve_qp(hessian, gradient, bounds, rows, (np.full(len(room), -np.inf), ceiling))
    return result and replace(result, multipliers=np.maximum(result.multipliers, 0.0))


def solve_sqp(nlp: SteadyNlp, start: SteadyState, box: Box, multipliers: Array, iterations: int = 60) -> SqpStep | None:
    """Repeat `sqp_step` with the whole box in reach, up to the constrained optimum. None if not reached."""
    for _ in range(iterations):
        sensitivities = nlp.map.sensitivities(start)
        if sensitivities is None:
            return None
        near = LocalQp(nlp, sensitivities, box)
        step = sqp_step(near, multipliers)
        if (np.abs(step.s - near.s) <= 0.01 * box.steps).all():
            return step
        start, multipliers = step.steady, step.multipliers
    return None
