"""The estimator, the configured strategy and the governor, in that order: everything that a worker runs."""

from dataclasses import asdict, dataclass, replace

from supervisor.errors import SupervisorError
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.interface import Estimator
from supervisor.estimation.roles import Roles
from supervisor.memory import Memory
from supervisor.numerics.linear.stability import instability
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.registry import ESTIMATORS, registered
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import Measurement
from supervisor.signals.cycle_input import CycleInput, Finished, Request
from supervisor.signals.forecast import present_values
from supervisor.strategies.attainable_margins import cut_margins
from supervisor.strategies.backoff_cost import BackoffCost
from supervisor.strategies.governor.governor import Governor
from supervisor.strategies.interface import Proposal, strategy_class
from supervisor.strategies.jumps import JumpWarnings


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
        # The present value of a forecast counts as the reading of a variable that has no sensor.
        settings = setup.settings
        unmeasured = {
            name: Measurement(critical=False) for name in settings.forecasts if name not in settings.measurements
        }
        settings = settings.model_copy(update={"measurements": settings.measurements | unmeasured})
        self.plant = OperatedPlant(replace(setup, settings=settings) if unmeasured else setup)
        # It also stands in for a price's bad reading. Any other bad reading is better estimated from its effects.
        self._read_from_forecast = {*unmeasured, *(Roles.of(self.plant).prices if settings.forecasts else ())}
        strategy = strategy_class(setup.settings.supervisor.strategy)
        estimator: type[Estimator] = registered(ESTIMATORS, setup.settings.estimation.method)
        if not strategy.needs.dynamics:
            self.plant.require_determined()
        self._estimator = estimator(self.plant, strategy.needs)
        self._strategy = strategy(self._estimator.plant)
        self._governor: Governor | None = None
        self._jumps = JumpWarnings(self.plant.model)
        self._margin_costs = BackoffCost(self._estimator.plant)

    def makes_requests(self) -> bool:
        return self._strategy.makes_requests

    def instability(self) -> str | None:
        return instability(self.plant)

    def propose(self, cycle_input: CycleInput, memory: Memory) -> Answer:
        """Whatever goes wrong, the plant gets a hold."""
        present = present_values(cycle_input.forecasts)
        if standing_in := {name: value for name, value in present.items() if name in self._read_from_forecast}:
            cycle_input = replace(cycle_input, measured=standing_in | cycle_input.measured)
        before, memory, estimated = memory.working, memory.copy(), {}
        try:
            corrected = self._estimator.update(cycle_input, memory)
            estimated = {key: record for key, record in memory.working.items() if record is not before.get(key)}
            proposal = (
                Proposal(corrected.hold, hold=True) if corrected.hold else self._decide(cycle_input, corrected, memory)
            )
        except Exception as error:
            # What was remembered may be the cause, so only this cycle's estimate is kept.
            return Answer(Proposal(_in_words(error), hold=True), Memory(estimated, memory.lasting))
        proposal.notes = corrected.notes + proposal.notes + self._jumps.due(memory)
        proposal.known, proposal.backoff = proposal.known or corrected.known, corrected.backoff
        proposal.predicted, proposal.corrections = corrected.predicted, list(map(asdict, corrected.largest))
        return Answer(proposal, memory)

    def _decide(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        needs, drto = self._strategy.needs, self.plant.setup.settings.drto
        # A grade change or a batch does not end where constant set-points would lead.
        if corrected.prediction and not (needs.dynamics and (drto.campaign or drto.terminal == "free")):
            cut_margins(self.plant.setup, cycle_input, corrected)
        proposal = self._strategy.propose(cycle_input, corrected, memory)
        if corrected.prediction and not proposal.hold and not needs.dynamics:
            plant, leads, rides = self._estimator.plant, corrected.prediction.leads, not needs.steady_state
            self._governor = self._governor or Governor(plant, leads, rides, rides and self._strategy.optimises)
            self._governor.govern(proposal, cycle_input, corrected, memory)
        self._margin_costs.add_to(proposal, cycle_input, corrected, memory)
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
