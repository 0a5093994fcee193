"""The steady optimum in which a rolling plan ends, and what each state is worth there."""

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
from supervisor.numerics.solvers.newton import Factors, Singular
from supervisor.numerics.solvers.nlp import EXPLANATIONS, Nlp, Status

PRICE = 1e4  # of a unit beyond a bound, where the cost is of order one
KEPT = 1e-7


@dataclass(frozen=True)
class SteadyTarget:
    """`rows` are the watched variables over their scales, then u. Costs are per second, over the finder's `worth`."""

    w: Array
    u: Array
    equations: Array  # the multipliers of the rates and residuals
    prices: Array  # of the rows; positive at an upper bound
    rows: Array
    lower: Array  # the rows' bounds, eased where no steady state keeps them
    upper: Array
    p: Array
    eased: Array  # by how much


class NoSteadyTarget(NoResult):
    status: Status = "infeasible"


class TargetOptimizer:
    """min cost subject to rates = 0, residuals = 0 and bounds on the rows.

    The rates' multipliers v solve (d rates/dx)' v = -d cost/dx, so v . (x - x*) is what a deviation of the
    states will yet cost on its way back. Charging it at the end of a plan makes emptying the plant earn nothing.
    """

    def __init__(self, dynamics: Dynamics, constrained: Sequence[str], worth: float, pace: float) -> None:
        self._dynamics, self._pace = dynamics, pace
        w, u, self._p = dynamics.symbols
        rates, residuals, values, cost = dynamics.function(w, u, self._p)
        positions = dynamics.model.positions(constrained)
        self._x, self._cost = ca.vertcat(w, u), cost / worth
        self._equations = ca.vertcat(pace * rates, residuals)
        self._constrained = pick(values, positions) / ca.DM(dynamics.bound_scales[positions])
        rows = ca.vertcat(self._constrained, u)
        self._rows = BufferedFunction.of([self._x, self._p], [ca.densify(rows)])
        multipliers, prices = ca.SX.sym("multipliers", dynamics.size), ca.SX.sym("prices", rows.numel())
        active, ends = ca.SX.sym("active", rows.numel()), ca.SX.sym("ends", rows.numel())
        lagrangian = self._cost + ca.dot(multipliers, self._equations)
        lagrangian += ca.dot(prices, active * (rows - ends) + (1 - active) * prices / 2)
        unknowns = ca.vertcat(self._x, multipliers, prices)
        # As a Hessian, because only a symmetric matrix with full rows and columns is cheap to derive.
        hessian, slope = ca.hessian(lagrangian, unknowns)
        self._pattern = Pattern(hessian)
        self._conditions = BufferedFunction.of([unknowns, self._p, active, ends], [ca.densify(slope), hessian])

    def values(self, anchor: SteadyTarget) -> Array:
        """v, in seconds of `worth` for each scaled state."""
        return self._pace * anchor.equations[: self._dynamics.states]

    def find(
        self, p: Array, lower: Array, upper: Array, near: SteadyTarget | None, guesses: Iterable[Array]
    ) -> SteadyTarget:
        """From `near` if its active set still holds; otherwise afresh, from it or from each guess at (w, u) in turn."""
        if near is not None:
            if (near.p == p).all() and (near.lower == lower).all() and (near.upper == upper).all():
                return near
            if found := self._followed(near, p, lower, upper):
                return found
            guesses = chain([np.append(near.w, near.u)], guesses)
        failure = NoSteadyTarget()
        for guess in guesses:
            try:
                rough, weight = self._nearest(guess, p, lower, upper)
                eased = _excess(rough)
                if eased.max() <= KEPT:
                    return self._followed(rough, p, lower, upper) or rough
                low = np.where(rough.rows < lower - KEPT, rough.rows - 1e-4, lower)
                high = np.where(rough.rows > upper + KEPT, rough.rows + 1e-4, upper)
                return replace(self._searched(np.append(rough.w, rough.u), p, low, high, weight), eased=eased)
            except NoSteadyTarget as error:
                failure = error
        raise failure

    def _nearest(self, guess: Array, p: Array, lower: Array, upper: Array) -> tuple[SteadyTarget, float]:
        """(The optimum, the cost's weight), with that weight so small that breaking a bound does not pay."""
        found, weight = self._searched(guess, p, lower, upper, 1.0), 1.0
        if _excess(found).max() <= KEPT:
            return found, weight
        with suppress(NoSteadyTarget):
            least = _excess(self._searched(np.append(found.w, found.u), p, lower, upper, 0.0)).sum()
            while _excess(found).sum() > 1.01 * least + KEPT and weight > 1e-9:
                found, weight = self._searched(np.append(found.w, found.u), p, lower, upper, weight / 100), weight / 100
        return found, weight

    def _followed(self, near: SteadyTarget, p: Array, lower: Array, upper: Array) -> SteadyTarget | None:
        """Newton's method on the optimality conditions, with the active set of `near`."""
        pinned = lower == upper
        active = pinned | (near.prices != 0)
        ends = np.where(active, np.where(near.prices > 0, upper, lower), 0.0)
        start = np.concatenate([near.w, near.u, near.equations, near.prices])
        found = self._stationary(start, p, active, ends)
        if found is None:
            return None
        size, count = len(near.w), len(near.w) + len(near.u)
        rows, prices = self._rows(found[:count], p)[0], found[count + size :] * active
        if not ((rows >= lower - KEPT) & (rows <= upper + KEPT) & (pinned | (prices * near.prices >= 0))).all():
            return None
        return SteadyTarget(
            found[:size], found[size:count], found[count : count + size], prices, rows, lower, upper, p, 0 * rows
        )

    def _stationary(self, start: Array, p: Array, active: Array, ends: Array) -> Array | None:
        found, ones, (lower, upper) = start, np.ones(len(start)), self._dynamics.domain
        for _ in range(8):
            slope, hessian = self._conditions(found, p, active, ends)
            try:
                step = Factors(self._pattern, hessian, ones).solve(slope)
            except Singular:
                return None
            found = found - step
            if (np.abs(step) < 1e-5 * np.maximum(np.abs(found), 1)).all():
                w = found[: len(lower)]
                return found if ((w >= lower - KEPT) & (w <= upper + KEPT)).all() else None
        return None

    @cached_property
    def _nlp(self) -> Nlp:
        slack = ca.SX.sym("slack", self._constrained.numel(), 2)
        rows = ca.vertcat(self._equations, self._constrained + slack[:, 0] - slack[:, 1])
        weight = ca.SX.sym("weight")
        cost, given = weight * self._cost + PRICE * ca.sum1(ca.vec(slack)), ca.vertcat(self._p, weight)
        return Nlp(ca.vertcat(self._x, ca.vec(slack)), given, cost, rows, mu_init=1e-4, nlp_scaling_method="none")

    def _searched(self, guess: Array, p: Array, lower: Array, upper: Array, weight: float) -> SteadyTarget:
        size, constrained, count = self._dynamics.size, self._constrained.numel(), len(guess)
        (low, high), zeros, slacks = self._dynamics.domain, np.zeros(size), np.zeros(2 * constrained)
        found = self._nlp.solve(
            np.append(guess, slacks),
            np.append(p, weight),
            (
                np.concatenate([low, lower[constrained:], slacks]),
                np.concatenate([high, upper[constrained:], slacks + np.inf]),
            ),
            (np.append(zeros, lower[:constrained]), np.append(zeros, upper[:constrained])),
        )
        if found.status != "optimal":
            reason = "the model has no steady state" if found.status == "infeasible" else EXPLANATIONS[found.status]
            failure = NoSteadyTarget(f"there is no steady optimum for the plan to end in: {reason}")
            failure.status = found.status
            raise failure
        prices = np.append(found.multipliers[size:], found.x_multipliers[size:count])
        rows = self._rows(found.x[:count], p)[0]
        prices *= np.abs(prices) > np.maximum(np.minimum(upper - rows, rows - lower), 1e-8)
        equations, prices = (one / (weight or 1.0) for one in (found.multipliers[:size], prices))
        return SteadyTarget(found.x[:size], found.x[size:count], equations, prices, rows, lower, upper, p, 0 * rows)


def _excess(anchor: SteadyTarget) -> Array:
    return np.maximum(np.maximum(anchor.lower - anchor.rows, anchor.rows - anchor.upper), 0.0)
