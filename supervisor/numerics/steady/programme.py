"""The nonlinear programme of a steady optimum, with its elastic mode and its active set.

    min over x and s >= 0 of  cost_weight * cost(x, p) + penalty * sum(s)
    subject to  equations(x, p) = 0,  bounds on x,  bounds on rows(x, p) + s_lower - s_upper

The slacks s exist only in elastic mode (Gill, Murray and Saunders 2005; recalled), where they make an exact L1 penalty
on the rows' bounds. With no cost, that mode finds the least violation. The caller scales everything to order one.

IPOPT ends at a KKT point, which may be a saddle. So the second-order condition is checked, and a saddle is left along
its direction of negative curvature. If the model's kinks are rounded, each solve is a continuation in their width.
"""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.curvature import negative_curvature
from supervisor.numerics.solvers.nlp import Nlp, NlpResult, Status
from supervisor.numerics.solvers.rounded_nlp import RoundedNlp

# IPOPT ends with a small product of multiplier and gap at every bound. A bound is active if its multiplier is the
# larger of the two and more than rounding error, and its gap is small.
LEAST_MULTIPLIER, LARGEST_GAP = 1e-8, 1e-5
ESCAPE = 0.1  # the step off a saddle, from which the solver starts again
MOST_SADDLES = 50  # that are left in one solve; each of a set of like units may bring one
BETTER = 1e-8  # the least fall in the cost that is more than the solver's tolerance
Bounds = tuple[Array, Array]


@dataclass(frozen=True)
class KktPoint:
    """A solution with its multipliers. `levels`, `multipliers` and `violations` are of x, then of the rows."""

    status: Status
    levels: Array
    multipliers: Array  # positive at an upper bound, negative at a lower one, and exactly zero if neither is active
    violations: Array
    residuals: Array
    equation_multipliers: Array


class SteadyProgramme:
    """The programme, built once. It is elastic if it has a `penalty`.

    If the model's kinks are rounded, `width_slot` is the place of their width in p.
    """

    def __init__(
        self,
        x: Expression,
        p: Expression,
        cost: Expression,
        equations: Expression,
        rows: Expression,
        penalty: float = 0.0,
        width_slot: int | None = None,
        **ipopt: Any,
    ) -> None:
        slack, weight = ca.SX.sym("slack", rows.numel() if penalty else 0, 2), ca.SX.sym("cost_weight")
        self._equations, self._slacks = np.zeros(equations.numel()), np.zeros(slack.numel())
        constraints = ca.vertcat(equations, rows + slack[:, 0] - slack[:, 1] if penalty else rows)
        cost = weight * cost + penalty * ca.sum1(ca.vec(slack))
        parts = ca.vertcat(x, ca.vec(slack)), ca.vertcat(p, weight), cost, constraints
        self._nlp = Nlp(*parts, **ipopt) if width_slot is None else RoundedNlp(*parts, width_slot, **ipopt)

    def solve(
        self,
        start: Array,
        p: Array,
        lower: Array,
        upper: Array,
        cost_weight: float = 1.0,
        hard: np.ndarray | bool = False,
    ) -> KktPoint:
        """`lower` and `upper` bound x, then the rows. Rows that are `hard` get no slack."""
        count, zeros, slacks = len(start), self._equations, self._slacks
        most_slack = np.where(hard, 0.0, np.full((2, len(slacks) // 2), np.inf)).ravel()
        result = self._minimum(
            np.append(start, slacks),
            np.append(p, cost_weight),
            (np.append(lower[:count], slacks), np.append(upper[:count], most_slack)),
            (np.append(zeros, lower[count:]), np.append(zeros, upper[count:])),
        )
        residuals, rows = np.split(result.constraints, [len(zeros)])
        below, above = np.split(result.x[count:], 2)
        levels = np.append(result.x[:count], rows - below + above if len(slacks) else rows)
        multipliers = np.append(result.x_multipliers[:count], result.multipliers[len(zeros) :])
        with np.errstate(invalid="ignore"):
            violations = np.maximum(np.maximum(lower - levels, levels - upper), 0.0)
        multipliers = np.where(_active(levels, multipliers, (lower, upper)), multipliers, 0.0)
        return KktPoint(result.status, levels, multipliers, violations, residuals, result.multipliers[: len(zeros)])

    def _minimum(self, start: Array, p: Array, bounds: Bounds, row_bounds: Bounds) -> NlpResult:
        """A KKT point from which no direction of negative curvature leads to a better one."""
        result = self._nlp.solve(start, p, bounds, row_bounds)
        for _ in range(MOST_SADDLES):
            if result.status != "optimal" or (direction := self._way_out(result, p, bounds, row_bounds)) is None:
                return result
            sides = [self._nlp.solve(result.x + step * direction, p, bounds, row_bounds) for step in (ESCAPE, -ESCAPE)]
            ended = [side for side in sides if side.status in ("optimal", "unbounded")]
            if not ended:
                break
            best = min(ended, key=lambda side: side.cost)
            if not best.cost < result.cost - BETTER * (1 + abs(result.cost)):
                return result  # bounds that have no multiplier bar both ways
            result = best
        return replace(result, status="stalled")

    def _way_out(self, result: NlpResult, p: Array, bounds: Bounds, row_bounds: Bounds) -> Array | None:
        """A direction of negative curvature that keeps the equations and the active bounds."""
        free = ~(_active(result.x, result.x_multipliers, bounds) | (bounds[0] == bounds[1]))
        kept = _active(result.constraints, result.multipliers, row_bounds) | (row_bounds[0] == row_bounds[1])
        hessian, jacobian = self._nlp.derivatives(result, p)
        if (part := negative_curvature(hessian[free][:, free], jacobian[kept][:, free])) is None:
            return None
        direction = np.zeros(len(free))
        direction[free] = part
        return direction


def _active(levels: Array, multipliers: Array, bounds: Bounds) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        gaps = np.where(multipliers > 0, bounds[1] - levels, levels - bounds[0])
    return np.asarray((np.abs(multipliers) > np.maximum(gaps, LEAST_MULTIPLIER)) & (gaps < LARGEST_GAP))
