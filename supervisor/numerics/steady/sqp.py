"""Reduced-space sequential quadratic programming (SQP) with a trust region, on the steady-state model.

    min g'd + d'H d / 2   subject to   c + A d <= 0,   d within the box and the trust region

s are the specified values (the set-points), and d is their move in units of `Box.steps`. The model's equations
are solved at every iterate, so each is a steady state. g is the cost's gradient, c the excess over each limit,
A its Jacobian, and H the exact Hessian of the Lagrangian, made positive definite. A step that the limits'
curvature spoils gets second-order corrections. If the QP is infeasible, a restoration phase takes over.

It departs from the textbook in having no merit function, because an iterate may be sent to the plant. A step
is accepted only if it makes no limit worse, and reduces the violation or else the cost. The trust region
starts each step at the whole box, and is halved until a step is accepted.

A point is "optimal" only if the QP's step from it is short, and no direction of negative curvature leads to a better
one. `solve_sqp` also checks that this last step has all but removed the KKT residual.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.curvature import negative_curvature
from supervisor.numerics.solvers.nlp import Status
from supervisor.numerics.solvers.qp import QpResult, convexified, solve_qp
from supervisor.numerics.steady.steady_map import Sensitivities, SteadyMap, SteadyState

FLATTEST = 1e-6  # the least curvature of the scaled QP, which also stands in for a linear programme
TOLERANCE = 1e-6  # a limit counts as kept within this share of what one full step can change
REPORTED = 1e3 * TOLERANCE  # a smaller violation is not worth telling of
ROUNDING = 1e-9  # the share of a value that may be rounding error
CONVERGED = 0.01  # of `Box.steps`; with exact Hessians, the error left after such a step is about its square
CONTRACTION = 0.2  # Newton's last step must leave no more than this share of the KKT residual
HALVINGS = 12  # of the trust region, which leaves a two-thousandth of the box
TILT = 1e-3  # the slope that is given to the QP, of order one, to send it along a direction of negative curvature
ITERATIONS = 60
CORRECTIONS = 4  # trials of one step: itself, and its second-order corrections
ACCEPTED_RATIO = 0.3  # of the actual to the predicted reduction of the violation
Bounds = tuple[Array, Array]
QpOfRoom = Callable[[Array], QpResult | None]  # a QP, as a function of the room left at each limit


@dataclass(frozen=True)
class SteadyNlp:
    """Minimise cost = sense * objective subject to excess = signs * (constrained - bounds) <= 0.

    `gradient_modifier` @ (s - origin) is added to the objective (the first row) and to each constrained variable.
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
            modifier = self.gradient_modifier @ (self.map.specified_values(steady.values) - self.origin)
            objective, constrained = objective + modifier[0], constrained + modifier[1:]
        return self.map.model.sense * objective, self.signs * (constrained - self.bounds)

    def gradients(self, sensitivities: Sensitivities) -> tuple[Array, Array]:
        """Of the cost and of each excess, with respect to the specified values."""
        objective, constrained = sensitivities.objective, sensitivities.constrained
        if self.gradient_modifier is not None:
            objective, constrained = objective + self.gradient_modifier[0], constrained + self.gradient_modifier[1:]
        return self.map.model.sense * objective, self.signs[:, None] * constrained

    def hessian(self, sensitivities: Sensitivities, multipliers: Array) -> Array:
        """The Hessian of cost + multipliers . excess, with respect to the specified values."""
        return self.map.hessian(sensitivities, np.append(self.map.model.sense, multipliers * self.signs))


@dataclass(frozen=True)
class Box:
    """Where the specified values may go. `steps` are their natural sizes of move."""

    lower: Array
    upper: Array
    steps: Array


