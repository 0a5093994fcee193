"""Direct transcription by orthogonal collocation at Radau points, with its first and second derivatives.

On an interval of length h the set-points u are constant, and the states are the polynomial through the interval's start
x_0 and its values x_j at K points. With w_j = (x_j, z_j), the equations ("defects") for j = 1..K are

    sum_i D_ji x_i - h f(w_j, u, p) = 0,   g(w_j, u, p) = 0

f and g are the rates and residuals of `Dynamics`, and D differentiates the polynomial. The last point is the interval's
end and the next one's x_0. This is the Radau IIA method: it has order 2K - 1 and is L-stable, so stiff models need no
short intervals. The cost is integrated by the quadrature on the same points.

Derivatives are by v = (w, u, h, varying p). The Jacobian by w is block bidiagonal, so forward sensitivities (`respond`)
and adjoint ones (`adjoint`) each take one sweep through the intervals.

Reference (recalled): Biegler, Nonlinear Programming, 2010, chapter 10.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.solvers.block_lu import Blocks, Chain
from supervisor.numerics.solvers.casadi_calls import Mapped, Pattern, pick
from supervisor.numerics.solvers.newton import LinearSolve, Singular, newton

TOLERANCE = 1e-9  # on the scaled unknowns
OVERSHOOT = 1e-3  # how far a polynomial may stray outside a domain
CONTRACTION = 0.3  # old LU factors are reused while each correction is at most this share of the one before
REFINEMENTS = 6  # of an adjoint with old factors; more would cost as much as factorising again
ADJOINT_TOLERANCE = 1e-3  # relative; the sensitivities are only compared with a threshold


@dataclass(frozen=True)
class Trajectory:
    """A discretised trajectory from the states `start`, for the given `p`.

    `lengths`, `u` and `w` have a row for each interval. States and set-points are scaled as in `Dynamics`. Where
    forecasts say that p will change, `ahead` has a row for each interval too: what is added to the varying p in it.
    """

    start: Array
    p: Array
    lengths: Array  # seconds
    u: Array
    w: Array  # the unknowns at each of the interval's points in turn; the last point is its end
    ahead: Array | float = 0.0

    @cached_property
    def edges(self) -> Array:
        return np.concatenate([[0.0], self.lengths.cumsum()])

    def along(self, w: Array) -> "Trajectory":
        return Trajectory(self.start, self.p, self.lengths, self.u, w, self.ahead)

    def part(self, intervals: slice, start: Array) -> "Trajectory":
        """Only these intervals, from the states `start`."""
        ahead = self.ahead[intervals] if isinstance(self.ahead, np.ndarray) else self.ahead
        return Trajectory(start, self.p, self.lengths[intervals], self.u[intervals], self.w[intervals], ahead)


@dataclass(frozen=True)
class Linearised:
    """A trajectory's defects and results, with their Jacobians by v = (w, u, length, varying p)."""

    defects: Array
    results: Array
    chain: Chain  # the equations by w
    equations: Blocks  # the equations by the rest of v
    result_jacobian: Blocks  # the results by v


