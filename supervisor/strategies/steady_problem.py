"""One cycle's steady-state optimisation problem, which the strategies on the steady-state model share.

    min over s of cost(s)   subject to   excess(s) <= 0,   s within the set-points' bounds

s are the specified values: the set-points in the configuration's order, then the inputs that no set-point moves.
The cost and the excesses over the limits are those of the corrected model at its steady state for s.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.search import eased, search
from supervisor.numerics.steady.sqp import Box, LocalQp, SqpStep
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.saturation import relieve
from supervisor.text import assignments, listing

SEARCH_STALLED = Event("search_stalled", "warning", ("strategy",), lasting=True)
STALLED = "the search has stalled: no step gains anything, but the point could not be shown to be an optimum"
ON_LIMIT = 1e-4  # of its variable's size: a point this near to a limit lies on it
NOTICEABLE = 1e-3  # of what one max_step does to a limit: a smaller violation is the solver's tolerance
# The trust region is widened by these multiples of its radius, in turn, until it holds a feasible point.
WIDENINGS = (0, 1, 3, 7)


@dataclass(frozen=True)
class WarmStart:
    """The last cycle's solutions, from which this cycle's solvers start."""

    present: Array | None = None
    optimum: Array | None = None
    multipliers: Array | None = None


WARM_START = Slot("steady.warm_start", WarmStart)


class NoPresentSteadyState(NoResult):
    """The model has no steady state at the set-points that the DCS holds now."""


class SteadyStrategy(Strategy):
    """A strategy that works on the steady-state model. It implements `decide`."""

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        # Build the derivatives now, so that the first cycle is as quick as the rest.
        for steady_map in filter(None, (plant.steady_map(), plant.steady_map().rounded)):
            point = steady_map.model.point(plant.model.named(plant.reference[: plant.model.point_size]))
            values = steady_map.model.function(point)[2].full().ravel()
            if sensitivities := steady_map.sensitivities(SteadyState(values, np.nan)):
                steady_map.hessian(sensitivities, np.ones(1 + len(plant.model.limits)))

    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        try:
            return self.decide(cycle_input, corrected, memory)
        except NoPresentSteadyState as error:
            return relieve(self.plant, cycle_input, corrected) or Proposal(str(error), hold=True)

    @abstractmethod
    def decide(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        """As `propose`, but a set-point that a saturated valve cannot hold is dealt with by the caller."""

    def stall_note(self) -> Note:
        hint = "look for a jump in the model, or the end of its steady states"
        return SEARCH_STALLED(f"{STALLED}; {hint}", strategy=self.setup.settings.supervisor.strategy)


class SteadyProblem:
    """Where the plant settles with its set-points as they are (`present`), and where it could go.

    `step_bounds` are the set-points' bounds for this cycle's move, and `bounds` those for any number of cycles.
    """

    def __init__(
        self,
        plant: OperatedPlant,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        memory: Memory,
        slot: Slot[WarmStart] = WARM_START,
    ) -> None:
        self._plant, self._input, self._corrected = plant, cycle_input, corrected
        self._memory, self._slot = memory, slot
        self._start = slot.read(memory) or WarmStart()
        self.model, self.names = plant.model, list(cycle_input.loops)
        self.map = plant.steady_map(cycle_input.manual)
        self.nlp = corrected.nlp(self.map, cycle_input.setpoints)
        try:
            self.present = self.steady_state(cycle_input.setpoints, self._start.present)
        except NoResult as error:
            raise NoPresentSteadyState(*error.problems) from None
        self.start_from(replace(self._start, present=self.present.values))
        self.s = self.map.specified_values(self.present.values).copy()
        for position, loop in enumerate(cycle_input.loops.values()):
            if loop.mode != "manual":
                self.s[position] = loop.value
        self.step_bounds, self.bounds = self._box("low", "high"), self._box("min", "max")
        if corrected.trust_region and corrected.probe is None:
            self._confine(corrected.trust_region)

    def start_from(self, start: WarmStart) -> None:
        self._start = start
        self._slot.write(self._memory, start)

    def steady_state(self, setpoints: Mapping[str, float], guess: Array | None) -> SteadyState:
        """Raises `NoResult` if the model has none at these set-points."""
        manipulated, manual = self._plant.setup.manipulated, self._input.manual
        # A loop in manual holds its valve. An input that is its own set-point stays at that value in manual too.
        specified = {
            name: value for name, value in setpoints.items() if name not in manual or manipulated[name] == name
        }
        steady = self._plant.steady_state(specified, self._corrected.exogenous, manual, guess)
        if steady is None:
            solved_for = set(manipulated.values()) - set(self.map.specified)
            given = {
                name: value for name, value in (self._corrected.known | specified).items() if name not in solved_for
            }
            raise NoResult(f"the model has no steady state at {assignments(given)}")
        return steady

    def inside(self, box: Box, steady: SteadyState) -> SteadyState:
        """The steady state at the point of `box` that is nearest to this one's specified values."""
        s = self.map.specified_values(steady.values).clip(box.lower, box.upper)
        return self.steady_state(self.named(s), steady.values)

    def local_qp(self, given_up: Mapping[str, float] | None = None) -> LocalQp:
        """The QP for this cycle's move. A set-point outside its limits starts on its way back.

        `given_up` has the limits' excesses at the target. The move may go that far beyond a limit, but only while
        one of higher rank is exceeded.
        """
        outside = (self.s < self.step_bounds.lower).any() or (self.s > self.step_bounds.upper).any()
        sensitivities = self.map.sensitivities(self.inside(self.step_bounds, self.present) if outside else self.present)
        if sensitivities is None:
            loose = listing(self.map.undetermined(self.present.values))
            cause = f": {loose} are undetermined" if loose else ""
            raise NoResult(f"the model has no derivatives at the present set-points{cause}")
        if not given_up:
            return LocalQp(self.nlp, sensitivities, self.step_bounds)
        limits, excess = self.model.limits, self.nlp.evaluate(sensitivities.at)[1]
        amounts, ranks = np.array([(given_up.get(limit.name, 0.0), limit.rank) for limit in limits]).T
        yields = (ranks > ranks[excess > amounts].min(initial=np.inf)) & (amounts > excess)
        return LocalQp(eased(self.nlp, amounts * yields), sensitivities, self.step_bounds)

    def optimum(self, step: SqpStep | None = None) -> SqpStep | None:
        """The optimum within `bounds`, if SQP finds it from the last one, or else from `step` or the present.

        If `step` has come to rest far from the last one, that is another local optimum, and is forgotten.
        """
        multipliers = np.zeros(len(self.nlp.signs)) if self._start.multipliers is None else self._start.multipliers
        last = self._start.optimum
        if last is not None and step and step.status == "optimal":
            is_near = (np.abs(self.map.specified_values(last) - step.s) <= self.bounds.steps).all()
            last = last if is_near or not self._is_at_rest(step) else None
        for guess in (last, (step.steady if step else self.present).values):
            if guess is None:
                continue
            try:
                start = self.inside(self.bounds, SteadyState(guess, np.nan))
            except NoResult:
                continue
            optimum = search(self.nlp, start, self.bounds, multipliers)
            if not optimum.failed:
                self.start_from(WarmStart(self.present.values, optimum.steady.values, optimum.multipliers))
                return optimum
        self.start_from(WarmStart(self.present.values))
        return None

    def towards(self, target: Mapping[str, float], given_up: Mapping[str, float] | None = None) -> SqpStep | None:
        """This cycle's share of the straight line to `target`. None if the model says that it harms a limit."""
        wanted = np.array([target.get(name, value) for name, value in zip(self.map.specified, self.s, strict=True)])
        qp = self.local_qp(given_up)
        direction = (wanted.clip(self.bounds.lower, self.bounds.upper) - qp.s)[qp.free] / qp.steps
        room = np.where(direction > 0, qp.bounds[1], -qp.bounds[0])
        moving = (np.abs(direction) > 0) & (room > 0)
        share = np.min(room[moving] / np.abs(direction[moving]), initial=1.0)
        s, steady = qp.arrive(share * direction)
        if steady is None:
            return None
        if (qp.violations(qp.nlp.evaluate(steady)[1]) > qp.violations(qp.excess) + NOTICEABLE).any():
            return None
        return qp.result(s, steady, np.zeros(len(qp.excess)), np.zeros(len(s)))

    def probing(self) -> Proposal | None:
        """The move that modifier adaptation asks for, if it asks for one."""
        probe = self._corrected.probe
        if probe is None:
            return None
        if step := self.towards(probe):
            moves = self.moves(step.s)
            action = "moving to probe at" if moves else "probing at"
            reason = f"{action} {assignments(probe)}, to learn the plant's slopes"
            proposal = self.proposal(reason, moves, step.steady, None)
        else:
            proposal = self.proposal(f"a limit stops the move to probe at {assignments(probe)}", {}, self.present, None)
        proposal.target = self._input.setpoints | probe
        return proposal

    def named(self, s: Array) -> dict[str, float]:
        """The set-points among these specified values."""
        loops, values = self._input.loops, zip(self.names, s.tolist(), strict=False)
        return {name: loops[name].value if loops[name].mode == "manual" else value for name, value in values}

    def gain(self, steady: SteadyState) -> float:
        return self.nlp.evaluate(self.present)[0] - self.nlp.evaluate(steady)[0]

    def moves(self, s: Array) -> dict[str, float]:
        return worthwhile(self._plant.setup, self._input.loops, self.named(s))

    def active(self, optimum: SqpStep) -> dict[str, float]:
        """The limits that are active at the optimum, with their shadow prices."""
        priced = zip(self.model.limits, optimum.multipliers.tolist(), strict=True)
        active = {limit.name: multiplier for limit, multiplier in priced if multiplier > 0}
        # The edge of the trust region is no limit of the plant's.
        own, at_upper = self._box("min", "max"), optimum.bound_multipliers > 0
        is_limit = np.where(at_upper, self.bounds.upper == own.upper, self.bounds.lower == own.lower)
        multipliers = np.where(is_limit, optimum.bound_multipliers, 0.0).tolist()
        for name, multiplier in zip(self.names, multipliers, strict=False):
            if multiplier:
                limit_name = f"{name}.{'max' if multiplier > 0 else 'min'}"
                active[limit_name] = active.get(limit_name, 0.0) + abs(multiplier)
        return active

    def given_up(self, step: SqpStep) -> dict[str, float]:
        """The limits that are still exceeded after this step, each with its excess, which includes any margin."""
        excesses = zip(self.model.limits, step.violated.tolist(), strict=True)
        return {limit.name: excess for limit, excess in sorted(excesses, key=lambda pair: -pair[0].rank) if excess}

    def broken(self, step: SqpStep) -> str:
        """In words, the limits that are still exceeded after this step."""
        margins = self._corrected.backoff
        return listing(
            f"{name} by {beyond:.4g}"
            if (beyond := excess - margins.get(name, 0.0)) > 0
            else f"the margin of {name} by {excess:.4g}"
            for name, excess in self.given_up(step).items()
        )

    def compromise(self, optimum: SqpStep) -> str:
        """In words, the limits that the optimum gives up for others of higher rank. It is empty if there are none."""
        limits, excess = self.model.limits, self.nlp.evaluate(optimum.steady)[1]
        lowest = max((limit.rank for limit, over in zip(limits, optimum.violated, strict=True) if over), default=0)
        reached = (excess > -ON_LIMIT * self.map.sizes[self.nlp.positions]) & (optimum.violated == 0)
        kept = [limit.name for limit, is_on in zip(limits, reached, strict=True) if is_on and 0 < limit.rank < lowest]
        return f"giving up {self.broken(optimum)} to keep {listing(kept)}" if kept else ""

    def proposal(self, reason: str, moves: dict[str, float], reached: SteadyState, optimum: SqpStep | None) -> Proposal:
        """`reached` is the steady state that the moves lead to."""
        return Proposal(
            reason,
            moves=moves,
            gain=self.gain(reached) if moves else 0.0,
            target=self.named(optimum.s) if optimum else {},
            target_gain=self.gain(optimum.steady) if optimum else None,
            objective=self.present.objective,
            active=self.active(optimum) if optimum else {},
        )

    def _is_at_rest(self, step: SqpStep) -> bool:
        """Whether each set-point was free to move this cycle, and none went as far as it could."""
        low, high = self.step_bounds.lower, self.step_bounds.upper
        return bool(
            (((step.s > low) | (low == self.bounds.lower)) & ((step.s < high) | (high == self.bounds.upper))).all()
        )

    def _confine(self, trust_region: Mapping[str, list[float]]) -> None:
        """Go no further from the region in which the gradient modifiers hold, unless the limits need it."""
        specified = zip(self.map.specified, self.s, strict=True)
        low, high = np.array([trust_region.get(name, [value, value]) for name, value in specified]).T
        unconfined = self.step_bounds, self.bounds
        for widening in WIDENINGS:
            extra = widening * (high - low) / 2
            lower, upper = np.minimum(low - extra, self.s), np.maximum(high + extra, self.s)
            self.step_bounds, self.bounds = (
                Box(lower.clip(box.lower, box.upper), upper.clip(box.lower, box.upper), box.steps) for box in unconfined
            )
            if (optimum := self.optimum()) is not None and not optimum.violated.any():
                return
        self.step_bounds, self.bounds = unconfined

    def _box(self, low: str, high: str) -> Box:
        """From these two fields of each `Loop`."""
        lower, upper, steps = self.s.copy(), self.s.copy(), np.ones(len(self.s))
        for position, (name, loop) in enumerate(self._input.loops.items()):
            steps[position] = self._plant.setup.steps[name]
            if loop.mode != "manual":
                lower[position], upper[position] = getattr(loop, low), getattr(loop, high)
        return Box(lower, upper, steps)


def limited_by(active: Mapping[str, float]) -> str:
    """The tail of a reason, which names the active limits."""
    return f", limited by {listing(active)}" if active else ""
