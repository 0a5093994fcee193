"""One experiment of modifier adaptation: how the plant differs from the model at one steady state."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import OBJECTIVE
from supervisor.estimation.steady.window import WindowStatistics
from supervisor.numerics.steady.measured_objective import MeasuredObjective
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState


@dataclass(frozen=True)
class Experiment:
    """`gaps` has [plant minus model, its standard error] for the objective and for each measured limit's variable."""

    s: dict[str, float]  # the set-points
    manual: list[str]
    suspects: list[str]
    plant: float  # the plant's cost
    kept: bool  # whether it kept its limits
    gaps: dict[str, list[float]]


def averaged(samples: list[Experiment]) -> Experiment:
    last, gaps = samples[-1], {}
    for name in last.gaps:
        values, errors = np.array([sample.gaps[name] for sample in samples if name in sample.gaps]).T
        gaps[name] = [float(values.mean()), float(np.linalg.norm(errors) / len(errors))]
    s = {name: float(np.mean([sample.s[name] for sample in samples])) for name in last.s}
    return replace(last, s=s, gaps=gaps, plant=float(np.mean([sample.plant for sample in samples])))


class Sampler:
    """Makes an experiment of each steady window, from the `observed` variables."""

    def __init__(self, plant: OperatedPlant, observed: list[str]) -> None:
        self._plant, self._observed = plant, observed
        self._objectives: dict[frozenset[str], tuple[list[str], MeasuredObjective]] = {}

    def __call__(
        self, window: WindowStatistics, known: Mapping[str, float], manual: frozenset[str], suspects: Collection[str]
    ) -> tuple[Experiment, SteadyState]:
        """(the experiment, the model's steady state at the window's means)."""
        model, steady_map = self._plant.model, self._plant.steady_map(manual)
        read = {name: signal for name, signal in window.measured.items() if name not in suspects}
        specified = {name: read[name].mean if name in read else value for name, value in window.setpoints.items()}
        steady = self._plant.steady_state(specified, known, manual)
        if steady is None:
            raise NoResult("the model has no steady state where the plant is steady")
        if manual not in self._objectives:
            names = list(dict.fromkeys([*steady_map.specified, *self._observed]))
            self._objectives[manual] = names, MeasuredObjective(steady_map, names)
        (names, measured_objective), values = self._objectives[manual], model.named(steady.values)
        readings = [read[n].mean if n in read else values[n] if n in steady_map.specified else np.nan for n in names]
        objective, gradient = measured_objective(steady, np.array(readings))
        error = np.linalg.norm(gradient * [read[name].error if name in read else 0.0 for name in names])
        free = (read.keys() & self._observed) - set(steady_map.specified)
        limits = [limit for limit in model.limits if limit.variable in free]
        gaps = {
            limit.variable: [read[limit.variable].mean - values[limit.variable], read[limit.variable].error]
            for limit in limits
        }
        experiment = Experiment(
            s=window.setpoints,
            manual=sorted(manual),
            suspects=sorted(set(suspects) & set(names)),
            plant=model.sense * objective,
            kept=all(
                limit.sign * (read[limit.variable].mean - limit.value) <= read[limit.variable].band for limit in limits
            ),
            gaps=gaps | {OBJECTIVE: [objective - steady.objective, float(error)]},
        )
        return experiment, steady
