"""The dynamic model run beside the plant, so that a transient or a late reading is not taken for a model error."""

from collections.abc import Mapping

import numpy as np

from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.shadow import Shadow
from supervisor.numerics.linear.stability import poles
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput

DEAD_TIME = 10  # windows: the longest that a reading is given to start following the model
SATURATED = 1e-3  # the share of its travel within which a valve is at its end
FOLLOWING = 0.25  # the share of the model's change that counts as having started


def held_now(plant: OperatedPlant, setpoints: Mapping[str, float], measured: Mapping[str, float]) -> dict[str, float]:
    """A loop's variable is where it is measured to be: its valve may be at the end of its travel."""
    valves = plant.setup.manipulated
    return {name: measured.get(name, value) if valves[name] != name else value for name, value in setpoints.items()}


class Companion:
    """Runs the model from the set-points and disturbances alone, and compares it with the measured `names`.

    An unstable model cannot be run so, and its steady state stands in.
    """

    def __init__(self, plant: OperatedPlant, names: list[str], window: float) -> None:
        self._plant, self._model, self._names, self._window = plant, plant.model, names, window
        self._positions = self._model.positions(names)
        valves, variables = set(plant.setup.manipulated.values()), self._model.variables
        ends = [(variables[n].min, variables[n].max) if n in valves else (-np.inf, np.inf) for n in names]
        low, high = np.array(ends).reshape(-1, 2).T
        play = SATURATED * np.where(np.isfinite(high - low), high - low, 0.0)
        self._travel = low + play, high - play
        self.dynamic = not (poles(self._model, plant.reference, plant.steady_map().specified).real > -1e-9).any()
        self._shadows = {frozenset[str](): Shadow(plant.steady_map())} if names and self.dynamic else {}

    def residuals(self, cycle_input: CycleInput, known: dict[str, float], memory: Memory) -> Array:
        """Measured minus model for each name, or NaN."""
        last = memory.working.get("companion.last")
        values = self._advance(cycle_input, known, last) if self._names else None
        if values is None:
            memory.working.pop("companion.last", None)
            return np.full(len(self._names), np.nan)
        began = last["began"] if last else cycle_input.time
        memory.working["companion.last"] = {"time": cycle_input.time, "began": began, "values": values}
        readings = np.array([cycle_input.measured.get(name, np.nan) for name in self._names])
        self._note_changes(cycle_input.time, readings, values[self._positions], memory)
        return np.asarray(readings - values[self._positions])

    @staticmethod
    def age(cycle_input: CycleInput, memory: Memory) -> float:
        """How long it has had to forget that it started from a steady state."""
        return float(cycle_input.time - memory.working.get("companion.last", {}).get("began", cycle_input.time))

    def staleness(self, time: float, memory: Memory) -> dict[str, tuple[float, float]]:
        """How far the model has moved since each reading was sampled, if it is late, and if it is frozen.

        An analyser's result can be two of its intervals old when it comes. Two more intervals confirm it.
        """
        if "companion.last" not in memory.working:
            return {}
        now = memory.working["companion.last"]["values"][self._positions]
        rows = memory.working["companion.changes"]
        times, moves = rows[1:3], np.abs(rows[3:] - now)
        interval = np.minimum(times[0] - times[1], DEAD_TIME * self._window)
        sampled = (interval > 1.5 * self._plant.setup.period) & (time - times[0] <= 2 * interval)
        late, frozen = np.where(sampled, moves.max(axis=0), 0.0), moves[0]
        return dict(zip(self._names, zip(late.tolist(), frozen.tolist(), strict=True), strict=True))

    def unanswered(self, time: float, means: Mapping[str, float], steady: Array, memory: Memory) -> dict[str, float]:
        """The model's change that each reading has not begun to follow, as behind a dead time. Once a steady window."""
        if "companion.anchors" not in memory.working:
            return {}
        read, modelled, since = memory.working["companion.anchors"]
        readings, now = np.array([means.get(name, np.nan) for name in self._names]), steady[self._positions]
        silent = (np.abs(readings - read) < FOLLOWING * np.abs(now - modelled)) & ~self._saturated(readings)
        since = np.where(silent, np.fmin(since, time), np.nan)
        waiting = silent & (time - since < DEAD_TIME * self._window)
        afresh = np.array([readings, now, np.full(len(now), np.nan)])
        memory.working["companion.anchors"] = np.where(waiting, np.array([read, modelled, since]), afresh)
        return dict(zip(self._names, np.where(waiting, np.abs(now - modelled), 0.0).tolist(), strict=True))

    def shift(self, shift: Array, memory: Memory) -> None:
        """New parameters have shifted the model's values. That is no movement which the plant should follow."""
        if (last := memory.working.get("companion.last")) is None:
            return
        changes, anchors = memory.working["companion.changes"].copy(), memory.working["companion.anchors"].copy()
        changes[3:] += shift[self._positions]
        anchors[1] += shift[self._positions]
        memory.working["companion.changes"], memory.working["companion.anchors"] = changes, anchors
        memory.working["companion.last"] = last | {"values": last["values"] + shift}

    def _note_changes(self, time: float, readings: Array, modelled: Array, memory: Memory) -> None:
        """Rows: the reading; the times of its last two changes; the model's value at its last three."""
        now = np.full(len(readings), time)
        if "companion.changes" not in memory.working:
            memory.working["companion.changes"] = np.array([readings, now, now, modelled, modelled, modelled])
            memory.working["companion.anchors"] = np.array([readings, modelled, np.nan * now])
        rows = memory.working["companion.changes"]
        shifted = np.array([readings, now, rows[1], modelled, rows[3], rows[4]])
        changed = ((readings != rows[0]) & ~np.isnan(readings)) | self._saturated(readings)
        memory.working["companion.changes"] = np.where(changed, shifted, rows)

    def _saturated(self, readings: Array) -> np.ndarray:
        """A valve at the end of its travel has a reason to stand still."""
        return np.asarray((readings <= self._travel[0]) | (readings >= self._travel[1]))

    def _advance(
        self, cycle_input: CycleInput, known: dict[str, float], last: Mapping[str, Array] | None
    ) -> Array | None:
        held = held_now(self._plant, cycle_input.setpoints, cycle_input.measured)
        seconds = float(cycle_input.time - last["time"]) if last else 0.0
        if last is None or seconds <= 0 or not self.dynamic:
            steady = self._plant.steady_state(held, known, cycle_input.manual, last["values"] if last else None)
            return steady.values if steady else None
        for name, setpoint in self._plant.setup.settings.setpoints.items():
            if setpoint.manipulates and setpoint.lag and name not in cycle_input.measured:
                held[name] += np.exp(-seconds / setpoint.lag) * (last["values"][self._model.index[name]] - held[name])
        steady_map, point = self._plant.steady_map(cycle_input.manual), self._model.point(known)
        if cycle_input.manual not in self._shadows:
            self._shadows[cycle_input.manual] = Shadow(steady_map)
        s = np.array([held[name] if name in held else point[self._model.index[name]] for name in steady_map.specified])
        return self._shadows[cycle_input.manual].step(last["values"], point, s, seconds)
