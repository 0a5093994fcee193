"""Real Time Evolution (Sequeira's thesis, chapter 3): the best small move in every cycle, steady or not.

    min over s of cost(s, d)   subject to   excess(s, d) <= 0,   |s - s_now| <= max_step

s are the set-points and d the present disturbances; cost and excess are those of the model's steady state.
The thesis evaluates the corners of the step box, which `rte.method = "vertex"` does too. By default the move is
one SQP step instead, which can slide along a limit and comes to rest at the optimum.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.interface import Needs
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array, rank_levels
from supervisor.numerics.steady.direct_search import direct_search
from supervisor.numerics.steady.search import best_move
from supervisor.numerics.steady.sqp import LocalQp, SqpStep
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.interface import Proposal
from supervisor.strategies.other_optima import advise_of_other_optima
from supervisor.strategies.steady_problem import STALLED, SteadyProblem, SteadyStrategy, limited_by
from supervisor.text import listing

AT_OPTIMUM = 0.05  # of max_step: set-points this near to the optimum are said to be at it


@dataclass(frozen=True)
class RteState:
    """The last step's multipliers, which weigh the limits' curvature in the next step's Hessian."""

    multipliers: Array


STATE = Slot("rte.state", RteState)


class Rte(SteadyStrategy):
    """The strategy `rte`. It also reports the optimum that its steps are leading to."""

    needs = Needs(probing=True)

    def decide(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        problem = SteadyProblem(self.plant, cycle_input, corrected, memory)
        if probing := problem.probing():
            return probing
        qp = problem.local_qp()
        step = self._step(qp, cycle_input.cycle, memory)
        optimum = problem.optimum(step)
        compromise = problem.compromise(optimum) if optimum and optimum.violated.any() else ""
        given_up = problem.given_up(optimum) if optimum and len(rank_levels(self.model.limits)) > 1 else {}
        if given_up:
            qp = problem.local_qp(given_up)
            step = self._step(qp, cycle_input.cycle, memory)
        # The linear method's step may overshoot an optimum that has been reached.
        arrived = self.setup.settings.rte.method == "linear" and optimum is not None and not problem.moves(optimum.s)
        proposal = problem.proposal("", {} if arrived else problem.moves(step.s), step.steady, optimum)
        distance = np.abs((optimum.s - problem.s) / problem.bounds.steps).max() if optimum else np.inf
        stalled = optimum is not None and optimum.status == "stalled" and not optimum.violated.any()
        if proposal.moves:
            aim = "the compromise" if compromise else "a better point" if stalled else "the optimum"
            why = self._why_moving(qp, cycle_input, corrected, given_up)
            proposal.reason = why or f"moving towards {aim}{limited_by(proposal.active)}"
            proposal.reason += compromise and f"; {compromise}"
        elif compromise and distance <= 1:
            proposal.reason = compromise
        elif step.violated.any():
            proposal.reason = f"the model exceeds {problem.broken(step)}, and no move in reach helps"
        elif distance > AT_OPTIMUM:
            proposal.reason = "no move in this cycle's reach gains anything"
        elif stalled:
            proposal.reason, proposal.notes = STALLED, [self.stall_note()]
        else:
            proposal.reason = f"at the optimum{limited_by(proposal.active)}"
        advise_of_other_optima(proposal, problem, cycle_input.cycle, memory, settled=bool(distance <= 1))
        return proposal

    def _step(self, qp: LocalQp, cycle: int, memory: Memory) -> SqpStep:
        settings = self.setup.settings.rte
        if settings.method == "vertex":
            return direct_search(qp, np.random.default_rng([settings.seed, cycle]) if settings.rotate else None)
        state = STATE.read(memory) or RteState(np.zeros(len(qp.excess)))
        step = best_move(qp, state.multipliers, curved=settings.method == "quadratic")
        STATE.write(memory, RteState(step.multipliers))
        return step

    def _why_moving(
        self, qp: LocalQp, cycle_input: CycleInput, corrected: CorrectedModel, given_up: Collection[str]
    ) -> str | None:
        """The reason for a move that restores a limit, which need not earn anything."""
        if outside := [name for name, loop in cycle_input.loops.items() if not loop.low <= loop.value <= loop.high]:
            return f"bringing {listing(outside)} back inside the limits"
        # The governor may lead the set-points past a limit's steady value, to reach that limit sooner.
        prediction = corrected.prediction
        kept = (
            [limit for limit, now in zip(prediction.limits, prediction.excess[0], strict=True) if now < 0]
            if prediction
            else []
        )
        violations = zip(self.model.limits, qp.violations(qp.excess), strict=True)
        exceeded = [limit.name for limit, violation in violations if violation > AT_OPTIMUM and limit not in kept]
        if exceeded := [name for name in exceeded if name not in given_up]:
            return f"moving back inside {listing(exceeded)}"
        return None
