"""The upper level's economic optimal control problem, posed from `[drto]` and the model.

    min over u(t) and T of  integral from 0 to T of l(x, z, u, p) dt + move penalties + terminal cost
    subject to  dx/dt = f(x, z, u, p),  0 = g(x, z, u, p),  x(0) = the estimate,
                the limits at the end of each interval, and the set-points' ranges and rates

x are the states, z the algebraic variables, u the set-points (constant in each interval), p the disturbances and
parameters (taken to stay as they are), and l the model's objective as a cost. It has three forms:

- Rolling horizon. T is fixed. The terminal cost is costate . (x(T) - x*) + |x(T) - x*|^2_W / 2, where x* is the steady
  target (see `terminal_cost`) and W is diagonal.
- Transition. T is free, and l is weighted by `running_weight` and has `time_cost` added. The spec holds from T through
  a settling time, at whose end the `end` values are met and the rates are penalised, so that the plant is at rest.
- Batch. As a transition, with no settling and no rest. The terminal cost is minus the `end_value`.

This is problem P2a of Kadam and others 2003. It departs from that in the rolling horizon's terminal cost, and in
keeping limits, specs and end values by an exact penalty, so that there is a plan even when they cannot all be kept.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from math import sqrt

import casadi as ca
import numpy as np

from supervisor.errors import InputError
from supervisor.model.compiled import Array, Limit
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.collocation import Collocation
from supervisor.numerics.linear.stability import poles
from supervisor.numerics.optimal_control.problem import TOLERANCE, ControlProblem, Mesh, Moves, StageCosts
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget, TargetOptimizer
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.tables.drto import Campaign, Target
from supervisor.signals.cycle_input import Loop
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition

MOST_MOVES = 1500  # set-points times intervals: the programme is dense in these
MOST_SENSITIVITIES = 100_000_000  # unknowns times moves: 0.8 GB for each copy
# The weights below apply to costs over `Formulation.plan_cost_scale`, and to variables over their scales.
LIMIT_PENALTY, SPEC_PENALTY = 1e4, 1e2  # first penalty weights; the gap gives limits priority over specs and end values
STEADINESS = 1e3  # on the change that the last rates would make in the time of a transition
TERMINAL_WEIGHT = 4.0  # the terminal cost's curvature, for each unit of a state's costate
TERMINAL_FLOOR = 0.01  # added to the costates' sum, so that the terminal cost is strictly convex
END_VALUE_WEIGHT = 200.0  # on the deviation from a reached target's end values, over the whole horizon
SPEC_WIDTHS, MOST_TIGHTENING = (
    5,
    10,
)  # that deviation is measured in this many spec widths, down to a tenth of the scale
MOVE_WEIGHT = 0.02  # the closed loop's default for a move across the whole range, as a share of one interval's cost
CAUTION = 1.0  # a move at full rate costs so many times what its effect on the active limits is worth in an interval
HORIZON_TIME_CONSTANTS, HORIZON_CYCLES = 3, 20  # the default horizon: 95 % of a step response, and room to track
INTEGRATING = 1e-9  # per second: a slower pole never settles


class Formulation:
    """Poses control problems for one plant, and holds what they share: the collocation, the scales and the weights.

    `closed_loop` adds the default move penalty and a margin inside each spec.
    """

    def __init__(self, plant: OperatedPlant, closed_loop: bool) -> None:
        self.plant, self.model = plant, plant.model
        setup, model = plant.setup, plant.model
        self.settings = settings = setup.settings.drto
        self.batch = settings.terminal == "free"
        self.campaign = settings.campaign or (Campaign() if self.batch else None)
        self.period = setup.settings.supervisor.period
        self._check()
        self.horizon = settings.horizon or self._default_horizon()
        campaign = self.campaign or Campaign()
        self.shortest = campaign.shortest or self.horizon
        self.duration = sqrt(self.shortest * self.horizon)  # the first guess at a transition's length
        self.rolling = campaign.settle or self.horizon  # the length of a rolling horizon
        self.dynamics = dynamics = Dynamics(plant)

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
        wanted = setup.settings.measurements if closed_loop else model.names("disturbance")
        varying = [name for name in dynamics.given if name in wanted or name in setup.settings.estimation.parameters]
        self.varying = varying + (list(dynamics.loops.values()) if closed_loop else [])
        steady_end = self.campaign is not None and not self.batch
        self.collocation = Collocation(
            dynamics, settings.points, self.constrained, dynamics.slots(self.varying), steady_end
        )
        self.units = np.append(self.collocation.scales, dynamics.spans)  # of the rows of `InitialCondition`

        self._end_value = np.zeros(len(self.constrained))
        for name, value in campaign.end_value.items():
            self._end_value[self._slots[name]] = value * self.units[self._slots[name]]
        self._time_cost = campaign.time_cost / model.objective_seconds
        self.cost_scale = self._typical_cost_rate() or 1.0  # a typical cost per second
        running = campaign.running_weight * self._typical_cost_rate() + abs(self._time_cost)
        # The typical cost of a whole plan.
        self.plan_cost_scale = (
            float(running * self.duration + np.abs(self._end_value).sum()) or self.cost_scale * self.duration
        )
        self.time_scale = self.duration / settings.intervals
        self.target_optimizer = (
            None if self.batch else TargetOptimizer(dynamics, self.constrained, self.cost_scale, self.time_scale)
        )
        self.rates = np.array([self._rate(name) for name in dynamics.controls]) / dynamics.spans
        self._margin = TOLERANCE if closed_loop else 0.0  # so that an accepted update is still on spec
        by_default = closed_loop and not self.campaign
        self._cautious = np.array([by_default and name not in settings.move_penalty for name in dynamics.controls])
        self._exposure: dict[bytes, Array] = {}
        move_weight = MOVE_WEIGHT / settings.intervals if closed_loop else 0.0
        self._move_weights = np.array(
            [
                settings.move_penalty[name] * span**2 / self.plan_cost_scale
                if name in settings.move_penalty
                else move_weight
                for name, span in zip(dynamics.controls, dynamics.spans, strict=True)
            ]
        )

    def _check(self) -> None:
        settings, model, problems = self.settings, self.model, []
        if not model.names("state"):
            problems.append(f"the model {model.name} has no states, so there is no trajectory to plan; use rte or rto")
        controls = len(self.plant.setup.manipulated) or len(model.names("input"))
        if not controls:
            problems.append(f"the model {model.name} has no inputs, so there is nothing to plan")
        if settings.horizon is None and self.campaign:
            problems.append("drto.horizon: missing; give the seconds that the campaign takes, or may take at most")
        campaign = settings.campaign
        intervals = settings.intervals + (campaign.settle_intervals if campaign and campaign.settle else 0)
        moves, unknowns = controls * intervals, len(model.equation_names) * settings.points * intervals
        if moves > MOST_MOVES or moves * unknowns > MOST_SENSITIVITIES:
            problems.append(
                f"drto.intervals: the plan would have {moves:,} moves and {unknowns:,} unknowns; the limits are "
                f"{MOST_MOVES:,} moves and {MOST_SENSITIVITIES:,} for the product. Use fewer intervals or points"
            )
        if problems:
            raise InputError(*problems)

    def _default_horizon(self) -> float:
        """A few of the slowest time constant or lag at the optimum, to two figures."""
        plant = self.plant
        rates = np.abs(poles(self.model, plant.reference, plant.steady_map().specified))
        lags = [setpoint.lag for setpoint in plant.setup.settings.setpoints.values() if setpoint.lag]
        times = [*(1 / rates[rates > INTEGRATING]), *lags]
        if not times or (rates <= INTEGRATING).any():
            raise InputError("drto.horizon: missing, and the model does not settle; give the seconds to plan ahead")
        return max(float(f"{HORIZON_TIME_CONSTANTS * max(times):.2g}"), HORIZON_CYCLES * (self.period or 0.0))

    def _typical_cost_rate(self) -> float:
        """The objective's largest term, per second. It is taken at two points, since a batch starts from zeros."""
        dynamics = self.dynamics
        w, u, p = dynamics.symbols
        gradient = BufferedFunction.of(
            [w, u, p], [ca.densify(ca.gradient(dynamics.function(w, u, p)[3], ca.vertcat(w, u)))]
        )
        charge = {name: value for name, value in self.settings.start.items() if name in self.model.names("state")}
        guess = self.first_guess(
            BufferedFunction(self.model.function)(self.model.point(charge))[2] if self.batch else None
        )
        scales = np.append(dynamics.scales[dynamics.positions] / dynamics.sizes, np.ones(u.numel()))
        terms = [
            gradient(point[: dynamics.size], point[dynamics.size :], dynamics.p({}))[0] * scales
            for point in (guess, guess + np.where(guess == 0, 0.11, 0.01) * scales)
        ]
        constant = dynamics.function(guess[: dynamics.size], guess[dynamics.size :], dynamics.p({}))[3].full()
        # A constant rate is the whole cost of a batch that is to be short.
        sizes = (np.abs(np.nan_to_num(term, posinf=0.0, neginf=0.0)).max() for term in (np.array(terms), constant))
        return float(next(filter(None, sizes), 0.0))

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
        """The steady optimum for the campaign's target. Raises `NoResult` if there is none."""
        assert self.target_optimizer is not None
        lower, upper = self.spec_bounds(self.target(horizon_spec.target), initial.lower, initial.upper, end=True)
        return self.target_optimizer.find(initial.p, lower, upper, near, self._target_guesses(initial))

    def _target_guesses(self, initial: InitialCondition) -> Iterator[Array]:
        usual = self.first_guess(self.plant.reference)
        yield usual
        yield np.append(initial.w, np.where(np.isnan(initial.u), usual[len(initial.w) :], initial.u))

    def mesh(self, horizon_spec: HorizonSpec) -> Mesh:
        """The transition's equal intervals; then any settling; then, for a steady end, one of no length."""
        count = self.settings.intervals
        if self.campaign is None or not horizon_spec.transition:
            return Mesh(np.full(count, self.rolling / count), np.zeros(count))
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

    def pose(
        self,
        horizon_spec: HorizonSpec,
        mesh: Mesh,
        initial: InitialCondition,
        steady_target: SteadyTarget | None,
        lead: float,
        curvature_from: SteadyTarget | None = None,
    ) -> ControlProblem:
        """The problem of a rolling horizon if there is a `steady_target`, and otherwise that of a campaign.

        The present set-points are taken to have lasted `lead` seconds. An update passes its plan's steady target as
        `curvature_from`, so that the terminal cost keeps the Hessian that has been condensed already.
        """
        count, constrained, rows = len(mesh.fixed), len(self.constrained), self.collocation.constrained_rows
        stage_costs = StageCosts.none(count, self.collocation.result_count)
        stage_costs.lower[:, rows], stage_costs.upper[:, rows], stage_costs.penalty_weights[:] = (
            initial.lower[:constrained],
            initial.upper[:constrained],
            LIMIT_PENALTY,
        )
        if steady_target is None:
            self._add_campaign_costs(stage_costs, horizon_spec, initial)
        else:
            self._add_rolling_costs(
                stage_costs, horizon_spec, mesh, initial, steady_target, curvature_from or steady_target
            )
        lower, upper = np.empty((2, count, len(initial.u)))
        lower[:], upper[:] = initial.lower[constrained:], initial.upper[constrained:]
        weights = self._move_weights + self._caution(curvature_from or steady_target)
        moves = Moves(lower, upper, initial.u, lead, self.rates, weights).reachable(mesh.lengths(mesh.span[0]))
        time_cost = self._time_cost * float(mesh.stretch.sum()) / self.plan_cost_scale
        return ControlProblem(initial.w[: self.dynamics.states], initial.p, mesh, moves, stage_costs, time_cost)

    def _caution(self, steady_target: SteadyTarget | None) -> Array | float:
        """Further move weights on active limits, where an error in a move's effect costs money or breaks the limit.

        Without them the plan rides a limit exactly. Behind a dead time that takes set-points which ring, and on a
        plant that differs from its model the ringing never ends.
        """
        if steady_target is None or self.target_optimizer is None or not self._cautious.any():
            return 0.0
        key = np.append(steady_target.w, steady_target.multipliers).tobytes()
        if key not in self._exposure:  # only a cache: each update of a plan asks for the same
            self._exposure = {key: self.target_optimizer.exposure(steady_target)}
        return np.asarray(
            self._cautious * CAUTION * self._exposure[key] * self.cost_scale / self.plan_cost_scale / self.rates
        )

    def _add_spec(
        self, stage_costs: StageCosts, intervals: slice, bounds: tuple[Array, Array], initial: InitialCondition
    ) -> None:
        rows, constrained = self.collocation.constrained_rows, len(self.constrained)
        narrowed = ((bounds[0] > initial.lower) | (bounds[1] < initial.upper))[:constrained]
        stage_costs.lower[intervals, rows], stage_costs.upper[intervals, rows] = (
            bounds[0][:constrained],
            bounds[1][:constrained],
        )
        stage_costs.penalty_weights[intervals, rows] = np.where(narrowed, SPEC_PENALTY, LIMIT_PENALTY)

    def _add_campaign_costs(
        self, stage_costs: StageCosts, horizon_spec: HorizonSpec, initial: InitialCondition
    ) -> None:
        assert self.campaign is not None
        collocation, target = self.collocation, self.target(horizon_spec.target)
        stage_costs.linear[: horizon_spec.transition, 0] = self.campaign.running_weight / self.plan_cost_scale
        stage_costs.linear[-1, collocation.constrained_rows] = -self._end_value / self.plan_cost_scale
        stage_costs.quadratic[-1, collocation.rate_rows] = STEADINESS * self.duration**2
        self._add_spec(
            stage_costs,
            slice(max(horizon_spec.transition - 1, 0), None),
            self.spec_bounds(target, initial.lower, initial.upper, False),
            initial,
        )
        self._add_spec(
            stage_costs, slice(-1, None), self.spec_bounds(target, initial.lower, initial.upper, True), initial
        )

    def _add_rolling_costs(
        self,
        stage_costs: StageCosts,
        horizon_spec: HorizonSpec,
        mesh: Mesh,
        initial: InitialCondition,
        steady_target: SteadyTarget,
        curvature_from: SteadyTarget,
    ) -> None:
        assert self.target_optimizer is not None
        dynamics, collocation, target = self.dynamics, self.collocation, self.target(horizon_spec.target)
        n, constrained, rows = dynamics.states, len(self.constrained), collocation.constrained_rows
        cost_weight = 1 / (self.cost_scale * self.rolling) if self.campaign else 1 / self.plan_cost_scale
        stage_costs.linear[:, 0] = cost_weight
        if target.spec or steady_target.relaxation.any():
            low, high = self.spec_bounds(target, initial.lower, initial.upper, False)
            self._add_spec(
                stage_costs,
                slice(None),
                (np.minimum(low, steady_target.lower), np.maximum(high, steady_target.upper)),
                initial,
            )
        # End values are kept by their multipliers and a quadratic term, as in an augmented Lagrangian.
        # As equality constraints in every interval they would make the set-points oscillate.
        if pinned := self.slots(target.end):
            shares, columns = mesh.fixed[:, None] / self.rolling, [rows.start + slot for slot in pinned]
            # A tight spec says that its variable matters more than its scale would suggest.
            widths = [np.ptp(target.spec[name].ends) if name in target.spec else np.inf for name in target.end]
            tracking_weights = (
                END_VALUE_WEIGHT
                * np.clip(self.units[pinned] / np.maximum(SPEC_WIDTHS * np.array(widths), 1e-300), 1, MOST_TIGHTENING)
                ** 2
            )
            stage_costs.linear[:, columns], stage_costs.quadratic[:, columns] = (
                shares * steady_target.multipliers[pinned],
                shares * tracking_weights,
            )
            stage_costs.centre[:, rows] = steady_target.rows[:constrained]
        # The terminal cost. Its linear term is right only near the target, so a quadratic one keeps the end near it.
        scales = dynamics.scales[dynamics.positions[:n]] / dynamics.sizes[:n]
        costate_sizes = np.abs(self.target_optimizer.costate(curvature_from)) * scales * self.cost_scale * cost_weight
        stage_costs.linear[-1, collocation.state_rows] = (
            self.target_optimizer.costate(steady_target) * self.cost_scale * cost_weight
        )
        stage_costs.quadratic[-1, collocation.state_rows] = (
            TERMINAL_WEIGHT * (costate_sizes + (costate_sizes.sum() + TERMINAL_FLOOR) / n) / scales**2
        )
        stage_costs.centre[-1, collocation.state_rows] = steady_target.w[:n]

    def broken(self, stage_costs: StageCosts, results: Array, beyond: Array | float) -> dict[str, float]:
        """The bounds that these results break by more than `beyond`, by name, with their worst excess."""
        violations: dict[str, float] = {}
        rows, excess = self.collocation.constrained_rows, stage_costs.excess(results)
        for interval, slot in zip(*np.nonzero(excess[:, rows] > beyond), strict=True):
            name, place = self.constrained[slot], (interval, rows.start + slot)
            if stage_costs.penalty_weights[place] == stage_costs.penalty_weights.max():
                label = f"{name}.{'max' if results[place] > stage_costs.upper[place] else 'min'}"
            else:
                label = (
                    f"the {'end value' if stage_costs.lower[place] == stage_costs.upper[place] else 'spec'} of {name}"
                )
            violations[label] = max(violations.get(label, 0.0), float(excess[place] * self.units[slot]))
        return violations