class Collocation:
    """The collocation equations of `dynamics` at `points` Radau points, for any number of intervals.

    An interval's *results* are its cost, then at its end: the states, the `constrained` variables over their scales,
    and with `rates` the states' derivatives. `varying` are the entries of p with derivatives.
    """

    def __init__(
        self, dynamics: Dynamics, points: int, constrained: Sequence[str], varying: Sequence[int], rates: bool = False
    ) -> None:
        self.dynamics, self.points, self.constrained, self.varying = (
            dynamics,
            points,
            list(constrained),
            np.array(varying, int),
        )
        n = dynamics.states
        self.size = points * dynamics.size
        self.nodes = np.array([0.0, *ca.collocation_points(points, "radau")])
        self._basis = np.linalg.inv(np.vander(self.nodes, increasing=True))
        self._inner_basis = np.linalg.inv(np.vander(self.nodes[1:], increasing=True))
        self._differentiation = (
            np.vander(self.nodes[1:], points, increasing=True) * np.arange(1, points + 1)
        ) @ self._basis[1:]
        self.ends = slice(self.size - dynamics.size, self.size - dynamics.size + n)
        self.state_rows = slice(1, 1 + n)
        self.constrained_rows = slice(1 + n, 1 + n + len(constrained))
        self.result_count = self.constrained_rows.stop + (n if rates else 0)
        self.rate_rows = slice(self.constrained_rows.stop, self.result_count)
        self.scales = dynamics.bound_scales[dynamics.model.positions(constrained)]
        self.domain = (np.tile(dynamics.domain[0], points), np.tile(dynamics.domain[1], points))
        self._build(rates)

    def _build(self, with_rates: bool) -> None:
        dynamics, n = self.dynamics, self.dynamics.states
        _, u, fixed = dynamics.symbols
        w, start = ca.SX.sym("w", dynamics.size, self.points), ca.SX.sym("start", n)
        length, varying = ca.SX.sym("length"), ca.SX.sym("varying", len(self.varying))
        p = ca.SX(fixed)
        if len(self.varying):
            p[self.varying.tolist()] = varying
        quadrature = self._inner_basis.T @ (1 / np.arange(1, self.points + 1))
        states, equations, cost = ca.horzcat(start, w[:n, :]), [], 0
        for point in range(self.points):
            rates, residuals, values, cost_rate = dynamics.function(w[:, point], u, p)
            equations += [states @ self._differentiation[point] - length * rates, residuals]
            cost += length * quadrature[point] * cost_rate
        constrained = pick(values, dynamics.model.positions(self.constrained)) / ca.DM(self.scales)
        self._v, self._p = ca.vertcat(ca.vec(w), u, length, varying), fixed
        self._equations = ca.densify(ca.vertcat(*equations))
        self._results = ca.densify(ca.vertcat(cost, w[:n, -1], constrained, *([rates] if with_rates else [])))
        self.interval = Mapped([self._v, start, fixed], [self._equations, self._results])
        by_v = ca.jacobian(self._equations, self._v)
        # The cost's row is full, and so may be a set-point's column; together they would take a sweep for each unknown.
        by_result = [ca.jacobian(part, self._v) for part in (self._results[0], self._results[1:, 0])]
        matrices = [by_v[:, : self.size], by_v[:, self.size :], ca.vertcat(*by_result)]
        self._patterns = [Pattern(matrix) for matrix in matrices]
        self._first_derivatives = Mapped([self._v, start, fixed], [self._equations, self._results, *matrices])

    @cached_property
    def _second_derivatives(self) -> tuple[Pattern, Mapped]:
        adjoint, weights = ca.SX.sym("adjoint", self.size), ca.SX.sym("weights", self.result_count)
        hessian, _ = ca.hessian(ca.dot(adjoint, self._equations) + ca.dot(weights, self._results), self._v)
        return Pattern(hessian), Mapped([self._v, adjoint, weights, self._p], [hessian])

    def prepare(self) -> None:
        """Build the second derivatives now, so that the first cycle that needs them is as quick as the rest."""
        _ = self._second_derivatives, self._gradient

    @cached_property
    def _gradient(self) -> Mapped:
        adjoint, weights = ca.SX.sym("adjoint", self.size), ca.SX.sym("weights", self.result_count)
        gradient = ca.gradient(ca.dot(adjoint, self._equations) + ca.dot(weights, self._results), self._v)
        return Mapped([self._v, adjoint, weights, self._p], [ca.densify(gradient)])

    def _arguments(self, path: Trajectory) -> tuple[Array, Array, Array]:
        v = np.empty((len(path.lengths), self.size + path.u.shape[1] + 1 + len(self.varying)))
        length = self.size + path.u.shape[1]
        v[:, : self.size], v[:, self.size : length] = path.w, path.u
        v[:, length], v[:, length + 1 :] = path.lengths, path.p[self.varying] + path.ahead
        return v, np.concatenate([path.start[None], path.w[:-1, self.ends]]), path.p

    def results(self, path: Trajectory) -> Array:
        return self.interval(*self._arguments(path))[1]

    def linearise(self, path: Trajectory) -> Linearised:
        """Raises `Singular` where the model has no value or no derivative."""
        defects, results, by_w, by_rest, result_jacobian = self._first_derivatives(*self._arguments(path))
        if not np.isfinite(defects.sum() + results.sum() + by_w.sum() + by_rest.sum() + result_jacobian.sum()):
            raise Singular
        chain = Chain.of(self._patterns[0], by_w, self.dynamics.states, self._differentiation[:, 0])
        return Linearised(
            defects, results, chain, Blocks(self._patterns[1], by_rest), Blocks(self._patterns[2], result_jacobian)
        )

    def adjoint(self, linear: Linearised, weights: Array) -> tuple[Array, Array, Array]:
        """For L = the weighted sum of results: the equations' multipliers, dL/d(start), and dL/d(varying p).

        The last has a row for each interval.
        """
        direct = linear.result_jacobian.weighted(weights)
        adjoint = -linear.chain.solve_transposed(direct[:, : self.size])
        by_start = self._differentiation[:, 0] @ adjoint[0].reshape(self.points, -1)[:, : self.dynamics.states]
        by_rest = direct[:, self.size :] + linear.equations.weighted(adjoint)
        return adjoint, by_start, by_rest[:, by_rest.shape[1] - len(self.varying) :]

    def sensitivities(self, path: Trajectory, weights: Array, near: Linearised, adjoint: Array) -> Array | None:
        """dL/d(varying p), or None. The factors and multipliers of a nearby trajectory are refined if they will do."""
        v, last = self._arguments(path)[0], np.inf
        for _ in range(REFINEMENTS):
            (gradient,) = self._gradient(v, adjoint, weights, path.p)
            later = adjoint[1:].reshape(-1, self.points, self.dynamics.size)[:, :, : self.dynamics.states]
            gradient[:-1, self.ends] += self._differentiation[:, 0] @ later
            step = near.chain.solve_transposed(gradient[:, : self.size])
            size = np.abs(step).max()
            if size <= ADJOINT_TOLERANCE * np.abs(adjoint).max():  # the last step is added too
                by_rest = (gradient[:, self.size :] - near.equations.weighted(step)).sum(axis=0)
                return np.asarray(by_rest[len(by_rest) - len(self.varying) :])
            if not size < CONTRACTION * last:
                break
            adjoint, last = adjoint - step, size
        try:
            return np.asarray(self.adjoint(self.linearise(path), weights)[2].sum(axis=0))
        except Singular:
            return None

    def hessian(self, path: Trajectory, adjoint: Array, weights: Array) -> Blocks:
        """The exact Hessian by v of the Lagrangian, weights . results + adjoint . defects."""
        pattern, function = self._second_derivatives
        return Blocks(pattern, function(self._arguments(path)[0], adjoint, weights, path.p)[0])

    def respond(self, linear: Linearised, rest: Array, start: Array, defects: Array | None = None) -> Array:
        """Forward sensitivities: the change of v for changes of `rest` = (u, length, varying p) and of `start`.

        There is a column for each case. With `defects`, the change also removes those, as a Newton step would.
        """
        right = linear.equations.times(rest)
        right[0] += linear.chain.passed(start)
        if defects is not None:
            right += defects[:, :, None]
        return np.concatenate([linear.chain.solve(np.negative(right, out=right)), rest], axis=1)

    def parameter_effects(self, path: Trajectory, p: Array, adjoint: Array | None, weights: Array) -> list[Array]:
        """What those entries of `p` that are not `varying` add to the trajectory's defects and results.

        With the equations' multipliers `adjoint`, also what they add to the Lagrangian's gradient by v.
        """
        v, starts, before = self._arguments(path)

        def evaluated(p: Array) -> list[Array]:
            return [*self.interval(v, starts, p), *([] if adjoint is None else self._gradient(v, adjoint, weights, p))]

        return [new - old for new, old in zip(evaluated(p), evaluated(before), strict=True)]

    def simulate(
        self, guess: Trajectory, near: Chain | None = None, tolerance: float = TOLERANCE
    ) -> tuple[Trajectory, Array] | None:
        """Solve the equations for w by Newton's method: (the trajectory, its results), or None.

        `near` are factors of a nearby trajectory, kept for as long as the corrections shrink quickly.
        """
        results = np.zeros(0)

        def defects(w: Array) -> Array:
            nonlocal results
            values, results = self.interval(*self._arguments(guess.along(w)))
            return values

        def solver(chain: Chain) -> LinearSolve:
            return lambda right: chain.solve(right[:, :, None])[:, :, 0]

        root = newton(
            defects,
            lambda w: solver(self.linearise(guess.along(w)).chain),
            guess.w,
            scale=lambda w: max(1.0, np.abs(w).max()),
            project=lambda w, trial: self.defined(guess.along(w), trial),
            tolerance=tolerance,
            iterations=30,
            damping=(),
            chord_contraction=0.3,  # a factorisation costs many solves, so slow convergence is borne
            solve=solver(near) if near else None,
        )
        return (guess.along(root[0]), results) if root and np.isfinite(results).all() else None

    def defined(self, path: Trajectory, w: Array) -> Array:
        """`w`, or if the model has no value there, `w` stopped short of the domains' edges.

        A polynomial may well dip below zero where a concentration only nears it.
        """
        lower, upper = self.domain
        if ((w >= lower) & (w <= upper)).all():
            return w
        if np.isfinite(self.interval(*self._arguments(path.along(w)))[0]).all():
            return w
        before = np.clip(path.w, lower, upper).reshape(-1, self.dynamics.size)
        return self.dynamics.inside(w.reshape(before.shape), before).reshape(w.shape)

    def within_domain(self, path: Trajectory) -> bool:
        """Whether every interval ends inside the domains, but for the error of the polynomials."""
        ends, (lower, upper) = path.w[:, -self.dynamics.size :], self.dynamics.domain
        return bool(((ends >= lower - OVERSHOOT) & (ends <= upper + OVERSHOOT)).all())

    def outer_domain(self, guess: Trajectory) -> tuple[Array, Array]:
        """The bounds on one interval's w: the domains, with room for that error where the model has a value there."""
        first = guess.part(slice(1), guess.start)
        ends = [end.copy() for end in self.dynamics.domain]
        for sign, end in zip((-1, 1), ends, strict=True):
            for slot in np.flatnonzero(np.isfinite(end)):
                w = guess.w[:1].copy()
                w[0, slot :: self.dynamics.size] = beyond = end[slot] + sign * OVERSHOOT / 2
                if np.isfinite(self.interval(*self._arguments(first.along(w)))[0]).all():
                    end[slot] = beyond
        return np.tile(ends[0], self.points), np.tile(ends[1], self.points)

    def still(self, w: Array, u: Array, p: Array, lengths: Array) -> Trajectory:
        """A guess that stays at `w`."""
        count = len(lengths)
        points = w[None].repeat(count * self.points, axis=0).reshape(count, -1)
        return Trajectory(w[: self.dynamics.states], p, lengths, u[None].repeat(count, axis=0), points)

    def at(self, path: Trajectory, times: Array) -> Array:
        """The unknowns at these times, a row for each; beyond the ends, as at the ends."""
        n = self.dynamics.states
        slots = np.minimum(np.searchsorted(path.edges[1:], times), len(path.lengths) - 1)
        shares = np.minimum(np.maximum((times - path.edges[slots]) / np.maximum(path.lengths[slots], 1e-300), 0), 1)
        powers = shares[:, None] ** np.arange(self.points + 1)
        points = path.w[slots].reshape(len(slots), self.points, -1)
        weights = powers @ self._basis
        w = (weights[:, None, 1:] @ points)[:, 0]
        w[:, :n] += weights[:, :1] * np.concatenate([path.start[None], path.w[:-1, self.ends]])[slots]
        if n < w.shape[1]:
            w[:, n:] = ((powers[:, :-1] @ self._inner_basis)[:, None, :] @ points[:, :, n:])[:, 0]
        inside = (w >= self.dynamics.domain[0]) & (w <= self.dynamics.domain[1])
        return w if inside.all() else np.where(inside, w, points[:, -1])

    def resample(self, path: Trajectory, begin: float, lengths: Array) -> Trajectory:
        """The same trajectory from `begin` seconds on, over other intervals, with the set-points averaged."""
        edges = begin + np.concatenate([[0.0], np.cumsum(lengths)])
        w = self.at(path, np.append(begin, edges[:-1, None] + lengths[:, None] * self.nodes[1:]))
        # The share of each new interval that each old one covers; the last old one goes on for ever.
        ends = np.append(path.edges[1:-1], np.inf)
        covered = np.minimum(edges[1:, None] + 1e-9, ends) - np.maximum(edges[:-1, None], path.edges[:-1])
        covered = np.maximum(covered, 0)
        u = covered @ path.u / covered.sum(axis=1, keepdims=True)
        return Trajectory(w[0, : self.dynamics.states], path.p, lengths, u, w[1:].reshape(len(lengths), -1))
