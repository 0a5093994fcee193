"""Modifier adaptation with a trust region (after Marchetti, Chachuat and Bonvin, 2009; recalled).

    min over s of  cost(s) + lambda' d + d' H d / 2   subject to   g(s) + bias + Lambda d <= 0,   |d| <= radius

d = s - s_base. The modifiers lambda, H and Lambda are the derivatives of plant minus model, so that where the moves
end the plant's own optimality conditions hold. The bias comes from the filter. Each round makes an experiment where
the strategy has come to rest (the base) and one at each probe, fits the modifiers, and lets the strategy move again.

It departs from the textbook in fitting a response surface to several rounds, and in not using the ratio of actual to
predicted reduction, which noise spoils: the region shrinks after a move that turned back or lost money.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from supervisor.estimation.adaptation.experiments import Experiment, averaged
from supervisor.estimation.adaptation.probe_design import d_optimal_probes, fit_response_surface
from supervisor.estimation.corrected_model import OBJECTIVE, CorrectedModel, Rows, ValidatedSteadyState
from supervisor.events import Event
from supervisor.memory import Memory, Slot, restored, stored
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import Box, LocalQp
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput
from supervisor.text import assignments, listing

PROBE_STARTED = Event("probe_started", "info", ("setpoints",))
SLOPES_UPDATED = Event("slopes_updated", "info", ("objective", "limits", "trials"))
PROBING_ENDED = Event("probing_ended", "info", ("cause",))

SHARE, MOST_STEPS = 0.05, 10  # the default probe: this share of the range, but at most so many max_steps
SETTLING = 4  # windows to wait once the set-points are steady: noise can hide the transient of a small move
SAMPLES = 2  # windows in an experiment
PATIENCE = 20  # windows, after which a probe is given up
ROUNDS = 6  # whose experiments are fitted together
IDLE_ROUNDS = 2  # in a row that lead nowhere, after which probing ends
# In probe sizes: the widest and the narrowest region, what counts as near, and a move that is as good as none.
RADIUS, LEAST_RADIUS, NEARBY, TINY = 4.0, 1.0, 2.5, 0.25
# Probing starts again if the plant's cost departs from the modified model's by so many standard errors and this share.
NEWS_ERRORS, NEWS_SHARE = 5, 0.005
Record = TypeVar("Record")


@dataclass(frozen=True)
class Modifiers:
    """The derivatives of plant minus model at the set-points `centre`."""

    slopes: Rows
    curvature: Rows
    centre: dict[str, float]


@dataclass(frozen=True)
class TrustRegion:
    """Where the modifiers hold, and under which conditions (`calm`). Once `resting`, probing has ended."""

    base: Experiment
    calm: ValidatedSteadyState
    radius: float
    resting: bool


@dataclass(frozen=True)
class ForModel:
    """A stored record that holds only for the model with this digest."""

    model: str
    value: dict[str, Any]


@dataclass
class ProbingState:
    """The rounds since the conditions last changed."""

    since: float  # the set-points have been steady from then on
    began: float = 0.0  # the present probe
    conditions: ValidatedSteadyState | None = None
    base: Experiment | None = None
    experiments: list[Experiment] = field(default_factory=list)
    samples: list[Experiment] = field(default_factory=list)
    queue: list[dict[str, float]] = field(default_factory=list)
    last_move: Array | None = None
    radius: float = RADIUS
    idle_rounds: int = 0


MODIFIERS = Slot("modifiers.slopes", ForModel, lasting=True)
TRUST_REGION = Slot("probing.learnt", ForModel, lasting=True)
STATE = Slot("probing.state", ProbingState)


def modifier_digest(plant: OperatedPlant) -> str:
    """Changes with the equations, any nominal value or price, the set-points and the estimated parameters."""
    model, estimation = plant.model, plant.setup.settings.estimation
    described = (
        model.function.serialize(),
        model.nominal.tolist(),
        plant.steady_map().specified,
        estimation.parameters,
    )
    return hashlib.sha256(repr((described, estimation.modifiers == "gradient")).encode()).hexdigest()[:16]


class ModifierAdaptation:
    """Plans the probes, and gives the corrected model its gradient modifiers and trust region."""

    def __init__(self, plant: OperatedPlant, window: float) -> None:
        setup, variables = plant.setup, plant.model.variables
        self._plant, self._window, self._names, self._digest = (
            plant,
            window,
            list(setup.manipulated),
            modifier_digest(plant),
        )
        spans = {name: variables[name].max - variables[name].min or np.inf for name in self._names}
        defaults = {name: min(SHARE * spans[name], MOST_STEPS * setup.steps[name]) for name in self._names}
        self._sizes = self._vector(defaults | setup.settings.estimation.probes)

    @staticmethod
    def conditions(memory: Memory) -> ValidatedSteadyState | None:
        """Those of the round under way, if any. The model must not change meanwhile: experiments are compared on it."""
        state = STATE.read(memory)
        return state.conditions if state and state.base else None

    def steer(self, cycle_input: CycleInput, corrected: CorrectedModel, moving: bool, memory: Memory) -> None:
        """Each cycle: give `corrected` its modifiers, region and probe. `moving` is whether the set-points are."""
        state = STATE.read(memory) or ProbingState(cycle_input.time)
        if moving or not cycle_input.in_control:
            state.since, state.samples = cycle_input.time, []
        if state.base is not None and (obstacle := self._obstacle(cycle_input, corrected, state)):
            corrected.notes.append(PROBING_ENDED(f"probing is broken off: {obstacle[1]}", cause=obstacle[0]))
            state = ProbingState(cycle_input.time)
        STATE.write(memory, state)
        corrected.probe = state.queue[0] if state.queue else None
        self._modify(cycle_input, corrected, memory)
        if region := self._recall(TRUST_REGION, TrustRegion, memory):
            # A region that was narrowed under other conditions says nothing of these.
            reach = self._sizes * (RADIUS if region.calm.changed(corrected.known) else region.radius)
            ends = self._vector(region.base.s)[:, None] + np.outer(reach, [-1, 1])
            corrected.trust_region = dict(zip(self._names, ends.tolist(), strict=True))

    def learn(
        self,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        sample: Experiment,
        steady: SteadyState,
        memory: Memory,
    ) -> None:
        """Each steady window. `sample` is how the plant differs from the model's `steady` state."""
        time, state = cycle_input.time, STATE.read(memory) or ProbingState(cycle_input.time)
        # Experiments with and without a sensor differ by its whole error, which would pass for a gradient.
        state.samples = [earlier for earlier in state.samples if earlier.suspects == sample.suspects]
        if state.base is not None and (changed := sorted({*state.base.suspects} ^ {*sample.suspects})):
            message = f"probing is broken off: the verdict on the sensor of {listing(changed)} has changed"
            corrected.notes.append(PROBING_ENDED(message, cause="sensor"))
            STATE.write(memory, ProbingState(time))
            return
        # A probe that breaks a limit is left as soon as possible.
        hurried = bool(state.queue) and not sample.kept and time > state.began + self._window
        if not cycle_input.in_control or (time - state.since < SETTLING * self._window and not hurried):
            return
        state.samples.append(sample)
        if len(state.samples) >= SAMPLES or hurried:
            experiment, state.samples = averaged(state.samples), []
            if state.queue:
                self._probed(experiment, state, corrected, memory)
            else:
                self._modify(cycle_input, corrected, memory)
                state = self._at_base(experiment, state, cycle_input, corrected, steady, memory)
            if state.queue:
                corrected.notes.append(
                    PROBE_STARTED(f"probing at {assignments(state.queue[0])}", setpoints=state.queue[0])
                )
            if state.base is not None:
                state.since = state.began = time
        STATE.write(memory, state)

    def _modify(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> None:
        if modifiers := self._recall(MODIFIERS, Modifiers, memory):
            specified = self._plant.steady_map(cycle_input.manual).specified
            corrected.gradient_modifiers = {
                name: row for name, row in modifiers.slopes.items() if name not in specified
            }
            corrected.gradient_modifiers[OBJECTIVE] = self._named(
                self._gradient(modifiers, self._vector(cycle_input.setpoints))
            )
            corrected.hessian_modifier = modifiers.curvature

    def _gradient(self, modifiers: Modifiers, s: Array) -> Array:
        """The objective's gradient modifier at these set-points."""
        hessian = np.array([self._vector(modifiers.curvature[name]) for name in self._names])
        return np.asarray(self._vector(modifiers.slopes[OBJECTIVE]) + hessian @ (s - self._vector(modifiers.centre)))

    def _at_base(
        self,
        experiment: Experiment,
        state: ProbingState,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        steady: SteadyState,
        memory: Memory,
    ) -> ProbingState:
        region = self._recall(TRUST_REGION, TrustRegion, memory)
        if region and region.resting and not self._has_changed(experiment, region.base, memory):
            return state
        if state.base is not None:
            self._judge_move(experiment, state.base, state, memory)
        state.base, state.conditions = experiment, state.conditions or corrected.steady
        if state.idle_rounds >= IDLE_ROUNDS:
            self._keep_region(state, memory, resting=True)
            corrected.notes.append(PROBING_ENDED("probing has ended: two rounds found nothing better", cause="optimum"))
            return ProbingState(state.since)
        state.experiments = [*state.experiments, experiment][-ROUNDS * (len(self._names) + 1) :]
        state.queue = self._plan(state, cycle_input, corrected, steady)
        return state if state.queue else ProbingState(state.since)

    def _judge_move(self, experiment: Experiment, base: Experiment, state: ProbingState, memory: Memory) -> None:
        """Narrow the trust region after a move that turned back or lost money; count the moves that led nowhere."""
        move, noise = self._offsets([experiment], base)[0], _noise(experiment, base)
        size = float(np.abs(move).max())
        turned = state.last_move is not None and move @ state.last_move <= 0
        failed = turned or (base.kept and experiment.plant > base.plant + 2 * noise)
        if failed and size > LEAST_RADIUS:
            state.radius = max(min(state.radius, size) / 2, LEAST_RADIUS)
        prediction_error = self._plant.model.sense * self._prediction_error(experiment, base, memory)
        predicted_reduction = base.plant - experiment.plant + prediction_error
        too_small_to_see = base.kept and abs(predicted_reduction) < noise
        idle = size <= TINY or (failed and round(size, 2) <= LEAST_RADIUS) or too_small_to_see
        state.idle_rounds, state.last_move = state.idle_rounds + 1 if idle else 0, move

    def _has_changed(self, experiment: Experiment, base: Experiment, memory: Memory) -> bool:
        """Whether the plant has gone far from where it was probed, or no longer differs from the model as it did."""
        allowed = NEWS_ERRORS * _noise(experiment, base) + NEWS_SHARE * abs(base.plant)
        far = np.abs(self._offsets([experiment], base)).max() > NEARBY
        return bool(far or abs(self._prediction_error(experiment, base, memory)) > allowed)

    def _prediction_error(self, experiment: Experiment, base: Experiment, memory: Memory) -> float:
        """The change in the plant's objective since `base`, less that in the modified model's."""
        start, end = self._vector(base.s), self._vector(experiment.s)
        modifiers = self._recall(MODIFIERS, Modifiers, memory)
        predicted = self._gradient(modifiers, (start + end) / 2) @ (end - start) if modifiers else 0.0
        return float(experiment.gaps[OBJECTIVE][0] - base.gaps[OBJECTIVE][0] - predicted)

    def _plan(
        self, state: ProbingState, cycle_input: CycleInput, corrected: CorrectedModel, steady: SteadyState
    ) -> list[dict[str, float]]:
        assert state.base is not None
        steady_map = self._plant.steady_map(cycle_input.manual)
        if (sensitivities := steady_map.sensitivities(steady)) is None:
            return []
        s = steady_map.specified_values(steady.values)
        lower, upper, steps = s.copy(), s.copy(), np.ones(len(s))
        for at, (loop, size) in enumerate(zip(cycle_input.loops.values(), self._sizes, strict=True)):
            if loop.max > loop.min:
                lower[at], upper[at] = np.clip([s[at] - size, s[at] + size], loop.min, loop.max)
                steps[at] = size
        qp = LocalQp(corrected.nlp(steady_map, cycle_input.setpoints), sensitivities, Box(lower, upper, steps))
        if not len(qp.free):
            return []
        visited = self._offsets(state.experiments, state.base)
        probes = d_optimal_probes(qp, visited[np.abs(visited).max(axis=1) <= NEARBY][:, qp.free])
        return [{self._names[at]: float(probe[at]) for at in qp.free} for probe in probes]

    def _probed(self, experiment: Experiment, state: ProbingState, corrected: CorrectedModel, memory: Memory) -> None:
        """After the round's last probe, fit the modifiers."""
        assert state.base is not None
        state.experiments, state.queue = [*state.experiments, experiment], state.queue[1:]
        if state.queue:
            return
        slopes, curvature = {}, {}
        for name in experiment.gaps:
            experiments = [earlier for earlier in state.experiments if name in earlier.gaps]
            gaps, errors = np.array([earlier.gaps[name] for earlier in experiments]).T
            gradient, hessian = fit_response_surface(self._offsets(experiments, state.base), gaps, errors)
            slopes[name] = self._named(gradient / self._sizes)
            if name == OBJECTIVE:
                curvature = dict(
                    zip(self._names, map(self._named, hessian / np.outer(self._sizes, self._sizes)), strict=True)
                )
        MODIFIERS.write(memory, ForModel(self._digest, stored(Modifiers(slopes, curvature, state.base.s))))
        self._keep_region(state, memory, resting=False)
        limits, count = {name: row for name, row in slopes.items() if name != OBJECTIVE}, len(state.experiments)
        message = f"the model's slopes are corrected from {count} trials"
        corrected.notes.append(SLOPES_UPDATED(message, objective=slopes[OBJECTIVE], limits=limits, trials=count))

    def _obstacle(
        self, cycle_input: CycleInput, corrected: CorrectedModel, state: ProbingState
    ) -> tuple[str, str] | None:
        """(a word for programs, words for people) for why the round cannot go on."""
        if not cycle_input.in_control:
            return "not-in-control", "the set-points are not ours to move"
        if state.conditions and (changed := state.conditions.changed(corrected.known)):
            return "disturbance", f"{listing(changed)} changed"
        if state.base and sorted(cycle_input.manual) != state.base.manual:
            return "loop", "a loop went into or out of manual"
        if cycle_input.time - state.began > (PATIENCE + SETTLING + SAMPLES) * self._window:
            return "unsteady", "the plant did not settle"
        return None

    def _keep_region(self, state: ProbingState, memory: Memory, resting: bool) -> None:
        assert state.base is not None and state.conditions is not None
        region = TrustRegion(state.base, state.conditions, state.radius, resting)
        TRUST_REGION.write(memory, ForModel(self._digest, stored(region)))

    def _recall(self, slot: Slot[ForModel], kind: type[Record], memory: Memory) -> Record | None:
        entry = slot.read(memory)
        return restored(kind, entry.value) if entry and entry.model == self._digest else None

    def _offsets(self, experiments: list[Experiment], base: Experiment) -> Array:
        """From the base, in probe sizes."""
        return (
            np.array([self._vector(experiment.s) for experiment in experiments]) - self._vector(base.s)
        ) / self._sizes

    def _vector(self, named: Mapping[str, float]) -> Array:
        return np.array([named.get(name, 0.0) for name in self._names])

    def _named(self, vector: Array) -> dict[str, float]:
        return dict(zip(self._names, vector.tolist(), strict=True))


def _noise(first: Experiment, second: Experiment) -> float:
    """The standard error of the difference between two experiments' objectives."""
    return float(np.hypot(first.gaps[OBJECTIVE][1], second.gaps[OBJECTIVE][1]))
