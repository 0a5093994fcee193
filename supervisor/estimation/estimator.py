"""Bring the model into line with the measurements."""

from dataclasses import asdict
from math import inf

from supervisor.errors import NoResult
from supervisor.estimation.adaptation.bias import Compared, Modifiers, biased_names
from supervisor.estimation.adaptation.gradient_modifiers import ModifierAdaptation
from supervisor.estimation.corrected_model import CorrectedModel, ValidatedSteadyState
from supervisor.estimation.ekf.parameter_filter import ParameterFilter
from supervisor.estimation.interface import Estimator, Needs
from supervisor.estimation.model_residuals import Companion
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.steady.gross_errors import GrossErrorDetection
from supervisor.estimation.steady.window import Look, SteadyStateDetector
from supervisor.estimation.steady_update import SteadyStateUpdate, believed
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

ESTIMATION_FAILED = Event("estimation_failed", "warning", ("stage",), lasting=True)
RESTLESS = 6  # windows without a steady one, after which biases are judged against the dynamic model
UNSETTLED = 10  # and after which the filter takes the parameters over


class Adaptation(Estimator):
    """With nothing to learn and nobody waiting for a steady state, it only passes the readings on."""

    def __init__(self, plant: OperatedPlant, needs: Needs) -> None:
        settings = plant.setup.settings
        self._given = plant.model.names("disturbance", "parameter", "input")
        wanted = (
            needs.steady_state
            or settings.estimation.parameters
            or settings.estimation.modifiers == "gradient"
            or any(one.sigma for one in settings.measurements.values())
            or biased_names(plant)
        )
        # The strategy drto follows the plant with a filter of its own.
        self._learner = Learner(plant, needs) if wanted and not needs.dynamics else None

    def update(self, cycle_input: CycleInput, memory: Memory) -> CorrectedModel:
        """A non-critical measurement that has gone bad keeps its last good value."""
        fresh = {name: cycle_input.measured[name] for name in self._given if name in cycle_input.measured}
        memory.working["adaptation.known"] = read = memory.working.get("adaptation.known", {}) | fresh
        return CorrectedModel(dict(read)) if self._learner is None else self._learner.update(cycle_input, read, memory)


