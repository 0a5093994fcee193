"""A discretised optimal control problem on a `Collocation`, as plain data. Both levels of D-RTO pose one.

    min over q = (u_1..u_N, tau) of
          sum_k  linear_k . r_k + quadratic_k . (r_k - centre_k)^2 / 2     `StageCosts`
        + sum_k  penalty_weights_k . excess(r_k)                           exact (L1) penalty on the bounds of r_k
        + sum_k  weights . (u_k - u_k-1)^2                                 `Moves`
        + time_cost * tau + effort . (q - q_reference)^2 / 2
    subject to the collocation equations, and to bounds on u_k, on u_k - u_k-1 and on tau

u_k are the set-points of interval k and r_k are its results (see `Collocation`); squares are taken entry by entry. tau
stretches the intervals, which makes the final time free. The last interval's stage cost holds any terminal cost. Only
the set-points' bounds are hard, so an upset cannot make the problem infeasible.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory

TOLERANCE = 3e-3  # of a variable's scale: how far a linear answer may break a bound on the nonlinear model
ACTIVE = 1e-7  # a smaller multiplier is the solver's rounding error, and its bound is inactive


@dataclass(frozen=True)
class Mesh:
    """The time grid: the intervals last `fixed + stretch * tau` seconds, where tau is chosen from `span`."""

    fixed: Array
    stretch: Array
    span: tuple[float, float] = (0.0, 0.0)

    def tau(self, lengths: Array) -> float:
        total = self.stretch.sum()
        return float((lengths - self.fixed).sum() / total) if total else 0.0

    def lengths(self, tau: float) -> Array:
        return self.fixed + self.stretch * tau

    def first_lengths(self) -> Array:
        """A first guess: with tau as near to one as it may be."""
        return self.lengths(min(max(1.0, self.span[0]), self.span[1]))


@dataclass(frozen=True)
class Moves:
    """The set-points' ranges in each interval, and what limits and costs their moves.

    A move may use its `rates` for the time from the middle of one interval to the middle of the next, which makes each
    value a ramp's mean. With `from_starts` the time is that from start to start, so that a ramp is never behind its
    steps. `previous` (NaN if there is none) is taken to have lasted `lead` seconds.
    """

    lower: Array
    upper: Array
    previous: Array
    lead: float
    rates: Array
    weights: Array
    from_starts: bool = False

    def allowances(self, lengths: Array) -> Array:
        before, allowed = np.append(self.lead, lengths[:-1]), np.full(self.lower.shape, np.inf)
        spacing = before if self.from_starts else (before + lengths) / 2
        np.multiply(self.rates, spacing[:, None], out=allowed, where=self.rates < np.inf)
        return allowed

    def reachable(self, lengths: Array) -> "Moves":
        """With each range moved just so far that the set-point can get there in time."""
        if (np.fmax(self.lower.max(axis=0), self.previous) <= np.fmin(self.upper.min(axis=0), self.previous)).all():
            return self
        steps, absent = self.allowances(lengths), np.isnan(self.previous)
        low, high = np.where(absent, -np.inf, self.previous), np.where(absent, np.inf, self.previous)
        lower, upper = self.lower.copy(), self.upper.copy()
        for slot, step in enumerate(steps):
            lower[slot], upper[slot] = np.minimum(lower[slot], high + step), np.maximum(upper[slot], low - step)
            low, high = np.maximum(lower[slot], low - step), np.minimum(upper[slot], high + step)
        return replace(self, lower=lower, upper=upper)

    def nearest(self, u: Array, lengths: Array) -> Array:
        """`u` brought within the ranges and the move limits, interval by interval."""
        u, last = u.copy(), self.previous
        for slot, step in enumerate(self.allowances(lengths)):
            u[slot] = last = np.clip(
                np.fmin(np.fmax(u[slot], last - step), last + step), self.lower[slot], self.upper[slot]
            )
        return u


@dataclass(frozen=True)
class StageCosts:
    """The cost of each interval's results r, linear * r + quadratic * (r - centre)^2 / 2, and their soft bounds.

    Each unit beyond a bound costs its entry of `penalty_weights`. All arrays have a row for each interval.
    """

    linear: Array
    quadratic: Array
    centre: Array
    lower: Array
    upper: Array
    penalty_weights: Array

    @classmethod
    def none(cls, intervals: int, results: int) -> "StageCosts":
        arrays = np.zeros((6, intervals, results))
        arrays[3], arrays[4] = -np.inf, np.inf
        return cls(*arrays)

    def cost(self, results: Array) -> float:
        return float((self.linear * results + self.quadratic * (results - self.centre) ** 2 / 2).sum())

    def gradient(self, results: Array) -> Array:
        return self.linear + self.quadratic * (results - self.centre)

    def excess(self, results: Array) -> Array:
        """By how much each result violates its bounds; zero within them."""
        return np.maximum(np.maximum(results - self.upper, self.lower - results), 0.0)


@dataclass(frozen=True)
class Duals:
    """The Lagrange multipliers of the bounds on the results, u, the moves and tau; positive at an upper bound.

    `result_weights` is the Lagrangian's gradient by the results: that of the stage costs, plus `results`.
    """

    result_weights: Array
    results: Array
    u: Array
    moves: Array
    tau: float = 0.0

    def taken(self, intervals: slice | NDArray[np.intp]) -> "Duals":
        return Duals(
            self.result_weights[intervals], self.results[intervals], self.u[intervals], self.moves[intervals], self.tau
        )

    def active(self) -> NDArray[np.bool_]:
        every = np.concatenate([self.results.ravel(), self.u.ravel(), self.moves.ravel(), [self.tau]])
        return np.asarray(np.abs(every) > ACTIVE)


@dataclass(frozen=True)
class ControlProblem:
    """The problem that this module states, from the states `start` and for the given `p` and `ahead`."""

    start: Array
    p: Array
    mesh: Mesh
    moves: Moves
    stage_costs: StageCosts
    time_cost: float = 0.0
    effort: Array | float = 0.0
    q_reference: Array | float = 0.0
    ahead: Array | float = 0.0  # as in `Trajectory`

    def q(self, path: Trajectory) -> Array:
        return _joined(path.u, self.mesh.tau(path.lengths))

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return _joined(self.moves.lower, self.mesh.span[0]), _joined(self.moves.upper, self.mesh.span[1])

    @cached_property
    def differences(self) -> tuple[Array, Array, Array]:
        """(D, d, weights): the moves are D q - d."""
        matrix, count = _differences(*self.moves.lower.shape), len(self.moves.previous)
        offset, weights = np.zeros(len(matrix)), self.moves.weights[None].repeat(len(self.mesh.fixed), axis=0).ravel()
        absent = np.isnan(self.moves.previous)
        offset[:count], weights[:count] = (
            np.where(absent, 0.0, self.moves.previous),
            np.where(absent, 0.0, weights[:count]),
        )
        return matrix, offset, weights

    def control_gradient(self, q: Array) -> Array:
        """The gradient of the terms that depend on q alone: moves, time and effort."""
        matrix, offset, weights = self.differences
        gradient = (2 * weights * (matrix @ q - offset)) @ matrix
        gradient[-1] += self.time_cost
        return np.asarray(gradient + self.effort * (q - self.q_reference))

    def control_hessian(self) -> Array:
        weights, controls = 2 * self.differences[2], len(self.moves.previous)
        moves, hessian = np.arange(len(weights)), np.zeros((len(weights) + 1,) * 2)
        earlier, later = moves[:-controls], moves[controls:]
        hessian[moves, moves] = weights
        hessian[earlier, earlier] += weights[later]
        hessian[earlier, later] = hessian[later, earlier] = -weights[later]
        hessian.flat[:: len(hessian) + 1] += self.effort
        return hessian

    @cached_property
    def move_rows(self) -> tuple[NDArray[np.intp], Array, Array, Array]:
        """The move limits as (the move that each row limits, rows, floor, ceiling) on q."""
        matrix, offset, _ = self.differences
        allowed = self.moves.allowances(self.mesh.fixed)
        allowed[0, np.isnan(self.moves.previous)] = np.inf
        which = np.flatnonzero(np.isfinite(allowed))
        rows, floor, ceiling = matrix[which], offset[which] - allowed.flat[which], offset[which] + allowed.flat[which]
        if not self.mesh.stretch.any():
            return which, rows, floor, ceiling
        more = replace(self.moves, lead=0.0).allowances(self.mesh.stretch).flat[which]
        rows, endless = np.vstack([rows, rows]), np.full(len(which), np.inf)
        rows[:, -1] = np.append(-more, more)
        return np.append(which, which), rows, np.append(-endless, floor), np.append(ceiling, endless)

    def cost(self, path: Trajectory, results: Array) -> float:
        """The objective, without the penalty on violated bounds."""
        (matrix, offset, weights), q = self.differences, self.q(path)
        control_cost = weights @ (matrix @ q - offset) ** 2 + (self.effort * (q - self.q_reference) ** 2).sum() / 2
        return float(self.stage_costs.cost(results) + self.time_cost * q[-1] + control_cost)

    def with_penalties(self, penalty_weights: Array) -> "ControlProblem":
        return replace(self, stage_costs=replace(self.stage_costs, penalty_weights=penalty_weights))

    def no_duals(self) -> Duals:
        none = np.zeros(self.moves.lower.shape)
        return Duals(self.stage_costs.linear, np.zeros(self.stage_costs.linear.shape), none, none)


def _joined(u: Array, tau: float) -> Array:
    return np.concatenate([u.ravel(), [tau]])


@lru_cache(maxsize=4)
def _differences(intervals: int, controls: int) -> Array:
    count = intervals * controls
    return np.eye(count, count + 1) - np.eye(count, count + 1, -controls)
