"""What it costs to stay a given margin inside each limit: on the model itself, and in two local forms."""

from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.linearisation import Linearisation
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.numerics.steady.optimum import Optimum, SteadyOptimizer
from supervisor.settings.setup import Setup

FLATTEST = 1e-6  # the least curvature of the scaled QP; so little that it solves a linear programme exactly
NOISE = 1e-9  # the share of a value that is rounding error


@dataclass(frozen=True)
class Retreat:
    """The cheapest steady move d that keeps the margins, and its loss."""

    move: Array
    loss: float


class Penalty:
    """The economics about the nominal optimum, over the free inputs and the design variables.

    A steady move d uses up `rows @ d` of each limit's `room`, and loses slope . d + d' curvature d / 2.
    Margins are vectors in the order of `limits`, which include the ranges of the design variables.
    """

    def __init__(self, setup: Setup, forcing: list[str]) -> None:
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
        self.prices = np.array([optimum.active.get(limit.name, 0.0) for limit in self.limits])
        gaps = self.signs * (np.array([limit.value for limit in self.limits]) - optimum.values[self.positions])
        self.room = np.where(self.prices > 0, 0.0, np.maximum(gaps, 0.0))

        self.tangent = Linearisation(model, optimum.values, self.free, forcing)
        self.sizes = self.tangent.sizes
        self.shifts: Array = self.tangent.motions().free  # of all values, for each coordinate of d
        rows = self.signs[:, None] * self.shifts[self.positions]
        self.rows = np.where(np.abs(rows) > 1e-3 * NOISE * self.sizes[self.positions, None], rows, 0.0)
        reach = np.abs(self.rows).max(axis=1, initial=0.0)
        self.reach = np.where(reach > 0, reach, self.sizes[self.positions])
        # From the shadow prices, so that it is exactly level along the active limits.
        self.slope: Array = -self.prices @ self.rows
        self.curvature = self._free_curvature()
        # Losses closer than this cannot be told apart.
        self.resolution = NOISE * max(abs(optimum.objective), float(self.prices @ self.sizes[self.positions]))

    def _free_curvature(self) -> Array:
        """H Z inv(Z' H Z) Z' H, where H is the reduced Hessian of the Lagrangian and Z spans the free moves.

        H itself may be indefinite. This keeps its curvature along the active limits, and is linear across them.
        """
        weights = np.zeros(len(self.sizes))
        np.add.at(weights, np.array(self.positions, dtype=int), self.prices * self.signs)
        hessian = self.tangent.reduced_hessian(weights)
        active = (self.rows / self.reach[:, None])[self.prices > 0]
        _, gains, directions = np.linalg.svd(np.vstack([active, np.zeros(len(self.free))]))
        along = directions[int((gains > NOISE).sum()) :].T
        bends, axes = np.linalg.eigh(along.T @ hessian @ along)
        curved = bends > NOISE * np.abs(hessian).max()
        root = hessian @ along @ axes[:, curved] / np.sqrt(bends[curved])
        return np.asarray(root @ root.T)

    def retreat(self, margins: Array, curved: bool = True) -> Retreat | None:
        """min slope . d (+ d' curvature d / 2) subject to rows @ d <= room - margins. None if there is no such d."""
        bound = (self.room - margins) / self.reach
        count, need = len(self.free), -bound.min(initial=0.0)
        if need == 0:
            return Retreat(np.zeros(count), 0.0)
        hessian = self.curvature if curved else 0 * self.curvature
        # In units of the largest shortfall, so that a tiny margin is priced as precisely as a large one.
        unit = max(np.abs(self.slope).max(), need * np.abs(hessian).max()) or 1.0
        endless = np.full(count, np.inf)
        found = solve_qp(
            need * hessian / unit + FLATTEST * np.eye(count),
            self.slope / unit,
            (-endless, endless),
            self.rows / self.reach[:, None],
            (np.full(len(bound), -np.inf), bound / need),
        )
        if found is None:
            return None
        move = need * found.x
        return Retreat(move, self._cleaned(self.slope @ move + move @ hessian @ move / 2))

    def reoptimised(self, margins: Array) -> tuple[Optimum, float]:
        """The optimum of the nonlinear model inside the margins, and its loss (NaN if there is none)."""
        limits = [
            replace(limit, value=limit.value - limit.sign * margin)
            for limit, margin in zip(self.limits, margins.tolist(), strict=True)
        ]
        found = self._optimizer.solve(self.optimum.values, limits)
        return found, self._cleaned(self.model.sense * (found.objective - self.optimum.objective))

    def named(self, margins: Array) -> dict[str, float]:
        """Those that are not zero, by limit."""
        return {limit.name: margin for limit, margin in zip(self.limits, margins.tolist(), strict=True) if margin}

    def _cleaned(self, loss: float) -> float:
        return 0.0 if abs(loss) <= self.resolution else float(loss)


def _with_design_ranges(setup: Setup) -> CompiledModel:
    ranges = {
        name: {"min": one.min, "max": one.max, "value": min(max(setup.model.variables[name].value, one.min), one.max)}
        for name, one in setup.settings.design.variables.items()
    }
    return setup.operated.altered(ranges)
