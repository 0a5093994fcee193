"""What a period of the journal was worth: time in service, time held, and the model's estimate of the gain.

    gain = integral of (cost with the baseline's set-points - cost with the actual set-points) dt

It is a counterfactual. Both costs come from simulating the model under the recorded disturbances, so that a
constant error of the model cancels. If the model cannot be simulated, its steady states are compared instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from math import ceil, nan
from typing import Any, Literal

import numpy as np

from supervisor.benefit.baseline import Baseline
from supervisor.cycle.statistics import TimeInMode
from supervisor.journal.reader import Entry, Reader
from supervisor.journal.status import stall_seconds
from supervisor.model.compiled import CompiledModel
from supervisor.numerics.dynamic.simulator import Simulator, SimulatorInput
from supervisor.numerics.linear.stability import growth, instability
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.settings.setup import Setup
from supervisor.text import SECONDS

STOPPED = "stopped"  # in a tally: the daemon was not recording
MOST_STEPS = 20_000  # of the model; a longer period is sampled evenly
OVER_LIMIT = 1e-3  # of the variable's typical size: a smaller excess does not count as time beyond a limit
LONGEST_PAUSE = 256  # steps between attempts, while the model keeps failing


@dataclass
class Benefit:
    """The result of `assess`.

    Times are seconds of plant time. Gains are amounts, in `unit`; a positive one is an improvement.
    """

    unit: str
    tally: TimeInMode = field(default_factory=TimeInMode)
    cycles: int = 0
    method: Literal["dynamic", "steady"] | None = "dynamic"  # None if the plant would run away left alone
    gain: float = 0.0
    estimated: float = 0.0  # the time that `gain` covers
    advised_gain: float = 0.0  # expected at the advised targets, while advising
    baseline: dict[str, float] = field(default_factory=dict)
    outside_moves: int = 0
    over_limit: dict[str, list[float]] = field(default_factory=dict)  # time beyond each: as it was, left alone
    other_model: bool = False  # some cycles ran with a model that is not today's
    # Wall time, plant time, the objective as it was, the objective left alone, and the gain so far.
    curve: list[tuple[float, float, float, float, float]] = field(default_factory=list)


def amount_unit(model: CompiledModel) -> str:
    """The unit of the objective added up over time: $ for $/h."""
    per = next(name for name, seconds in SECONDS.items() if seconds == model.objective_seconds)
    amount, slash, time = (part.strip() for part in model.objective_unit.rpartition("/"))
    spellings = {"s": "s sec second", "min": "min minute", "h": "h hr hour", "day": "d day", "year": "a y yr year"}
    if slash and time.lower() in spellings[per].split():
        return amount
    return f"{model.objective_unit} \N{MULTIPLICATION SIGN} {per}" if model.objective_unit else ""


def intervals(
    setup: Setup, reader: Reader, since: float, until: float
) -> Iterator[tuple[Entry, dict[str, Any], float, float]]:
    """Each cycle and its run, with the plant time since the one before: (recorded, not recorded)."""
    run_of, last = cache(reader.run), None
    for entry in reader.cycles(since, until):
        run, ran, stopped = run_of(entry.run), 0.0, 0.0
        if last is not None:
            before, ran = run_of(last.run), entry.time - last.time
            period, speed = before["period"], before["speed"]
            if entry.run != last.run and ran > 2 * period:
                # Plant time advances by at most a day across a stop, so the wall clock measures a longer one.
                ran, stopped = period, max(ran, (entry.wall - last.wall) * speed) - period
            elif ran > speed * stall_seconds(setup.settings, period / speed):
                ran, stopped = period, ran - period
        yield entry, run, ran, stopped
        last = entry


def assess(
    setup: Setup, reader: Reader, since: float, until: float, advance: Callable[[], None] = lambda: None
) -> Benefit:
    """The benefit between two wall times. What they span beyond the recorded cycles counts as stopped."""
    benefit, baseline = Benefit(amount_unit(setup.model)), Baseline(setup)
    comparison, stride = _Comparison(setup, benefit), ceil(reader.count(since, until) / MOST_STEPS)
    last: Entry | None = None
    pending: tuple[Entry, SimulatorInput, SimulatorInput] | None = None
    counted = skipped = 0.0
    for entry, run, ran, stopped in intervals(setup, reader, since, until):
        if last is None:
            _count_edge(benefit, (entry.wall - since) * run["speed"], run)
        else:
            _count(benefit, last, ran, setup.model.objective_seconds)
        if stopped:
            benefit.tally.add(STOPPED, "", stopped)
        benefit.cycles += 1
        benefit.other_model |= run["model_digest"] != setup.model_digest
        both_inputs = baseline.follow(entry, reader.writes_of(entry))
        if pending and (stopped or both_inputs is None or benefit.cycles % stride == 0):
            comparison.advance(*pending, counted, skipped)
            pending, counted, skipped = None, 0.0, 0.0
        skipped += stopped + (0.0 if both_inputs else ran)
        if both_inputs:
            pending, counted = (entry, *both_inputs), counted + ran
        last = entry
        advance()
    if pending:
        comparison.advance(*pending, counted, skipped)
    if last is not None:
        _count_edge(benefit, (until - last.wall) * run["speed"], run)
    benefit.baseline, benefit.outside_moves = baseline.first, baseline.outside_moves
    return benefit


def _count(benefit: Benefit, entry: Entry, seconds: float, per: float) -> None:
    benefit.tally.add(entry.mode, entry.cause, seconds)
    if entry.mode == "advising":
        benefit.advised_gain += (entry.proposal.get("target_gain") or 0.0) * seconds / per


def _count_edge(benefit: Benefit, seconds: float, run: dict[str, Any]) -> None:
    """A period's end seldom falls on a cycle; only a longer gap means that the daemon was stopped."""
    if seconds > 2 * run["period"]:
        benefit.tally.add(STOPPED, "", seconds)