@dataclass(frozen=True)
class SqpStep:
    """Where a step or a search ended, and why. Whatever the status, `steady` is the steady state at `s`.

    - "optimal": the KKT conditions and the second-order necessary condition hold within the box.
    - "infeasible": the iteration has converged, but to a point that still violates a limit.
    - "improved": one step made progress, and another may make more.
    - "stalled": the local model predicts progress, but the nonlinear model confirms next to none.
    - "iteration-limit", "failed": the search ran out of iterations, or met a point with no derivatives.
    """

    s: Array
    steady: SteadyState
    multipliers: Array  # each limit's multiplier: cost per unit of excess
    bound_multipliers: Array  # the same for the box: positive at an upper end, negative at a lower
    violated: Array  # for each limit, by how much it is still exceeded; zero if kept
    status: Status = "improved"

    @property
    def failed(self) -> bool:
        """Whether the search was broken off, so that `s` is only some point on the way."""
        return self.status in ("iteration-limit", "failed")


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
        noise = ROUNDING * nlp.map.sizes[nlp.positions]
        self.row_sizes = np.maximum(reach, 1e3 * noise)
        self.rows = np.where(reach[:, None] > noise[:, None], rows, 0.0) / self.row_sizes[:, None]
        # The largest excess that is no worse than now. A violated limit gets less play, so that it cannot creep.
        self.ceiling = np.maximum(self.excess + TOLERANCE / 5 * self.row_sizes, TOLERANCE * self.row_sizes) + noise

    def worsens(self, excess: Array) -> bool:
        """Whether a kept limit is broken, or a broken one exceeded further. One is never traded for another."""
        return bool((excess > self.ceiling).any())

    def violations(self, excess: Array) -> Array:
        """Each limit's scaled excess beyond the tolerance. One that no move affects would only drown the others."""
        return np.asarray(np.maximum(excess / self.row_sizes - TOLERANCE, 0.0) * self.rows.any(axis=1))

    def arrive(self, move: Array) -> tuple[Array, SteadyState | None]:
        """(s, its steady state on the nonlinear model) after a scaled move of the free entries."""
        s = self.s.copy()
        s[self.free] += move * self.steps
        s = s.clip(self.box.lower, self.box.upper)
        return s, self.nlp.map.moved(self.sensitivities, s)

    def result(
        self, s: Array, steady: SteadyState, multipliers: Array, bound_multipliers: Array, status: Status = "improved"
    ) -> SqpStep:
        """The step that ends at `steady`. A point that violates a limit is "infeasible", never "optimal".

        A stalled step keeps the multipliers only of those limits that it lies on.
        """
        excess = self.nlp.evaluate(steady)[1]
        if status == "stalled":
            gaps = np.where(bound_multipliers > 0, self.box.upper - s, s - self.box.lower)
            multipliers = np.where(excess >= -CONVERGED * self.row_sizes, multipliers, 0.0)
            bound_multipliers = np.where(gaps <= CONVERGED * self.box.steps, bound_multipliers, 0.0)
        violated = np.where(excess > REPORTED * self.row_sizes, excess, 0.0)
        status = "infeasible" if status == "optimal" and violated.any() else status
        return SqpStep(s, steady, multipliers, bound_multipliers, violated, status)


def sqp_step(local: LocalQp, multipliers: Array, curved: bool = True) -> SqpStep:
    """One accepted step, or none; the status says why. H uses these `multipliers`, and is zero unless `curved`."""
    start, bound_multipliers = (local.s, local.sensitivities.at), np.zeros(len(local.s))
    if not len(local.free):
        return local.result(*start, np.zeros_like(multipliers), bound_multipliers, "optimal")
    exact = _hessian(local, multipliers) if curved else np.zeros((len(local.free),) * 2)
    cost_scale = max(np.abs(local.gradient).max(), np.abs(exact).max(), ROUNDING * abs(local.cost), 1e-300)
    on_box, exact = np.eye(len(local.free))[(local.bounds[0] == 0) | (local.bounds[1] == 0)], exact / cost_scale
    hessian = convexified(exact, np.vstack([local.rows[multipliers > 0], on_box]), FLATTEST)
    gradient, room = local.gradient / cost_scale, -local.excess / local.row_sizes
    guessed = multipliers
    # They stay zero if the QP is infeasible: the multipliers of relaxed limits would price nothing real.
    multipliers = np.zeros(len(room))

    for halving, bounds in enumerate(_trust_regions(local)):
        economic = partial(_solve_within, hessian, gradient, bounds, local.rows)
        qp = economic(room)
        end = _accept_step(local, economic, room, qp) if qp else _restore_feasibility(local, economic, bounds, room)
        # A short step shows convergence only if neither the trust region nor a correction has cut it short.
        converged = halving == 0 and (_is_short(local, qp) if qp else end is not None and not _is_long(local, end[0]))
        if qp and halving == 0:
            multipliers = qp.multipliers * cost_scale / local.row_sizes
            bound_multipliers[local.free] = qp.x_multipliers * cost_scale / local.steps
        # An H that needed no repair shows a minimum, unless it was weighted with other multipliers than these.
        is_current = converged and curved and (np.abs(multipliers - guessed) <= CONTRACTION * guessed).all()
        if converged and not (is_current and hessian is exact):
            exact = exact if is_current else _hessian(local, multipliers) / cost_scale
            end = _leave_saddle(local, exact, gradient, multipliers, bound_multipliers) or end
        if end is not None and _is_long(local, end[0]):
            return local.result(*end, multipliers, bound_multipliers)
        if end is not None or converged:
            s, steady = end or start
            return local.result(s, steady, multipliers, bound_multipliers, "optimal" if converged else "stalled")
    return local.result(*start, multipliers, bound_multipliers, "stalled")


