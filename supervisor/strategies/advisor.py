"""Estimation, margins and the configured strategy, in that order: everything that a worker runs."""

from dataclasses import dataclass, replace
from importlib import import_module

from supervisor.errors import NoResult, SupervisorError
from supervisor.estimation.adaptation import Adaptation
from supervisor.estimation.basis import Basis
from supervisor.estimation.margins import Margins
from supervisor.estimation.situation import Finished, Memory, Request, Situation
from supervisor.numerics.operation import Operation
from supervisor.numerics.stability import instability
from supervisor.settings.setup import Setup
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.margin_costs import MarginCosts
from supervisor.strategies.outlook import LOST
from supervisor.strategies.saturation import relieve

# Imported on demand: a worker should not load the solvers of strategies that it does not run.
STRATEGIES = {"rte": "Rte", "rto": "Rto", "drto": "Drto", "policy": "Policy"}


@dataclass(frozen=True)
class Answer:
    """`memory` is None if the work broke off, so that the earlier one stays."""

    proposal: Proposal
    memory: Memory | None = None

    @classmethod
    def failure(cls, reason: str) -> "Answer":
        return cls(Proposal(reason, hold=True))


class Advisor:
    def __init__(self, setup: Setup) -> None:
        setup.require_cycle()
        name = setup.settings.supervisor.strategy
        self.operation = operation = Operation(setup)
        self._strategy: Strategy = getattr(import_module(f"supervisor.strategies.{name}"), STRATEGIES[name])(operation)
        self._adaptation = Adaptation(operation)
        self._margins, self._margin_costs = Margins(operation), MarginCosts(operation)

    def makes_requests(self) -> bool:
        return self._strategy.makes_requests

    def instability(self) -> str | None:
        return instability(self.operation)

    def propose(self, situation: Situation, memory: Memory) -> Answer:
        memory = memory.copy()
        try:
            basis = self._adaptation.update(situation, memory)
            self._margins.update(situation, basis, memory)
            proposal = Proposal(basis.hold, hold=True) if basis.hold else self._ask(situation, basis, memory)
            self._margin_costs.add_to(proposal, situation, basis, memory)
        except Exception as error:  # the plant must get a hold, whatever went wrong
            # Whatever was remembered may be the cause, so the next cycle starts afresh.
            return Answer(Proposal(_in_words(error), hold=True), Memory(lasting=memory.lasting))
        proposal.notes = basis.notes + proposal.notes
        proposal.known, proposal.backoff = proposal.known or basis.known, basis.backoff
        return Answer(proposal, memory)

    def _ask(self, situation: Situation, basis: Basis, memory: Memory) -> Proposal:
        try:
            proposal = self._strategy.propose(situation, basis, memory)
        except NoResult as error:
            if LOST not in memory.working:
                raise
            proposal = Proposal(_in_words(error), hold=True)
        if memory.working.pop(LOST, False) and (relief := relieve(self.operation, situation, basis)):
            return replace(relief, notes=proposal.notes, request=proposal.request)
        return proposal

    def work(self, request: Request) -> Finished:
        try:
            return Finished(request, self._strategy.work(request))
        except Exception as error:
            return Finished(request, error=_in_words(error))


def _in_words(error: Exception) -> str:
    if isinstance(error, SupervisorError):
        return "; ".join(error.problems)
    return f"the solver failed with {type(error).__name__}: {str(error).strip()[-300:]}"


def unsafe_hold(setup: Setup, unstable: str | None) -> str | None:
    """Why closed loop is refused on a plant that a hold would not keep still."""
    supervisor = setup.settings.supervisor
    if unstable is None or supervisor.mode != "closed-loop" or "shed_after" in supervisor.model_fields_set:
        return None
    return (
        f"supervisor.shed_after: {unstable}. A hold freezes the set-points, so closed loop needs shed_after "
        "set explicitly, to a time that the plant can bear, and a DCS loop that takes over after it"
    )
