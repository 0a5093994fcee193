"""From `[drto]` and the model to the upper level's control problem."""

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
# Costs are over `Formulation.scale`, and variables over their scales.
LIMIT_PRICE, AIM_PRICE = 1e4, 1e2  # to begin with; a limit comes before a campaign's aims
STEADINESS = 1e3  # on the change that the last rates would make in the time of a transition
END_PULL = 4.0  # towards the steady optimum, for each unit of a state's worth
TARGET_PULL = 200.0  # on a reached target's values, over the whole horizon
CALM = 0.02  # the closed loop's default for a move across the whole range, in intervals' worth


class Formulation:
    """`closed_loop` adds the default move penalty and a margin inside each spec."""

    def __init__(self, plant: OperatedPlant, closed_loop: bool) -> None:
        self.plant, self.model = plant, plant.model
        setup, model = plant.setup, plant.model
        self.settings = settings = setup.settings.drto
        self.batch = settings.terminal == "free"
        self.campaign = settings.campaign or (Campaign() if self.batch else None)
        self.period = setup.settings.supervisor.period
        self._check()
        self.horizon = settings.horizon or self._usual_horizon()
        campaign = self.campaign or Campaign()
        self.shortest = campaign.shortest or self.horizon
        self.duration = sqrt(self.shortest * self.horizon)  # the first guess at a transition's length
        self.rolling = campaign.settle or self.horizon
        self.dynamics = dynamics = Dynamics(plant)

        targets = [campaign, *campaign.targets.values()]
        self._targets: dict[int | None, Target] = {
            int(number): campaign.chosen(int(number)) or Target() for number in campaign.targets
        }
        self._any_target = Target(end=campaign.end, spec=campaign.spec)
        named = {*campaign.end_value, *(name for one in targets for name in (*one.end, *one.spec))}
        direct = [name for name in dynamics.controls if name not in dynamics.loops]
        self.limits = [one for one in model.limits if one.variable not in dynamics.given]
        limited = {one.variable for one in self.limits} - set(direct)
        self.constrained = [name for name in model.variables if name in named or name in limited]
        self._slots = {name: slot for slot, name in enumerate(self.constrained)}
        self._rows = self._slots | {name: len(self.constrained) + dynamics.controls.index(name) for name in direct}
        wanted = setup.settings.measurements if closed_loop else model.names("disturbance")
        varying = [name for name in dynamics.given if name in wanted or name in setup.settings.estimation.parameters]
        self.varying = varying + list(dynamics.loops.values()) * closed_loop
        steady_end = self.campaign is not None and not self.batch
        self.collocation = Collocation(
            dynamics, settings.points, self.constrained, dynamics.slots(self.varying), steady_end
        )
        self.units = np.append(self.collocation.scales, dynamics.spans)  # of the rows of `InitialCondition`

        self._end_value = np.zeros(len(self.constrained))
        for name, value in campaign.end_value.items():
            self._end_value[self._slots[name]] = value * self.units[self._slots[name]]
        self._time_cost = campaign.time_cost / model.objective_seconds
        self.worth = self._worth() or 1.0  # a typical cost per second
        running = campaign.running_weight * self._worth() + abs(self._time_cost)
        self.scale = float(running * self.duration + np.abs(self._end_value).sum()) or self.worth * self.duration
        self.pace = self.duration / settings.intervals
        self.anchors = None if self.batch else TargetOptimizer(dynamics, self.constrained, self.worth, self.pace)
        self.rates = np.array([self._rate(name) for name in dynamics.controls]) / dynamics.spans
        self._margin = TOLERANCE * closed_loop  # so that an accepted update is still on spec
        calm = CALM / settings.intervals * closed_loop
        self._move_weights = np.array(
            [
                settings.move_penalty[name] * span**2 / self.scale if name in settings.move_penalty else calm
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

    def _usual_horizon(self) -> float:
        """Three times the slowest time constant or lag at the optimum, and twenty cycles at the least."""
        plant = self.plant
        rates = np.abs(poles(self.model, plant.reference, plant.steady_map().specified))
        lags = [one.lag for one in plant.setup.settings.setpoints.values() if one.lag]
        times = [*(1 / rates[rates > 1e-9]), *lags]
        if not times or (rates <= 1e-9).any():
            raise InputError("drto.horizon: missing, and the model does not settle; give the seconds to plan ahead")
        return max(float(f"{3 * max(times):.2g}"), 20 * (self.period or 0.0))

    def _worth(self) -> float:
        """The objective's largest term, per second. It is taken at two points, since a batch starts from zeros."""
        dynamics = self.dynamics
        w, u, p = dynamics.symbols
        slope = BufferedFunction.of(
            [w, u, p], [ca.densify(ca.gradient(dynamics.function(w, u, p)[3], ca.vertcat(w, u)))]
        )
        charge = {name: one for name, one in self.settings.start.items() if name in self.model.names("state")}
        guess = self.first_guess(
            BufferedFunction(self.model.function)(self.model.point(charge))[2] if self.batch else None
        )
        scales = np.append(dynamics.scales[dynamics.positions] / dynamics.sizes, np.ones(u.numel()))
        terms = [
            slope(point[: dynamics.size], point[dynamics.size :], dynamics.p({}))[0] * scales
            for point in (guess, guess + 0.1 * scales * (guess == 0) + 0.01 * scales)
        ]
        constant = dynamics.function(guess[: dynamics.size], guess[dynamics.size :], dynamics.p({}))[3].full()
        # A constant rate is the whole cost of a batch that is to be short.
        sizes = (np.abs(np.nan_to_num(one, posinf=0.0, neginf=0.0)).max() for one in (np.array(terms), constant))
        return float(next(filter(None, sizes), 0.0))

    def first_guess(self, values: Array | None = None) -> Array:
        """(w, u) at these values of the model, by default its first guess, with every loop at its set-point."""
        dynamics = self.dynamics
        values = np.array([one.value for one in self.model.variables.values()]) if values is None else values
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

    def aimed(self, target: Target, lower: Array, upper: Array, end: bool) -> tuple[Array, Array]:
        """The bounds on the watched variables, narrowed to the target's spec and perhaps its end values."""
        lower, upper = lower.copy(), upper.copy()
        ranges = {name: one.ends for name, one in target.spec.items()}
        for name, (low, high) in (ranges | {name: (one, one) for name, one in target.end.items() if end}).items():
            slot = self._slots[name]
            low, high = low / self.units[slot], high / self.units[slot]
            margin = min(self._margin, (high - low) / 4)
            lower[slot], upper[slot] = (
                min(max(one, lower[slot]), upper[slot]) for one in (low + margin, high - margin)
            )
        return lower, upper

    def anchor(self, task: HorizonSpec, now: InitialCondition, near: SteadyTarget | None) -> SteadyTarget:
        """The steady optimum for the task's target. Raises `NoResult` if there is none."""
        assert self.anchors is not None
        lower, upper = self.aimed(self.target(task.target), now.lower, now.upper, end=True)
        return self.anchors.find(now.p, lower, upper, near, self._anchor_guesses(now))

    def _anchor_guesses(self, now: InitialCondition) -> Iterator[Array]:
        usual = self.first_guess(self.plant.reference)
        yield usual
        yield np.append(now.w, np.where(np.isnan(now.u), usual[len(now.w) :], now.u))

    def mesh(self, task: HorizonSpec) -> Mesh:
        """The transition's equal intervals; then any settling; then, for a steady end, one of no length."""
        count = self.settings.intervals
        if self.campaign is None or not task.transition:
            return Mesh(np.full(count, self.rolling / count), np.zeros(count))
        settle, parts = self.campaign.settle, self.campaign.settle_intervals
        after = ([settle / parts] * parts if settle else []) + [0.0] * (not self.batch)
        stretch = np.append(np.full(task.transition, self.duration / task.transition), np.zeros(len(after)))
        return Mesh(np.append(np.zeros(task.transition), after), stretch, self._span(task.elapsed, self.duration))

    def _span(self, elapsed: float, stretch: float) -> tuple[float, float]:
        least = min(self.period or 0.0, self.shortest) / 2
        return max(self.shortest - elapsed, least) / stretch, max(self.horizon - elapsed, least) / stretch

    def tail(self, task: HorizonSpec, first: int, elapsed: float) -> tuple[HorizonSpec, Mesh]:
        """What is left of a task's problem from its interval `first` on."""
        whole = self.mesh(task)
        stretch = whole.stretch[first:]
        span = self._span(elapsed, float(stretch.sum())) if stretch.any() else (0.0, 0.0)
        return replace(task, transition=max(task.transition - first, 0)), Mesh(whole.fixed[first:], stretch, span)

    def pose(
        self,
        task: HorizonSpec,
        mesh: Mesh,
        now: InitialCondition,
        anchor: SteadyTarget | None,
        lead: float,
        pulled: SteadyTarget | None = None,
    ) -> ControlProblem:
        """A rolling horizon if there is an `anchor`, else a campaign. `pulled` fixes the end's stiffness."""
        count, constrained, rows = len(mesh.fixed), len(self.constrained), self.collocation.constrained_rows
        aims = StageCosts.none(count, self.collocation.result_count)
        aims.lower[:, rows], aims.upper[:, rows], aims.prices[:] = (
            now.lower[:constrained],
            now.upper[:constrained],
            LIMIT_PRICE,
        )
        if anchor is None:
            self._aim_campaign(aims, task, now)
        else:
            self._aim_rolling(aims, task, mesh, now, anchor, pulled or anchor)
        lower, upper = np.empty((2, count, len(now.u)))
        lower[:], upper[:] = now.lower[constrained:], now.upper[constrained:]
        moves = Moves(lower, upper, now.u, lead, self.rates, self._move_weights).reachable(mesh.lengths(mesh.span[0]))
        time_cost = self._time_cost * float(mesh.stretch.sum()) / self.scale
        return ControlProblem(now.w[: self.dynamics.states], now.p, mesh, moves, aims, time_cost)

    def _aim(self, aims: StageCosts, intervals: slice, bounds: tuple[Array, Array], now: InitialCondition) -> None:
        rows, constrained = self.collocation.constrained_rows, len(self.constrained)
        narrowed = ((bounds[0] > now.lower) | (bounds[1] < now.upper))[:constrained]
        aims.lower[intervals, rows], aims.upper[intervals, rows] = bounds[0][:constrained], bounds[1][:constrained]
        aims.prices[intervals, rows] = np.where(narrowed, AIM_PRICE, LIMIT_PRICE)

    def _aim_campaign(self, aims: StageCosts, task: HorizonSpec, now: InitialCondition) -> None:
        assert self.campaign is not None
        collocation, target = self.collocation, self.target(task.target)
        aims.linear[: task.transition, 0] = self.campaign.running_weight / self.scale
        aims.linear[-1, collocation.constrained_rows] = -self._end_value / self.scale
        aims.quadratic[-1, collocation.rate_rows] = STEADINESS * self.duration**2
        self._aim(aims, slice(max(task.transition - 1, 0), None), self.aimed(target, now.lower, now.upper, False), now)
        self._aim(aims, slice(-1, None), self.aimed(target, now.lower, now.upper, True), now)

    def _aim_rolling(
        self,
        aims: StageCosts,
        task: HorizonSpec,
        mesh: Mesh,
        now: InitialCondition,
        anchor: SteadyTarget,
        pulled: SteadyTarget,
    ) -> None:
        assert self.anchors is not None
        dynamics, collocation, target = self.dynamics, self.collocation, self.target(task.target)
        n, constrained, rows = dynamics.states, len(self.constrained), collocation.constrained_rows
        unit = 1 / (self.worth * self.rolling) if self.campaign else 1 / self.scale
        aims.linear[:, 0] = unit
        if target.spec or anchor.eased.any():
            low, high = self.aimed(target, now.lower, now.upper, False)
            self._aim(aims, slice(None), (np.minimum(low, anchor.lower), np.maximum(high, anchor.upper)), now)
        # A reached target's values are held by their shadow prices and a pull: as bounds they would ring.
        if pinned := self.slots(target.end):
            shares, columns = mesh.fixed[:, None] / self.rolling, [rows.start + slot for slot in pinned]
            # A tight spec says that its variable matters more than its scale would suggest.
            widths = [np.ptp(target.spec[name].ends) if name in target.spec else np.inf for name in target.end]
            pulls = TARGET_PULL * np.clip(self.units[pinned] / np.maximum(5 * np.array(widths), 1e-300), 1, 10) ** 2
            aims.linear[:, columns], aims.quadratic[:, columns] = shares * anchor.prices[pinned], shares * pulls
            aims.centre[:, rows] = anchor.rows[:constrained]
        # The linear value is right only near the optimum; far from it, the last intervals would exploit it.
        scales = dynamics.scales[dynamics.positions[:n]] / dynamics.sizes[:n]
        stiffness = np.abs(self.anchors.values(pulled)) * scales * self.worth * unit
        aims.linear[-1, collocation.state_rows] = self.anchors.values(anchor) * self.worth * unit
        aims.quadratic[-1, collocation.state_rows] = END_PULL * (stiffness + (stiffness.sum() + 0.01) / n) / scales**2
        aims.centre[-1, collocation.state_rows] = anchor.w[:n]

    def broken(self, aims: StageCosts, results: Array, beyond: Array | float) -> dict[str, float]:
        """The bounds that these results break by more than `beyond`, by name, with their worst excess."""
        found: dict[str, float] = {}
        rows, excess = self.collocation.constrained_rows, aims.excess(results)
        for interval, slot in zip(*np.nonzero(excess[:, rows] > beyond), strict=True):
            name, place = self.constrained[slot], (interval, rows.start + slot)
            if aims.prices[place] == aims.prices.max():
                label = f"{name}.{'max' if results[place] > aims.upper[place] else 'min'}"
            else:
                label = f"the {'end value' if aims.lower[place] == aims.upper[place] else 'spec'} of {name}"
            found[label] = max(found.get(label, 0.0), float(excess[place] * self.units[slot]))
        return found
