"""The steady target in which a rolling plan ends, and its costate, which gives the plan's terminal cost.

    min l(w, u, p)  subject to  f(w, u, p) = 0,  g(w, u, p) = 0  and the bounds

l is the cost rate, and f and g are the rates and residuals of `Dynamics`. The multipliers of f = 0 are the steady
costate. With no algebraic variable or active bound they solve (df/dx)' costate = -dl/dx. To first order,

    costate . (x - x*)

is what a deviation of the states from the target x* will yet cost on its way back. With that as its terminal cost, a
plan earns nothing by emptying the plant. Reference (recalled): Zanon and Faulwasser 2018, on the linear end penalty in
economic MPC.

The problem is a `SteadyProgramme`. It is solved in every cycle, so Newton's method on the KKT conditions with the last
active set is tried before IPOPT.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import casadi as ca
import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.newton import Factors, Singular, newton
from supervisor.numerics.solvers.nlp import EXPLANATIONS, Status
from supervisor.numerics.steady.programme import SteadyProgramme

PENALTY = 1e4  # for a unit beyond a bound, where the cost is of order one
FEASIBLE = 1e-7  # a smaller violation is the solver's own error
NEAR_LEAST = 1.01  # a violation within this factor of the least one counts as the least
COST_WEIGHTS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)  # tried in turn, until violating a bound no longer pays
INTERIOR = 1e-4  # a bound that cannot be kept is relaxed by this much more, so that its multiplier is well defined


@dataclass(frozen=True)
class SteadyTarget:
    """A steady optimum with its multipliers. Costs are per second, over the optimiser's `cost_scale`.

    `rows` are the constrained variables over their scales, then u.
    """

    w: Array
    u: Array
    equation_multipliers: Array  # the multipliers of the rates and residuals
    multipliers: Array  # of the rows; positive at an upper bound
    rows: Array
    lower: Array  # the rows' bounds, relaxed where no steady state keeps them
    upper: Array
    p: Array
    relaxation: Array  # how far each bound had to be relaxed


class NoSteadyTarget(NoResult):
    """No steady optimum was found, even with the bounds relaxed."""

    def __init__(self, status: Status = "infeasible") -> None:
        reason = "the model has no steady state" if status == "infeasible" else EXPLANATIONS[status]
        super().__init__(f"there is no steady optimum for the plan to end in: {reason}")
        self.status = status


class TargetOptimizer:
    """Finds the steady target, and follows it from cycle to cycle.

    `cost_scale` is a typical cost per second, and `time_scale` the seconds that make the rates of order one. Where
    not all bounds can be kept, those of the constrained variables with the lowest `priorities` give way first.
    """

    def __init__(
        self, dynamics: Dynamics, constrained: Sequence[str], priorities: Array, cost_scale: float, time_scale: float
    ) -> None:
        self._dynamics, self._pace, self._priorities = dynamics, time_scale, priorities
        self._exposures: dict[bytes, Array] = {}
        w, u, self._p = dynamics.symbols
        rates, residuals, costate, cost = dynamics.function(w, u, self._p)
        positions = dynamics.model.positions(constrained)
        self._x, self._cost = ca.vertcat(w, u), cost / cost_scale
        self._equations = ca.vertcat(time_scale * rates, residuals)
        self._constrained = pick(costate, positions) / ca.DM(dynamics.bound_scales[positions])
        rows = ca.vertcat(self._constrained, u)
        self._rows = BufferedFunction.of([self._x, self._p], [ca.densify(rows)])
        equation_multipliers, multipliers = ca.SX.sym("multipliers", dynamics.size), ca.SX.sym("prices", rows.numel())
        active, ends = ca.SX.sym("active", rows.numel()), ca.SX.sym("ends", rows.numel())
        lagrangian = self._cost + ca.dot(equation_multipliers, self._equations)
        lagrangian += ca.dot(multipliers, active * (rows - ends) + (1 - active) * multipliers / 2)
        unknowns = ca.vertcat(self._x, equation_multipliers, multipliers)
        # As a Hessian, because only a symmetric matrix with full rows and columns is cheap to derive.
        hessian, gradient = ca.hessian(lagrangian, unknowns)
        self._pattern = Pattern(hessian)
        self._kkt = BufferedFunction.of([unknowns, self._p, active, ends], [ca.densify(gradient), hessian])

    def costate(self, steady_target: SteadyTarget) -> Array:
        """In seconds of `cost_scale`, for a unit of each scaled state."""
        return self._pace * steady_target.equation_multipliers[: self._dynamics.states]

    def exposure(self, steady_target: SteadyTarget) -> Array:
        """For each set-point, the sum over the active limits of |multiplier * steady gain|. Zero if singular."""
        key = np.append(steady_target.w, steady_target.multipliers).tobytes()
        if key not in self._exposures:  # only a cache: each update of a plan asks for the same
            self._exposures = {key: self._exposure(steady_target)}
        return self._exposures[key]

    def _exposure(self, steady_target: SteadyTarget) -> Array:
        size, count = self._dynamics.size, self._constrained.numel()
        x, multipliers = np.append(steady_target.w, steady_target.u), np.abs(steady_target.multipliers[:count])
        active = np.flatnonzero(multipliers)
        pattern, function = self._jacobian
        jacobian = pattern.sparse(function(x, steady_target.p)[0]).tocsr()
        try:
            states = Factors.of(jacobian[:size, :size].tocsc(), np.ones(size)).solve(jacobian[:size, size:].toarray())
        except Singular:
            return np.zeros(len(steady_target.u))
        gains = jacobian[size + active] @ np.vstack([-states, np.eye(len(steady_target.u))])
        return np.asarray(multipliers[active] @ np.abs(gains))

    @cached_property
    def _jacobian(self) -> tuple[Pattern, BufferedFunction]:
        jacobian = ca.jacobian(ca.vertcat(self._equations, self._constrained), self._x)
        return Pattern(jacobian), BufferedFunction.of([self._x, self._p], [jacobian])

    def find(
        self, p: Array, lower: Array, upper: Array, near: SteadyTarget | None, guesses: Iterable[Array]
    ) -> SteadyTarget:
        """From `near` if its active set still holds; otherwise afresh, from it or from each guess at (w, u) in turn."""
        if near is not None:
            if (near.p == p).all() and (near.lower == lower).all() and (near.upper == upper).all():
                return near
            if followed := self._followed(near, p, lower, upper):
                return followed
            guesses = chain([np.append(near.w, near.u)], guesses)
        failure = NoSteadyTarget()
        for guess in guesses:
            try:
                rough, weight = self._nearest(guess, p, lower, upper)
                if rough.relaxation.max() <= FEASIBLE:
                    return self._followed(rough, p, lower, upper) or replace(rough, relaxation=0 * rough.rows)
                if len(set(self._priorities)) > 1:
                    return self._by_priority(rough, p, lower, upper)
                relaxed = self._solved(np.append(rough.w, rough.u), p, *_eased(lower, upper, rough.rows), weight)
                return replace(relaxed, relaxation=rough.relaxation)
            except NoSteadyTarget as error:
                failure = error
        raise failure

    def _by_priority(self, target: SteadyTarget, p: Array, lower: Array, upper: Array) -> SteadyTarget:
        """Lexicographic goal programming: each priority's violation is made least, while the higher keep theirs."""
        priorities = np.append(self._priorities, np.full(len(target.u), np.inf))
        low, high = lower, upper
        for priority in np.unique(self._priorities)[::-1]:
            counted, hard = priorities >= priority, self._priorities > priority
            bounds = np.where(counted, low, -np.inf), np.where(counted, high, np.inf)
            target = self._solved(np.append(target.w, target.u), p, *bounds, 0.0, hard)
            low, high = np.where(priorities == priority, _eased(lower, upper, target.rows), (low, high))
        excess = np.abs(target.rows - target.rows.clip(lower, upper))
        best = self._nearest(np.append(target.w, target.u), p, low, high)[0]
        return replace(best, relaxation=np.where((low < lower) | (high > upper), excess, 0.0))

    def _nearest(self, guess: Array, p: Array, lower: Array, upper: Array) -> tuple[SteadyTarget, float]:
        """(The optimum, the cost's weight), with that weight so small that the penalty is exact."""
        target, weight = self._solved(guess, p, lower, upper, 1.0), 1.0
        if target.relaxation.max() <= FEASIBLE:
            return target, weight
        with suppress(NoSteadyTarget):
            least = self._solved(np.append(target.w, target.u), p, lower, upper, 0.0).relaxation.sum()
            for smaller in COST_WEIGHTS:
                if target.relaxation.sum() <= NEAR_LEAST * least + FEASIBLE:
                    break
                target, weight = self._solved(np.append(target.w, target.u), p, lower, upper, smaller), smaller
        return target, weight

    def _followed(self, near: SteadyTarget, p: Array, lower: Array, upper: Array) -> SteadyTarget | None:
        """Newton's method on the KKT conditions with the active set of `near`; None if that set no longer holds."""
        pinned = lower == upper
        active = pinned | (near.multipliers != 0)
        ends = np.where(active, np.where(near.multipliers > 0, upper, lower), 0.0)
        start = np.concatenate([near.w, near.u, near.equation_multipliers, near.multipliers])
        unknowns = self._stationary(start, p, active, ends)
        if unknowns is None:
            return None
        size, count = len(near.w), len(near.w) + len(near.u)
        rows, multipliers = self._rows(unknowns[:count], p)[0], unknowns[count + size :] * active
        if not (
            (rows >= lower - FEASIBLE) & (rows <= upper + FEASIBLE) & (pinned | (multipliers * near.multipliers >= 0))
        ).all():
            return None
        return SteadyTarget(
            unknowns[:size],
            unknowns[size:count],
            unknowns[count : count + size],
            multipliers,
            rows,
            lower,
            upper,
            p,
            0 * rows,
        )

    def _stationary(self, start: Array, p: Array, active: Array, ends: Array) -> Array | None:
        """The KKT point of this active set, by full Newton steps; None if it is not close, or outside the domain."""
        root = newton(
            lambda unknowns: self._kkt(unknowns, p, active, ends)[0],
            lambda unknowns: Factors(self._pattern, self._kkt(unknowns, p, active, ends)[1], np.ones(len(start))).solve,
            start,
            scale=lambda unknowns: np.maximum(np.abs(unknowns), 1),
            tolerance=1e-5,  # the last correction is applied, which leaves about its square
            iterations=8,
            damping=(),
            chord_contraction=0.0,
        )
        if root is None:
            return None
        unknowns, (lower, upper) = root[0] - root[1], self._dynamics.domain
        w = unknowns[: len(lower)]
        return unknowns if ((w >= lower - FEASIBLE) & (w <= upper + FEASIBLE)).all() else None

    @cached_property
    def _programme(self) -> SteadyProgramme:
        parts = self._x, self._p, self._cost, self._equations, self._constrained
        return SteadyProgramme(
            *parts, penalty=PENALTY, width_slot=self._dynamics.width_slot, mu_init=1e-4, nlp_scaling_method="none"
        )

    def _solved(
        self, guess: Array, p: Array, lower: Array, upper: Array, weight: float, hard: np.ndarray | bool = False
    ) -> SteadyTarget:
        """The elastic programme's optimum, with its violations as `relaxation`. What is `hard` is not violated."""
        size, count, (low, high) = self._dynamics.size, self._constrained.numel(), self._dynamics.domain
        # The programme has u before the constrained variables, and a target has it after them.
        bounds = np.append(low, np.roll(lower, -count)), np.append(high, np.roll(upper, -count))
        point = self._programme.solve(guess, p, *bounds, weight, hard)
        if point.status != "optimal":
            raise NoSteadyTarget(point.status)
        (w, u), scale = np.split(point.levels[: len(guess)], [size]), weight or 1.0
        rows, multipliers, violations = (
            np.roll(part[size:], count) for part in (point.levels, point.multipliers, point.violations)
        )
        return SteadyTarget(
            w, u, point.equation_multipliers / scale, multipliers / scale, rows, lower, upper, p, violations
        )


def _eased(lower: Array, upper: Array, rows: Array) -> tuple[Array, Array]:
    """The bounds, with those that these rows violate moved just beyond them."""
    low = np.where(rows < lower - FEASIBLE, rows - INTERIOR, lower)
    return low, np.where(rows > upper + FEASIBLE, rows + INTERIOR, upper)
