"""Classical real-time optimisation: wait for a steady state, optimise, check, and go there."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from supervisor.errors import NoResult, listing
from supervisor.estimation.corrected_model import CorrectedModel, ValidatedSteadyState
from supervisor.estimation.interface import Needs
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
from supervisor.numerics.steady.sqp import sqp_step
from supervisor.signals.cycle_input import CycleInput, Finished, Loop, Request
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.steady_problem import SteadyProblem, prepare

RTO_RESULT = Event("rto_result", "info", ("outcome", "target", "gain"))
MIN_GAIN = 1e-4  # of the objective, unless configured
SAME = 1e-6  # a problem whose figures all agree to this share is not solved again


class Rto(Strategy):
    """It remembers the problem last posed, what came of it, and the optimum that it is on its way to."""

    needs = Needs(steady_state=True, probing=True)
    makes_requests = True

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        prepare(plant)

    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        if corrected.probe is not None:
            for key in ("rto.trip", "rto.posed", "rto.verdict"):
                memory.working.pop(key, None)
            return SteadyProblem(self.plant, cycle_input, corrected, memory).probing() or Proposal("")
        notes = [self._receive(cycle_input.finished, cycle_input, corrected, memory)] if cycle_input.finished else []
        proposal = self._travel(cycle_input, corrected, memory) or self._wait(cycle_input, corrected, memory)
        proposal.request = self._request(cycle_input, corrected, memory)
        if proposal.request and not proposal.hold and not proposal.moves:
            proposal.reason = "the plant is steady; optimising"
        proposal.notes = notes
        return proposal

    def work(self, request: Request) -> Any:
        """The optimum of the corrected model, from the present set-points or else from the plain model's optimum."""
        problem, memory = request.payload["problem"], Memory()
        loops = {name: Loop(**loop) for name, loop in problem["loops"].items()}
        corrected = CorrectedModel(**{key: value for key, value in problem.items() if key != "loops"})
        outlook = SteadyProblem(self.plant, CycleInput(0.0, 0, {}, loops), corrected, memory)
        best = outlook.best()
        if best is None or best.violated.any():
            moved = set(self.setup.manipulated.values())
            plain = find_optimum(self.setup, {name: v for name, v in corrected.known.items() if name not in moved})
            if plain.solved:
                memory.working["outlook.best"] = plain.values
                again = outlook.best()
                best = again if again and (best is None or not again.violated.any()) else best
            if best is None:
                raise NoResult("the search did not end" if plain.solved else plain.message)
        near = outlook.neighbourhood()
        eases = near.violations(near.excess).sum() > near.violations(outlook.nlp.evaluate(best.steady)[1]).sum() + 1e-2
        return {
            "target": outlook.named(best.s),
            "gain": outlook.gain(best.steady),
            "objective": outlook.present.objective,
            "active": outlook.active(best),
            "broken": outlook.broken(best),
            "needed": bool(eases) or any(not loop.min <= loop.value <= loop.max for loop in loops.values()),
        }

    def _request(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Request | None:
        """Once for each validated steady state that poses a new problem, and again after a failure."""
        calm, posed = corrected.calm, memory.working.get("rto.posed")
        if calm is None or cycle_input.busy or (cycle_input.in_control and "rto.trip" in memory.working):
            return None
        posed = None if "rto.failure" in memory.working else posed
        if posed and posed["calm"]["time"] == calm.time:
            return None
        problem = {
            # `every` must not make one problem look like another.
            "loops": {name: vars(_unhurried(loop)) for name, loop in cycle_input.loops.items()},
            "known": calm.known,
            **{key: getattr(corrected, key) for key in ("bias", "backoff", "slopes", "curvature", "region")},
        }
        payload = {"calm": asdict(calm), "problem": problem}
        if posed and _same(posed["problem"], problem):
            return None
        memory.working["rto.posed"] = payload
        return Request("optimise", payload)

    def _receive(self, finished: Finished, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Note:
        """Check a result against the plant as it is now, and set out for it if it passes."""
        working, result = memory.working, finished.result
        for key in ("rto.trip", "rto.failure", "rto.verdict"):
            working.pop(key, None)
        if finished.error is not None:
            working["rto.failure"] = f"the optimisation failed: {finished.error}"
            return RTO_RESULT(working["rto.failure"], outcome="failed", target=None, gain=None)
        asked, least = finished.request.payload, self.setup.settings.rto.min_gain
        least = MIN_GAIN * abs(result["objective"]) if least is None else least
        unit = self.model.objective_unit
        gain = f"{result['gain']:.4g} {unit}".rstrip()
        if (
            corrected.calm is None
            or ValidatedSteadyState(**asked["calm"]).left(corrected.known)
            or self._touched(asked, cycle_input)
        ):
            outcome, words = "stale", "the optimum is dropped: the plant moved while it was worked out"
            working.pop("rto.posed", None)
        elif result["needed"] or result["gain"] > least:
            outcome = "accepted"
            words = "the limits call for a move" if result["needed"] else f"the new optimum gains {gain}"
            working["rto.trip"] = {"calm": asked["calm"], **result}
        else:
            outcome, words = "not-worth-it", f"staying put: the optimum gains no more than {least:.3g} {unit}".rstrip()
            working["rto.verdict"] = result
        return RTO_RESULT(words, outcome=outcome, target=result["target"], gain=result["gain"])

    def _touched(self, asked: dict[str, Any], cycle_input: CycleInput) -> bool:
        before = asked["problem"]["loops"]
        return any(
            abs(loop.value - before[name]["value"]) > 1e-3 * self.setup.steps[name] or loop.mode != before[name]["mode"]
            for name, loop in cycle_input.loops.items()
        )

    def _travel(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal | None:
        """The next step towards the accepted optimum, for as long as the conditions that it is for still hold."""
        trip = memory.working.pop("rto.trip", None)
        if trip is None:
            return None
        calm = ValidatedSteadyState(**trip["calm"])
        if calm.left(corrected.known) or (corrected.calm is None and not cycle_input.in_control):
            memory.working.pop("rto.posed", None)
            return None
        outlook = SteadyProblem(self.plant, cycle_input, replace(corrected, known=calm.known), memory)
        target = {name: min(max(trip["target"][name], loop.min), loop.max) for name, loop in cycle_input.loops.items()}
        step = outlook.towards(target)
        if step is None:  # the straight way crosses a limit, so go along it
            near = outlook.neighbourhood()
            step = sqp_step(near, np.zeros(len(near.excess)))
        moves = outlook.moves(step.s)
        # A deadband, or a tag that cannot hold the target exactly, ends a trip short of it.
        stuck = trip.get("stuck", 0) + 1 if cycle_input.in_control and cycle_input.setpoints == trip.get("at") else 0
        turns = max(one.every for one in self.setup.settings.setpoints.values())
        if stuck > turns + 1 or (not moves and turns == 1):
            memory.working["rto.verdict"] = trip | {"gain": 0.0}
            # Whatever the next steady state poses, it is solved: that checks the arrival.
            memory.working["rto.posed"] = {"calm": trip["calm"], "problem": {}}
            return None
        memory.working["rto.trip"] = trip | {"at": cycle_input.setpoints, "stuck": stuck}
        limited = f", limited by {listing(trip['active'])}" if trip["active"] else ""
        proposal = outlook.proposal(f"moving to the optimum{limited}", moves, step.steady, None)
        proposal.target, proposal.active = target, trip["active"]
        proposal.target_gain = outlook.gain(outlook.settle(target, outlook.present.values))
        return proposal

    def _wait(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        if corrected.calm is None:
            for key in ("rto.failure", "rto.verdict", "rto.posed"):
                memory.working.pop(key, None)
        if failure := memory.working.get("rto.failure"):
            return Proposal(failure, hold=True)
        outlook = SteadyProblem(self.plant, cycle_input, replace(corrected, region={}), memory)
        proposal = outlook.proposal("the plant is steady; optimising", {}, outlook.present, None)
        if corrected.calm is None:
            proposal.reason = f"waiting for a steady state: {corrected.unsteady}"
        elif verdict := memory.working.get("rto.verdict"):
            proposal.target, proposal.target_gain, proposal.active = (verdict[k] for k in ("target", "gain", "active"))
            limited = f", limited by {listing(verdict['active'])}" if verdict["active"] else ""
            proposal.reason = f"near enough to the optimum{limited}"
            if verdict["broken"]:
                proposal.reason = f"the model exceeds {verdict['broken']}, and no move helps"
        return proposal


def _unhurried(loop: Loop) -> Loop:
    return replace(loop, low=min(loop.min, loop.value), high=max(loop.max, loop.value))


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    return bool(one == other or (not isinstance(one, str) and np.allclose(one, other, rtol=SAME, atol=0)))
