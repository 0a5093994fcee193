"""The estimates of `estimation.parameters`: bounded, rate-limited, and kept across a restart."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict

import numpy as np

from supervisor.estimation.parameter_bounds import ranges
from supervisor.estimation.steady.reconciliation import Reconciled
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant

PARAMETER_UPDATED = Event("parameter_updated", "info", ("name", "value", "previous", "error"))
PARAMETER_REFUSED = Event("parameter_refused", "warning", ("name", "cause"), lasting=True)
PARAMETER_AT_BOUND = Event("parameter_at_bound", "warning", ("name", "value"), lasting=True)
NEGLIGIBLE = 0.02  # of its standard error: a change in an estimate that is not made


class Parameters:
    """One that is also measured is read, not estimated."""

    def __init__(self, plant: OperatedPlant) -> None:
        self._model, every = plant.model, ranges(plant)
        self.ranges = {name: one for name, one in every.items() if name not in plant.setup.settings.measurements}
        self.names = list(self.ranges)

    def values(self, memory: Memory) -> dict[str, float]:
        """A new nominal value, as after a cleaning, starts its estimate afresh."""
        kept, found = memory.lasting.get("parameters.estimates", {}), {}
        for name, allowed in self.ranges.items():
            nominal, entry = self._model.variables[name].value, kept.get(name, {})
            value = entry["value"] if entry.get("nominal") == nominal else nominal
            found[name] = min(max(value, allowed.low), allowed.high)
        return found

    def fit(self, found: Reconciled, doubts: Array, memory: Memory) -> Iterator[Note]:
        """Move towards a reconciliation's values. `doubts` are of its readings."""
        if found.verdict == "ambiguous":
            why = "is not updated while a sensor that cannot be singled out may be faulty"
            refusals = (PARAMETER_REFUSED(f"{name} {why}", name=name, cause="sensor") for name in self.names)
            memory.working["parameters.conditions"] = [asdict(note) for note in refusals]
            return
        before, fitted = self.values(memory), self._model.named(found.steady.values)
        # Noise and the tail of a transient must not keep the set-points on the move.
        changes = {name: abs(fitted[name] - before[name]) for name in self.names}
        news = any(
            changes[name] > np.linalg.norm(found.gains[name] * doubts) + NEGLIGIBLE * found.errors[name]
            for name, allowed in self.ranges.items()
            if found.errors[name] <= allowed.precision
        )
        wanted = {n: fitted[n] if news and changes[n] > NEGLIGIBLE * found.errors[n] else before[n] for n in self.names}
        self.follow(wanted, found.errors, 1.0, memory)
        yield from self.changes(before, found.errors, memory)

    def changes(self, before: Mapping[str, float], errors: Mapping[str, float], memory: Memory) -> Iterator[Note]:
        for name, value in self.values(memory).items():
            if abs(value - before[name]) > NEGLIGIBLE * min(errors[name], self.ranges[name].step):
                message = f"{name} is now taken to be {value:.6g}, from {before[name]:.6g}"
                yield PARAMETER_UPDATED(message, name=name, value=value, previous=before[name], error=errors[name])

    def follow(self, wanted: Mapping[str, float], errors: Mapping[str, float], windows: float, memory: Memory) -> None:
        """Move each estimate that is identified towards `wanted`, as far as it may go in so many windows."""
        values, conditions = self.values(memory), []
        for name, allowed in self.ranges.items():
            if not errors[name] <= allowed.precision:
                message = f"{name} stays at {values[name]:.6g}: the measurements cannot identify it"
                conditions.append(PARAMETER_REFUSED(message, name=name, cause="unidentified"))
                continue
            values[name] = value = allowed.towards(wanted[name], values[name], windows)
            if min(value - allowed.low, allowed.high - value) < 1e-3 * allowed.step:
                conditions.append(
                    PARAMETER_AT_BOUND(f"the estimate of {name} is at its bound, {value:.6g}", name=name, value=value)
                )
        memory.working["parameters.conditions"] = [asdict(note) for note in conditions]
        memory.lasting["parameters.estimates"] = {
            name: {"value": value, "nominal": self._model.variables[name].value} for name, value in values.items()
        }
