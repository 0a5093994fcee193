"""What a scenario does to the disturbances and parameters over time."""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path

import numpy as np

from plant_emulator.recording import Recording
from supervisor.settings.tables.emulator import Change, Scenario


class Noise:
    """Normal noise with a new value each `tick`: white, or a first-order process. The same for every run."""

    def __init__(self, seed: list[int], spread: float, tick: float, correlation_time: float | None = None) -> None:
        self._random = np.random.default_rng(seed)
        self._spread, self._tick = spread, tick
        self._memory = math.exp(-tick / correlation_time) if correlation_time else 0.0
        self._count, self._value = 0, self._random.normal()

    def at(self, time: float) -> float:
        """`time` must not go back past the start of the last tick asked for."""
        while self._count < math.floor(time / self._tick + 1e-9):
            self._count += 1
            self._value = self._memory * self._value + math.sqrt(1 - self._memory**2) * self._random.normal()
        return self._spread * self._value


class Schedule:
    """The values that a scenario's changes give at each time.

    Steps, ramps and recordings set a level, in order of time; waves and noise add to it. Until they do, the level is
    the one that `forecast` gives, with a time up to which it holds; or else that of `base`.
    """

    def __init__(
        self,
        scenario: Scenario,
        base: Mapping[str, float],
        tick: float,
        recordings: Mapping[tuple[Path, str], Recording],
        forecast: Callable[[float], tuple[dict[str, float], float]] = lambda _: ({}, math.inf),
    ) -> None:
        self._forecast, self._nominal = lru_cache(2)(forecast), base
        self._changes = changes = sorted(scenario.changes, key=lambda change: change.at)
        self._base = {change.name: base[change.name] for change in changes}
        self._noise = {
            slot: Noise([scenario.seed, 0, slot], change.noise, tick, change.correlation_time)
            for slot, change in enumerate(changes)
            if change.noise is not None
        }
        self._recordings = {
            slot: recordings[change.file, change.name] for slot, change in enumerate(changes) if change.file
        }
        moments = [(c.at, c.until, c.at + c.over if c.over else None) for c in changes]
        moments += [(fault.at, fault.until, None) for fault in scenario.faults]
        self._breaks = sorted({moment for group in moments for moment in group if moment is not None})
        self._tick = tick
        self._stride = min((change.period / 100 for change in changes if change.period), default=math.inf)

    def next_break(self, time: float) -> float:
        """Up to this time, everything that the schedule sets is close to a straight line."""
        tick = (math.floor(time / self._tick + 1e-9) + 1) * self._tick
        moment = next((moment for moment in self._breaks if moment > time), math.inf)
        starts = ((self._changes[slot].at, recording) for slot, recording in self._recordings.items())
        return min(
            tick,
            time + self._stride,
            moment,
            self._forecast(time)[1],
            *(at + recording.next_sample(time - at) for at, recording in starts),
        )

    def values(self, time: float, since: float | None = None) -> dict[str, float]:
        """The values at `time`. With `since`, as they are reached from then, before any jump at `time`."""
        phase = time if since is None else since
        return self._changed(self._base | self._forecast(phase)[0], time, phase, self._noise)

    def foreseen(self, name: str, time: float) -> float:
        """What the changes will make of a variable at `time`, without their noise."""
        return self._changed(self._base | {name: self._nominal[name]}, time, time, {})[name]

    def _changed(
        self, levels: dict[str, float], time: float, phase: float, noise: Mapping[int, Noise]
    ) -> dict[str, float]:
        added = dict.fromkeys(levels, 0.0)
        for slot, change in enumerate(self._changes):
            if phase < change.at or (change.until is not None and phase >= change.until):
                continue
            if change.to is not None:
                levels[change.name] += _progress(change, time) * (change.to - levels[change.name])
            elif change.amplitude is not None and change.period:
                added[change.name] += change.amplitude * math.sin(2 * math.pi * (time - change.at) / change.period)
            elif slot in noise:
                added[change.name] += noise[slot].at(phase)
            elif slot in self._recordings:
                levels[change.name] = self._recordings[slot].at(time - change.at, phase - change.at)
        return {name: level + added[name] for name, level in levels.items()}


def _progress(change: Change, time: float) -> float:
    return min((time - change.at) / change.over, 1.0) if change.over else 1.0
