"""The dynamic model run beside the plant, so that a transient or a late reading is not taken for a model error."""

from collections.abc import Mapping

import numpy as np

from supervisor.estimation.situation import Memory, Situation
from supervisor.model.compiled import Array
from supervisor.numerics.operation import Operation
from supervisor.numerics.shadow import Shadow
from supervisor.numerics.stability import poles

DEAD_TIME = 10  # windows: the longest that a reading is given to start following the model
SATURATED = 1e-3  # the share of its travel within which a valve is at its end
FOLLOWING = 0.25  # the share of the model's change that counts as having started


def held_now(operation: Operation, setpoints: Mapping[str, float], measured: Mapping[str, float]) -> dict[str, float]:
    """A loop's variable is where it is measured to be: its valve may be at the end of its travel."""
    valves = operation.setup.valves
    return {name: measured.get(name, value) if valves[name] != name else value for name, value in setpoints.items()}


class Companion:
    """Runs the model from the set-points and disturbances alone, and compares it with the measured `names`.

    An unstable model cannot be run so, and its steady state stands in.
    """

    def __init__(self, operation: Operation, names: list[str], window: float) -> None:
        self._operation, self._model, self._names, self._window = operation, operation.model, names, window
        self._positions = self._model.positions(names)
        valves, variables = set(operation.setup.valves.values()), self._model.variables
        ends = [(variables[n].min, variables[n].max) if n in valves else (-np.inf, np.inf) for n in names]
        low, high = np.array(ends).reshape(-1, 2).T
        play = SATURATED * np.where(np.isfinite(high - low), high - low, 0.0)
        self._travel = low + play, high - play
        self.dynamic = not (poles(self._model, operation.reference, operation.map().held).real > -1e-9).any()
        self._shadows = {frozenset[str](): Shadow(operation.map())} if names and self.dynamic else {}

    def residuals(self, situation: Situation, known: dict[str, float], memory: Memory) -> Array:
        """Measured minus model for each name, or NaN."""
        last = memory.working.get("companion.last")
        values = self._advance(situation, known, last) if self._names else None
        if values is None:
            memory.working.pop("companion.last", None)
            return np.full(len(self._names), np.nan)
        began = last["began"] if last else situation.time
        memory.working["companion.last"] = {"time": situation.time, "began": began, "values": values}
        readings = np.array([situation.measured.get(name, np.nan) for name in self._names])
        self._note_changes(situation.time, readings, values[self._positions], memory)
        return np.asarray(readings - values[self._positions])

    @staticmethod
    def age(situation: Situation, memory: Memory) -> float:
        """How long it has had to forget that it started from a steady state."""
        return float(situation.time - memory.working.get("companion.last", {}).get("began", situation.time))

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
        sampled = (interval > 1.5 * self._operation.setup.period) & (time - times[0] <= 2 * interval)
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

    def _advance(self, situation: Situation, known: dict[str, float], last: Mapping[str, Array] | None) -> Array | None:
        held = held_now(self._operation, situation.setpoints, situation.measured)
        seconds = float(situation.time - last["time"]) if last else 0.0
        if last is None or seconds <= 0 or not self.dynamic:
            steady = self._operation.settle(held, known, situation.manual, last["values"] if last else None)
            return steady.values if steady else None
        for name, setpoint in self._operation.setup.settings.setpoints.items():
            if setpoint.manipulates and setpoint.lag and name not in situation.measured:
                held[name] += np.exp(-seconds / setpoint.lag) * (last["values"][self._model.index[name]] - held[name])
        steady_map, point = self._operation.map(situation.manual), self._model.point(known)
        if situation.manual not in self._shadows:
            self._shadows[situation.manual] = Shadow(steady_map)
        s = np.array([held[name] if name in held else point[self._model.index[name]] for name in steady_map.held])
        return self._shadows[situation.manual].step(last["values"], point, s, seconds)
