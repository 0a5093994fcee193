"""Data validation at a steady state: reconcile the window's means, and correct for a sensor found faulty."""

from collections.abc import Iterator

import numpy as np

from supervisor.errors import listing
from supervisor.estimation.steady.reconciliation import Reconciled, Reconciler
from supervisor.estimation.steady.window import WindowStatistics
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput

SENSOR_SUSPECT = Event("sensor_suspect", "warning", ("name", "error"), lasting=True)
DATA_INCONSISTENT = Event("data_inconsistent", "warning", ("verdict", "statistic", "threshold", "suspects"), True)


class GrossErrorDetection:
    def __init__(self, plant: OperatedPlant, measured: list[str], estimated: list[str]) -> None:
        self._plant, self._measured, self._estimated = plant, measured, estimated
        self._reconcilers: dict[frozenset[str], Reconciler] = {}
        self._reconciler(frozenset())

    @staticmethod
    def errors(memory: Memory) -> dict[str, float]:
        """By how much each sensor that has been found faulty reads high."""
        return dict(memory.working.get("validation.errors", {}))

    def check(self, survey: WindowStatistics, start: SteadyState, manual: frozenset[str], memory: Memory) -> Reconciled:
        readings = {name: one.mean for name, one in survey.measured.items()}
        doubts = {name: one.doubt for name, one in survey.measured.items()}
        found = self._reconciler(manual).reconcile(start, readings, doubts, self.errors(memory))
        values = self._plant.model.named(found.steady.values)
        faulty = found.suspects if found.verdict == "isolated" else []
        errors, before = {name: readings[name] - values[name] for name in faulty}, self.errors(memory)
        # A correction that followed noise, or the transient of its own last change, would keep the plant moving.
        for name in errors.keys() & before.keys() & found.gains.keys():
            spread = np.linalg.norm(found.gains[name] * [doubts.get(one, 0.0) for one in self._measured])
            if abs(errors[name] - before[name]) <= spread + doubts[name] + 0.1 * found.errors[name]:
                errors[name] = before[name]
        memory.working["validation.errors"] = errors
        return found

    def precisions(self, cycle_input: CycleInput, steady: SteadyState, memory: Memory) -> dict[str, float]:
        """The standard errors that a fit to the sensors now working would have, were the model right."""
        values, faulty = self._plant.model.named(steady.values), self.errors(memory)
        ideal = {name: values[name] for name in self._measured if name in cycle_input.measured and name not in faulty}
        return self._reconciler(cycle_input.manual).reconcile(steady, ideal).errors

    def notes(self, found: Reconciled, memory: Memory) -> Iterator[Note]:
        probing = self._plant.setup.settings.estimation.modifiers == "gradient"
        for name, error in self.errors(memory).items():
            variable = self._plant.model.variables[name]
            size = f"{abs(error):.4g} {variable.unit}".rstrip()
            cure = f"; probing learns nothing from it, so if it is the model that errs, raise measurements.{name}.sigma"
            cure *= probing and variable.kind in ("state", "algebraic", "output")
            yield SENSOR_SUSPECT(
                f"the sensor of {name} reads {size} too {'high' if error > 0 else 'low'}, "
                f"by the model and the other measurements{cure}",
                name=name,
                error=error,
            )
        if found.verdict in ("ambiguous", "unexplained"):
            yield DATA_INCONSISTENT(
                f"the measurements do not fit the model: {explain_failure(found)}",
                verdict=found.verdict,
                statistic=found.statistic,
                threshold=found.threshold,
                suspects=found.suspects,
            )

    def _reconciler(self, manual: frozenset[str]) -> Reconciler:
        if manual not in self._reconcilers:
            steady_map = self._plant.steady_map(manual)
            self._reconcilers[manual] = Reconciler(self._plant, steady_map, self._measured, self._estimated)
        return self._reconcilers[manual]


def explain_failure(found: Reconciled) -> str:
    """For a failed global test that isolates no sensor."""
    if found.verdict == "ambiguous":
        sensors = f"{'the sensor of' if len(found.suspects) == 1 else 'the sensors of'} {listing(found.suspects)}"
        return f"the fault is in the model or in {sensors}, and there are too few readings to tell which"
    return "no faulty sensor explains it, so the model is wrong or a sigma is too small"
