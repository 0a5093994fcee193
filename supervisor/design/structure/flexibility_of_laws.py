"""The flexibility of laws that a user gives, rather than of those that a study has found."""

from dataclasses import dataclass

import numpy as np

from supervisor.design.structure.flexibility import Flexibility, flexibility
from supervisor.design.structure.flexibility_ranges import flexibility_in_ranges
from supervisor.design.structure.laws import Laws
from supervisor.design.structure.periods import varying
from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.multiperiod.scenarios import ScenarioModel, ScenarioSteadyMap
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.optimum import SteadyOptimizer
from supervisor.numerics.steady.steady_map import SteadyMap
from supervisor.settings.setup import Setup
from supervisor.text import listing


@dataclass(frozen=True)
class LawsFlexibility:
    """The flexibility of given laws, with what a report needs to draw the way to the worst case."""

    scenarios: ScenarioModel
    laws: Laws
    flexibility: Flexibility

    def path(self) -> tuple[Array, dict[str, Array]]:
        """(multiples of the deviations, each limited variable there), from nominal to just past the worst case."""
        scenarios, steady_map = self.scenarios, ScenarioSteadyMap(self.scenarios, self.laws.controlled)
        ray = np.array(self.flexibility.ray) if any(self.flexibility.ray) else np.ones(len(scenarios.disturbances))
        indices, x = np.linspace(0, 1.2 * self.flexibility.index or 0.2, 49), scenarios.reference
        values = np.full((len(indices), len(scenarios.constrained)), np.nan)
        for row, d in enumerate(np.outer(indices, ray)[:, None]):
            s = self.laws.values(scenarios.disturbances, scenarios.nominal + d * scenarios.deviations)
            states = steady_map.solve(x, d, s / scenarios.sizes[steady_map.slots])
            if not states.branches[0]:
                break
            x, values[row] = states.x[0], states.rows[0, scenarios.equations : -1] * scenarios.sizes
        return indices, {scenarios.constrained[slot]: values[:, slot] for slot in scenarios.limit_slots}


def try_laws(setup: Setup, laws: Laws) -> LawsFlexibility:
    """The flexibility of `laws`, on the branch of steady states that the plant would reach from its optimum."""
    model, free = setup.model, setup.model.names("input")
    names = varying(model)
    if len(laws.controlled) != len(free):
        raise InputError(
            f"--hold: the model has {len(free)} inputs ({listing(free)}), so hold as many variables, "
            f"not {len(laws.controlled)}; an input that stays put counts as held"
        )
    scenarios = ScenarioModel(model, free, names, laws.controlled, _nominal_state(model, laws))
    ranges = np.array([setup.settings.design.ranges.get(name, 0.0) for name in laws.controlled])
    result = flexibility(scenarios, laws, scenarios.reference)
    if result is None:
        raise NoResult(f"holding {listing(laws.controlled)} at these values leaves the steady state singular")
    if ranges.any():
        result = flexibility_in_ranges(
            scenarios, laws, ranges / scenarios.sizes[scenarios.slots(laws.controlled)], scenarios.reference
        )
    return LawsFlexibility(scenarios, laws, result)


def _nominal_state(model: CompiledModel, laws: Laws) -> Array:
    optimum = SteadyOptimizer(model, model.names("input")).solve(model.nominal)
    known = optimum.values if optimum.solved else BufferedFunction(model.function)(model.nominal)[2]
    steady_map = SteadyMap(model, laws.controlled)
    if loose := steady_map.undetermined_around(known):
        raise InputError(
            f"--hold: holding {listing(laws.controlled)} does not determine the plant; "
            f"{listing(loose)} could still take any value"
        )
    s = laws.values(list(model.variables), model.nominal[None])[0]
    steady = steady_map.solve(model.point({}), s, known)
    if steady is None:
        shown = listing(f"{name} = {value:g}" for name, value in zip(laws.controlled, s, strict=True))
        raise NoResult(f"at the nominal disturbances the model has no steady state with {shown}")
    return steady.values
