"""What is done with each steady window: validate the data, update the parameters, correct what is left."""

from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.basis import OBJECTIVE, Calm
from supervisor.estimation.companion import Companion, held_now
from supervisor.estimation.modifiers import Compared, Modifiers
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.probing import Prober, Trial
from supervisor.estimation.situation import Memory, Situation
from supervisor.estimation.survey import Survey, Surveyor
from supervisor.estimation.validation import Validation
from supervisor.events import Note
from supervisor.numerics.inferred import InferredObjective
from supervisor.numerics.operation import Operation
from supervisor.numerics.steady import Steady


@dataclass(frozen=True)
class Reviewed:
    calm: Calm
    here: Steady  # the updated model at the window's means
    notes: list[Note]


class Review:
    def __init__(
        self,
        operation: Operation,
        surveyor: Surveyor,
        companion: Companion,
        parameters: Parameters,
        modifiers: Modifiers,
    ) -> None:
        settings = operation.setup.settings
        self._operation, self._model, self._companion = operation, operation.model, companion
        self._parameters, self._modifiers, self._measured = parameters, modifiers, surveyor.measured
        self._given = set(self._model.names("disturbance", "parameter", "input"))
        self._prices = set(settings.measurements) - set(self._measured)
        self._fits = settings.estimation.method != "filter"
        # Without a sigma nobody has said how well the model should fit, so no sensor can be blamed.
        wanted = parameters.names or any(one.sigma for one in settings.measurements.values())
        self.validation = Validation(operation, self._measured, parameters.names) if wanted and self._measured else None
        self._observed = [
            name for name in self._measured if self._model.variables[name].kind not in ("disturbance", "parameter")
        ]
        self._inferred: dict[frozenset[str], tuple[list[str], InferredObjective]] = {}

    def __call__(self, situation: Situation, survey: Survey, latest: dict[str, float], memory: Memory) -> Reviewed:
        """`latest` are the known values of this cycle, which stand in for those without a mean."""
        notes: list[Note] = []
        estimates = self._parameters.values(memory)
        before = self._settle(situation, survey, self._known(survey, latest, memory), memory)
        judged, survey = self._doubted(situation, survey, before, memory)
        if self.validation is not None and survey.measured:
            found = self.validation.check(judged, before, situation.manual, memory)
            notes += self.validation.notes(found, memory)
            if self._fits and not Prober.learning(memory):
                doubts = [survey.measured[name].doubt if name in survey.measured else 0.0 for name in self._measured]
                notes += self._parameters.fit(found, np.array(doubts), memory)
        known = self._known(survey, latest, memory)
        here = self._settle(situation, survey, known, memory)
        if self._parameters.values(memory) != estimates:
            self._modifiers.hand_over(here.values - before.values, _means(survey), memory)
            self._companion.shift(here.values - before.values, memory)
        seen = self._compared(situation, survey, here, memory)
        notes += self._modifiers.correct(seen, _means(survey), "steady", memory)
        disturbing = self._given - set(self._operation.setup.valves.values())
        bands = {name: one.band for name, one in survey.measured.items() if name in disturbing}
        return Reviewed(Calm(situation.time, known, bands), here, notes)

    def sample(self, situation: Situation, survey: Survey, here: Steady, memory: Memory) -> Trial:
        """How the plant differs from the model in this window, in its objective and its limited variables."""
        steady_map, faulty = self._operation.map(situation.manual), Validation.errors(memory)
        if situation.manual not in self._inferred:
            names = list(dict.fromkeys([*steady_map.held, *self._observed]))
            self._inferred[situation.manual] = names, InferredObjective(steady_map, names)
        names, inferred = self._inferred[situation.manual]
        if prices := {name: value for name, value in Prober.conditions(memory).items() if name in self._prices}:
            # Trials are compared at the same prices.
            here = steady_map.near(self._model.point(prices, here.values), steady_map.held_values(here.values)) or here
        values = self._model.named(here.values)
        read = {name: one for name, one in survey.measured.items() if name not in faulty}
        readings = [read[n].mean if n in read else values[n] if n in steady_map.held else np.nan for n in names]
        objective, slopes = inferred(here, np.array(readings))
        error = np.linalg.norm(slopes * [read[name].error if name in read else 0.0 for name in names])
        limited = [name for name in self._modifiers.names if name in read and name not in steady_map.held]
        gaps = {name: [read[name].mean - values[name], read[name].error] for name in limited}
        kept = not any(
            one.sign * (read[one.variable].mean - one.value) > read[one.variable].band
            for one in self._model.limits
            if one.variable in limited
        )
        return {
            "s": _means(survey),
            "manual": sorted(situation.manual),
            "suspects": sorted(faulty.keys() & set(names)),
            "plant": self._model.sense * objective,
            "kept": kept,
            "gaps": gaps | {OBJECTIVE: [objective - here.objective, float(error)]},
        }

    def _known(self, survey: Survey, latest: dict[str, float], memory: Memory) -> dict[str, float]:
        errors = Validation.errors(memory)
        means = {name: one.mean - errors.get(name, 0.0) for name, one in survey.measured.items() if name in self._given}
        return latest | means | self._parameters.values(memory)

    def _settle(self, situation: Situation, survey: Survey, known: dict[str, float], memory: Memory) -> Steady:
        held = held_now(self._operation, _means(survey), {name: one.mean for name, one in survey.measured.items()})
        found = self._operation.settle(held, known, situation.manual, memory.working.get("review.here"))
        if found is None:
            raise NoResult("the model has no steady state where the plant is steady")
        memory.working["review.here"] = found.values
        return found

    def _doubted(self, situation: Situation, survey: Survey, before: Steady, memory: Memory) -> tuple[Survey, Survey]:
        """With the doubts widened by what the readings have yet to show: (to validate them, to learn from them).

        A reading that does not follow the model at all may be faulty, so it is judged as it is. It may also
        be behind a dead time, so nothing is learnt from it.
        """
        means = {name: one.mean for name, one in survey.measured.items()}
        stale = self._companion.staleness(situation.time, memory)
        unanswered = self._companion.unanswered(situation.time, means, before.values, memory)
        judged, wary = dict(survey.measured), dict(survey.measured)
        for name, residual in survey.residuals.items():
            one, (late, frozen) = survey.measured[name], stale.get(name, (0.0, 0.0))
            ahead = abs(one.mean - residual.mean - float(before.values[self._model.index[name]]))
            judged[name] = replace(one, doubt=one.doubt + 1.5 * (ahead + late))
            wary[name] = replace(one, doubt=one.doubt + 1.5 * (ahead + max(late, frozen, unanswered[name])))
        return replace(survey, measured=judged), replace(survey, measured=wary)

    def _compared(self, situation: Situation, survey: Survey, here: Steady, memory: Memory) -> dict[str, Compared]:
        held, errors = self._operation.map(situation.manual).held, Validation.errors(memory)
        return {
            name: Compared(
                believed(self._operation, name, one.mean, errors.get(name, 0.0)),
                float(here.values[self._model.index[name]]),
                one.doubt,
            )
            for name, one in survey.measured.items()
            if name in self._modifiers.names and name not in held
        }


def believed(operation: Operation, name: str, reading: float, error: float) -> float:
    """A limited variable whose sensor may be off by `error`.

    A faulty sensor and a model that is wrong in that one variable look alike, so the one nearer a limit counts.
    """
    if operation.setup.settings.estimation.trust_model:
        return reading - error
    variable = operation.model.variables[name]
    return min(reading, reading - error, key=lambda level: min(level - variable.min, variable.max - level))


def _means(survey: Survey) -> dict[str, float]:
    return {name: one.mean for name, one in survey.setpoints.items()}
