"""What the dynamic model says the limited variables are now, so that a transient is not taken for a bias."""

from collections.abc import Mapping

import numpy as np

from supervisor.estimation.situation import Memory, Situation
from supervisor.model.compiled import Array
from supervisor.numerics.operation import Operation
from supervisor.numerics.shadow import Shadow
from supervisor.numerics.stability import poles


def held_now(operation: Operation, setpoints: Mapping[str, float], measured: Mapping[str, float]) -> dict[str, float]:
    """A loop's variable is where it is measured to be: its valve may be at the end of its travel."""
    valves = operation.setup.valves
    return {name: measured.get(name, value) if valves[name] != name else value for name, value in setpoints.items()}


class Companion:
    """Runs the dynamic model from the set-points and disturbances alone. An unstable model cannot be run so."""

    def __init__(self, operation: Operation, names: list[str]) -> None:
        self._operation, self._model, self._names = operation, operation.model, names
        held = operation.map().held
        stable = bool(names) and not (poles(self._model, operation.reference, held).real > -1e-9).any()
        self._shadows = {frozenset[str](): Shadow(operation.map())} if stable else {}

    def residuals(self, situation: Situation, known: dict[str, float], memory: Memory) -> dict[str, float]:
        """Measured minus model, for those of the names that have both."""
        if not self._shadows:
            return {}
        last = memory.working.get("companion.last")
        held = held_now(self._operation, situation.setpoints, situation.measured)
        seconds = situation.time - last["time"] if last else 0.0
        values = None
        if last is None or seconds <= 0:
            steady = self._operation.settle(held, known, situation.manual)
            values = steady.values if steady else None
        else:
            steady_map = self._operation.map(situation.manual)
            if situation.manual not in self._shadows:
                self._shadows[situation.manual] = Shadow(steady_map)
            lagged = self._lagged(held, situation, last["values"], seconds)
            point = self._model.point(known)
            s = np.array([lagged[n] if n in lagged else point[self._model.index[n]] for n in steady_map.held])
            values = self._shadows[situation.manual].step(last["values"], point, s, seconds)
        if values is None:
            memory.working.pop("companion.last", None)
            return {}
        began = last["began"] if last else situation.time
        memory.working["companion.last"] = {"time": situation.time, "began": began, "values": values}
        return {n: situation.measured[n] - values[self._model.index[n]] for n in self._names if n in situation.measured}

    @staticmethod
    def age(situation: Situation, memory: Memory) -> float:
        """How long it has had to forget that it started from a steady state."""
        return float(situation.time - memory.working.get("companion.last", {}).get("began", situation.time))

    def _lagged(self, held: dict[str, float], situation: Situation, before: Array, seconds: float) -> dict[str, float]:
        """A loop whose variable is not measured follows its set-point with its `lag`."""
        lagged = dict(held)
        for name, setpoint in self._operation.setup.settings.setpoints.items():
            if setpoint.manipulates and setpoint.lag and name not in situation.measured:
                lagged[name] += np.exp(-seconds / setpoint.lag) * (before[self._model.index[name]] - held[name])
        return lagged
