"""Bring the model into line with the measurements."""

from dataclasses import asdict
from math import inf

from supervisor.errors import NoResult
from supervisor.estimation.basis import Basis, Calm
from supervisor.estimation.companion import Companion
from supervisor.estimation.modifiers import Compared, Modifiers, corrected
from supervisor.estimation.parameters import Parameters
from supervisor.estimation.probing import Prober
from supervisor.estimation.review import Review, believed
from supervisor.estimation.situation import Memory, Situation
from supervisor.estimation.survey import Look, Surveyor
from supervisor.estimation.tracking import Tracker
from supervisor.estimation.validation import Validation
from supervisor.events import Event, Note
from supervisor.numerics.operation import Operation

ESTIMATION_FAILED = Event("estimation_failed", "warning", ("stage",), lasting=True)
RESTLESS = 6  # windows without a steady one, after which biases are judged against the dynamic model
UNSETTLED = 10  # and after which the filter takes the parameters over


class Adaptation:
    """With nothing to learn and nobody waiting for a steady state, it only passes the readings on."""

    def __init__(self, operation: Operation) -> None:
        settings = operation.setup.settings
        self._given = operation.model.names("disturbance", "parameter", "input")
        wanted = (
            settings.supervisor.strategy == "rto"
            or settings.estimation.parameters
            or settings.estimation.modifiers == "gradient"
            or any(one.sigma for one in settings.measurements.values())
            or corrected(operation)
        )
        # The strategy drto follows the plant with a filter of its own.
        self._learner = Learner(operation) if wanted and settings.supervisor.strategy != "drto" else None

    def update(self, situation: Situation, memory: Memory) -> Basis:
        """A non-critical measurement that has gone bad keeps its last good value."""
        fresh = {name: situation.measured[name] for name in self._given if name in situation.measured}
        memory.working["adaptation.known"] = read = memory.working.get("adaptation.known", {}) | fresh
        return Basis(dict(read)) if self._learner is None else self._learner.update(situation, read, memory)


