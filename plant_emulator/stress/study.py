"""Run each strategy on each plant of a population."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import isnan, nan

from plant_emulator.dcs import Dcs
from plant_emulator.simulation import Result, leave_alone, supervise
from plant_emulator.stress.population import Population
from plant_emulator.truth import Start
from supervisor.cycle.state import Decision
from supervisor.errors import SupervisorError
from supervisor.executor import Executor
from supervisor.presentation.formats import noticeable
from supervisor.reports.campaign_text import RunEnding
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Scenario

CRASH = "its process died, perhaps in the model's compiled code or for want of memory"


@dataclass(frozen=True)
class Outcome:
    """One strategy on one plant. After a `failure` it has no figures."""

    failure: str = ""
    mean_objective: float = nan
    earning: float = nan  # what the strategy is asked to raise, in the objective's unit
    gain: float = nan  # of the earning over that of none; unknown if none failed
    violation: dict[str, float] = field(default_factory=dict)  # a campaign's spec is among these, as NAME.spec
    time_beyond: dict[str, float] = field(default_factory=dict)
    holds: int = 0


@dataclass(frozen=True)
class Sample:
    """A drawn plant, and each strategy's outcome on it."""

    number: int
    outcomes: dict[str, Outcome]


@dataclass(frozen=True)
class Study:
    """`strategies` start with none, against which the others are measured."""

    population: Population
    strategies: list[str]
    until: float

    def run(self, count: int, executor: Executor, progress: Callable[[int], None] = lambda done: None) -> list[Sample]:
        """The plants numbered from 1 to `count`."""
        samples = []
        with executor.sharing(self.sample, lambda number: self._failed(number, CRASH)) as parallel_map:
            for sample in parallel_map(range(1, count + 1)):
                samples.append(sample)
                progress(len(samples))
        return samples

    def sample(self, number: int) -> Sample:
        try:
            plant = self.population.plant(number)
        except Exception as error:
            return self._failed(number, _reason(error))
        outcomes = {strategy: self._outcome(strategy, *plant) for strategy in self.strategies}
        for strategy, outcome in outcomes.items():
            gain = outcome.earning - outcomes["none"].earning
            outcomes[strategy] = replace(
                outcome, gain=gain if isnan(gain) or noticeable(gain, outcome.earning) else 0.0
            )
        return Sample(number, outcomes)

    def _failed(self, number: int, reason: str) -> Sample:
        return Sample(number, dict.fromkeys(self.strategies, Outcome(reason)))

    def _outcome(self, strategy: str, setup: Setup, scenario: Scenario, start: Start) -> Outcome:
        ending = RunEnding(setup, self.strategies)

        def watch(dcs: Dcs, decision: Decision | None) -> None:
            ending.note(decision.notes if decision else ())

        try:
            if strategy == "none":
                run = leave_alone(setup, scenario, start, self.until)
            else:
                run = supervise(setup, scenario, start, self.until, strategy, watch)
        except Exception as error:  # whatever goes wrong on one plant, the others still count
            return Outcome(_reason(error))
        off_spec = {f"{name}.spec": excess for name, excess in ending.off_spec(run.final_values).items()}
        return Outcome(
            mean_objective=run.mean_objective,
            earning=self._earning(run, ending),
            violation=run.violation | off_spec,
            time_beyond=run.time_beyond,
            holds=run.holds,
        )

    def _earning(self, run: Result, ending: RunEnding) -> float:
        """The mean objective as a profit. A campaign's end value is spread over the run."""
        model = self.population.setup.model
        running = -model.sense * run.mean_objective if ending.objective_counts else 0.0
        return running + ending.end_value(run.final_values) * model.objective_seconds / self.until


def _reason(error: Exception) -> str:
    return "; ".join(error.problems) if isinstance(error, SupervisorError) else f"{type(error).__name__}: {error}"
