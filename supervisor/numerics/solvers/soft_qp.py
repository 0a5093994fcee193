"""Quadratic programmes with a Hessian that may be indefinite and rows that may be out of reach."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from supervisor.model.compiled import Array
from supervisor.numerics.solvers.qp import QpResult, solve_qp

MOST_SLACKS = 150  # beyond this, neighbouring rows share one
FLOOR = 1e-8  # added to the Hessian's eigenvalues, for a cost of order one


@dataclass(frozen=True)
class SoftQp:
    """min x'Hx/2 + g'x with bounds on x and on rows @ x. A row with a finite price may be broken at that price."""

    hessian: Array
    gradient: Array
    lower: Array
    upper: Array
    rows: Array
    floor: Array
    ceiling: Array
    prices: Array

    def convex(self) -> "SoftQp | None":
        """Itself, with the floor on its curvature, if that makes it convex."""
        floored = replace(self, hessian=self._floored())
        return floored if not len(self.gradient) or floored._factor is not None else None

    @cached_property
    def _factor(self) -> Array | None:
        factor, failed = lapack.dpotrf(self.hessian.T, clean=False)
        return None if failed else factor

    def _floored(self) -> Array:
        hessian = self.hessian.copy()
        hessian.flat[:: len(hessian) + 1] += FLOOR + 1e-14 * hessian.diagonal().max(initial=0.0)
        return hessian

    def convexified(self, bounds: Array, rows: Array) -> "SoftQp | None":
        """A convex programme with the same solution as long as the active set holds, or None.

        `bounds` and `rows` are -1, 0 or 1 for what is active. A penalty on leaving those is raised by tens;
        at a sound optimum that makes the Hessian positive, and it distorts nothing along them.
        """
        hessian = self._floored()
        active = np.vstack([np.eye(len(bounds))[bounds != 0], self.rows[rows != 0]])
        ends = np.append(
            np.where(bounds > 0, self.upper, self.lower)[bounds != 0],
            np.where(rows > 0, self.ceiling, self.floor)[rows != 0],
        )
        norms = np.sqrt((active**2).sum(axis=1))
        usable = np.isfinite(ends) & (norms > 0)
        active, ends = active[usable] / norms[usable, None], ends[usable] / norms[usable]
        stiffness, weight = active.T @ active, FLOOR + abs(np.linalg.eigvalsh(hessian)[0])
        for _ in range(7 if len(ends) else 0):
            if _positive(hessian + weight * stiffness):
                weight *= 2
                return replace(
                    self, hessian=hessian + weight * stiffness, gradient=self.gradient - weight * ends @ active
                )
            weight *= 10
        return None

    def mirrored(self) -> "SoftQp":
        """With the negative curvature turned round: a descent step, where there is no minimum nearby."""
        values, vectors = np.linalg.eigh(self.hessian)
        values = np.maximum(np.abs(values), 100 * FLOOR + 1e-12 * np.abs(values).max())
        return replace(self, hessian=(vectors * values) @ vectors.T)

    def strict(self) -> QpResult | None:
        """The solution with every row kept, if there is one and none costs more than its price."""
        if not len(self.gradient):
            kept = (self.floor <= 1e-9).all() and (self.ceiling >= -1e-9).all()
            return QpResult(np.zeros(0), np.zeros(0), np.zeros(len(self.rows))) if kept else None
        if self._factor is None:
            return None
        x = -lapack.dpotrs(self._factor, self.gradient)[0]
        reached = self.rows @ x
        if ((self.lower <= x) & (x <= self.upper)).all() and (
            (self.floor <= reached) & (reached <= self.ceiling)
        ).all():
            return QpResult(x, np.zeros(len(x)), np.zeros(len(reached)))
        found = self._solve()
        return found if found and (np.abs(found.multipliers) <= self.prices).all() else None

    def elastic(self, safe: Array) -> QpResult | None:
        """The solution with rows broken where that pays. `safe` keeps the bounds and the rows without a price.

        Only rows that `safe` breaks or nearly breaks, and the cheaper ones, may give way.
        """
        reached, soft = self.rows @ safe, np.isfinite(self.prices)
        cheap = self.prices < self.prices[soft].max(initial=0.0)
        sides = [
            np.flatnonzero(soft & np.isfinite(room) & (cheap | (room < 1e-3)))
            for room in (self.ceiling - reached, reached - self.floor)
        ]
        which, signs = np.concatenate(sides), np.repeat([-1.0, 1.0], [len(side) for side in sides])
        count = min(len(which), MOST_SLACKS)
        slacks = np.arange(len(which)) * count // max(len(which), 1)
        prices = np.bincount(slacks, self.prices[which], count)
        # A slack's curvature, which the solver needs, doubles its price only after a whole unit.
        columns = np.zeros((len(self.rows), count))
        columns[which, slacks] = signs
        size = len(self.gradient)
        hessian: Array = np.diag(np.append(np.zeros(size), prices))
        hessian[:size, :size] = self.hessian
        found = replace(
            self,
            hessian=hessian,
            gradient=np.append(self.gradient, prices),
            lower=np.append(self.lower, np.zeros(count)),
            upper=np.append(self.upper, np.full(count, np.inf)),
            rows=np.hstack([self.rows, columns]),
        )._solve()
        return found and QpResult(found.x[:size], found.x_multipliers[:size], found.multipliers)

    def _solve(self) -> QpResult | None:
        """Leaves out the rows that cannot bind, and scales the rest. Padding keeps the solver's shapes few."""
        with np.errstate(invalid="ignore"):
            reach = np.abs(self.rows) @ np.minimum(np.maximum(-self.lower, self.upper), 1e30)
        kept = np.flatnonzero((reach > self.ceiling - 1e-12) | (-reach < self.floor + 1e-12))
        count = -(-len(kept) // 16) * 16
        rows, floor, ceiling = np.zeros((count, len(self.gradient))), np.full(count, -np.inf), np.full(count, np.inf)
        rows[: len(kept)], floor[: len(kept)], ceiling[: len(kept)] = (
            self.rows[kept],
            self.floor[kept],
            self.ceiling[kept],
        )
        size = np.sqrt(self.hessian.diagonal().max() * self.hessian.diagonal().min())
        found = solve_qp(self.hessian / size, self.gradient / size, (self.lower, self.upper), rows, (floor, ceiling))
        if found is None:
            return None
        multipliers = np.zeros(len(self.rows))
        multipliers[kept] = found.multipliers[: len(kept)] * size
        return QpResult(found.x, found.x_multipliers * size, multipliers)


def _positive(matrix: Array) -> bool:
    return not len(matrix) or lapack.dpotrf(matrix)[1] == 0
