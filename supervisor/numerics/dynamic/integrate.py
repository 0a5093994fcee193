"""Stiff integration of a semi-explicit DAE over one interval, by SUNDIALS' variable-order BDF methods.

CVODES takes an ODE and IDAS a DAE of index one. Time is scaled to run from 0 to 1, with the interval's length
as a parameter, so that one integrator serves intervals of any length.
"""

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, Expression
from supervisor.numerics.solvers.casadi_calls import BufferedFunction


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
            x, z, *_ = self._run(x / self._x_sizes, z / self._z_sizes, np.append(p, seconds))
        except RuntimeError:
            return None
        return (x * self._x_sizes, z * self._z_sizes) if np.isfinite(x).all() and np.isfinite(z).all() else None
