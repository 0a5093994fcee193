"""Plant minus model, as a plane over the set-points: a bias for each measured limit, and slopes once learnt."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

from supervisor.estimation.basis import OBJECTIVE
from supervisor.estimation.situation import Memory
from supervisor.events import Event, Note
from supervisor.numerics.operation import Operation

BIAS_UPDATED = Event("bias_updated", "info", ("name", "bias", "previous", "against"))
Slopes = dict[str, dict[str, float]]


def corrected(operation: Operation) -> list[str]:
    """The limited variables that are measured, and that the model works out."""
    setup = operation.setup
    if setup.settings.estimation.modifiers == "none":
        return []
    given = {*setup.fixed_inputs, *(name for name, valve in setup.valves.items() if name == valve)}
    limited = dict.fromkeys(limit.variable for limit in operation.model.limits)
    return [name for name in limited if name in setup.settings.measurements and name not in given]


class Modifiers:
    """They outlast a restart, but not a change to the model that they correct."""

    def __init__(self, operation: Operation) -> None:
        model, estimation = operation.model, operation.setup.settings.estimation
        self.names = corrected(operation)
        self._model, self._sizes = model, model.named(operation.map().sizes)
        self._sloped = estimation.modifiers == "gradient"
        described = (model.function.serialize(), model.nominal.tolist(), operation.map().held, estimation.parameters)
        self._digest = hashlib.sha256(repr((described, self._sloped)).encode()).hexdigest()[:16]

    def recall(self, key: str, memory: Memory) -> dict[str, Any]:
        """What `keep` stored under this key, if it was for this model."""
        entry = memory.lasting.get(key, {})
        return dict(entry["value"]) if entry.get("model") == self._digest else {}

    def keep(self, key: str, value: dict[str, Any], memory: Memory) -> None:
        memory.lasting[key] = {"model": self._digest, "value": value}

    def slopes(self, memory: Memory) -> Slopes:
        kept = self.recall("modifiers.plane", memory).get("slopes", {})
        return {name: row for name, row in kept.items() if name == OBJECTIVE or name in self.names}

    def bias(self, setpoints: Mapping[str, float], memory: Memory) -> dict[str, float]:
        plane = self.recall("modifiers.plane", memory)
        slopes = plane.get("slopes", {})
        return {
            name: plane.get("bias", {}).get(name, 0.0)
            + sum(slope * (setpoints[key] - plane["origin"][key]) for key, slope in slopes.get(name, {}).items())
            for name in self.names
            if name in plane.get("bias", {}) or name in slopes
        }

    def tilt(self, slopes: Slopes, setpoints: Mapping[str, float], memory: Memory) -> None:
        """New slopes, which leave the bias at these set-points as it is."""
        self._store(self.bias(setpoints, memory), slopes, setpoints, memory)

    def correct(
        self, seen: Mapping[str, tuple[float, float]], setpoints: Mapping[str, float], against: str, memory: Memory
    ) -> Iterator[Note]:
        """`seen` holds each variable's (plant minus model, the doubt of that) at these set-points."""
        bias, last = self.bias(setpoints, memory), dict(memory.working.get("modifiers.last", {}))
        changed = False
        for name, (observed, doubt) in seen.items():
            previous = bias.get(name, 0.0)
            change = observed - previous
            if abs(change) <= doubt + 1e-4 * self._sizes[name]:
                continue
            # Full corrections swing ever wider where the plant's gain is over twice the model's.
            earlier, share = last.get(name, (0.0, 1.0))
            swinging = change * earlier < 0 and abs(change) > abs(earlier) / 2
            share = max(share / 2, 0.05) if swinging else min(share * 1.3, 1.0)
            bias[name], last[name], changed = previous + share * change, [change, share], True
            size = f"{abs(bias[name]):.4g} {self._model.variables[name].unit}".rstrip()
            message = f"{name} is taken to be {size} {'higher' if bias[name] > 0 else 'lower'} than the model says"
            yield BIAS_UPDATED(message, name=name, bias=bias[name], previous=previous, against=against)
        if changed:
            memory.working["modifiers.last"] = last
            self._store(bias, self.slopes(memory), setpoints, memory)

    def _store(self, bias: dict[str, float], slopes: Slopes, origin: Mapping[str, float], memory: Memory) -> None:
        self.keep("modifiers.plane", {"bias": bias, "slopes": slopes, "origin": dict(origin)}, memory)
