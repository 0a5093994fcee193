"""What is done with each steady window: validate the data, update the parameters, correct what is left."""

from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.adaptation.bias import Compared, Modifiers
from supervisor.estimation.adaptation.gradient_modifiers import Experiment, ModifierAdaptation
from supervisor.estimation.adaptation.measured_objective import MeasuredObjective
from supervisor.estimation.corrected_model import OBJECTIVE, ValidatedSteadyState
from supervisor.estimation.model_residuals import Companion, held_now
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.steady.gross_errors import GrossErrorDetection
from supervisor.estimation.steady.window import SteadyStateDetector, WindowStatistics
from supervisor.events import Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput


@dataclass(frozen=True)
class Reviewed:
    calm: ValidatedSteadyState
    here: SteadyState  # the updated model at the window's means
    notes: list[Note]


class SteadyStateUpdate:
    def __init__(
        self,
        plant: OperatedPlant,
        surveyor: SteadyStateDetector,
        companion: Companion,
        parameters: Parameters,
        modifiers: Modifiers,
    ) -> None:
        settings = plant.setup.settings
        self._plant, self._model, self._companion = plant, plant.model, companion
        self._parameters, self._modifiers, self._measured = parameters, modifiers, surveyor.measured
        self._given = set(self._model.names("disturbance", "parameter", "input"))
        self._prices = set(settings.measurements) - set(self._measured)
        self._fits = settings.estimation.method != "filter"
        # Without a sigma nobody has said how well the model should fit, so no sensor can be blamed.
        wanted = parameters.names or any(one.sigma for one in settings.measurements.values())
        self.validation = (
            GrossErrorDetection(plant, self._measured, parameters.names) if wanted and self._measured else None
        )
        self._observed = [
            name for name in self._measured if self._model.variables[name].kind not in ("disturbance", "parameter")
        ]
        self._inferred: dict[frozenset[str], tuple[list[str], MeasuredObjective]] = {}

    def __call__(
        self, cycle_input: CycleInput, survey: WindowStatistics, latest: dict[str, float], memory: Memory
    ) -> Reviewed:
        """`latest` are the known values of this cycle, which stand in for those without a mean."""
        notes: list[Note] = []
        estimates = self._parameters.values(memory)
        before = self._settle(cycle_input, survey, self._known(survey, latest, memory), memory)
        judged, survey = self._doubted(cycle_input, survey, before, memory)
        if self.validation is not None and survey.measured:
            found = self.validation.check(judged, before, cycle_input.manual, memory)
            notes += self.validation.notes(found, memory)
            if self._fits and not ModifierAdaptation.learning(memory):
                doubts = [survey.measured[name].doubt if name in survey.measured else 0.0 for name in self._measured]
                notes += self._parameters.fit(found, np.array(doubts), memory)
        known = self._known(survey, latest, memory)
        here = self._settle(cycle_input, survey, known, memory)
        if self._parameters.values(memory) != estimates:
            self._modifiers.hand_over(here.values - before.values, _means(survey), memory)
            self._companion.shift(here.values - before.values, memory)
        seen = self._compared(cycle_input, survey, here, memory)
        notes += self._modifiers.correct(seen, _means(survey), "steady", memory)
        disturbing = self._given - set(self._plant.setup.manipulated.values())
        bands = {name: one.band for name, one in survey.measured.items() if name in disturbing}
        return Reviewed(ValidatedSteadyState(cycle_input.time, known, bands), here, notes)

    def sample(
        self, cycle_input: CycleInput, survey: WindowStatistics, here: SteadyState, memory: Memory
    ) -> Experiment:
        """How the plant differs from the model in this window, in its objective and its limited variables."""
        steady_map, faulty = self._plant.steady_map(cycle_input.manual), GrossErrorDetection.errors(memory)
        if cycle_input.manual not in self._inferred:
            names = list(dict.fromkeys([*steady_map.specified, *self._observed]))
            self._inferred[cycle_input.manual] = names, MeasuredObjective(steady_map, names)
        names, inferred = self._inferred[cycle_input.manual]
        if prices := {
            name: value for name, value in ModifierAdaptation.conditions(memory).items() if name in self._prices
        }:
            # Trials are compared at the same prices.
            here = (
                steady_map.near(self._model.point(prices, here.values), steady_map.specified_values(here.values))
                or here
            )
        values = self._model.named(here.values)
        read = {name: one for name, one in survey.measured.items() if name not in faulty}
        readings = [read[n].mean if n in read else values[n] if n in steady_map.specified else np.nan for n in names]
        objective, slopes = inferred(here, np.array(readings))
        error = np.linalg.norm(slopes * [read[name].error if name in read else 0.0 for name in names])
        limited = [name for name in self._modifiers.names if name in read and name not in steady_map.specified]
        gaps = {name: [read[name].mean - values[name], read[name].error] for name in limited}
        kept = not any(
            one.sign * (read[one.variable].mean - one.value) > read[one.variable].band
            for one in self._model.limits
            if one.variable in limited
        )
        return {
            "s": _means(survey),
            "manual": sorted(cycle_input.manual),
            "suspects": sorted(faulty.keys() & set(names)),
            "plant": self._model.sense * objective,
            "kept": kept,
            "gaps": gaps | {OBJECTIVE: [objective - here.objective, float(error)]},
        }

    def _known(self, survey: WindowStatistics, latest: dict[str, float], memory: Memory) -> dict[str, float]:
        errors = GrossErrorDetection.errors(memory)
        means = {name: one.mean - errors.get(name, 0.0) for name, one in survey.measured.items() if name in self._given}
        return latest | means | self._parameters.values(memory)

    def _settle(
        self, cycle_input: CycleInput, survey: WindowStatistics, known: dict[str, float], memory: Memory
    ) -> SteadyState:
        held = held_now(self._plant, _means(survey), {name: one.mean for name, one in survey.measured.items()})
        found = self._plant.steady_state(held, known, cycle_input.manual, memory.working.get("review.here"))
        if found is None:
            raise NoResult("the model has no steady state where the plant is steady")
        memory.working["review.here"] = found.values
        return found

    def _doubted(
        self, cycle_input: CycleInput, survey: WindowStatistics, before: SteadyState, memory: Memory
    ) -> tuple[WindowStatistics, WindowStatistics]:
        """With the doubts widened by what the readings have yet to show: (to validate them, to learn from them).

        A reading that does not follow the model at all may be faulty, so it is judged as it is. It may also
        be behind a dead time, so nothing is learnt from it.
        """
        means = {name: one.mean for name, one in survey.measured.items()}
        stale = self._companion.staleness(cycle_input.time, memory)
        unanswered = self._companion.unanswered(cycle_input.time, means, before.values, memory)
        judged, wary = dict(survey.measured), dict(survey.measured)
        for name, residual in survey.residuals.items():
            one, (late, frozen) = survey.measured[name], stale.get(name, (0.0, 0.0))
            ahead = abs(one.mean - residual.mean - float(before.values[self._model.index[name]]))
            judged[name] = replace(one, doubt=one.doubt + 1.5 * (ahead + late))
            wary[name] = replace(one, doubt=one.doubt + 1.5 * (ahead + max(late, frozen, unanswered[name])))
        return replace(survey, measured=judged), replace(survey, measured=wary)

    def _compared(
        self, cycle_input: CycleInput, survey: WindowStatistics, here: SteadyState, memory: Memory
    ) -> dict[str, Compared]:
        held, errors = self._plant.steady_map(cycle_input.manual).specified, GrossErrorDetection.errors(memory)
        return {
            name: Compared(
                believed(self._plant, name, one.mean, errors.get(name, 0.0)),
                float(here.values[self._model.index[name]]),
                one.doubt,
            )
            for name, one in survey.measured.items()
            if name in self._modifiers.names and name not in held
        }


def believed(plant: OperatedPlant, name: str, reading: float, error: float) -> float:
    """A limited variable whose sensor may be off by `error`.

    A faulty sensor and a model that is wrong in that one variable look alike, so the one nearer a limit counts.
    """
    if plant.setup.settings.estimation.trust_model:
        return reading - error
    variable = plant.model.variables[name]
    return min(reading, reading - error, key=lambda level: min(level - variable.min, variable.max - level))


def _means(survey: WindowStatistics) -> dict[str, float]:
    return {name: one.mean for name, one in survey.setpoints.items()}
