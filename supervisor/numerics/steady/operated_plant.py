"""The steady-state problem that a configuration poses: which variables are held, and its optimum."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from supervisor.errors import InputError
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.optimum import Optimum, SteadyOptimizer
from supervisor.numerics.steady.steady_map import SteadyMap, SteadyState
from supervisor.settings.setup import Setup
from supervisor.text import listing


class PosedProblem:
    """The steady optimisation within the model's and the set-points' limits: an `optimizer`, its `start` and `pins`.

    `at` gives disturbances and parameters their values, and pins any other variable.
    """

    def __init__(self, setup: Setup, at: Mapping[str, float]) -> None:
        model = setup.operated
        fixed = {*setup.fixed_inputs, *model.names("disturbance", "parameter")}
        self.free = [name for name in model.names("input") if name not in fixed]
        self.start = model.point({name: value for name, value in at.items() if model.index[name] < model.point_size})
        self.pins = {name: value for name, value in at.items() if name not in fixed}
        self.optimizer = SteadyOptimizer(model, self.free, list(self.pins))

    def solve(self) -> Optimum:
        return self.optimizer.solve(self.start, pins=self.pins)


def find_optimum(setup: Setup, at: Mapping[str, float] | None = None) -> Optimum:
    """The local optimum of the `PosedProblem` that is reached from the first guess."""
    return PosedProblem(setup, at or {}).solve()


class OperatedPlant:
    """The model under its control structure, and its steady states. What is costly is built once, on first use."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.model: CompiledModel = setup.operated
        self._maps: dict[frozenset[str], SteadyMap] = {}

    @cached_property
    def optimum(self) -> Optimum:
        """At the nominal disturbances."""
        return find_optimum(self.setup)

    def steady_map(self, manual: frozenset[str] = frozenset()) -> SteadyMap:
        """Holds the set-points, then the fixed inputs; a loop in `manual` holds its valve instead.

        Its constrained variables are those of `model.limits`, in their order.
        """
        if manual not in self._maps:
            specified = [valve if name in manual else name for name, valve in self.setup.manipulated.items()]
            specified = specified + self.setup.fixed_inputs or self.model.names("input")  # with no set-points, all
            constrained = [limit.variable for limit in self.model.limits]
            self._maps[manual] = SteadyMap(self.model, specified, constrained)
        return self._maps[manual]

    @cached_property
    def reference(self) -> Array:
        """Values from which to follow the plant's branch: the optimum, or failing that the first guess."""
        return (
            self.optimum.values if self.optimum.solved else BufferedFunction(self.model.function)(self.model.nominal)[2]
        )

    def steady_state(
        self,
        specified: Mapping[str, float],
        known: Mapping[str, float],
        manual: frozenset[str] = frozenset(),
        last: Array | None = None,
    ) -> SteadyState | None:
        """Where the plant ends up with its set-points at `specified`, and all else at `known` or nominal.

        `last` are the values of an earlier answer, which makes this one quick.
        """
        steady_map = self.steady_map(manual)
        point = self.model.point(known)
        s = np.array(
            [specified[name] if name in specified else point[self.model.index[name]] for name in steady_map.specified]
        )
        return steady_map.solve(point, s, self.reference if last is None else last)

    def valves_at_limits(self, values: Array, manual: frozenset[str], past: bool = False) -> dict[str, float]:
        """For each loop in auto whose valve is at or past a limit, that limit. With `past`, at it is not enough."""
        limits = {}
        for name, valve in self.setup.manipulated.items():
            if valve != name and name not in manual:
                travel, position = self.model.variables[valve], float(values[self.model.index[valve]])
                limit = min(max(position, travel.min), travel.max)
                if limit != position or (not past and limit in (travel.min, travel.max)):
                    limits[name] = limit
        return limits

    def saturate(
        self,
        solve: Callable[[dict[str, float]], SteadyState | None],
        manual: frozenset[str],
        last: SteadyState | None = None,
    ) -> tuple[dict[str, float], SteadyState | None]:
        """(the saturated loops with their valves' positions, the solution in which no valve is past a limit).

        `solve(saturated)` solves the model with those valves fixed. It is called again for as long as further
        valves pass their limits. A set-point far out of reach may have no solution at all; the valves that were
        at their limits in `last` are then taken to stay there.
        """
        saturated: dict[str, float] = {}
        while True:
            solution = solve(saturated)
            point = solution or last
            more = point and self.valves_at_limits(point.values, manual.union(saturated), past=solution is not None)
            if not more:
                return saturated, solution
            saturated |= more

    def require_determined(self) -> None:
        """Refuse set-points that do not pin the steady state down."""
        steady_map = self.steady_map()
        undetermined = steady_map.undetermined if self.optimum.solved else steady_map.undetermined_around
        if loose := undetermined(self.reference):
            raise InputError(
                f"setpoints: holding {listing(self.setup.manipulated)} does not determine the steady state; "
                f"{listing(loose)} could still take any value. Hold one of those, or check their equations"
            )