class Learner:
    def __init__(self, operation: Operation) -> None:
        settings = operation.setup.settings
        self._operation = operation
        self._parameters, self._modifiers = Parameters(operation), Modifiers(operation)
        self._surveyor = Surveyor(operation)
        self._window = self._surveyor.window
        self._companion = Companion(operation, self._surveyor.responses, self._window)
        self._review = Review(operation, self._surveyor, self._companion, self._parameters, self._modifiers)
        self._tracker = Tracker.if_wanted(operation, self._parameters, self._review.validation, self._window)
        self._always_tracks = settings.estimation.method == "filter"
        probes = settings.estimation.modifiers == "gradient" and settings.supervisor.strategy in ("rte", "rto")
        self._prober = Prober(operation, self._modifiers, self._window) if probes else None

    def update(self, situation: Situation, read: dict[str, float], memory: Memory) -> Basis:
        working, notes = memory.working, []
        residuals = self._companion.residuals(situation, self._known(read, memory), memory)
        look = self._surveyor.update(situation, residuals, memory)
        if not look.unsteady or "adaptation.steady_at" not in working:
            working["adaptation.steady_at"] = situation.time
        windows = (situation.time - working["adaptation.steady_at"]) / self._window
        if look.window and self._due("adaptation.noted_at", situation, memory):
            self._modifiers.note({name: one.mean for name, one in look.survey.residuals.items()}, memory)
            if windows > RESTLESS:
                notes += self._on_the_move(situation, look, memory)
        if not look.unsteady and self._due("adaptation.reviewed_at", situation, memory):
            notes += self._at_steady_state(situation, look, read, memory)
        notes += self._track(situation, read, windows > UNSETTLED, memory)

        basis = self._basis(situation, read, memory)
        conditions = (*working.get("adaptation.conditions", []), *working.get("parameters.conditions", []))
        basis.notes = notes + [Note(**one) for one in conditions]
        if look.unsteady or working.get("adaptation.calm") is None:
            basis.unsteady = look.unsteady or "its data could not be validated"
        else:
            basis.calm = Calm(**working["adaptation.calm"])
        if self._prober:
            self._prober.steer(situation, basis, look.setpoints_moving, memory)
        return basis

    def _due(self, key: str, situation: Situation, memory: Memory) -> bool:
        """True at most once a window."""
        if due := situation.time - memory.working.get(key, -inf) >= self._window:
            memory.working[key] = situation.time
        return bool(due)

    def _known(self, read: dict[str, float], memory: Memory) -> dict[str, float]:
        errors = Validation.errors(memory)
        return {name: value - errors.get(name, 0.0) for name, value in read.items()} | self._parameters.values(memory)

    def _basis(self, situation: Situation, read: dict[str, float], memory: Memory) -> Basis:
        held = self._operation.map(situation.manual).held
        slopes, curvature = self._modifiers.slopes(situation.setpoints, memory)
        bias = self._modifiers.bias(situation.setpoints, memory)
        return Basis(
            self._known(read, memory),
            bias={name: value for name, value in bias.items() if name not in held},
            slopes={name: row for name, row in slopes.items() if name not in held},
            curvature=curvature,
        )

    def _at_steady_state(self, situation: Situation, look: Look, read: dict[str, float], memory: Memory) -> list[Note]:
        try:
            found = self._review(situation, look.survey, self._known(read, memory), memory)
        except NoResult as error:
            note = ESTIMATION_FAILED(f"this steady state is not used: {error}", stage="steady")
            memory.working["adaptation.conditions"], memory.working["adaptation.calm"] = [asdict(note)], None
            return []
        memory.working["adaptation.calm"] = asdict(found.calm)
        memory.working["adaptation.conditions"] = [asdict(note) for note in found.notes if note.lasting]
        notes = [note for note in found.notes if not note.lasting]
        if self._prober:
            basis = self._basis(situation, read, memory)
            basis.calm = found.calm
            sample = self._review.sample(situation, look.survey, found.here, memory)
            self._prober.learn(situation, basis, found.here, sample, memory)
            notes += basis.notes
        return notes

    def _track(self, situation: Situation, read: dict[str, float], unsettled: bool, memory: Memory) -> list[Note]:
        if self._tracker is None:
            return []
        if (unsettled or self._always_tracks) and not Prober.learning(memory):
            try:
                known = self._known(read, memory)
                notes = self._tracker.follow(situation, known, memory)
                self._hand_over(situation, known, self._known(read, memory), memory)
                return notes
            except NoResult as error:
                self._tracker.stop(memory)
                return [ESTIMATION_FAILED(f"the parameters stay as they are: {error}", stage="filter")]
        self._tracker.stop(memory)
        return []

    def _hand_over(self, situation: Situation, old: dict[str, float], new: dict[str, float], memory: Memory) -> None:
        if not any(self._modifiers.bias(situation.setpoints, memory).values()):
            return
        near = memory.working.get("adaptation.near")
        before, after = (self._operation.settle(situation.setpoints, one, situation.manual, near) for one in (old, new))
        if before and after:
            memory.working["adaptation.near"] = after.values
            self._modifiers.hand_over(after.values - before.values, situation.setpoints, memory)
            self._companion.shift(after.values - before.values, memory)

    def _on_the_move(self, situation: Situation, look: Look, memory: Memory) -> list[Note]:
        """Judge the biases against the dynamic model."""
        if not self._companion.dynamic or self._companion.age(situation, memory) < RESTLESS * self._window:
            return []
        survey, errors, seen = look.survey, Validation.errors(memory), {}
        stale, held = self._companion.staleness(situation.time, memory), self._operation.map(situation.manual).held
        for name, residual in survey.residuals.items():
            if name in self._modifiers.names and name not in held:
                reading = survey.measured[name]
                level = believed(self._operation, name, reading.mean, errors.get(name, 0.0))
                # The model's timing is never exact, so a share of the movement itself is in doubt.
                doubt = residual.doubt + 0.1 * reading.doubt + 1.5 * max(stale[name])
                seen[name] = Compared(level, reading.mean - residual.mean, doubt)
        setpoints = {name: one.mean for name, one in survey.setpoints.items()}
        return self._modifiers.correct(seen, setpoints, "dynamic", memory)