class _Comparison:
    """Two copies of the model under the same disturbances: one with the plant's set-points, one with the baseline's."""

    def __init__(self, setup: Setup, benefit: Benefit) -> None:
        plant = self._plant = OperatedPlant(setup)
        if instability(plant):
            benefit.method = None
        self._simulator, self._benefit, self._model = Simulator(plant), benefit, setup.model
        self._pair: tuple[SteadyState, SteadyState] | None = None
        self._failures = self._pause = 0
        limits = self._limits = setup.model.limits
        self._limited = setup.model.positions(limit.variable for limit in limits)
        self._signs = np.array([limit.sign for limit in limits])
        slack = OVER_LIMIT * plant.steady_map().sizes[self._limited]
        self._bounds = self._signs * np.array([limit.value for limit in limits]) + slack

    def advance(
        self, entry: Entry, actual: SimulatorInput, alone: SimulatorInput, seconds: float, skipped: float
    ) -> None:
        """Simulate both copies for `skipped` seconds that do not count, and then for `seconds` that do."""
        if self._pause or self._benefit.method is None:
            self._pause = max(self._pause - 1, 0)
            return
        pair = self._pair or self._start(entry, actual)
        for span in (skipped, seconds):
            if pair and span > 0:
                pair = self._step(pair, actual, alone, span)
        if pair is None:
            # A search for a steady state that does not exist is slow, so it is not made in every cycle.
            self._failures += 1
            self._pause = min(2**self._failures // 4, LONGEST_PAUSE)
            return
        self._pair, self._failures = pair, 0
        if skipped and self._benefit.curve:
            self._benefit.curve.append((*self._benefit.curve[-1][:2], nan, nan, self._benefit.gain))
        self._record(entry, pair, seconds)

    def _start(self, entry: Entry, inputs: SimulatorInput) -> tuple[SteadyState, SteadyState] | None:
        measured, steady = entry.record["measured"], self._simulator.steady_state(inputs)
        states = {name: measured[name] for name in self._model.names("state") if name in measured}
        direct = {name: inputs.setpoints[name] for name in self._model.names("input") if name in inputs.setpoints}
        start = self._simulator.at({**inputs.known, **direct, **states}, steady)
        if steady and growth(self._plant, steady.values):
            self._benefit.method = None
            return None
        dynamic = bool(self._model.names("state")) and self._simulator.stable(steady or start, inputs)
        self._benefit.method = "dynamic" if dynamic else "steady"
        initial = start if dynamic and np.isfinite(start.objective) else steady
        return (initial, initial) if initial else None

    def _step(
        self, pair: tuple[SteadyState, SteadyState], actual: SimulatorInput, alone: SimulatorInput, seconds: float
    ) -> tuple[SteadyState, SteadyState] | None:
        def step(last: SteadyState, inputs: SimulatorInput) -> SteadyState | None:
            moved = self._simulator.step(last, inputs, seconds) if self._benefit.method == "dynamic" else None
            return moved or self._simulator.steady_state(inputs, last)

        first = step(pair[0], actual)
        second = first if first is None or (pair[0] is pair[1] and actual == alone) else step(pair[1], alone)
        return (first, second) if first and second else None

    def _record(self, entry: Entry, pair: tuple[SteadyState, SteadyState], seconds: float) -> None:
        benefit, (actual, alone) = self._benefit, pair
        benefit.gain += (
            self._model.sense * (alone.objective - actual.objective) * seconds / self._model.objective_seconds
        )
        benefit.estimated += seconds
        benefit.curve.append((entry.wall, entry.time, actual.objective, alone.objective, benefit.gain))
        for column, state in enumerate(pair):
            for row in np.flatnonzero(self._signs * state.values[self._limited] > self._bounds):
                benefit.over_limit.setdefault(self._limits[row].name, [0.0, 0.0])[column] += seconds
