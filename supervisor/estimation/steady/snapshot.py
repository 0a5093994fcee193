"""Reconcile one set of readings, with no history."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass

from supervisor.errors import NoResult
from supervisor.estimation.steady.reconciliation import Reconciled, Reconciler
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyMap, SteadyState


@dataclass(frozen=True)
class Snapshot:
    found: Reconciled
    errors: dict[str, float]  # the standard errors of the unknowns that the readings identify
    unidentified: list[str]


def reconcile_readings(plant: OperatedPlant, readings: Mapping[str, float]) -> Snapshot:
    """Whatever the plant would measure, set or estimate is unknown unless it is read. All else is nominal."""
    model, settings = plant.model, plant.setup.settings
    if settings.setpoints:
        plant.require_determined()
    steady_map = plant.steady_map() if settings.setpoints else SteadyMap(model, model.names("input"))
    drivers = [*steady_map.specified, *model.names("disturbance", "parameter")]
    varying = {*settings.measurements, *settings.estimation.parameters, *(settings.setpoints or steady_map.specified)}
    reconciler = Reconciler(plant, steady_map, list(readings), [name for name in drivers if name in varying])
    found = None
    for start in _starts(plant, steady_map, {name: readings[name] for name in drivers if name in readings}):
        with suppress(NoResult):
            again = reconciler.reconcile(start, readings)
            found = again if found is None or again.verdict != "unexplained" else found
        if found is not None and found.verdict != "unexplained":
            break
    if found is None:
        raise NoResult("the model has no steady state at these readings, nor at its nominal values")
    trusted = set(readings) - set(found.suspects if found.verdict == "isolated" else ())
    errors = {name: one for name, one in found.errors.items() if name in trusted or one <= reconciler.precision(name)}
    return Snapshot(found, errors, [name for name in found.errors if name not in errors])


def _starts(plant: OperatedPlant, steady_map: SteadyMap, read: dict[str, float]) -> Iterator[SteadyState]:
    """The steady state at the readings; then, as one of them may be absurd, at the nominal values."""
    model = plant.model
    for given in (read, {}):
        values = plant.reference.copy()
        values[model.positions(given)] = list(given.values())
        inside = all(model.variables[n].domain[0] <= v <= model.variables[n].domain[1] for n, v in given.items())
        point = values[: model.point_size]
        if inside and (found := steady_map.solve(point, steady_map.specified_values(values), plant.reference)):
            yield found
