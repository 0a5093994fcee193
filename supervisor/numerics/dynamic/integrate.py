"""Stiff integration of a semi-explicit DAE over one interval, by SUNDIALS' variable-order BDF methods.

CVODES takes an ODE and IDAS a DAE of index one. Time is scaled to run from 0 to 1, with the interval's length
as a parameter, so that one integrator serves intervals of any length.

Both need a finite, regular Jacobian, which an empty tank or a flowsheet with a vanished phase does not have.
`NestedIntegrator` is slower, and does without.
"""

from contextlib import redirect_stderr, suppress
from functools import cached_property
from io import StringIO

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.solvers.newton import SquareSystem
from supervisor.numerics.solvers.nlp import Nlp

NESTED_TOLERANCE = 1e-7
MOST_NESTED_STEPS = 1000
WELL_ABOVE = 100  # tolerances: more than the error of integration explains
NEWTON_ITERATIONS = 200
BALANCED = 1e-8  # a residual that counts as zero


class Integrator:
    """dx/dt = rates(x, z, p, share), 0 = residuals(x, z, p, share), where `share` runs from 0 to 1.

    The error is controlled relative to `sizes`, the typical sizes of x and then z. The residuals should
    be of order one.
    """

    def __init__(
        self,
        symbols: tuple[Expression, Expression, Expression, Expression],
        rates: Expression,
        residuals: Expression,
        sizes: Array,
        tolerance: float = 1e-9,
    ) -> None:
        x, z, p, share = symbols
        self._x_sizes, self._z_sizes = sizes[: x.numel()], sizes[x.numel() :]
        seconds = ca.SX.sym("seconds")
        z_scaled = z * self._z_sizes if z.numel() else z
        ode, alg = ca.Function("dae", symbols, [rates, residuals])(x * self._x_sizes, z_scaled, p, share)
        dae = {
            "x": x,
            "z": z,
            "p": ca.vertcat(p, seconds),
            "t": share,
            "ode": seconds * ode / self._x_sizes,
            "alg": alg,
        }
        options = {
            "reltol": tolerance,
            "abstol": tolerance / 10,
            "max_num_steps": 50_000,
            "linear_solver": "csparse",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        self._run = BufferedFunction(
            ca.integrator("interval", "idas" if z.numel() else "cvodes", dae, 0.0, 1.0, options)
        )

    def __call__(self, x: Array, z: Array, p: Array, seconds: float) -> tuple[Array, Array] | None:
        """(x, z) after `seconds`, or None if the integration fails."""
        try:
            with redirect_stderr(StringIO()):  # SUNDIALS explains a failure in its own terms
                x, z, *_ = self._run(x / self._x_sizes, z / self._z_sizes, np.append(p, seconds))
        except RuntimeError:
            return None
        return (x * self._x_sizes, z * self._z_sizes) if np.isfinite(x).all() and np.isfinite(z).all() else None


class Algebra:
    """0 = residuals(z, given), with residuals of order one, solved for z again and again as `given` changes."""

    def __init__(
        self, residuals: Expression, z: Expression, given: Expression, sizes: Array, domain: Array, guess: Array
    ) -> None:
        self._system = SquareSystem(residuals, z, given, sizes, (domain[0], domain[1]))
        self._residuals, self._guess = BufferedFunction.of([z, given], [ca.densify(residuals)]), guess
        self._sizes, self._domain = sizes, domain

    def solve(self, last: Array, given: Array) -> Array | None:
        """By Newton's method from the `last` solution, or else from the first guess. None if both fail.

        At a singular point, such as a flow of zero, the last solution stands for as long as it is one.
        """
        if not len(last):
            return last
        if (z := self._system.solve(last, given, NEWTON_ITERATIONS)) is not None:
            return z
        if np.abs(self._residuals(last, given)[0]).max() < BALANCED:
            return last
        return self._system.solve(self._guess, given, NEWTON_ITERATIONS)

    def search(self, last: Array, given: Array) -> Array | None:
        """As `solve`, with IPOPT as a last resort. After a jump, as across a dew point, Newton's method may fail."""
        if (z := self.solve(last, given)) is not None:
            return z
        zeros, (lower, upper) = np.zeros(len(last)), self._domain / self._sizes
        rough = self._programme.solve(last / self._sizes, given, (lower, upper), (zeros, zeros))
        return self.solve(rough.x * self._sizes, given) if rough.status == "optimal" else None

    @cached_property
    def _programme(self) -> Nlp:
        z, given = self._residuals.function.sx_in()
        return Nlp(z, given, ca.SX(0), self._residuals.function(z * self._sizes, given), mu_init=1e-4)


class NestedIntegrator:
    """The same DAE as an ODE, by Radau IIA: each evaluation of the rates first solves the `algebra` for z.

    The algebra is given (x, p, share). The equations are evaluated only within the `domain` of x, and the
    integration fails if it leaves that. `stopped_at` is then the (x, z, share) that shows why.
    """

    def __init__(
        self,
        symbols: tuple[Expression, Expression, Expression, Expression],
        rates: Expression,
        algebra: Algebra,
        sizes: Array,
        domain: Array,
    ) -> None:
        self._rates = BufferedFunction.of(symbols, [ca.densify(rates)])
        self._algebra, self._domain, self._errors = algebra, domain, NESTED_TOLERANCE * sizes[: symbols[0].numel()]
        self.stopped_at: tuple[Array, Array, float]

    def __call__(self, x: Array, z: Array, p: Array, seconds: float) -> tuple[Array, Array] | None:
        """(x, z) after `seconds`, or None if the integration fails."""
        from scipy.integrate import Radau  # here, since it is seldom needed and slow to import

        lower, upper = self._domain
        self.stopped_at = x, z, 0.0

        def rates(share: float, x: Array) -> Array:
            nonlocal z
            if not np.isfinite(x).all():
                return x
            inside = x.clip(lower, upper)
            solved = self._algebra.solve(z, np.concatenate([inside, p, [share]]))
            z = z if solved is None else solved
            result = x * np.nan if solved is None else seconds * self._rates(inside, z, p, share)[0]
            if not np.isfinite(result).all():
                self.stopped_at = x, z, share
            return result

        def jacobian(share: float, x: Array) -> Array:
            """By differences well above the tolerance: the infinite slope of a root at zero would pass any step."""
            steps = WELL_ABOVE * np.maximum(self._errors, NESTED_TOLERANCE * np.abs(x))
            steps, here = np.where(x + steps > upper, -steps, steps), rates(share, x)
            return np.column_stack([(rates(share, x + step) - here) / step.sum() for step in np.diag(steps)])

        with np.errstate(all="ignore"), suppress(ValueError):  # which is scipy's answer to a Jacobian with NaN
            method = Radau(rates, 0, x, 1, rtol=NESTED_TOLERANCE, atol=self._errors, jac=jacobian, first_step=1)
            for _ in range(MOST_NESTED_STEPS):
                method.step()
                # A state that cannot be told from its domain's edge is on it.
                x = np.select(
                    [method.y < lower + self._errors, method.y > upper - self._errors], self._domain, method.y
                )
                outside = (np.abs(x - method.y) > WELL_ABOVE * self._errors).any()
                if outside or method.t > self.stopped_at[2]:
                    self.stopped_at = method.y, z, method.t
                if outside or method.status == "failed":
                    break
                if method.status == "finished":
                    return (x, z) if np.isfinite(rates(1.0, x)).all() else None
        return None
