"""Real Time Evolution: the best small move on the steady-state model, every cycle, steady or not."""

import numpy as np

from supervisor.errors import listing
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.interface import Needs
from supervisor.memory import Memory
from supervisor.numerics.steady.direct_search import direct_search
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import LocalQp, SqpStep, sqp_step
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.steady_problem import SteadyProblem, prepare


class Rte(Strategy):
    needs = Needs(probing=True)

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        prepare(plant)

    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        outlook = SteadyProblem(self.plant, cycle_input, corrected, memory)
        if probing := outlook.probing():
            return probing
        near = outlook.neighbourhood()
        step = self._step(near, cycle_input, memory)
        moves = outlook.moves(step.s)
        best = outlook.best(step)
        proposal = outlook.proposal("", moves, step.steady, best)
        proposal.reason = self._reason(outlook, near, step, best, proposal, cycle_input)
        return proposal

    def _step(self, near: LocalQp, cycle_input: CycleInput, memory: Memory) -> SqpStep:
        settings = self.setup.settings.rte
        if settings.method == "vertex":
            return direct_search(
                near, np.random.default_rng([settings.seed, cycle_input.cycle]) if settings.rotate else None
            )
        multipliers = memory.working.get("rte.prices", np.zeros(len(near.excess)))
        step = sqp_step(near, multipliers, curved=settings.method == "quadratic")
        memory.working["rte.prices"] = step.multipliers
        return step

    def _reason(
        self,
        outlook: SteadyProblem,
        near: LocalQp,
        step: SqpStep,
        best: SqpStep | None,
        proposal: Proposal,
        cycle_input: CycleInput,
    ) -> str:
        limited = f", limited by {listing(proposal.active)}" if proposal.active else ""
        if not proposal.moves:
            if step.violated.any():
                return f"the model exceeds {outlook.broken(step)}, and no move in reach helps"
            if best is None or (np.abs(best.s - outlook.s) > 0.05 * outlook.range.steps).any():
                return "no move in this cycle's reach gains anything"
            return f"at the optimum{limited}"
        if outside := [name for name, loop in cycle_input.loops.items() if not loop.low <= loop.value <= loop.high]:
            return f"bringing {listing(outside)} back inside the limits"
        if eased := [
            one.name for one, over in zip(self.model.limits, near.violations(near.excess), strict=True) if over > 1e-3
        ]:
            return f"moving back inside {listing(eased)}"
        return f"moving towards the optimum{limited}"
