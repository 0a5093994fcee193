"""Advice of a better optimum elsewhere. The set-points never go there: the way may pass through a loss, or a trip.

This is multistart, spread over the cycles in which the plant is at its own optimum. Each look makes a few SQP steps
from one point of a Latin hypercube, and from the best other optimum so far, the rival. A worse rival is followed too,
since a price may make it the better one. It is advised if it keeps the corrected model's limits and earns more.
"""

from dataclasses import dataclass, field

import numpy as np

from supervisor.events import Event
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.steady.multistart import latin_hypercube
from supervisor.numerics.steady.search import local_optimum
from supervisor.numerics.steady.sqp import SqpStep
from supervisor.strategies.interface import Proposal
from supervisor.strategies.steady_problem import SteadyProblem
from supervisor.text import assignments, quantity

BETTER_OPTIMUM = Event("better_optimum", "warning", ("model", "target", "gain"), lasting=True)
STARTS = 8  # looks in the first round, which come in successive cycles
EVERY, WITH_RIVAL = 200, 10  # cycles between later looks; a plant with one optimum spends next to nothing on them
ITERATIONS = 6  # of SQP in a look, so that no cycle is long. A rival is refined in later looks
WORTHWHILE = 1e-3  # of the objective: a smaller gain is not worth an operator's attention


@dataclass(frozen=True)
class Lookout:
    """How many looks there have been, when the next is due, and any rival, with its gain if that is worthwhile."""

    looks: int = 0
    due: int = 0
    s: Array | None = None
    setpoints: dict[str, float] = field(default_factory=dict)
    gain: float = 0.0


LOOKOUT = Slot("other_optima.lookout", Lookout)


def advise_of_other_optima(
    proposal: Proposal, problem: SteadyProblem, cycle: int, memory: Memory, settled: bool
) -> None:
    """Add to the proposal's reason and notes. `settled` says that the set-points are near their own optimum."""
    lookout = LOOKOUT.read(memory) or Lookout()
    # Gradient modifiers hold only near where they were measured.
    if not settled or problem.nlp.gradient_modifier is not None:
        return
    if cycle >= lookout.due or not _is_elsewhere(problem, lookout.s, problem.s):
        lookout = _look(problem, lookout, cycle)
        LOOKOUT.write(memory, lookout)
    if lookout.gain:
        gain = quantity(lookout.gain, problem.model.objective_unit)
        advice = f"a better optimum at {assignments(lookout.setpoints, 4)} gains {gain}, but is left to the operator"
        proposal.reason += f"; {advice}"
        proposal.notes = [
            *proposal.notes,
            BETTER_OPTIMUM(advice, model=problem.model.name, target=lookout.setpoints, gain=lookout.gain),
        ]


def _look(problem: SteadyProblem, last: Lookout, cycle: int) -> Lookout:
    looks, box, own = last.looks + 1, problem.bounds, problem.optimum()
    rivals: list[tuple[float, SqpStep]] = []
    if own is not None and not own.violated.any():
        cost = problem.nlp.evaluate(own.steady)[0]
        for start in (latin_hypercube(box.lower, box.upper, STARTS)[looks % STARTS], last.s):
            if start is not None and (end := _descend(problem, start)) and _is_elsewhere(problem, end.s, own.s):
                gain = cost - problem.nlp.evaluate(end.steady)[0]
                if gain > 0 or end.status == "optimal":
                    rivals.append((gain, end))
    due = cycle + (1 if looks < STARTS else WITH_RIVAL if rivals else EVERY)
    if not rivals:
        return Lookout(looks, due)
    gain, best = max(rivals, key=lambda rival: rival[0])
    return Lookout(looks, due, best.s, problem.named(best.s), gain if gain > WORTHWHILE * abs(cost) else 0.0)


def _descend(problem: SteadyProblem, s: Array) -> SqpStep | None:
    """Where a few steps from `s` lead, on the plant's own branch of steady states. None unless it keeps the limits."""
    box, present = problem.bounds, problem.present.values
    if (start := problem.map.continued(present, present, s.clip(box.lower, box.upper))) is None:
        return None
    end = local_optimum(problem.nlp, start, box, np.zeros(len(problem.nlp.signs)), ITERATIONS)
    return None if end.violated.any() else end


def _is_elsewhere(problem: SteadyProblem, s: Array | None, here: Array) -> bool:
    """Whether `s`, if there is one, is more than one cycle's move away."""
    return s is None or bool((np.abs(s - here) > problem.bounds.steps).any())