def _trust_regions(local: LocalQp) -> Iterator[Bounds]:
    """The whole box, and then smaller ones. A box of many steps gets more of them, to come down to a part of one."""
    widest = max(-local.bounds[0].min(), local.bounds[1].max())
    for halving in range(max(HALVINGS, int(np.log2(widest / CONVERGED)) + 2)):
        radius = 0.5**halving * widest
        yield np.maximum(local.bounds[0], -radius), np.minimum(local.bounds[1], radius)


def _is_short(local: LocalQp, qp: QpResult) -> bool:
    """Whether the QP's move goes next to nowhere, or gains no more than rounding error."""
    return bool(np.abs(qp.x).max() <= CONVERGED or abs(local.gradient @ qp.x) <= ROUNDING * abs(local.cost))


def _is_long(local: LocalQp, s: Array) -> bool:
    return bool((np.abs(s - local.s) > CONVERGED * local.box.steps).any())


def _leave_saddle(
    local: LocalQp, hessian: Array, gradient: Array, multipliers: Array, bound_multipliers: Array
) -> tuple[Array, SteadyState] | None:
    """From a KKT point, an accepted step along a direction of negative curvature, either way; None at a minimum."""
    # A violated limit has no multiplier, but holds the point as an active one does.
    held = (multipliers > 0) | (local.violations(local.excess) > 0)
    active = np.vstack([local.rows[held], np.eye(len(local.free))[bound_multipliers[local.free] != 0]])
    if (direction := negative_curvature(hessian, active)) is None:
        return None
    flat, room = FLATTEST * np.eye(len(direction)), np.maximum(-local.excess / local.row_sizes, 0.0)
    for bounds in _trust_regions(local):
        for tilt in (TILT, -TILT):
            solve = partial(_solve_within, flat, gradient - tilt * direction, bounds, local.rows)
            end = _accept_step(local, solve, room, solve(room))
            if (
                end
                and local.nlp.evaluate(end[1])[0] < local.cost - ROUNDING * abs(local.cost)
                and _is_long(local, end[0])
            ):
                return end
    return None


def _hessian(local: LocalQp, multipliers: Array) -> Array:
    """Of the Lagrangian in the scaled move; zero where the model has no second derivatives."""
    hessian = local.nlp.hessian(local.sensitivities, multipliers)[local.free][:, local.free]
    hessian = hessian * np.outer(local.steps, local.steps)
    return np.asarray((hessian + hessian.T) / 2 if np.isfinite(hessian).all() else np.zeros_like(hessian))


def _accept_step(local: LocalQp, solve: QpOfRoom, room: Array, qp: QpResult | None) -> tuple[Array, SteadyState] | None:
    """Where the QP's move leads, if the nonlinear model bears it out, perhaps after second-order corrections."""
    before = local.violations(local.excess)
    for corrections in range(CORRECTIONS):
        if qp is None:
            break
        move = qp.x[: len(local.free)]
        if np.abs(move).max() < TOLERANCE:
            return local.s, local.sensitivities.at
        s, steady = local.arrive(move)
        if steady is None:
            break
        cost, excess = local.nlp.evaluate(steady)
        linear = local.excess + local.rows @ move * local.row_sizes
        if not local.worsens(excess):
            predicted, actual = (_reduction(before, local.violations(after)) for after in (linear, excess))
            restoring = predicted > TOLERANCE * before.sum()
            if not (actual >= ACCEPTED_RATIO * predicted if restoring else cost < local.cost):
                break
            return s, steady
        # Second-order correction: shift each limit by its linearisation error. Such corrections approach a
        # limit from outside, so the later ones also aim inside it by what the last one overshot.
        overshoot = np.maximum(excess - local.ceiling, 0.0) if corrections else 0.0
        qp = solve(room - (excess - linear + overshoot) / local.row_sizes)
    return None


