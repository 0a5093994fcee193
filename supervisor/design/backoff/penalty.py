"""The economic penalty of backing off from the limits (Kookos and Perkins 2016), in three forms.

The nonlinear form optimises the steady model again with each limit moved in by its margin. The local forms solve

    min over d of  gradient . d + d' hessian d / 2   subject to  rows @ d <= slack - margins

for a steady move d from the nominal optimum; the linear form leaves out the Hessian. `gradient` and `rows` are the
reduced gradients of the cost and of the limits, and `slack` is each limit's distance at the optimum. `hessian` is a
convex part of the Lagrangian's reduced Hessian, so that the quadratic form always has a minimum.
"""

from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.linearisation import Linearisation
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.numerics.steady.optimum import Optimum, SteadyOptimizer
from supervisor.settings.setup import Setup

REGULARISATION = 1e-6  # the least curvature of the scaled QP; so little that it solves a linear programme exactly
NOISE = 1e-9  # the share of a value that is rounding error
NO_GAIN = 1e-3 * NOISE  # a smaller scaled gain is a zero that rounding has spoilt


@dataclass(frozen=True)
class BackoffMove:
    """The cheapest steady move d that keeps the margins, and its loss."""

    move: Array
    loss: float


class EconomicPenalty:
    """The cost of margins about the nominal optimum, with the free inputs and the design variables to choose.

    Margins are vectors in the order of `limits`, which include the ranges of the design variables.
    """

    def __init__(self, setup: Setup, forcing: list[str]) -> None:
        self._arguments = setup, forcing
        variables = setup.settings.design.variables
        self.model = model = _with_design_ranges(setup)
        self.inputs = [name for name in model.names("input") if name not in setup.fixed_inputs]
        self.free = [*self.inputs, *variables]
        self._optimizer = SteadyOptimizer(model, self.free)
        self.optimum = optimum = self._optimizer.solve(model.nominal)
        if not optimum.solved:
            raise NoResult(f"there is no optimum to back off from: {optimum.message}")
        self.limits = [limit for limit in model.limits if limit.variable not in setup.fixed_inputs]
        self.positions = model.positions(limit.variable for limit in self.limits)
        self.signs = np.array([limit.sign for limit in self.limits])
        self.multipliers = np.array([optimum.active.get(limit.name, 0.0) for limit in self.limits])
        gaps = self.signs * (np.array([limit.value for limit in self.limits]) - optimum.values[self.positions])
        self.slack = np.where(self.multipliers > 0, 0.0, np.maximum(gaps, 0.0))

        self.linearisation = Linearisation(model, optimum.values, self.free, forcing)
        self.sizes = self.linearisation.sizes
        self.shifts: Array = self.linearisation.motions().free  # of all values, for each coordinate of d
        rows = self.signs[:, None] * self.shifts[self.positions]
        self.rows = np.where(np.abs(rows) > NO_GAIN * self.sizes[self.positions, None], rows, 0.0)
        row_scales = np.abs(self.rows).max(axis=1, initial=0.0)
        self.row_scales = np.where(row_scales > 0, row_scales, self.sizes[self.positions])
        # Taken from the KKT conditions, so that it is exactly zero along the active limits.
        self.gradient: Array = -self.multipliers @ self.rows
        self.hessian = self._convex_hessian()
        # Losses closer than this cannot be told apart.
        self.resolution = NOISE * max(abs(optimum.objective), float(self.multipliers @ self.sizes[self.positions]))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Solvers cannot be pickled, so a cluster's worker builds its own."""
        return type(self), self._arguments

    def _convex_hessian(self) -> Array:
        """H Z inv(Z' H Z) Z' H, where H is the reduced Hessian of the Lagrangian and Z spans the free moves.

        H itself may be indefinite. This keeps its curvature along the active limits, and is linear across them.
        """
        weights = np.zeros(len(self.sizes))
        np.add.at(weights, np.array(self.positions, dtype=int), self.multipliers * self.signs)
        hessian = self.linearisation.reduced_hessian(weights)
        active = (self.rows / self.row_scales[:, None])[self.multipliers > 0]
        _, gains, directions = np.linalg.svd(np.vstack([active, np.zeros(len(self.free))]))
        null_space = directions[int((gains > NOISE).sum()) :].T
        eigenvalues, eigenvectors = np.linalg.eigh(null_space.T @ hessian @ null_space)
        positive = eigenvalues > NOISE * np.abs(hessian).max()
        root = hessian @ null_space @ eigenvectors[:, positive] / np.sqrt(eigenvalues[positive])
        return np.asarray(root @ root.T)

    def back_off(self, margins: Array, quadratic: bool = True) -> BackoffMove | None:
        """The cheapest move that keeps the margins, in the quadratic or the linear form. None if there is none."""
        bound = (self.slack - margins) / self.row_scales
        count, shortfall = len(self.free), -bound.min(initial=0.0)
        if shortfall == 0:
            return BackoffMove(np.zeros(count), 0.0)
        hessian = self.hessian if quadratic else 0 * self.hessian
        # In units of the largest shortfall, so that a tiny margin is costed as precisely as a large one.
        unit = max(np.abs(self.gradient).max(), shortfall * np.abs(hessian).max()) or 1.0
        endless = np.full(count, np.inf)
        solution = solve_qp(
            shortfall * hessian / unit + REGULARISATION * np.eye(count),
            self.gradient / unit,
            (-endless, endless),
            self.rows / self.row_scales[:, None],
            (np.full(len(bound), -np.inf), bound / shortfall),
        )
        if solution is None:
            return None
        move = shortfall * solution.x
        return BackoffMove(move, self._cleaned(self.gradient @ move + move @ hessian @ move / 2))

    def reoptimised(self, margins: Array) -> tuple[Optimum, float]:
        """The optimum of the nonlinear model inside the margins, and its loss (NaN if there is none)."""
        limits = [
            replace(limit, value=limit.value - limit.sign * margin)
            for limit, margin in zip(self.limits, margins.tolist(), strict=True)
        ]
        optimum = self._optimizer.solve(self.optimum.values, limits)
        return optimum, self._cleaned(self.model.sense * (optimum.objective - self.optimum.objective))

    def named(self, margins: Array) -> dict[str, float]:
        """Those that are not zero, by limit."""
        return {limit.name: margin for limit, margin in zip(self.limits, margins.tolist(), strict=True) if margin}

    def _cleaned(self, loss: float) -> float:
        return 0.0 if abs(loss) <= self.resolution else float(loss)


def _with_design_ranges(setup: Setup) -> CompiledModel:
    ranges = {
        name: {
            "min": variable.min,
            "max": variable.max,
            "value": min(max(setup.model.variables[name].value, variable.min), variable.max),
        }
        for name, variable in setup.settings.design.variables.items()
    }
    return setup.operated.altered(ranges)
