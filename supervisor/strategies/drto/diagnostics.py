"""What a cycle tells the engineer: where the plan leads, what that earns, and what stands in its way."""

import numpy as np

from supervisor.errors import listing
from supervisor.estimation.ekf.filter import Estimate
from supervisor.events import Event
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.problem import TOLERANCE, Duals
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import HorizonSpec, Plan
from supervisor.strategies.drto.trigger import TriggerResult
from supervisor.strategies.interface import Proposal

OUT_OF_REACH = Event("plan_out_of_reach", "warning", ("name", "excess"), lasting=True)

MOST_DRAWN = 12  # variables besides the set-points


class PlanDiagnostics:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._dynamics = formulation, formulation.dynamics
        model, controls = formulation.model, formulation.dynamics.controls
        drawn = [
            name
            for name in dict.fromkeys([*formulation.constrained, *model.names("state")])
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
        anchor: SteadyTarget | None,
        verdict: TriggerResult,
    ) -> None:
        formulation, dynamics = self._formulation, self._dynamics
        proposal.objective = dynamics.objective(estimate.w, estimate.u, estimate.p)
        if plan is None:
            return
        path, duals = (verdict.update.path, verdict.update.step.duals) if verdict.update else (plan.path, plan.duals)
        proposal.target = dict(
            zip(dynamics.controls, ((anchor.u if anchor else path.u[-1]) * dynamics.spans).tolist(), strict=True)
        )
        pulls = self.pulls(path, duals, plan.task) if anchor is None else anchor.prices * formulation.worth
        if anchor:
            pulls[formulation.slots(formulation.target(plan.task.target).end)] = 0
        proposal.active = self.shadow_prices(pulls, plan.task)
        if (
            anchor
            and formulation.campaign is None
            and (staying := self._staying(cycle_input, memory, estimate)) is not None
        ):
            proposal.objective = staying
            proposal.target_gain = formulation.model.sense * (
                staying - dynamics.objective(anchor.w, anchor.u, anchor.p)
            )
        if proposal.active:
            proposal.reason += f", limited by {listing(proposal.active, most=4)}"
        excesses = plan.excess[-len(path.lengths) :].max(axis=0)
        if anchor:
            excesses = np.maximum(excesses, anchor.eased[: len(excesses)])
        for slot in np.flatnonzero(excesses > TOLERANCE):
            name, excess = formulation.constrained[slot], float(excesses[slot] * formulation.units[slot])
            text = f"no plan keeps {name} within its bounds; the best misses them by {excess:.4g}"
            proposal.notes.append(OUT_OF_REACH(text, name=name, excess=excess))

    def _staying(self, cycle_input: CycleInput, memory: Memory, estimate: Estimate) -> float | None:
        """The objective at the steady state that the present set-points lead to."""
        model = self._formulation.model
        steady_map = self._formulation.plant.steady_map(cycle_input.manual)
        point = estimate.values[: model.point_size].copy()
        point[: steady_map.size] = memory.working.get("drto.staying", point)[: steady_map.size]
        held = [
            cycle_input.loops[n].value if n in cycle_input.loops else estimate.values[model.index[n]]
            for n in steady_map.specified
        ]
        found = steady_map.near(point, np.array(held))
        memory.working["drto.staying"] = (found or estimate).values[: steady_map.size]
        return found.objective if found else None

    def pulls(self, path: Trajectory, duals: Duals, task: HorizonSpec) -> Array:
        """What easing each bound for the whole of a plan would save, per second of the plan."""
        pulls = np.append(duals.results[:, self._formulation.collocation.constrained_rows], duals.u, axis=1)
        pulls[-1, self._formulation.slots(self._formulation.target(task.target).end)] = 0
        sides = np.array([np.maximum(pulls, 0).sum(axis=0), np.minimum(pulls, 0).sum(axis=0)])
        return np.asarray(sides * self._formulation.scale / path.edges[-1])

    def shadow_prices(self, pulls: Array, task: HorizonSpec) -> dict[str, float]:
        """Limit to the objective's gain for each unit. `pulls` are positive at a maximum, in one row or two."""
        formulation, pulls = self._formulation, np.atleast_2d(pulls)
        target = formulation.target(task.target)
        names = [*formulation.constrained, *self._dynamics.controls]
        found: dict[str, float] = {}
        for row, slot in zip(*np.nonzero(np.abs(pulls) > 1e-9 * formulation.worth), strict=True):
            name, pull = names[slot], float(pulls[row, slot])
            if slot >= len(formulation.constrained) or name not in target.spec:
                key, price = f"{name}.{'max' if pull > 0 else 'min'}", abs(pull) / float(formulation.units[slot])
                found[key] = found.get(key, 0.0) + price * formulation.model.objective_seconds
        return found

    def drawing(
        self, reference: Trajectory, offset: float, estimate: Estimate, verdict: TriggerResult
    ) -> dict[str, list[float]]:
        """The rest of the reference, from the plant as it is. Each set-point holds from its time to the next."""
        formulation, dynamics = self._formulation, self._dynamics
        first = min(int(reference.edges[1:].searchsorted(offset, side="right")), len(reference.u) - 1)
        results = verdict.update.results if verdict.update else formulation.collocation.results(reference)
        u = np.concatenate([reference.u[first:], reference.u[-1:]]) * dynamics.spans
        drawn = np.concatenate([estimate.values[None, self._positions], results[first:, self._rows] * self._scales])
        time = [0.0, *np.maximum(reference.edges[first + 1 :] - offset, 0).tolist()]
        return dict(
            zip(["time", *dynamics.controls, *self._drawn], [time, *u.T.tolist(), *drawn.T.tolist()], strict=True)
        )
