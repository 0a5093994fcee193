"""What a plant's control problems share: the collocation, the scales, the bounds, the mesh and the steady target.

`problems` states the problem, and poses it from these.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from math import sqrt

import numpy as np

from supervisor.model.compiled import Array, Limit, rank_levels
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.collocation import Collocation
from supervisor.numerics.optimal_control.problem import TOLERANCE, Mesh, StageCosts
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget, TargetOptimizer
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.drto import Campaign, Target
from supervisor.signals.cycle_input import Loop
from supervisor.strategies.drto.preview import Preview, aligned_lengths
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition
from supervisor.strategies.drto.sizing import check_size, default_horizon, typical_cost_rate

# The ratio of the first penalty weights of neighbouring ranks, and the most between any two; beyond that the solvers
# lose accuracy. Where it is not enough, `exact_penalty` raises a plan's weights further.
RANK_RATIO, RANK_SPREAD = 30.0, 1e3
KINK_WIDTH = 1e-3  # to which kinks are rounded: as fine as the steps that SQP and the linear updates resolve


class Formulation:
    """One plant's settings for dynamic optimisation, in the solvers' terms.

    `closed_loop` adds the default move penalty and a margin inside each spec.
    """

    def __init__(self, plant: OperatedPlant, closed_loop: bool) -> None:
        self.plant, self.model, self.closed_loop = plant, plant.model, closed_loop
        setup, model = plant.setup, plant.model
        self.settings = settings = setup.settings.drto
        self.batch = settings.terminal == "free"
        self.campaign = settings.campaign or (Campaign() if self.batch else None)
        self.period = setup.settings.supervisor.period
        check_size(plant, self.campaign is not None)
        self.horizon = settings.horizon or default_horizon(plant)
        campaign = self.campaign or Campaign()
        self.shortest = campaign.shortest or self.horizon
        self.duration = sqrt(self.shortest * self.horizon)  # the first guess at a transition's length
        self.rolling = campaign.settle or self.horizon  # the length of a rolling horizon
        self.dynamics = dynamics = Dynamics(plant, width=KINK_WIDTH)

        targets = [campaign, *campaign.targets.values()]
        self._targets: dict[int | None, Target] = {
            int(number): campaign.chosen(int(number)) or Target() for number in campaign.targets
        }
        self._any_target = Target(end=campaign.end, spec=campaign.spec)
        named = {*campaign.end_value, *(name for target in targets for name in (*target.end, *target.spec))}
        direct = [name for name in dynamics.controls if name not in dynamics.loops]
        self.limits = [limit for limit in model.limits if limit.variable not in dynamics.given]
        limited = {limit.variable for limit in self.limits} - set(direct)
        self.constrained = [name for name in model.variables if name in named or name in limited]
        self._slots = {name: slot for slot, name in enumerate(self.constrained)}
        self._rows = self._slots | {name: len(self.constrained) + dynamics.controls.index(name) for name in direct}
        self.priorities = self._priorities()
        changing = setup.settings.measurements if closed_loop else model.names("disturbance")
        wanted = {*changing, *setup.settings.estimation.parameters, *setup.settings.forecasts}
        varying = [name for name in dynamics.given if name in wanted]
        self.varying = varying + (list(dynamics.loops.values()) if closed_loop else [])
        self.preview = Preview(dynamics, self.varying, self.horizon)
        steady_end = self.campaign is not None and not self.batch
        self.collocation = Collocation(
            dynamics, settings.points, self.constrained, dynamics.slots(self.varying), steady_end
        )
        self.units = np.append(self.collocation.scales, dynamics.spans)  # of the rows of `InitialCondition`

        self.end_value = np.zeros(len(self.constrained))
        for name, value in campaign.end_value.items():
            self.end_value[self._slots[name]] = value * self.units[self._slots[name]]
        self.time_cost = campaign.time_cost / model.objective_seconds
        charge = {name: value for name, value in settings.start.items() if name in model.names("state")}
        guess = self.first_guess(BufferedFunction(model.function)(model.point(charge))[2] if self.batch else None)
        cost_rate = typical_cost_rate(dynamics, guess)
        self.cost_scale = cost_rate or 1.0  # a typical cost per second
        running = campaign.running_weight * cost_rate + abs(self.time_cost)
        # The typical cost of a whole plan.
        self.plan_cost_scale = (
            float(running * self.duration + np.abs(self.end_value).sum()) or self.cost_scale * self.duration
        )
        self.time_scale = self.duration / settings.intervals
        self.target_optimizer = (
            None
            if self.batch
            else TargetOptimizer(dynamics, self.constrained, self.priorities, self.cost_scale, self.time_scale)
        )
        self.rates = np.array([self._rate(name) for name in dynamics.controls]) / dynamics.spans
        self._margin = TOLERANCE if closed_loop else 0.0  # so that an accepted update is still on spec

    def _priorities(self) -> Array:
        """For each constrained variable: 1 at the lowest rank, and more at each higher one."""
        limits = [limit for limit in self.limits if limit.variable in self._slots]
        levels, priorities = rank_levels(limits), np.ones(len(self.constrained))
        ratio = min(RANK_RATIO, RANK_SPREAD ** (1 / max(len(levels) - 1, 1)))
        for height, level in enumerate(reversed(levels)):
            priorities[self.slots(limits[position].variable for position in level)] = ratio**height
        return priorities

    def first_guess(self, values: Array | None = None) -> Array:
        """(w, u) at these values of the model, by default its first guess, with every loop at its set-point."""
        dynamics = self.dynamics
        values = np.array([variable.value for variable in self.model.variables.values()]) if values is None else values
        u = values[self.model.positions(dynamics.controls)] / dynamics.spans
        return np.append(dynamics.w(values, u), u)

    def _rate(self, name: str) -> float:
        setpoint = self.plant.setup.settings.setpoints.get(name)
        if setpoint is None or setpoint.max_step is None or self.period is None:
            return np.inf
        return setpoint.max_step / (self.period * setpoint.every)

    def bounds(self, bound: Callable[[Limit], float], loops: Mapping[str, Loop]) -> tuple[Array, Array]:
        """For `InitialCondition`. A set-point stays in its loop's range, whatever else its limits ask."""
        lower, upper, count = np.full(len(self.units), -np.inf), np.full(len(self.units), np.inf), len(self.constrained)
        stuck = {valve for name, valve in self.dynamics.loops.items() if name in loops and loops[name].mode == "manual"}
        for limit in self.limits:
            if limit.variable not in stuck:
                (upper if limit.side == "max" else lower)[self._rows[limit.variable]] = bound(limit)
        crossed = lower > upper  # back-offs that overlap
        lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
        for slot, name in enumerate(self.dynamics.controls, count):
            own = loops.get(name) or self.model.variables[name]
            lower[slot], upper[slot] = (min(max(end[slot], own.min), own.max) for end in (lower, upper))
        return lower / self.units, upper / self.units

    def slots(self, names: Iterable[str]) -> list[int]:
        return [self._slots[name] for name in names]

    def target(self, number: int | None) -> Target:
        return self._targets.get(number, self._any_target)

    def spec_bounds(self, target: Target, lower: Array, upper: Array, end: bool) -> tuple[Array, Array]:
        """The bounds on the constrained variables, narrowed to the target's spec and, with `end`, its end values."""
        lower, upper = lower.copy(), upper.copy()
        ranges = {name: spec.ends for name, spec in target.spec.items()}
        for name, (low, high) in (ranges | {name: (value, value) for name, value in target.end.items() if end}).items():
            slot = self._slots[name]
            low, high = low / self.units[slot], high / self.units[slot]
            margin = min(self._margin, (high - low) / 4)
            lower[slot], upper[slot] = (
                min(max(edge, lower[slot]), upper[slot]) for edge in (low + margin, high - margin)
            )
        return lower, upper

    def steady_target(
        self, horizon_spec: HorizonSpec, initial: InitialCondition, near: SteadyTarget | None
    ) -> SteadyTarget:
        """The steady optimum for the campaign's target and the forecasts' means. Raises `NoResult` if it has none."""
        assert self.target_optimizer is not None
        lower, upper = self.spec_bounds(self.target(horizon_spec.target), initial.lower, initial.upper, end=True)
        p = self.preview.typical(initial.forecasts, initial.p, self.rolling)
        return self.target_optimizer.find(p, lower, upper, near, self._target_guesses(initial))

    def _target_guesses(self, initial: InitialCondition) -> Iterator[Array]:
        usual = self.first_guess(self.plant.reference)
        yield usual
        yield np.append(initial.w, np.where(np.isnan(initial.u), usual[len(initial.w) :], initial.u))

    def aligned(self, horizon_spec: HorizonSpec, initial: InitialCondition) -> HorizonSpec:
        """With the intervals of a rolling horizon fitted to the forecasts' steps."""
        if horizon_spec.transition or not initial.forecasts:
            return horizon_spec
        period = self.period if self.closed_loop else None
        return replace(
            horizon_spec, lengths=aligned_lengths(initial.forecasts, self.rolling, self.settings.intervals, period)
        )

    def mesh(self, horizon_spec: HorizonSpec) -> Mesh:
        """The transition's equal intervals; then any settling; then, for a steady end, one of no length."""
        count = self.settings.intervals
        if self.campaign is None or not horizon_spec.transition:
            lengths = np.array(horizon_spec.lengths or [self.rolling / count] * count)
            return Mesh(lengths, 0 * lengths)
        settle, parts = self.campaign.settle, self.campaign.settle_intervals
        after = ([settle / parts] * parts if settle else []) + ([] if self.batch else [0.0])
        stretch = np.append(
            np.full(horizon_spec.transition, self.duration / horizon_spec.transition), np.zeros(len(after))
        )
        return Mesh(
            np.append(np.zeros(horizon_spec.transition), after),
            stretch,
            self._span(horizon_spec.elapsed, self.duration),
        )

    def _span(self, elapsed: float, stretch: float) -> tuple[float, float]:
        least = min(self.period or 0.0, self.shortest) / 2
        return max(self.shortest - elapsed, least) / stretch, max(self.horizon - elapsed, least) / stretch

    def tail(self, horizon_spec: HorizonSpec, first: int, elapsed: float) -> tuple[HorizonSpec, Mesh]:
        """What is left of a horizon from its interval `first` on."""
        whole = self.mesh(horizon_spec)
        stretch = whole.stretch[first:]
        span = self._span(elapsed, float(stretch.sum())) if stretch.any() else (0.0, 0.0)
        return replace(horizon_spec, transition=max(horizon_spec.transition - first, 0)), Mesh(
            whole.fixed[first:], stretch, span
        )

    def broken(self, stage_costs: StageCosts, results: Array, beyond: Array | float) -> dict[str, float]:
        """The bounds that these results break by more than `beyond`, by name, with their worst excess.

        They are in the order in which they are given up.
        """
        violations: dict[str, float] = {}
        rows, excess = self.collocation.constrained_rows, stage_costs.excess(results)
        places = zip(*np.nonzero(excess[:, rows] > beyond), strict=True)
        for interval, slot in sorted(places, key=lambda place: stage_costs.penalty_weights[:, rows][place]):
            name, place = self.constrained[slot], (interval, rows.start + slot)
            if is_limit(stage_costs)[place]:
                label = f"{name}.{'max' if results[place] > stage_costs.upper[place] else 'min'}"
            else:
                label = (
                    f"the {'end value' if stage_costs.lower[place] == stage_costs.upper[place] else 'spec'} of {name}"
                )
            violations[label] = max(violations.get(label, 0.0), float(excess[place] * self.units[slot]))
        return violations


def is_limit(stage_costs: StageCosts) -> np.ndarray:
    """Where a bound is a limit's, and not that of a spec or an end value, which weigh less than any limit.

    The first result, the cost, has no bound, and carries the weight of the lowest rank.
    """
    return np.asarray(stage_costs.penalty_weights >= stage_costs.penalty_weights[:, :1])
