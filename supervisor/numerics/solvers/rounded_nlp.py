"""IPOPT on a model whose kinks are rounded, by continuation in their width.

Between kinks the model has no curvature to shorten Newton's steps, so in narrow bands IPOPT's line search wanders. But
wide bands blur the model. So the narrow ones are tried first, and wider ones only if that fails.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.kinks import narrowing
from supervisor.numerics.solvers.nlp import Nlp, NlpResult

# The widths, their ratio and the options are ours, chosen on random piecewise-linear and piecewise-quadratic problems.
WIDER = (0.03, 1.0)
NARROWING = 10**0.5
BRIEF = {"max_iter": 80, "acceptable_tol": 1e-6, "acceptable_iter": 3}
# From a start that is nearly the answer, IPOPT must neither push it off its bounds nor stray far from the equations.
PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
WARM: dict[str, Any] = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-9,
    "tol": 1e-8,
    "theta_max_fact": 1e-2,
    **{f"warm_start_{push}": 1e-10 for push in PUSHES},
}
Bounds = tuple[Array, Array]


class RoundedNlp:
    """An `Nlp` in which entry `width_slot` of p is the width. Each solve ends at the width that its p gives."""

    def __init__(
        self, x: Expression, p: Expression, cost: Expression, constraints: Expression, width_slot: int, **ipopt: Any
    ) -> None:
        self._parts, self._slot, self._options = (x, p, cost, constraints), width_slot, ipopt
        self._brief = self._built(BRIEF)

    def _built(self, options: dict[str, Any]) -> Nlp:
        return Nlp(*self._parts, **(self._options | options))

    @cached_property
    def _warm(self) -> Nlp:
        return self._built(BRIEF | WARM)

    @cached_property
    def _patient(self) -> Nlp:
        return self._built({})

    def solve(self, start: Array, p: Array, bounds: Bounds, constraint_bounds: Bounds) -> NlpResult:
        for first in (float(p[self._slot]), *WIDER):
            result = self._continued(first, start, p, bounds, constraint_bounds)
            if result.status in ("optimal", "unbounded"):
                return result
        # The kinks may not be what is hard.
        return self._patient.solve(start, p, bounds, constraint_bounds)

    def derivatives(self, result: NlpResult, p: Array) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        return self._brief.derivatives(result, p)

    def _continued(self, first: float, start: Array, p: Array, bounds: Bounds, constraint_bounds: Bounds) -> NlpResult:
        multipliers = None

        def solve(width: float, guess: Array) -> tuple[NlpResult, Array | None]:
            nonlocal multipliers
            given = np.where(np.arange(len(p)) == self._slot, width, p)
            result = self._warm.solve(guess, given, bounds, constraint_bounds, multipliers) if multipliers else None
            if result is None or result.status != "optimal":
                result = self._brief.solve(guess, given, bounds, constraint_bounds)
            if result.status != "optimal":
                return result, None
            multipliers = result.x_multipliers, result.multipliers
            return result, result.x

        return narrowing(solve, start, first, p[self._slot], NARROWING)