def _reduction(before: Array, after: Array) -> float:
    """The fall in the sum of squared violations, without cancellation."""
    return float((before - after) @ (before + after))


def _restore_feasibility(
    local: LocalQp, economic: QpOfRoom, bounds: Bounds, room: Array
) -> tuple[Array, SteadyState] | None:
    """The limits cannot all be met within `bounds`: come as near as possible, and earn the most while doing so.

    The first stage is min |violations|^2 / 2, with its own curvature, making no limit worse. The second is
    the economic QP, with each limit relaxed to what the first stage reached.
    """
    size, violated = len(local.free), (room < 0) & local.rows.any(axis=1)
    excess, allowed = -room[violated], np.maximum(room, 0.0)
    # A slack is measured from the present violation, so that a distant limit leaves the QP well scaled.
    weight = 1 / excess.max(initial=1.0)
    gradient = np.append(np.zeros(size), weight * excess)
    rows = np.hstack([local.rows, -np.eye(len(room))[:, violated]])
    ends = np.append(bounds[0], -excess), np.append(bounds[1], 0 * excess)
    hessian = np.diag([FLATTEST] * size + [max(weight, FLATTEST)] * len(excess))
    nearest = _solve_within(hessian, gradient, ends, rows, allowed)
    if nearest is None:
        return None
    # The violations' Hessian is the Lagrangian's less the cost's.
    cost_hessian = _hessian(local, 0 * room)
    scale = np.abs(cost_hessian).max() or 1.0  # so that taking the cost's part away again loses no digits
    hessian_of_limits = _hessian(local, scale * nearest.multipliers / local.row_sizes) - cost_hessian
    hessian[:size, :size] = convexified(hessian_of_limits / scale, local.rows[:0], FLATTEST)
    restore = partial(_solve_within, hessian, gradient, ends, rows)
    nearest = restore(allowed) or nearest
    eased = np.maximum(room, local.rows @ nearest.x[:size] + TOLERANCE / 10)
    return _accept_step(local, economic, eased, economic(eased)) or _accept_step(local, restore, allowed, nearest)


def _solve_within(hessian: Array, gradient: Array, bounds: Bounds, rows: Array, room: Array) -> QpResult | None:
    """The QP with rows @ x <= room. A limit that no move affects is left out, even if it is violated."""
    ceiling = np.where(rows.any(axis=1), room, np.inf)
    result = solve_qp(hessian, gradient, bounds, rows, (np.full(len(room), -np.inf), ceiling))
    return result and replace(result, multipliers=np.maximum(result.multipliers, 0.0))


def solve_sqp(
    nlp: SteadyNlp, start: SteadyState, box: Box, multipliers: Array, iterations: int = ITERATIONS
) -> SqpStep:
    """Repeat `sqp_step` for as long as it improves. The result is an optimum only if its status says so."""
    s, violated = nlp.map.specified_values(start.values), np.maximum(nlp.evaluate(start)[1], 0.0)
    step = SqpStep(s, start, multipliers, np.zeros(len(s)), violated)
    sensitivities = nlp.map.sensitivities(start)
    for _ in range(iterations):
        if sensitivities is None:
            return replace(step, status="failed")
        local = LocalQp(nlp, sensitivities, box)
        step = sqp_step(local, step.multipliers)
        if step.status not in ("improved", "optimal") or step.steady is sensitivities.at:
            return step
        sensitivities = nlp.map.sensitivities(step.steady)
        if step.status == "optimal" and sensitivities and _has_contracted(local, step, sensitivities):
            return step
    return replace(step, status="iteration-limit")


def _has_contracted(local: LocalQp, step: SqpStep, after: Sensitivities) -> bool:
    """Whether a short step has removed the KKT residual. In a sharp bend steps are short though much of it is left."""
    residuals = []
    for sensitivities in (local.sensitivities, after):
        gradient, jacobian = local.nlp.gradients(sensitivities)
        residual = gradient + step.multipliers @ jacobian + step.bound_multipliers
        residuals.append(np.abs(residual[local.free] * local.steps).max())
    floor = REPORTED * np.abs(local.gradient).max() + ROUNDING * abs(local.cost)
    return bool(residuals[1] <= CONTRACTION * residuals[0] + floor)
