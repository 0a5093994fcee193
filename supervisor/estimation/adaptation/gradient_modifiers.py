"""Gradient modifiers: learn the plant's own slopes from small moves, and stop when there is nothing to learn.

A round takes a trial where the strategy has come to rest (the base), then one at each probe. It fits
the slopes of plant minus model, and lets the strategy move again, within a region around the base.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from supervisor.errors import listing
from supervisor.estimation.adaptation.bias import Modifiers
from supervisor.estimation.adaptation.probe_design import d_optimal_probes, fit_response_surface
from supervisor.estimation.corrected_model import OBJECTIVE, CorrectedModel, ValidatedSteadyState
from supervisor.events import Event
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import Box, LocalQp
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput

PROBE_STARTED = Event("probe_started", "info", ("setpoints",))
SLOPES_UPDATED = Event("slopes_updated", "info", ("objective", "limits", "trials"))
PROBING_ENDED = Event("probing_ended", "info", ("cause",))

SHARE, MOST_STEPS = 0.05, 10  # the default probe: this share of the range, but at most so many max_steps
SETTLING = 4  # windows to wait once the set-points are steady: noise can hide the transient of a small move
SAMPLES = 2  # windows in a trial
PATIENCE = 20  # windows, after which a probe is given up
ROUNDS = 6  # whose trials are fitted together
# In probe sizes: the widest region, what counts as near, and a move that is as good as none.
RADIUS, NEARBY, TINY = 4.0, 2.5, 0.25

# {"s": set-points, "plant": its cost, "kept": whether it kept its limits, "gaps": {name: [plant minus model, error]}}
Experiment = dict[str, Any]


@dataclass
class ProbingState:
    """The rounds since the conditions last changed."""

    since: float  # the set-points have been steady from then on
    began: float = 0.0  # the present probe
    calm: dict[str, Any] | None = None  # the conditions
    base: Experiment | None = None
    trials: list[Experiment] = field(default_factory=list)
    samples: list[Experiment] = field(default_factory=list)
    queue: list[dict[str, float]] = field(default_factory=list)
    last_move: Array | None = None
    radius: float = RADIUS
    idle_rounds: int = 0


class ModifierAdaptation:
    def __init__(self, plant: OperatedPlant, modifiers: Modifiers, window: float) -> None:
        setup, model = plant.setup, plant.model
        self._plant, self._modifiers, self._window = plant, modifiers, window
        self._names = list(setup.manipulated)
        spans = {name: model.variables[name].max - model.variables[name].min or np.inf for name in self._names}
        defaults = {name: min(SHARE * spans[name], MOST_STEPS * setup.steps[name]) for name in self._names}
        self._sizes = self._vector(defaults | setup.settings.estimation.probes)

    @staticmethod
    def learning(memory: Memory) -> bool:
        """The model must not change meanwhile: trials are compared through it."""
        return memory.working.get("probing.campaign", {}).get("base") is not None

    @staticmethod
    def conditions(memory: Memory) -> dict[str, float]:
        """The known values when the present rounds began."""
        return dict((memory.working.get("probing.campaign", {}).get("calm") or {}).get("known", {}))

    def steer(self, cycle_input: CycleInput, corrected: CorrectedModel, moving: bool, memory: Memory) -> None:
        """Each cycle: give the basis its probe and region. `moving` is whether the set-points are."""
        campaign, learnt = self._load(cycle_input, memory), self._modifiers.recall("probing.learnt", memory)
        if moving or not cycle_input.in_control:
            campaign.since, campaign.samples = cycle_input.time, []
        if campaign.base is not None and (cause := self._obstacle(cycle_input, corrected, campaign)):
            corrected.notes.append(PROBING_ENDED(f"probing is broken off: {cause[1]}", cause=cause[0]))
            campaign = ProbingState(cycle_input.time)
        memory.working["probing.campaign"] = vars(campaign)
        corrected.probe = campaign.queue[0] if campaign.queue else None
        if learnt:
            # A region narrowed for other conditions says nothing of these.
            reach = self._sizes * (
                RADIUS if ValidatedSteadyState(**learnt["calm"]).changed(corrected.known) else learnt["radius"]
            )
            centre = self._vector(learnt["base"]["s"])
            corrected.trust_region = dict(
                zip(self._names, np.array([centre - reach, centre + reach]).T.tolist(), strict=True)
            )

    def learn(
        self, cycle_input: CycleInput, corrected: CorrectedModel, here: SteadyState, sample: Experiment, memory: Memory
    ) -> None:
        """Each steady window. `here` is the model's steady state, and `sample` how the plant differs from it."""
        campaign = self._load(cycle_input, memory)
        # Trials with and without a sensor differ by its whole error, which would pass for a slope.
        campaign.samples = [one for one in campaign.samples if one["suspects"] == sample["suspects"]]
        if campaign.base is not None and (changed := sorted({*campaign.base["suspects"]} ^ {*sample["suspects"]})):
            why = f"probing is broken off: the verdict on the sensor of {listing(changed)} has changed"
            corrected.notes.append(PROBING_ENDED(why, cause="sensor"))
            memory.working["probing.campaign"] = vars(ProbingState(cycle_input.time))
            return
        # A probe that breaks a limit is not dwelt on.
        hurried = bool(campaign.queue) and not sample["kept"] and cycle_input.time > campaign.began + self._window
        if not cycle_input.in_control or (cycle_input.time - campaign.since < SETTLING * self._window and not hurried):
            return
        campaign.samples = [*campaign.samples, sample]
        if len(campaign.samples) >= SAMPLES or hurried:
            trial, campaign.samples = _average(campaign.samples), []
            if campaign.queue:
                self._probed(trial, campaign, cycle_input, corrected, memory)
            else:
                campaign = self._at_base(trial, campaign, cycle_input, corrected, here, memory)
            if campaign.queue:
                shown = listing(f"{name} = {value:g}" for name, value in campaign.queue[0].items())
                corrected.notes.append(PROBE_STARTED(f"probing at {shown}", setpoints=campaign.queue[0]))
            if campaign.base is not None:
                campaign.since = campaign.began = cycle_input.time
        memory.working["probing.campaign"] = vars(campaign)

    def _at_base(
        self,
        trial: Experiment,
        campaign: ProbingState,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        here: SteadyState,
        memory: Memory,
    ) -> ProbingState:
        assert corrected.steady is not None
        learnt = self._modifiers.recall("probing.learnt", memory)
        if learnt.get("resting") and not self._news(trial, learnt["base"], memory):
            return campaign
        if campaign.base is not None:
            self._judge_move(trial, campaign, memory)
        if campaign.idle_rounds >= 2:
            campaign.base = trial
            self._remember(campaign, memory, resting=True)
            corrected.notes.append(PROBING_ENDED("probing has ended: two rounds found nothing better", cause="optimum"))
            return ProbingState(campaign.since)
        campaign.base, campaign.calm = trial, campaign.calm or asdict(corrected.steady)
        campaign.trials = [*campaign.trials, trial][-ROUNDS * (len(self._names) + 1) :]
        campaign.queue = self._plan(campaign, cycle_input, corrected, here)
        return campaign if campaign.queue else ProbingState(campaign.since)

    def _judge_move(self, trial: Experiment, campaign: ProbingState, memory: Memory) -> None:
        """Narrow the region after a move that turned back or lost money; count the moves that led nowhere."""
        assert campaign.base is not None
        move, before = self._offsets([trial], campaign)[0], campaign.base
        size = float(np.abs(move).max())
        turned = campaign.last_move is not None and move @ campaign.last_move <= 0
        noise = np.hypot(trial["gaps"][OBJECTIVE][1], before["gaps"][OBJECTIVE][1])
        lost = before["kept"] and trial["plant"] > before["plant"] + 2 * noise
        if size > 1 and (turned or lost):
            campaign.radius = max(min(campaign.radius, size) / 2, 1.0)
        # What the corrected model promised is what came, less the surprise. Trials cannot see a gain below their noise.
        promised = before["plant"] - trial["plant"] + self._plant.model.sense * self._surprise(trial, before, memory)
        idle = size <= TINY or (size <= 1.01 and (turned or lost)) or (before["kept"] and abs(promised) < noise)
        campaign.idle_rounds, campaign.last_move = campaign.idle_rounds + 1 if idle else 0, move

    def _news(self, trial: Experiment, base: Experiment, memory: Memory) -> bool:
        """Whether the plant has gone far from where it was probed, or no longer differs from the model as it did."""
        noise = np.hypot(trial["gaps"][OBJECTIVE][1], base["gaps"][OBJECTIVE][1])
        distance = np.abs((self._vector(trial["s"]) - self._vector(base["s"])) / self._sizes).max()
        return bool(
            abs(self._surprise(trial, base, memory)) > 5 * noise + 0.005 * abs(base["plant"]) or distance > NEARBY
        )

    def _surprise(self, trial: Experiment, base: Experiment, memory: Memory) -> float:
        """The change in the plant's objective since `base`, less that in the corrected model's."""
        move = self._vector(trial["s"]) - self._vector(base["s"])
        slopes, _ = self._modifiers.slopes(self._named(self._vector(base["s"]) + move / 2), memory)
        expected = base["gaps"][OBJECTIVE][0] + self._vector(slopes.get(OBJECTIVE, {})) @ move
        return float(trial["gaps"][OBJECTIVE][0] - expected)

    def _plan(
        self, campaign: ProbingState, cycle_input: CycleInput, corrected: CorrectedModel, here: SteadyState
    ) -> list[dict[str, float]]:
        steady_map = self._plant.steady_map(cycle_input.manual)
        slopes = steady_map.sensitivities(here)
        if slopes is None:
            return []
        s = steady_map.specified_values(here.values)
        lower, upper, steps = s.copy(), s.copy(), np.ones(len(s))
        for slot, (loop, size) in enumerate(zip(cycle_input.loops.values(), self._sizes, strict=True)):
            if loop.max > loop.min:
                lower[slot], upper[slot] = np.clip([s[slot] - size, s[slot] + size], loop.min, loop.max)
                steps[slot] = size
        near = LocalQp(corrected.nlp(steady_map, cycle_input.setpoints), slopes, Box(lower, upper, steps))
        if not len(near.free):
            return []
        visited = self._offsets(campaign.trials, campaign)
        probes = d_optimal_probes(near, visited[np.abs(visited).max(axis=1) <= NEARBY][:, near.free])
        return [{self._names[slot]: float(probe[slot]) for slot in near.free} for probe in probes]

    def _probed(
        self,
        trial: Experiment,
        campaign: ProbingState,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        memory: Memory,
    ) -> None:
        campaign.trials, campaign.queue = [*campaign.trials, trial], campaign.queue[1:]
        if campaign.queue:
            return
        assert campaign.base is not None
        slopes, curvature = {}, {}
        for name in trial["gaps"]:
            trials = [one for one in campaign.trials if name in one["gaps"]]
            gaps, errors = np.array([one["gaps"][name] for one in trials]).T
            gradient, hessian = fit_response_surface(self._offsets(trials, campaign), gaps, errors)
            slopes[name] = self._named(gradient / self._sizes)
            if name == OBJECTIVE:
                curvature = dict(
                    zip(self._names, map(self._named, hessian / np.outer(self._sizes, self._sizes)), strict=True)
                )
        self._modifiers.tilt(slopes, curvature, campaign.base["s"], cycle_input.setpoints, memory)
        self._remember(campaign, memory, resting=False)
        corrected.notes.append(
            SLOPES_UPDATED(
                f"the model's slopes are corrected from {len(campaign.trials)} trials",
                objective=slopes[OBJECTIVE],
                limits={name: row for name, row in slopes.items() if name != OBJECTIVE},
                trials=len(campaign.trials),
            )
        )

    def _obstacle(
        self, cycle_input: CycleInput, corrected: CorrectedModel, campaign: ProbingState
    ) -> tuple[str, str] | None:
        """(a word for programs, words for people) for why the campaign cannot go on."""
        if not cycle_input.in_control:
            return "not-in-control", "the set-points are not ours to move"
        if campaign.calm and (changed := ValidatedSteadyState(**campaign.calm).changed(corrected.known)):
            return "disturbance", f"{listing(changed)} changed"
        if campaign.base and sorted(cycle_input.manual) != campaign.base["manual"]:
            return "loop", "a loop went into or out of manual"
        if cycle_input.time - max(campaign.began, 0.0) > (PATIENCE + SETTLING + SAMPLES) * self._window:
            return "unsteady", "the plant did not settle"
        return None

    def _remember(self, campaign: ProbingState, memory: Memory, resting: bool) -> None:
        learnt = {"base": campaign.base, "calm": campaign.calm, "radius": campaign.radius, "resting": resting}
        self._modifiers.keep("probing.learnt", learnt, memory)

    def _offsets(self, trials: list[Experiment], campaign: ProbingState) -> Array:
        assert campaign.base is not None
        return (np.array([self._vector(one["s"]) for one in trials]) - self._vector(campaign.base["s"])) / self._sizes

    def _vector(self, named: Mapping[str, float]) -> Array:
        return np.array([named.get(name, 0.0) for name in self._names])

    def _named(self, vector: Array) -> dict[str, float]:
        return dict(zip(self._names, vector.tolist(), strict=True))

    @staticmethod
    def _load(cycle_input: CycleInput, memory: Memory) -> ProbingState:
        return ProbingState(**memory.working.get("probing.campaign", {"since": cycle_input.time}))


def _average(samples: list[Experiment]) -> Experiment:
    last, gaps = samples[-1], {}
    for name in last["gaps"]:
        values, errors = np.array([one["gaps"][name] for one in samples if name in one["gaps"]]).T
        gaps[name] = [float(values.mean()), float(np.linalg.norm(errors) / len(errors))]
    s = {name: float(np.mean([one["s"][name] for one in samples])) for name in last["s"]}
    return last | {"s": s, "gaps": gaps, "plant": float(np.mean([one["plant"] for one in samples]))}
