"""A control problem expanded to second order around a trajectory, with the equations eliminated.

The one quadratic programme serves as the optimiser's step, as the sensitivity update and as the tracker.
It is dense in the set-points' moves only; the work grows in step with the number of equations.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation, Trajectory
from supervisor.numerics.optimal_control.problem import ControlProblem, Duals
from supervisor.numerics.solvers.qp import QpResult, SoftQp

Order = Literal["optimal", "descent", "feasible"]


@dataclass(frozen=True)
class QpUpdate:
    """`path` and `results` are predictions, exact to first order.

    `order` is "optimal" if the exact Hessian was used; otherwise the step only lowers the cost
    ("descent"), or is the least change that keeps the bounds ("feasible").
    """

    path: Trajectory
    results: Array
    duals: Duals
    order: Order


@dataclass(frozen=True)
class Change:
    """With the set-points and multipliers frozen and the states simulated afresh."""

    lagrangian: float
    unexplained: float  # the part of that which the old sensitivities do not predict
    sensitivities: Array  # by the varying p


class CondensedQp:
    """Raises `Singular` where the model has no derivatives. With no `duals`, the equations' curvature is left out."""

    def __init__(
        self, collocation: Collocation, problem: ControlProblem, path: Trajectory, duals: Duals | None
    ) -> None:
        self.collocation, self.path, self.duals = collocation, path, duals or problem.no_duals()
        self.linear = linear = collocation.linearise(path)
        intervals, controls = path.u.shape
        count = intervals * controls
        rest = np.zeros((intervals, controls + 1 + len(collocation.varying), count + 1))
        moves = np.arange(count)
        rest[moves // controls, moves % controls, moves] = 1.0
        rest[:, controls, count] = problem.mesh.stretch
        self._v = collocation.respond(linear, rest, np.zeros((len(path.start), count + 1)))
        self._results = linear.slopes.times(self._v).reshape(-1, count + 1)
        squared = np.flatnonzero(problem.aims.quadratic)
        rows = self._results[squared]
        self._hessian = (rows.T * problem.aims.quadratic.flat[squared]) @ rows + problem.own_hessian()
        self._curved = None
        if duals is not None:
            self._adjoint, self.by_start, self.by_varying = collocation.adjoint(linear, duals.weights)
            self._curved = (
                collocation.curvature(path, self._adjoint, duals.weights).times(self._v).reshape(-1, count + 1)
            )
            self._hessian += self._v.reshape(-1, count + 1).T @ self._curved

    @property
    def gain(self) -> float:
        """The most that a move across its range changes any state. An unstable plant's grows without end."""
        return float(np.abs(self._v[:, self.collocation.ends, :-1]).max())

    def shift(self, start: Array, p: Array) -> Array:
        """The change of v that mends the equations for another start and p, with q as it is."""
        varying = self.collocation.varying
        rest = np.zeros((len(self.path.u), self.path.u.shape[1] + 1 + len(varying), 1))
        rest[:, rest.shape[1] - len(varying) :, 0] = (p - self.path.p)[varying]
        defects = self.linear.defects + self.collocation.offset_defects(self.path, p)
        return self.collocation.respond(self.linear, rest, (start - self.path.start)[:, None], defects)

    def moved(self, problem: ControlProblem, shift: Array, q: Array) -> Trajectory:
        """The predicted trajectory for these set-points and this tau."""
        size = self.collocation.size
        w = self.path.w + shift[:, :size, 0] + (self._v @ (q - problem.q(self.path)))[:, :size]
        return Trajectory(problem.start, problem.p, problem.mesh.lengths(q[-1]), q[:-1].reshape(len(w), -1), w)

    def change(self, problem: ControlProblem, shift: Array) -> Change | None:
        """None if the frozen set-points let the model run away, which says that the change is large.

        Frozen collocation states would not do: a rate constant enters linearly, and S would never move.
        """
        collocation = self.collocation
        guess = self.moved(problem, shift, problem.q(self.path))
        found = collocation.simulate(guess.along(collocation.defined(self.path, guess.w)), self.linear.chain, 3e-5)
        if found is None:
            return None
        path, results = found
        lagrangian = float((self.duals.weights * (results - self.linear.results)).sum())
        expected = self.by_start @ (path.start - self.path.start)
        expected += self.by_varying @ (path.p - self.path.p)[collocation.varying]
        expected += (self._adjoint * collocation.offset_defects(self.path, path.p)).sum()
        now: Array | None = self.by_varying
        if len(collocation.varying):
            now = collocation.sensitivities(path, self.duals.weights, self.linear, self._adjoint)
        return None if now is None else Change(lagrangian, float(lagrangian - expected), now - self.by_varying)

    def step(
        self, problem: ControlProblem, shift: Array, wanted: Order = "optimal", fallback: Order = "feasible"
    ) -> QpUpdate | None:
        """The solution of the expanded `problem`, whose data may differ from those of the expansion."""
        reduced = _Reduced(self, problem, self.linear.results + self.linear.slopes.times(shift)[:, :, 0])
        gradient = problem.aims.slopes(reduced.results).ravel() @ self._results + problem.own_slopes(reduced.q)
        if self._curved is not None:
            gradient += shift.ravel() @ self._curved
        qp = reduced.programme(self._hessian, gradient, self._results)
        found, order = (reduced.exactly(qp) if wanted == "optimal" else None), wanted
        if found is None:
            order = fallback
            least = replace(qp, hessian=np.eye(len(qp.gradient)), gradient=0 * qp.gradient)
            found = reduced.solve(qp.mirrored() if fallback == "descent" and len(qp.gradient) else least)
        if found is None:
            return None
        q = reduced.q + reduced.forced
        q[reduced.free] += found.x
        q = np.minimum(np.maximum(q, problem.bounds[0]), problem.bounds[1])
        results = reduced.results + (self._results @ (q - reduced.q)).reshape(reduced.results.shape)
        return QpUpdate(self.moved(problem, shift, q), results, reduced.duals(found, results), order)


class _Reduced:
    """The programme in the change of those entries of q that are free, and the way back from it."""

    def __init__(self, expansion: CondensedQp, problem: ControlProblem, results: Array) -> None:
        self._expansion, self._problem, self.results = expansion, problem, results
        self.q = problem.q(expansion.path)
        lower, upper = problem.bounds
        free = np.flatnonzero(upper > lower)
        # A slice where it will do, because that copies nothing.
        self.free = slice(len(free)) if not len(free) or free[-1] < len(free) else free
        self.forced = np.where(upper > lower, 0.0, lower - self.q)
        self._bounded = np.flatnonzero(np.isfinite(problem.aims.lower) | np.isfinite(problem.aims.upper))

    def programme(self, hessian: Array, gradient: Array, slopes: Array) -> SoftQp:
        aims, free, bounded = self._problem.aims, self.free, self._bounded
        _, moves, floor, ceiling = self._problem.move_rows
        rows = np.concatenate([moves, slopes[bounded]])
        reached = np.append(moves @ self.q, self.results.flat[bounded]) + rows @ self.forced
        return SoftQp(
            hessian[free][:, free],
            (gradient + hessian @ self.forced)[free],
            (self._problem.bounds[0] - self.q)[free],
            (self._problem.bounds[1] - self.q)[free],
            rows[:, free],
            np.append(floor, aims.lower.flat[bounded]) - reached,
            np.append(ceiling, aims.upper.flat[bounded]) - reached,
            np.append(np.full(len(moves), np.inf), aims.prices.flat[bounded]),
        )

    def exactly(self, qp: SoftQp) -> QpResult | None:
        """With the exact Hessian. Its repair resists leaving the old active set, so what leaves is let go."""
        if convex := qp.convex():
            return self.solve(convex)
        duals = self._expansion.duals
        bounds = np.sign(np.append(duals.u, duals.tau)[self.free])
        rows = np.sign(np.append(duals.moves.flat[self._problem.move_rows[0]], duals.results.flat[self._bounded]))
        rows[~np.isfinite(np.where(rows > 0, qp.ceiling, qp.floor))] = 0
        best = None
        for _ in range(4):
            convex = qp.convexified(bounds, rows)
            found = self.solve(convex) if convex else None
            if found is None:
                break
            best, now = found, (np.sign(found.x_multipliers), np.sign(found.multipliers))
            two_sided = qp.floor < qp.ceiling
            held = (now[0] == bounds)[bounds != 0].all() and (now[1] == rows)[(rows != 0) & two_sided].all()
            if held:
                break
            bounds, rows = now
        return best

    def solve(self, qp: SoftQp) -> QpResult | None:
        return qp.strict() or (qp.elastic(self._safe) if len(self._bounded) else None)

    @cached_property
    def _safe(self) -> Array:
        problem = self._problem
        tau = min(max(self.q[-1], problem.mesh.span[0]), problem.mesh.span[1])
        u = problem.moves.nearest(self._expansion.path.u, problem.mesh.lengths(tau))
        return np.asarray((np.append(u, tau) - self.q)[self.free])

    def duals(self, found: QpResult, results: Array) -> Duals:
        which, shape = self._problem.move_rows[0], self._expansion.path.u.shape
        of_q, of_results = np.zeros(len(self.q)), np.zeros(results.shape)
        of_q[self.free], of_results.flat[self._bounded] = found.x_multipliers, found.multipliers[len(which) :]
        moves = np.bincount(which, found.multipliers[: len(which)], len(self.q) - 1).astype(float).reshape(shape)
        weights = self._problem.aims.slopes(results) + of_results
        return Duals(weights, of_results, of_q[:-1].reshape(shape), moves, float(of_q[-1]))
