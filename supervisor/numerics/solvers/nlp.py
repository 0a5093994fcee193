"""Nonlinear programmes (NLPs): the status that every optimiser reports, and IPOPT's interior-point method.

    min f(x, p)   subject to   lower <= x <= upper,   floor <= g(x, p) <= ceiling

x are the unknowns and p the parameters. IPOPT's claim of success is checked against the constraints.
"""

from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array, Expression

# Only the SQP methods report "improved", for a single step that made progress.
Status = Literal[
    "optimal",
    "improved",
    "stalled",
    "infeasible",
    "unbounded",
    "iteration-limit",
    "time-limit",
    "not-a-number",
    "failed",
]
STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Feasible_Point_Found": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "iteration-limit",
    "Maximum_CpuTime_Exceeded": "time-limit",
    "Maximum_WallTime_Exceeded": "time-limit",
    "Invalid_Number_Detected": "not-a-number",
}
EXPLANATIONS: dict[Status, str] = {
    "optimal": "the optimum was found",
    "improved": "a better point was found, which may not be the optimum",
    "stalled": "no step makes progress, but the point could not be shown to be an optimum",
    "infeasible": "no point keeps all the limits",
    "unbounded": "the objective improves without end",
    "iteration-limit": "the solver ran out of iterations",
    "time-limit": "the solver ran out of time",
    "not-a-number": "the model gave NaN; a domain on the variable under a root or logarithm prevents that",
    "failed": "the solver made no progress",
}
FEASIBLE = 1e-6  # on the scaled constraints
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


@dataclass(frozen=True)
class NlpResult:
    """Where the solver ended. A multiplier is positive at an upper bound and negative at a lower one."""

    status: Status
    x: Array
    cost: float
    constraints: Array
    x_multipliers: Array
    multipliers: Array
    iterations: int


class Nlp:
    """min cost(x, p) subject to bounds on x and on constraints(x, p). Built once; the caller scales it."""

    def __init__(
        self,
        x: Expression,
        p: Expression,
        cost: Expression,
        constraints: Expression,
        derivatives: tuple[ca.Function, ca.Function] | None = None,
        **ipopt: Any,
    ) -> None:
        """`derivatives`, if given, map (x, p) to the constraints and their Jacobian, and (x, p, the cost's weight,
        multipliers) to the upper triangle of the Lagrangian's Hessian."""
        given = dict(zip(("jac_g", "hess_lag"), derivatives or (), strict=False))
        options = {
            "tol": 1e-9,
            "acceptable_tol": 1e-7,
            "max_iter": 500,
            "bound_relax_factor": 0.0,  # the model may not exist beyond a bound
            **ipopt,
        }
        self._solver = ca.nlpsol(
            "nlp",
            "ipopt",
            {"x": x, "p": p, "f": cost, "g": ca.densify(constraints)},
            {
                **QUIET,
                **given,
                "calc_lam_p": False,
                "inputs_check": False,
                **{f"ipopt.{k}": v for k, v in options.items()},
            },
        )

    def solve(
        self,
        start: Array,
        p: Array,
        bounds: tuple[Array, Array],
        constraint_bounds: tuple[Array, Array],
        multipliers: tuple[Array, Array] | None = None,
    ) -> NlpResult:
        """`multipliers` (of x, of the constraints) are used if built with `warm_start_init_point="yes"`."""
        (lower, upper), (floor, ceiling) = bounds, constraint_bounds
        if (lower > upper).any() or (floor > ceiling).any():
            return NlpResult("infeasible", start, np.nan, floor * np.nan, 0 * start, np.zeros(len(floor)), 0)
        warm = {"lam_x0": multipliers[0], "lam_g0": multipliers[1]} if multipliers else {}
        solution = self._solver(x0=start, p=p, lbx=lower, ubx=upper, lbg=floor, ubg=ceiling, **warm)
        stats = self._solver.stats()
        x, g, cost = solution["x"].full().ravel(), solution["g"].full().ravel(), float(solution["f"])
        status = STATUSES.get(stats["return_status"], "failed")
        feasible = (
            np.isfinite([*x, *g, cost]).all() and (g >= floor - FEASIBLE).all() and (g <= ceiling + FEASIBLE).all()
        )
        if status == "optimal" and not feasible:
            status = "failed"
        lam_x, lam_g = solution["lam_x"].full().ravel(), solution["lam_g"].full().ravel()
        return NlpResult(status, x, cost, g, lam_x, lam_g, int(stats.get("iter_count", 0)))

    def derivatives(self, result: NlpResult, p: Array) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """(The Hessian of the Lagrangian, the constraints' Jacobian) where the solver ended."""
        upper = self._solver.get_function("nlp_hess_l")(result.x, p, 1.0, result.multipliers).sparse()
        jacobian = self._solver.get_function("nlp_jac_g")(result.x, p)[1].sparse()
        return (upper + sparse.triu(upper, 1).T).tocsr(), jacobian.tocsr()
