"""Classical real-time optimisation: wait for a steady state, optimise, check the result, and go there.

The problem is that of `steady_problem`, at the validated steady state's mean disturbances. The second worker
solves it. The result is dropped if the plant has moved meanwhile, and it is followed only if it restores a limit
or gains more than `rto.min_gain`. The set-points then go there in a straight line, within `max_step`.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import CorrectedModel, ValidatedSteadyState
from supervisor.estimation.interface import Needs
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot, restored, stored
from supervisor.model.compiled import rank_levels
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.numerics.steady.search import best_move
from supervisor.signals.cycle_input import CycleInput, Finished, Loop, Request
from supervisor.strategies.interface import Proposal
from supervisor.strategies.other_optima import advise_of_other_optima
from supervisor.strategies.steady_problem import STALLED, SteadyProblem, SteadyStrategy, WarmStart, limited_by
from supervisor.text import quantity

RTO_RESULT = Event("rto_result", "info", ("outcome", "target", "gain"))
MIN_GAIN = 1e-4  # of the objective, unless configured
SAME = 1e-6  # a problem whose figures all agree to this share is not solved again
DIGITS = 3  # decimals of a correction, over its expected error, that count for that
RESTORES = 1e-2  # of what one max_step does to a limit: a larger fall in the violations calls for a move
UNTOUCHED = 1e-3  # of max_step: a set-point that has changed by less is where the request found it


@dataclass(frozen=True)
class RtoRequest:
    """The problem that the second worker is given, and the steady state that posed it."""

    steady: ValidatedSteadyState
    loops: dict[str, Loop]
    corrected: CorrectedModel


@dataclass(frozen=True)
class RtoResult:
    """The optimum that the second worker found."""

    target: dict[str, float]
    gain: float
    objective: float  # at the set-points of the request
    active: dict[str, float]
    broken: str  # in words, the limits that even the optimum exceeds
    restores_limits: bool
    given_up: dict[str, float] = field(default_factory=dict)  # the excesses over the `broken` limits
    compromise: str = ""  # in words, if they are given up for limits of higher rank
    stalled: bool = False  # the target is only the best point that the search reached


@dataclass(frozen=True)
class Transition:
    """The way to an accepted optimum."""

    request: RtoRequest
    result: RtoResult
    last_setpoints: dict[str, float] = field(default_factory=dict)
    cycles_stuck: int = 0  # in which the set-points did not change although they were ours to move


@dataclass
class RtoState:
    """What has come of the present steady state."""

    request: RtoRequest | None = None  # the last problem posed
    checked_until: float | None = None  # steady states validated up to this time pose no new problem
    failure: str | None = None
    transition: Transition | None = None
    resting_at: RtoResult | None = None  # an optimum that was reached, or was not worth the move

    def forget_request(self) -> None:
        self.request = self.checked_until = None


STATE = Slot("rto.state", RtoState)


class Rto(SteadyStrategy):
    """The strategy `rto`."""

    needs = Needs(steady_state=True, probing=True)
    makes_requests = True

    def decide(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        if corrected.probe is not None:
            STATE.write(memory, None)
            return SteadyProblem(self.plant, cycle_input, corrected, memory).probing() or Proposal("")
        state, finished = STATE.read(memory) or RtoState(), cycle_input.finished
        notes = [self._receive(finished, state, cycle_input, corrected)] if finished else []
        try:
            proposal = self._travel(state, cycle_input, corrected, memory) or self._wait(
                state, cycle_input, corrected, memory
            )
            proposal.request = self._request(state, cycle_input, corrected)
        finally:
            STATE.write(memory, state)
        if proposal.request and not proposal.hold and not proposal.moves:
            proposal.reason = "the plant is steady; optimising"
        proposal.notes = notes + proposal.notes
        return proposal

    def work(self, request: Request) -> Any:
        """The optimum of the corrected model, from the present set-points or else from the plain model's optimum."""
        asked = restored(RtoRequest, request.payload)
        problem = SteadyProblem(self.plant, CycleInput(0.0, 0, {}, asked.loops), asked.corrected, Memory())
        optimum = problem.optimum()
        if optimum is None or optimum.violated.any():
            moved = set(self.setup.manipulated.values())
            plain = find_optimum(self.setup, {n: value for n, value in asked.corrected.known.items() if n not in moved})
            if plain.solved:
                guess = self.model.named(problem.present.values) | self.setup.model.named(plain.values)
                problem.start_from(WarmStart(problem.present.values, np.array(list(guess.values()))))
                second = problem.optimum()
                if second and (optimum is None or not second.violated.any()):
                    optimum = second
            if optimum is None:
                raise NoResult("the search did not end" if plain.solved else plain.message)
        qp = problem.local_qp()
        before, after = (qp.violations(excess) for excess in (qp.excess, problem.nlp.evaluate(optimum.steady)[1]))
        restores = any(before[level].sum() > after[level].sum() + RESTORES for level in rank_levels(self.model.limits))
        outside = any(not loop.min <= loop.value <= loop.max for loop in asked.loops.values())
        result = RtoResult(
            target=problem.named(optimum.s),
            gain=problem.gain(optimum.steady),
            objective=problem.present.objective,
            active=problem.active(optimum),
            broken=problem.broken(optimum),
            restores_limits=restores or outside,
            given_up=problem.given_up(optimum),
            compromise=problem.compromise(optimum),
            stalled=optimum.status == "stalled" and not optimum.violated.any(),
        )
        return stored(result)

    def _request(self, state: RtoState, cycle_input: CycleInput, corrected: CorrectedModel) -> Request | None:
        """Once for each validated steady state that poses a new problem, and again after a failure."""
        steady = corrected.steady
        if steady is None or cycle_input.busy or (cycle_input.in_control and state.transition):
            return None
        if state.checked_until == steady.time and not state.failure:
            return None
        # Without their step bounds, so that `every` does not make one problem look like another.
        loops = {
            name: replace(loop, low=min(loop.min, loop.value), high=max(loop.max, loop.value))
            for name, loop in cycle_input.loops.items()
        }
        request = RtoRequest(steady, loops, replace(corrected.problem_only(), known=steady.known))
        if state.request and not state.failure and _same(self._figures(state.request), self._figures(request)):
            return None
        state.request, state.checked_until = request, steady.time
        return Request("optimise", stored(request))

    def _figures(self, request: RtoRequest) -> dict[str, Any]:
        """What decides a request's optimum. The corrections never stand quite still, so they are rounded."""
        corrected, variables = request.corrected, self.model.variables
        corrections = {
            name: round(
                (value - variables[name].value) / (variables[name].deviation or abs(variables[name].value) or 1), DIGITS
            )
            for name, value in corrected.corrections.items()
        }
        loops = {name: stored(loop) for name, loop in request.loops.items()}
        return {"loops": loops, **stored(replace(corrected, corrections=corrections))}

    def _receive(self, finished: Finished, state: RtoState, cycle_input: CycleInput, corrected: CorrectedModel) -> Note:
        """Check a result against the plant as it is now, and set out for it if it passes."""
        state.transition = state.failure = state.resting_at = None
        if finished.error is not None:
            state.failure = f"the optimisation failed: {finished.error}"
            return RTO_RESULT(state.failure, outcome="failed", target=None, gain=None)
        asked, result = restored(RtoRequest, finished.request.payload), restored(RtoResult, finished.result)
        least, unit = self.setup.settings.rto.min_gain, self.model.objective_unit
        least = MIN_GAIN * abs(result.objective) if least is None else least
        if corrected.steady is None or asked.steady.changed(corrected.known) or self._touched(asked, cycle_input):
            outcome, words = "stale", "the optimum is dropped: the plant moved while it was worked out"
            state.forget_request()
        elif result.restores_limits or result.gain > least:
            outcome, words = "accepted", f"the new optimum gains {quantity(result.gain, unit)}"
            if result.restores_limits:
                words = "the limits call for a move"
            state.transition = Transition(asked, result)
        else:
            outcome, words = "not-worth-it", f"staying put: the optimum gains no more than {quantity(least, unit, 3)}"
            state.resting_at = result
        return RTO_RESULT(words, outcome=outcome, target=result.target, gain=result.gain)

    def _touched(self, asked: RtoRequest, cycle_input: CycleInput) -> bool:
        """Whether a set-point or a loop's mode has changed since the request."""
        return any(
            abs(loop.value - asked.loops[name].value) > UNTOUCHED * self.setup.steps[name]
            or loop.mode != asked.loops[name].mode
            for name, loop in cycle_input.loops.items()
        )

    def _travel(
        self, state: RtoState, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory
    ) -> Proposal | None:
        """The next step towards the accepted optimum, for as long as the conditions that it is for still hold."""
        transition, state.transition = state.transition, None
        if transition is None:
            return None
        steady, result = transition.request.steady, transition.result
        if steady.changed(corrected.known) or (corrected.steady is None and not cycle_input.in_control):
            state.forget_request()
            return None
        problem = SteadyProblem(self.plant, cycle_input, transition.request.corrected, memory)
        target = {name: min(max(result.target[name], loop.min), loop.max) for name, loop in cycle_input.loops.items()}
        step = problem.towards(target, result.given_up)
        if step is None:  # the straight line crosses a limit, so go along that limit
            qp = problem.local_qp(result.given_up)
            step = best_move(qp, np.zeros(len(qp.excess)))
        moves = problem.moves(step.s)
        # A deadband, or a tag that cannot hold the target exactly, ends a transition short of it.
        unchanged = cycle_input.in_control and cycle_input.setpoints == transition.last_setpoints
        stuck = transition.cycles_stuck + 1 if unchanged else 0
        longest_turn = max(setpoint.every for setpoint in self.setup.settings.setpoints.values())
        if stuck > longest_turn + 1 or (not moves and longest_turn == 1):
            # With no request to compare with, the next steady state is optimised, which checks the arrival.
            state.resting_at, state.request = replace(result, gain=0.0), None
            return None
        state.transition = replace(transition, last_setpoints=cycle_input.setpoints, cycles_stuck=stuck)
        aim = (
            f"the compromise; {result.compromise}"
            if result.compromise
            else "a better point"
            if result.stalled
            else "the optimum"
        )
        proposal = problem.proposal(f"moving to {aim}{limited_by(result.active)}", moves, step.steady, None)
        proposal.target, proposal.active = target, result.active
        proposal.target_gain = problem.gain(problem.steady_state(target, problem.present.values))
        return proposal

    def _wait(self, state: RtoState, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        if corrected.steady is None:
            state.failure = state.resting_at = None
            state.forget_request()
        if state.failure:
            return Proposal(state.failure, hold=True)
        problem = SteadyProblem(self.plant, cycle_input, replace(corrected, trust_region={}), memory)
        proposal = problem.proposal("the plant is steady; optimising", {}, problem.present, None)
        if corrected.steady is None:
            proposal.reason = f"waiting for a steady state: {corrected.unsteady}"
        elif result := state.resting_at:
            proposal.target, proposal.target_gain, proposal.active = result.target, result.gain, result.active
            proposal.reason = f"near enough to the optimum{limited_by(result.active)}"
            if result.broken:
                proposal.reason = result.compromise or f"the model exceeds {result.broken}, and no move helps"
            elif result.stalled:
                proposal.reason, proposal.notes = STALLED, [self.stall_note()]
        advise_of_other_optima(proposal, problem, cycle_input.cycle, memory, settled=state.resting_at is not None)
        return proposal


def _same(first: Any, second: Any) -> bool:
    """Whether two stored records agree in all their figures."""
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    return bool(first == second or (not isinstance(first, str) and np.allclose(first, second, rtol=SAME, atol=0)))
