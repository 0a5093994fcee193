"""The nonlinear programme of a steady optimum, with its elastic mode and its active set.

    min over x and s >= 0 of  cost_weight * cost(x, p) + penalty * sum(s)
    subject to  equations(x, p) = 0,  bounds on x,  bounds on rows(x, p) + s_lower - s_upper

The slacks s exist only in elastic mode (Gill, Murray and Saunders 2005; recalled), where they make an exact L1 penalty
on the rows' bounds. With no cost, that mode finds the least violation. The caller scales everything to order one.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.nlp import Nlp, Status

# IPOPT ends with a small product of multiplier and gap at every bound. A bound is active if its multiplier is the
# larger of the two and more than rounding error, and its gap is small.
LEAST_MULTIPLIER, LARGEST_GAP = 1e-8, 1e-5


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
    """The programme, built once. It is elastic if it has a `penalty`."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        cost: Expression,
        equations: Expression,
        rows: Expression,
        penalty: float = 0.0,
        **ipopt: Any,
    ) -> None:
        slack, weight = ca.SX.sym("slack", rows.numel() if penalty else 0, 2), ca.SX.sym("cost_weight")
        self._equations, self._slacks = np.zeros(equations.numel()), np.zeros(slack.numel())
        constraints = ca.vertcat(equations, rows + slack[:, 0] - slack[:, 1] if penalty else rows)
        cost = weight * cost + penalty * ca.sum1(ca.vec(slack))
        self._nlp = Nlp(ca.vertcat(x, ca.vec(slack)), ca.vertcat(p, weight), cost, constraints, **ipopt)

    def solve(self, start: Array, p: Array, lower: Array, upper: Array, cost_weight: float = 1.0) -> KktPoint:
        """`lower` and `upper` bound x, then the rows."""
        count, zeros, slacks = len(start), self._equations, self._slacks
        result = self._nlp.solve(
            np.append(start, slacks),
            np.append(p, cost_weight),
            (np.append(lower[:count], slacks), np.append(upper[:count], slacks + np.inf)),
            (np.append(zeros, lower[count:]), np.append(zeros, upper[count:])),
        )
        residuals, rows = np.split(result.constraints, [len(zeros)])
        below, above = np.split(result.x[count:], 2)
        levels = np.append(result.x[:count], rows - below + above if len(slacks) else rows)
        multipliers = np.append(result.x_multipliers[:count], result.multipliers[len(zeros) :])
        with np.errstate(invalid="ignore"):
            gaps = np.where(multipliers > 0, upper - levels, levels - lower)
            violations = np.maximum(np.maximum(lower - levels, levels - upper), 0.0)
        active = (np.abs(multipliers) > np.maximum(gaps, LEAST_MULTIPLIER)) & (gaps < LARGEST_GAP)
        multipliers = np.where(active, multipliers, 0.0)
        return KktPoint(result.status, levels, multipliers, violations, residuals, result.multipliers[: len(zeros)])
