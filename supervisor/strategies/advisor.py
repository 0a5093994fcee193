"""Estimation, margins and the configured strategy, in that order: everything that a worker runs."""

from dataclasses import dataclass

from supervisor.errors import SupervisorError
from supervisor.estimation.adaptive_backoff import AdaptiveBackoff
from supervisor.estimation.interface import Estimator
from supervisor.memory import Memory
from supervisor.numerics.linear.stability import instability
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.registry import ESTIMATORS, registered
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput, Finished, Request
from supervisor.strategies.backoff_cost import BackoffCost
from supervisor.strategies.interface import Proposal, strategy_class


@dataclass(frozen=True)
class Answer:
    """A proposal, and the memory for the next cycle. That is None if the work broke off: the earlier one stays."""

    proposal: Proposal
    memory: Memory | None = None

    @classmethod
    def failure(cls, reason: str) -> "Answer":
        return cls(Proposal(reason, hold=True))


class Advisor:
    """Built once in each worker, from the settings. It keeps no state between cycles."""

    def __init__(self, setup: Setup) -> None:
        setup.require_cycle()
        self.plant = plant = OperatedPlant(setup)
        self._strategy = strategy_class(setup.settings.supervisor.strategy)(plant)
        estimator: type[Estimator] = registered(ESTIMATORS, setup.settings.estimation.method)
        self._estimator = estimator(plant, self._strategy.needs)
        self._margins, self._margin_costs = AdaptiveBackoff(plant), BackoffCost(plant)

    def makes_requests(self) -> bool:
        return self._strategy.makes_requests

    def instability(self) -> str | None:
        return instability(self.plant)

    def propose(self, cycle_input: CycleInput, memory: Memory) -> Answer:
        memory = memory.copy()
        try:
            corrected = self._estimator.update(cycle_input, memory)
            self._margins.update(cycle_input, corrected, memory)
            proposal = (
                Proposal(corrected.hold, hold=True)
                if corrected.hold
                else self._strategy.propose(cycle_input, corrected, memory)
            )
            self._margin_costs.add_to(proposal, cycle_input, corrected, memory)
        except Exception as error:  # the plant must get a hold, whatever went wrong
            # Whatever was remembered may be the cause, so the next cycle starts afresh.
            return Answer(Proposal(_in_words(error), hold=True), Memory(lasting=memory.lasting))
        proposal.notes = corrected.notes + proposal.notes
        proposal.known, proposal.backoff = proposal.known or corrected.known, corrected.backoff
        return Answer(proposal, memory)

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