class Learner:
    def __init__(self, plant: OperatedPlant, needs: Needs) -> None:
        settings = plant.setup.settings
        self._plant = plant
        self._parameters, self._modifiers = Parameters(plant), Modifiers(plant)
        self._surveyor = SteadyStateDetector(plant)
        self._window = self._surveyor.window
        self._companion = Companion(plant, self._surveyor.responses, self._window)
        self._review = SteadyStateUpdate(plant, self._surveyor, self._companion, self._parameters, self._modifiers)
        self._tracker = ParameterFilter.if_wanted(plant, self._parameters, self._review.validation, self._window)
        self._always_tracks = settings.estimation.method == "filter"
        probes = settings.estimation.modifiers == "gradient" and needs.probing
        self._prober = ModifierAdaptation(plant, self._modifiers, self._window) if probes else None

    def update(self, cycle_input: CycleInput, read: dict[str, float], memory: Memory) -> CorrectedModel:
        working, notes = memory.working, []
        residuals = self._companion.residuals(cycle_input, self._known(read, memory), memory)
        look = self._surveyor.update(cycle_input, residuals, memory)
        if not look.unsteady or "adaptation.steady_at" not in working:
            working["adaptation.steady_at"] = cycle_input.time
        windows = (cycle_input.time - working["adaptation.steady_at"]) / self._window
        if look.window and self._due("adaptation.noted_at", cycle_input, memory):
            self._modifiers.note({name: one.mean for name, one in look.survey.residuals.items()}, memory)
            if windows > RESTLESS:
                notes += self._on_the_move(cycle_input, look, memory)
        if not look.unsteady and self._due("adaptation.reviewed_at", cycle_input, memory):
            notes += self._at_steady_state(cycle_input, look, read, memory)
        notes += self._track(cycle_input, read, windows > UNSETTLED, memory)

        corrected = self._basis(cycle_input, read, memory)
        conditions = (*working.get("adaptation.conditions", []), *working.get("parameters.conditions", []))
        corrected.notes = notes + [Note(**one) for one in conditions]
        if look.unsteady or working.get("adaptation.calm") is None:
            corrected.unsteady = look.unsteady or "its data could not be validated"
        else:
            corrected.steady = ValidatedSteadyState(**working["adaptation.calm"])
        if self._prober:
            self._prober.steer(cycle_input, corrected, look.setpoints_moving, memory)
        return corrected

    def _due(self, key: str, cycle_input: CycleInput, memory: Memory) -> bool:
        """True at most once a window."""
        if due := cycle_input.time - memory.working.get(key, -inf) >= self._window:
            memory.working[key] = cycle_input.time
        return bool(due)

    def _known(self, read: dict[str, float], memory: Memory) -> dict[str, float]:
        errors = GrossErrorDetection.errors(memory)
        return {name: value - errors.get(name, 0.0) for name, value in read.items()} | self._parameters.values(memory)

    def _basis(self, cycle_input: CycleInput, read: dict[str, float], memory: Memory) -> CorrectedModel:
        held = self._plant.steady_map(cycle_input.manual).specified
        slopes, curvature = self._modifiers.slopes(cycle_input.setpoints, memory)
        bias = self._modifiers.bias(cycle_input.setpoints, memory)
        return CorrectedModel(
            self._known(read, memory),
            bias={name: value for name, value in bias.items() if name not in held},
            gradient_modifiers={name: row for name, row in slopes.items() if name not in held},
            hessian_modifier=curvature,
        )

    def _at_steady_state(
        self, cycle_input: CycleInput, look: Look, read: dict[str, float], memory: Memory
    ) -> list[Note]:
        try:
            found = self._review(cycle_input, look.survey, self._known(read, memory), memory)
        except NoResult as error:
            note = ESTIMATION_FAILED(f"this steady state is not used: {error}", stage="steady")
            memory.working["adaptation.conditions"], memory.working["adaptation.calm"] = [asdict(note)], None
            return []
        memory.working["adaptation.calm"] = asdict(found.calm)
        memory.working["adaptation.conditions"] = [asdict(note) for note in found.notes if note.lasting]
        notes = [note for note in found.notes if not note.lasting]
        if self._prober:
            corrected = self._basis(cycle_input, read, memory)
            corrected.steady = found.calm
            sample = self._review.sample(cycle_input, look.survey, found.here, memory)
            self._prober.learn(cycle_input, corrected, found.here, sample, memory)
            notes += corrected.notes
        return notes

    def _track(self, cycle_input: CycleInput, read: dict[str, float], unsettled: bool, memory: Memory) -> list[Note]:
        if self._tracker is None:
            return []
        if (unsettled or self._always_tracks) and not ModifierAdaptation.learning(memory):
            try:
                known = self._known(read, memory)
                notes = self._tracker.follow(cycle_input, known, memory)
                self._hand_over(cycle_input, known, self._known(read, memory), memory)
                return notes
            except NoResult as error:
                self._tracker.stop(memory)
                return [ESTIMATION_FAILED(f"the parameters stay as they are: {error}", stage="filter")]
        self._tracker.stop(memory)
        return []

    def _hand_over(self, cycle_input: CycleInput, old: dict[str, float], new: dict[str, float], memory: Memory) -> None:
        if not any(self._modifiers.bias(cycle_input.setpoints, memory).values()):
            return
        near = memory.working.get("adaptation.near")
        before, after = (
            self._plant.steady_state(cycle_input.setpoints, one, cycle_input.manual, near) for one in (old, new)
        )
        if before and after:
            memory.working["adaptation.near"] = after.values
            self._modifiers.hand_over(after.values - before.values, cycle_input.setpoints, memory)
            self._companion.shift(after.values - before.values, memory)

    def _on_the_move(self, cycle_input: CycleInput, look: Look, memory: Memory) -> list[Note]:
        """Judge the biases against the dynamic model."""
        if not self._companion.dynamic or self._companion.age(cycle_input, memory) < RESTLESS * self._window:
            return []
        survey, errors, seen = look.survey, GrossErrorDetection.errors(memory), {}
        stale, held = (
            self._companion.staleness(cycle_input.time, memory),
            self._plant.steady_map(cycle_input.manual).specified,
        )
        for name, residual in survey.residuals.items():
            if name in self._modifiers.names and name not in held:
                reading = survey.measured[name]
                level = believed(self._plant, name, reading.mean, errors.get(name, 0.0))
                # The model's timing is never exact, so a share of the movement itself is in doubt.
                doubt = residual.doubt + 0.1 * reading.doubt + 1.5 * max(stale[name])
                seen[name] = Compared(level, reading.mean - residual.mean, doubt)
        setpoints = {name: one.mean for name, one in survey.setpoints.items()}
        return self._modifiers.correct(seen, setpoints, "dynamic", memory)
