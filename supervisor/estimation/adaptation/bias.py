"""Plant minus model: a bias for each measured limit, and once they are learnt, slopes to the set-points."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from supervisor.estimation.corrected_model import OBJECTIVE
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant

BIAS_UPDATED = Event("bias_updated", "info", ("name", "bias", "previous", "against"))
PAST = 7  # windows
NEGLIGIBLE = 1e-4  # of a variable's typical size
STRONG, STRONGEST = 1.5, 10.0  # times the model's gain
Slopes = dict[str, dict[str, float]]


class Compared(NamedTuple):
    measured: float
    model: float
    doubt: float  # of their difference


def biased_names(plant: OperatedPlant) -> list[str]:
    """The limited variables that are measured, and that the model works out."""
    setup = plant.setup
    if setup.settings.estimation.modifiers == "none":
        return []
    given = {*setup.fixed_inputs, *(name for name, valve in setup.manipulated.items() if name == valve)}
    limited = dict.fromkeys(limit.variable for limit in plant.model.limits)
    return [name for name in limited if name in setup.settings.measurements and name not in given]


class Modifiers:
    """They outlast a restart, but not a change to the model that they correct."""

    def __init__(self, plant: OperatedPlant) -> None:
        model, estimation = plant.model, plant.setup.settings.estimation
        self.names = biased_names(plant)
        self._model, self._sizes = model, model.named(plant.steady_map().sizes)
        self._sloped = estimation.modifiers == "gradient"
        described = (
            model.function.serialize(),
            model.nominal.tolist(),
            plant.steady_map().specified,
            estimation.parameters,
        )
        self._digest = hashlib.sha256(repr((described, self._sloped)).encode()).hexdigest()[:16]

    def recall(self, key: str, memory: Memory) -> dict[str, Any]:
        """What `keep` stored under this key, if it was for this model."""
        entry = memory.lasting.get(key, {})
        return dict(entry["value"]) if entry.get("model") == self._digest else {}

    def keep(self, key: str, value: dict[str, Any], memory: Memory) -> None:
        memory.lasting[key] = {"model": self._digest, "value": value}

    def slopes(self, setpoints: Mapping[str, float], memory: Memory) -> tuple[Slopes, Slopes]:
        """(the slopes at these set-points, the objective's curvature)."""
        learnt = self.recall("modifiers.slopes", memory)
        slopes = {name: row for name, row in learnt.get("slopes", {}).items() if name in self.names}
        if not learnt:
            return {}, {}
        move = {name: setpoints[name] - value for name, value in learnt["centre"].items()}
        objective = {
            name: slope + _dot(learnt["curvature"][name], move) for name, slope in learnt["slopes"][OBJECTIVE].items()
        }
        return slopes | {OBJECTIVE: objective}, learnt["curvature"]

    def bias(self, setpoints: Mapping[str, float], memory: Memory) -> dict[str, float]:
        kept, slopes = self.recall("modifiers.bias", memory), self.recall("modifiers.slopes", memory).get("slopes", {})
        move = {name: setpoints[name] - value for name, value in kept.get("origin", {}).items()}
        return {
            name: kept.get("bias", {}).get(name, 0.0) + _dot(slopes.get(name, {}), move)
            for name in self.names
            if name in kept.get("bias", {}) or name in slopes
        }

    def tilt(
        self,
        slopes: Slopes,
        curvature: Slopes,
        centre: Mapping[str, float],
        setpoints: Mapping[str, float],
        memory: Memory,
    ) -> None:
        """Take the slopes found at `centre`, and leave the bias at the present `setpoints` as it is."""
        self.keep("modifiers.bias", {"bias": self.bias(setpoints, memory), "origin": dict(setpoints)}, memory)
        self.keep("modifiers.slopes", {"slopes": slopes, "curvature": curvature, "centre": dict(centre)}, memory)

    def hand_over(self, shift: Array, setpoints: Mapping[str, float], memory: Memory) -> None:
        """New parameters have shifted the model's values. What they now explain is a bias no longer."""
        bias = self.bias(setpoints, memory)
        for name, value in bias.items():
            bias[name] = float(np.clip(value - shift[self._model.index[name]], min(value, 0.0), max(value, 0.0)))
        if bias:
            self.keep("modifiers.bias", {"bias": bias, "origin": dict(setpoints)}, memory)
        past = memory.working.get("modifiers.past", {})
        memory.working["modifiers.past"] = {
            name: [float(one - shift[self._model.index[name]]) for one in gaps] for name, gaps in past.items()
        }
        memory.working.pop("modifiers.last", None)

    def note(self, residuals: Mapping[str, float], memory: Memory) -> None:
        """Once a window: the mean of plant minus the dynamic model."""
        past = memory.working.get("modifiers.past", {})
        memory.working["modifiers.past"] = {
            name: [*past.get(name, []), residuals[name]][-PAST:] for name in self.names if name in residuals
        }

    def correct(
        self, seen: Mapping[str, Compared], setpoints: Mapping[str, float], against: str, memory: Memory
    ) -> list[Note]:
        """Change each bias that is wrong beyond doubt. `against` is the model used: "steady" or "dynamic"."""
        bias, last, notes = self.bias(setpoints, memory), dict(memory.working.get("modifiers.last", {})), []
        for name, now in seen.items():
            previous, doubt = bias.get(name, 0.0), now.doubt + NEGLIGIBLE * self._sizes[name]
            change = self._lasting(name, now.measured - now.model - previous, now.measured, against == "steady", memory)
            measured, model, gain = last.get(name, (np.nan, np.nan, 1.0))
            # The small rest of a partial correction waits for the move that it was meant to bring.
            waiting = (
                gain > STRONG and abs(now.model - model) <= doubt / 2 and abs(now.measured - measured) <= doubt / 2
            )
            if abs(change) <= (max(doubt, 0.01 * self._sizes[name]) if waiting else doubt):
                continue
            # Full corrections would swing ever wider where the plant's gain is over twice the model's.
            if abs(now.model - model) > doubt:
                gain = min((now.measured - measured) / (now.model - model), STRONGEST)
            bias[name], last[name] = (
                previous + change / (gain if gain > STRONG else 1.0),
                [now.measured, now.model, gain],
            )
            size = f"{abs(bias[name]):.4g} {self._model.variables[name].unit}".rstrip()
            message = f"{name} is taken to be {size} {'higher' if bias[name] > 0 else 'lower'} than the model says"
            notes.append(BIAS_UPDATED(message, name=name, bias=bias[name], previous=previous, against=against))
        if notes:
            memory.working["modifiers.last"] = last
            self.keep("modifiers.bias", {"bias": bias, "origin": dict(setpoints)}, memory)
        return notes

    def _lasting(self, name: str, change: float, level: float, steady: bool, memory: Memory) -> float:
        """Of a change that eases the nearer limit, only what has lasted: a plant may be slower than its model."""
        variable = self._model.variables[name]
        if (change < 0) != (variable.max - level < level - variable.min):
            return change
        past = memory.working.get("modifiers.past", {}).get(name, [0.0])
        # It may yet go as far as it has come, but no faster than it goes now. In a transient it may only be turning.
        passing = min(np.ptp(past), PAST * np.abs(np.diff(past[-2 if steady else -3 :])).max(initial=0.0))
        return float(np.sign(change) * max(abs(change) - passing, 0.0))


def _dot(slopes: Mapping[str, float], move: Mapping[str, float]) -> float:
    return sum(slope * move.get(name, 0.0) for name, slope in slopes.items())
