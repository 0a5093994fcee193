"""The steady-state view of one cycle, shared by the strategies that work on the steady-state model."""

from collections.abc import Mapping

import numpy as np

from supervisor.errors import NoResult, listing
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import Box, LocalQp, SqpStep, solve_sqp
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.interface import Proposal

LOST = "outlook.lost"  # is in the working memory while the present set-points have no steady state


def prepare(plant: OperatedPlant) -> None:
    plant.require_determined()
    # Build the derivatives now, so that the first cycle is as quick as the rest.
    if slopes := plant.steady_map().sensitivities(SteadyState(plant.reference, np.nan)):
        plant.steady_map().hessian(slopes, np.ones(1 + len(plant.model.limits)))


class SteadyProblem:
    """Where the plant is heading with its present set-points, and where it could go.

    Vectors of held values have the set-points first, in the configuration's order, then the fixed inputs.
    """

    def __init__(
        self, plant: OperatedPlant, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory
    ) -> None:
        self._plant, self._situation, self._memory = plant, cycle_input, memory
        self.model, self.names = plant.model, list(cycle_input.loops)
        self.map = plant.steady_map(cycle_input.manual)
        self._known = corrected.known
        self.nlp = corrected.nlp(self.map, cycle_input.setpoints)
        memory.working[LOST] = True
        self.present = self.settle(cycle_input.setpoints, memory.working.get("outlook.present"))
        del memory.working[LOST]
        memory.working["outlook.present"] = self.present.values
        self.s = self.map.specified_values(self.present.values).copy()
        for slot, loop in enumerate(cycle_input.loops.values()):
            if loop.mode != "manual":
                self.s[slot] = loop.value
        self.reach, self.range = self._box("low", "high"), self._box("min", "max")
        self._probe = corrected.probe
        if corrected.region and corrected.probe is None:
            self._confine(corrected.region)

    def settle(self, setpoints: Mapping[str, float], near: Array | None) -> SteadyState:
        held = {name: value for name, value in setpoints.items() if self._situation.loops[name].mode != "manual"}
        # An input that is its own set-point stays at that value in manual too.
        held |= {
            name: setpoints[name] for name in self._situation.manual if self._plant.setup.manipulated[name] == name
        }
        found = self._plant.steady_state(held, self._known, self._situation.manual, near)
        if found is None:
            moved = set(self._plant.setup.manipulated.values()) - set(self.map.specified)
            shown = listing(f"{name} = {value:g}" for name, value in (self._known | held).items() if name not in moved)
            raise NoResult(f"the model has no steady state at {shown}")
        return found

    def inside(self, box: Box, near: SteadyState) -> SteadyState:
        """The steady state at the point of `box` nearest to the held values of `near`."""
        s = self.map.specified_values(near.values).clip(box.lower, box.upper)
        return self.settle(self.named(s), near.values)

    def neighbourhood(self) -> LocalQp:
        """The local problem for this cycle's move. A set-point outside its limits starts on its way back."""
        outside = (self.s < self.reach.lower).any() or (self.s > self.reach.upper).any()
        slopes = self.map.sensitivities(self.inside(self.reach, self.present) if outside else self.present)
        if slopes is None:
            loose = listing(self.map.undetermined(self.present.values))
            raise NoResult(
                f"the model has no derivatives at the present set-points{f': {loose} are undetermined' * bool(loose)}"
            )
        return LocalQp(self.nlp, slopes, self.reach)

    def best(self, step: SqpStep | None = None) -> SqpStep | None:
        """The optimum within the set-points' ranges, or None if the search did not end."""
        last = self._memory.working.get("outlook.best")
        multipliers = self._memory.working.get("outlook.prices", np.zeros(len(self.nlp.signs)))
        found = None
        for start in (last, (step.steady if step else self.present).values):
            if found is None and start is not None:
                try:
                    search = solve_sqp(
                        self.nlp, self.inside(self.range, SteadyState(start, np.nan)), self.range, multipliers
                    )
                except NoResult:
                    continue
                found = None if search.failed else search
        self._memory.working["outlook.best"] = found.steady.values if found else None
        self._memory.working["outlook.prices"] = found.multipliers if found else 0 * multipliers
        return found

    def towards(self, target: Mapping[str, float]) -> SqpStep | None:
        """This cycle's share of the straight way to `target`. None if the model says that it harms a limit."""
        wanted = np.array([target.get(name, value) for name, value in zip(self.map.specified, self.s, strict=True)])
        near = self.neighbourhood()
        way = (wanted.clip(self.range.lower, self.range.upper) - near.s)[near.free] / near.steps
        room = np.where(way > 0, near.bounds[1], -near.bounds[0])
        going = (np.abs(way) > 0) & (room > 0)
        share = np.min(room[going] / np.abs(way[going]), initial=1.0)
        s, steady = near.arrive(share * way)
        if (
            steady is None
            or (near.violations(self.nlp.evaluate(steady)[1]) > near.violations(near.excess) + 1e-3).any()
        ):
            return None
        return near.result(s, steady, np.zeros(len(near.excess)), np.zeros(len(s)))

    def probing(self) -> Proposal | None:
        """The move that estimation asks for, if it asks for one."""
        if self._probe is None:
            return None
        step = self.towards(self._probe)
        moves = self.moves(step.s) if step else {}
        shown = listing(f"{name} = {value:g}" for name, value in self._probe.items())
        reason = f"{'probing at' if step and not moves else 'moving to probe at'} {shown}, to learn the plant's slopes"
        if step is None:
            reason = f"a limit stops the move to probe at {shown}"
        proposal = self.proposal(reason, moves, step.steady if step else self.present, None)
        proposal.target = self._situation.setpoints | self._probe
        return proposal

    def named(self, s: Array) -> dict[str, float]:
        loops = self._situation.loops
        return {
            n: loops[n].value if loops[n].mode == "manual" else v for n, v in zip(self.names, s.tolist(), strict=False)
        }

    def gain(self, steady: SteadyState) -> float:
        return self.nlp.evaluate(self.present)[0] - self.nlp.evaluate(steady)[0]

    def moves(self, s: Array) -> dict[str, float]:
        return worthwhile(self._plant.setup, self._situation.loops, self.named(s))

    def active(self, step: SqpStep) -> dict[str, float]:
        """The limits that stop the optimum `step`, with their shadow prices."""
        active = {
            one.name: float(price) for one, price in zip(self.model.limits, step.multipliers, strict=True) if price > 0
        }
        whole = self._box("min", "max")
        # The edge of the region in which corrected slopes hold is no limit of the plant's.
        own = np.where(step.bound_multipliers > 0, self.range.upper == whole.upper, self.range.lower == whole.lower)
        for name, push in zip(self.names, (step.bound_multipliers * own).tolist(), strict=False):
            if push:
                limit = f"{name}.{'max' if push > 0 else 'min'}"
                active[limit] = active.get(limit, 0.0) + abs(push)
        return active

    def broken(self, step: SqpStep) -> str:
        return listing(
            f"{limit.name} by {excess:.4g}"
            for limit, excess in zip(self.model.limits, step.violated, strict=True)
            if excess
        )

    def proposal(self, reason: str, moves: dict[str, float], reached: SteadyState, best: SqpStep | None) -> Proposal:
        return Proposal(
            reason,
            moves=moves,
            gain=self.gain(reached) if moves else 0.0,
            target=self.named(best.s) if best else {},
            target_gain=self.gain(best.steady) if best else None,
            objective=self.present.objective,
            active=self.active(best) if best else {},
        )

    def _confine(self, region: Mapping[str, list[float]]) -> None:
        """Go no further from the region in which the corrected slopes hold, unless the limits need it."""
        ends = np.array(
            [region.get(name, [value, value]) for name, value in zip(self.map.specified, self.s, strict=True)]
        ).T
        reach, whole = self.reach, self.range
        for widening in (0, 1, 3, 7):
            margin = widening * (ends[1] - ends[0]) / 2
            lower, upper = np.minimum(ends[0] - margin, self.s), np.maximum(ends[1] + margin, self.s)
            self.reach, self.range = (
                Box(lower.clip(box.lower, box.upper), upper.clip(box.lower, box.upper), box.steps)
                for box in (reach, whole)
            )
            if (best := self.best()) is not None and not best.violated.any():
                return
        self.reach, self.range = reach, whole

    def _box(self, low: str, high: str) -> Box:
        lower, upper, steps = self.s.copy(), self.s.copy(), np.ones(len(self.s))
        for slot, (name, loop) in enumerate(self._situation.loops.items()):
            steps[slot] = self._plant.setup.steps[name]
            if loop.mode != "manual":
                lower[slot], upper[slot] = getattr(loop, low), getattr(loop, high)
        return Box(lower, upper, steps)
