"""Once in each steady window: gross-error detection, and an experiment if probing wants one."""

from dataclasses import dataclass
from math import inf

from supervisor.errors import NoResult
from supervisor.estimation.adaptation.experiments import Sampler
from supervisor.estimation.adaptation.gradient_modifiers import ModifierAdaptation
from supervisor.estimation.corrected_model import CorrectedModel, ValidatedSteadyState
from supervisor.estimation.ekf.tracker import Estimate, Tracker
from supervisor.estimation.roles import Roles
from supervisor.estimation.steady.detection import Window
from supervisor.estimation.steady.gross_errors import GrossErrorDetection, Verdict
from supervisor.estimation.steady.window import SteadyStateDetector, WindowStatistics
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

ESTIMATION_FAILED = Event("estimation_failed", "warning", ("stage",), lasting=True)


@dataclass(frozen=True)
class Validation:
    """What came of the last steady window."""

    time: float = -inf
    steady: ValidatedSteadyState | None = None
    failure: Note | None = None


VALIDATION = Slot("steady.validation", Validation)


class SteadyStateValidator:
    """`plant` has the plain model, on which modifier adaptation works if `probes`."""

    def __init__(
        self,
        plant: OperatedPlant,
        roles: Roles,
        detector: SteadyStateDetector,
        gross_errors: GrossErrorDetection | None,
        probes: bool,
    ) -> None:
        self._roles, self._detector, self._gross_errors = roles, detector, gross_errors
        self._probing = ModifierAdaptation(plant, detector.seconds) if probes else None
        inputs = [name for name in roles.given if plant.model.variables[name].kind == "input"]
        self._sampler = Sampler(plant, [name for name in roles.watched if name in (*roles.responses, *inputs)])

    @staticmethod
    def last(memory: Memory) -> Validation:
        return VALIDATION.read(memory) or Validation()

    def detect(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> tuple[Window | None, bool]:
        """(the last window, whether it is steady and due to be validated)."""
        window = self._detector.update(cycle_input, memory)
        corrected.unsteady = self._detector.unsteady(window)
        return window, not corrected.unsteady and cycle_input.time - self.last(memory).time >= self._detector.seconds

    def update(
        self,
        window: Window | None,
        due: bool,
        estimate: Estimate | None,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        memory: Memory,
    ) -> None:
        """Give `corrected` its validated steady state, and any modifiers and probe."""
        if due and window:
            try:
                steady = self._validate(self._detector.statistics(window), estimate, cycle_input, corrected, memory)
                VALIDATION.write(memory, Validation(cycle_input.time, steady))
            except NoResult as error:
                failure = ESTIMATION_FAILED(f"this steady state is not used: {error}", stage="steady")
                VALIDATION.write(memory, Validation(cycle_input.time, failure=failure))
        validation = self.last(memory)
        if not corrected.unsteady:
            corrected.steady = validation.steady
            corrected.unsteady = "" if validation.steady else "its data could not be validated"
        if validation.failure:
            corrected.notes.append(validation.failure)
        if self._gross_errors:
            corrected.notes += self._gross_errors.notes(memory)
        if self._probing:
            self._probing.steer(cycle_input, corrected, self._detector.setpoints_moving(window), memory)

    def _validate(
        self,
        window: WindowStatistics,
        estimate: Estimate | None,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        memory: Memory,
    ) -> ValidatedSteadyState:
        def means(verdict: Verdict) -> dict[str, float]:
            read = [name for name in self._roles.given if name in window.measured]
            return corrected.known | {name: window.measured[name].mean - verdict.errors.get(name, 0.0) for name in read}

        verdict = last = self._gross_errors.verdict(memory) if self._gross_errors else Verdict()
        if self._gross_errors and estimate and window.measured:
            verdict = self._gross_errors.check(window, means(last), cycle_input.manual, estimate, memory)
            given = (verdict.errors.get(name) != last.errors.get(name) for name in self._roles.given)
            if verdict.errors.keys() != last.errors.keys() or any(given):  # the filter has learnt from a faulty reading
                Tracker.go_back(verdict.baseline, memory)
        bands = {name: window.measured[name].band for name in self._roles.drivers if name in window.measured}
        steady = ValidatedSteadyState(cycle_input.time, means(verdict), bands)
        if self._probing:
            # Experiments are compared at the prices with which their round began.
            conditions, corrected.steady = self._probing.conditions(memory) or steady, steady
            prices = {name: value for name, value in conditions.known.items() if name in self._roles.prices}
            sample, modelled = self._sampler(window, steady.known | prices, cycle_input.manual, verdict.errors)
            self._probing.learn(cycle_input, corrected, sample, modelled, memory)
        return steady
