"""What a cycle tells the engineer: where the plan leads, what that earns, and what stands in its way."""

from dataclasses import dataclass

import numpy as np

from supervisor.events import Event
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.problem import TOLERANCE, Duals
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import Estimate, HorizonSpec, Plan
from supervisor.strategies.drto.trigger import TriggerResult
from supervisor.strategies.interface import Proposal
from supervisor.text import listing

OUT_OF_REACH = Event("plan_out_of_reach", "warning", ("name", "excess"), lasting=True)

MOST_DRAWN = 12  # variables besides the set-points
NEGLIGIBLE = 1e-9  # of the cost scale: a smaller multiplier is not reported


@dataclass(frozen=True)
class NoMoveSteadyState:
    """The unknowns of the steady state that the present set-points lead to: the next cycle's first guess."""

    unknowns: Array


NO_MOVE_STEADY_STATE = Slot("drto.no_move_steady_state", NoMoveSteadyState)


class PlanDiagnostics:
    """Turns a plan and its multipliers into targets, shadow prices, warnings and a preview, in the users' units."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._dynamics = formulation, formulation.dynamics
        model, controls = formulation.model, formulation.dynamics.controls
        drawn = [
            name
            for name in dict.fromkeys([*formulation.constrained, *model.shown_names("state")])
            if name not in (*controls, "time")
        ]
        self._drawn, constrained = drawn[:MOST_DRAWN], formulation.constrained
        self._positions, begin = model.positions(self._drawn), formulation.collocation.constrained_rows.start
        self._rows = [begin + constrained.index(n) if n in constrained else 1 + model.index[n] for n in self._drawn]
        scales, sizes = self._dynamics.bound_scales[self._positions], self._dynamics.typical[self._positions]
        self._scales = np.where([name in constrained for name in self._drawn], scales, sizes)

    def describe(
        self,
        proposal: Proposal,
        cycle_input: CycleInput,
        memory: Memory,
        estimate: Estimate,
        plan: Plan | None,
        steady_target: SteadyTarget | None,
        trigger_result: TriggerResult,
    ) -> None:
        """Fill in the proposal's objective, target, active limits and notes."""
        formulation, dynamics = self._formulation, self._dynamics
        proposal.objective = dynamics.objective(estimate.w, estimate.u, estimate.p)
        if plan is None:
            return
        path, duals = (
            (trigger_result.update.path, trigger_result.update.step.duals)
            if trigger_result.update
            else (plan.path, plan.duals)
        )
        target = steady_target.u if steady_target else path.u[-1]
        if (
            cycle_input.forecasts and proposal.plan
        ):  # the plant is not meant to settle, so the advice is what the plan does now
            target, steady_target = (
                np.array([proposal.plan[name][0] for name in dynamics.controls]) / dynamics.spans,
                None,
            )
        proposal.target = dict(zip(dynamics.controls, (target * dynamics.spans).tolist(), strict=True))
        multipliers = (
            self.plan_multipliers(path, duals, plan.horizon_spec)
            if steady_target is None
            else steady_target.multipliers * formulation.cost_scale
        )
        if steady_target:
            multipliers[formulation.slots(formulation.target(plan.horizon_spec.target).end)] = 0
        proposal.active = self.shadow_prices(multipliers, plan.horizon_spec)
        if (
            steady_target
            and formulation.campaign is None
            and (no_move := self._no_move_objective(cycle_input, memory, estimate)) is not None
        ):
            proposal.objective = no_move
            proposal.target_gain = formulation.model.sense * (
                no_move - dynamics.objective(steady_target.w, steady_target.u, steady_target.p)
            )
        if proposal.active:
            proposal.reason += f", limited by {listing(proposal.active, most=4)}"
        excesses = plan.excess[-len(path.lengths) :].max(axis=0)
        if steady_target:
            excesses = np.maximum(excesses, steady_target.relaxation[: len(excesses)])
        for slot in np.flatnonzero(excesses > TOLERANCE):
            name, excess = formulation.constrained[slot], float(excesses[slot] * formulation.units[slot])
            text = f"no plan keeps {name} within its bounds; the best misses them by {excess:.4g}"
            proposal.notes.append(OUT_OF_REACH(text, name=name, excess=excess))

    def _no_move_objective(self, cycle_input: CycleInput, memory: Memory, estimate: Estimate) -> float | None:
        """The objective at the steady state that the present set-points lead to."""
        model = self._formulation.model
        steady_map = self._formulation.plant.steady_map(cycle_input.manual)
        point = estimate.values[: model.point_size].copy()
        if last := NO_MOVE_STEADY_STATE.read(memory):
            point[: steady_map.size] = last.unknowns
        specified = [
            cycle_input.loops[n].value if n in cycle_input.loops else estimate.values[model.index[n]]
            for n in steady_map.specified
        ]
        steady = steady_map.near(point, np.array(specified))
        NO_MOVE_STEADY_STATE.write(memory, NoMoveSteadyState((steady or estimate).values[: steady_map.size]))
        return steady.objective if steady else None

    def plan_multipliers(self, path: Trajectory, duals: Duals, horizon_spec: HorizonSpec) -> Array:
        """What easing each bound for the whole of a plan would save, per second of the plan."""
        multipliers = np.append(duals.results[:, self._formulation.collocation.constrained_rows], duals.u, axis=1)
        multipliers[-1, self._formulation.slots(self._formulation.target(horizon_spec.target).end)] = 0
        sides = np.array([np.maximum(multipliers, 0).sum(axis=0), np.minimum(multipliers, 0).sum(axis=0)])
        return np.asarray(sides * self._formulation.plan_cost_scale / path.edges[-1])

    def shadow_prices(self, multipliers: Array, horizon_spec: HorizonSpec) -> dict[str, float]:
        """Limit to the objective's gain for each unit. `multipliers` are positive at a maximum, in one row or two."""
        formulation, multipliers = self._formulation, np.atleast_2d(multipliers)
        target = formulation.target(horizon_spec.target)
        names = [*formulation.constrained, *self._dynamics.controls]
        shadow_prices: dict[str, float] = {}
        for row, slot in zip(*np.nonzero(np.abs(multipliers) > NEGLIGIBLE * formulation.cost_scale), strict=True):
            name, multiplier = names[slot], float(multipliers[row, slot])
            if slot >= len(formulation.constrained) or name not in target.spec:
                key, price = (
                    f"{name}.{'max' if multiplier > 0 else 'min'}",
                    abs(multiplier) / float(formulation.units[slot]),
                )
                shadow_prices[key] = shadow_prices.get(key, 0.0) + price * formulation.model.objective_seconds
        return shadow_prices

    def preview(
        self, reference_path: Trajectory, offset: float, estimate: Estimate, trigger_result: TriggerResult
    ) -> dict[str, list[float]]:
        """The rest of the reference, from the plant as it is. Each set-point holds from its time to the next."""
        formulation, dynamics = self._formulation, self._dynamics
        first = min(int(reference_path.edges[1:].searchsorted(offset, side="right")), len(reference_path.u) - 1)
        results = (
            trigger_result.update.results if trigger_result.update else formulation.collocation.results(reference_path)
        )
        u = np.concatenate([reference_path.u[first:], reference_path.u[-1:]]) * dynamics.spans
        drawn = np.concatenate([estimate.values[None, self._positions], results[first:, self._rows] * self._scales])
        time = [0.0, *np.maximum(reference_path.edges[first + 1 :] - offset, 0).tolist()]
        columns = [time, *u.T.tolist(), *drawn.T.tolist()]
        foreseen = formulation.preview.along(reference_path)
        return dict(zip(["time", *dynamics.controls, *self._drawn], columns, strict=True)) | {
            name: values[first:] for name, values in foreseen.items()
        }
