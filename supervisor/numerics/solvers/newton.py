"""Damped Newton method for a square system F(w) = 0, with Deuflhard's natural monotonicity test.

    J dw = F(w),   w+ = w - t dw,   theta = |inv(J) F(w+)| / |dw|

J is the Jacobian, t the damping factor and theta the contraction. The first t with theta < 1 - t / 4 is
taken. The test compares corrections, not residuals, so the equations need no scaling.

It departs from the textbook in two ways. The factors of J are kept for as long as theta is small (the chord
method). And an unknown that would leave its domain stops short of the edge, while the others go on.
"""

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern
from supervisor.numerics.solvers.lu import Factors, Lu, Singular

__all__ = ["Factors", "LinearSolve", "Singular", "SquareSystem", "fraction_to_boundary", "newton"]

TOLERANCE = 1e-10  # on the relative correction
ROUNDING = 1e3  # tolerances: a correction below this that no damping reduces is rounding error
DAMPING = (1.0, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-4)
CHORD_CONTRACTION = 0.1  # old factors are kept while each iteration gains a digit
TO_BOUNDARY = 0.99  # of the way to the domain's edge, where a root or logarithm has no derivative
DIVERGED = 1e8  # an undamped correction of this size, in scaled unknowns, will not come back
SMALLEST_SCALE = 1e-3  # of its typical size: an unknown nearer to zero is judged by its absolute error
SINGULAR_VALUE = 1e-11  # of the equilibrated Jacobian: no more than this is zero

LinearSolve = Callable[[Array], Array]  # r -> inv(J) r


def fraction_to_boundary(w: Array, trial: Array, lower: Array, upper: Array) -> Array:
    """`trial`, but each entry that would leave its bounds goes only most of the way there from `w`."""
    clipped = np.minimum(np.maximum(trial, lower), upper)
    return np.where(clipped == trial, trial, w + TO_BOUNDARY * (clipped - w))


def newton(
    residual: Callable[[Array], Array],
    factorise: Callable[[Array], LinearSolve],
    w: Array,
    *,
    scale: Callable[[Array], Array | float],
    project: Callable[[Array, Array], Array] = lambda w, trial: trial,
    tolerance: float = TOLERANCE,
    iterations: int = 60,
    damping: Sequence[float] = DAMPING,
    chord_contraction: float = CHORD_CONTRACTION,
    solve: LinearSolve | None = None,
) -> tuple[Array, Array] | None:
    """(the last iterate w, its correction dw) once |dw| < tolerance * scale(w); None if no root is reached.

    `factorise(w)` may raise `Singular`. `solve` stands for factors at a nearby point, to try first.
    `project(w, trial)` keeps a trial point in the domain. With no `damping`, every full step is taken,
    and the last call of `residual` was at the w returned. The scale is renewed with the factors.
    """
    with np.errstate(all="ignore"):
        try:
            fresh, solve, value = solve is None, solve or factorise(w), residual(w)
            step, weights = solve(value), 1 / scale(w)
            for _ in range(iterations):
                size = np.abs(step * weights).max()
                if size < tolerance:
                    return w, step
                if not damping and not np.abs(step).max() < DIVERGED:
                    return None
                # Old factors get one try at the full step: renewing them is better than damping.
                for factor in damping if damping and fresh else (1.0,):
                    trial = project(w, w - factor * step)
                    trial_step = solve(trial_value := residual(trial))
                    contraction = np.abs(trial_step * weights).max() / size
                    if not damping or contraction < 1 - factor / 4:
                        w, value, step = trial, trial_value, trial_step
                        break
                else:
                    if fresh:
                        return (w, np.zeros_like(w)) if size < ROUNDING * tolerance else None
                if fresh := not contraction < chord_contraction:
                    solve = factorise(w)
                    step, weights = solve(value), 1 / scale(w)
        except Singular:
            pass
    return None


class SquareSystem:
    """Symbolic equations F(w, given) = 0, solved for w inside `domain`. `sizes` are the unknowns' typical sizes."""

    def __init__(
        self, equations: Expression, unknowns: Expression, given: Expression, sizes: Array, domain: tuple[Array, Array]
    ) -> None:
        jacobian = ca.jacobian(equations, unknowns)
        self._pattern = Pattern(jacobian)
        self._residual = BufferedFunction.of([unknowns, given], [ca.densify(equations)])
        self._jacobian = BufferedFunction.of([unknowns, given], [jacobian])
        self._sizes = sizes
        self._lower, self._upper = domain

    def factors(self, w: Array, given: Array) -> Factors:
        """Of the Jacobian at w. Raises `Singular`."""
        return Factors(self._pattern, self._jacobian(w, given)[0], self._sizes)

    def solve(self, start: Array, given: Array, iterations: int = 60, near: Factors | None = None) -> Array | None:
        """The root reached from `start`, or None. `near` are factors at a nearby point, to try first."""
        root = newton(
            lambda w: self._residual(w, given)[0],
            lambda w: self.factors(w, given).solve,
            start.clip(self._lower, self._upper),
            scale=self._scale,
            project=partial(fraction_to_boundary, lower=self._lower, upper=self._upper),
            iterations=iterations,
            solve=near.solve if near else None,
        )
        return None if root is None else (root[0] - root[1]).clip(self._lower, self._upper)

    def _scale(self, w: Array) -> Array:
        return np.maximum(np.abs(w), SMALLEST_SCALE * self._sizes)

    def loose_unknowns(self, w: Array, given: Array) -> list[int]:
        """The unknowns that the equations leave free at `w`, loosest first; none if the Jacobian is regular."""
        sizes = self._scale(w)
        nonzeros = np.nan_to_num(self._jacobian(w, given)[0], posinf=1e30, neginf=-1e30)
        pattern = self._pattern
        matrix = pattern.sparse(nonzeros * sizes[pattern.columns] / pattern.row_sizes(nonzeros, sizes)[pattern.rows])
        columns = abs(matrix).max(axis=0).toarray().ravel()
        # Equilibrate the columns too, but only so far: a column of rounding errors must stay negligible.
        matrix = matrix @ sparse.diags(1 / np.maximum(columns, 1e-4))
        # Inverse iteration for the least singular vector, on the augmented matrix so that nothing is squared.
        count, shift = len(w), 1e-13 * sparse.identity(len(w))
        factors = Lu(sparse.bmat([[shift, matrix], [matrix.T, -shift]], format="csc"))
        vector = np.random.default_rng(0).normal(size=count)
        for _ in range(3):
            vector = factors.solve(np.concatenate([np.zeros(count), vector]))[count:]
            vector /= np.abs(vector).max()
        if np.abs(matrix @ vector).max() > SINGULAR_VALUE:
            return []
        return [int(i) for i in np.argsort(-np.abs(vector), kind="stable") if abs(vector[i]) > 1e-3]
