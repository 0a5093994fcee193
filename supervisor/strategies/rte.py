"""Real Time Evolution: the best small move on the steady-state model, every cycle, steady or not."""

import numpy as np

from supervisor.errors import listing
from supervisor.estimation.basis import Basis
from supervisor.estimation.situation import Memory, Situation
from supervisor.numerics.improve import Neighbourhood, Step, improve
from supervisor.numerics.operation import Operation
from supervisor.numerics.vertex import search
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.outlook import Outlook, prepare


class Rte(Strategy):
    def __init__(self, operation: Operation) -> None:
        super().__init__(operation)
        prepare(operation)

    def propose(self, situation: Situation, basis: Basis, memory: Memory) -> Proposal:
        outlook = Outlook(self.operation, situation, basis, memory)
        if probing := outlook.probing():
            return probing
        near = outlook.neighbourhood()
        step = self._step(near, situation, memory)
        moves = outlook.moves(step.s)
        best = outlook.best(step)
        proposal = outlook.proposal("", moves, step.steady, best)
        proposal.reason = self._reason(outlook, near, step, best, proposal, situation)
        return proposal

    def _step(self, near: Neighbourhood, situation: Situation, memory: Memory) -> Step:
        settings = self.setup.settings.rte
        if settings.method == "vertex":
            return search(near, np.random.default_rng([settings.seed, situation.cycle]) if settings.rotate else None)
        prices = memory.working.get("rte.prices", np.zeros(len(near.excess)))
        step = improve(near, prices, curved=settings.method == "quadratic")
        memory.working["rte.prices"] = step.prices
        return step

    def _reason(
        self,
        outlook: Outlook,
        near: Neighbourhood,
        step: Step,
        best: Step | None,
        proposal: Proposal,
        situation: Situation,
    ) -> str:
        limited = f", limited by {listing(proposal.active)}" if proposal.active else ""
        if not proposal.moves:
            if step.violated.any():
                return f"the model exceeds {outlook.broken(step)}, and no move in reach helps"
            if best is None or (np.abs(best.s - outlook.s) > 0.05 * outlook.range.steps).any():
                return "no move in this cycle's reach gains anything"
            return f"at the optimum{limited}"
        if outside := [name for name, loop in situation.loops.items() if not loop.low <= loop.value <= loop.high]:
            return f"bringing {listing(outside)} back inside the limits"
        if eased := [
            one.name for one, over in zip(self.model.limits, near.violations(near.excess), strict=True) if over > 1e-3
        ]:
            return f"moving back inside {listing(eased)}"
        return f"moving towards the optimum{limited}"
