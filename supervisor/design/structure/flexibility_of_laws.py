"""The flexibility of laws that a user gives, rather than of those that a study has found."""

from dataclasses import dataclass

import numpy as np

from supervisor.design.structure.flexibility import Flexibility, flexibility
from supervisor.design.structure.flexibility_ranges import flexibility_in_ranges
from supervisor.design.structure.laws import Laws
from supervisor.design.structure.periods import varying
from supervisor.errors import InputError, NoResult, listing
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.multiperiod.scenarios import ScenarioModel, ScenarioSteadyMap
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.optimum import SteadyOptimizer
from supervisor.numerics.steady.steady_map import SteadyMap
from supervisor.settings.setup import Setup


@dataclass(frozen=True)
class Trial:
    ensemble: ScenarioModel
    laws: Laws
    found: Flexibility

    def path(self) -> tuple[Array, dict[str, Array]]:
        """(multiples of the deviations, each limited variable there), from nominal to just past the worst case."""
        ensemble, holding = self.ensemble, ScenarioSteadyMap(self.ensemble, self.laws.held)
        ray = np.array(self.found.ray) if any(self.found.ray) else np.ones(len(ensemble.disturbances))
        indices, x = np.linspace(0, 1.2 * self.found.index or 0.2, 49), ensemble.reference
        values = np.full((len(indices), len(ensemble.constrained)), np.nan)
        for row, d in enumerate(np.outer(indices, ray)[:, None]):
            s = self.laws.values(ensemble.disturbances, ensemble.nominal + d * ensemble.deviations)
            settled = holding.settle(x, d, s / ensemble.sizes[holding.slots])
            if not settled.branches[0]:
                break
            x, values[row] = settled.x[0], settled.rows[0, ensemble.equations : -1] * ensemble.sizes
        return indices, {ensemble.constrained[slot]: values[:, slot] for slot in ensemble.limit_slots}


def try_laws(setup: Setup, laws: Laws) -> Trial:
    """On the branch of steady states that the plant would reach from its optimum."""
    model, free = setup.model, setup.model.names("input")
    names = varying(model)
    if len(laws.held) != len(free):
        raise InputError(
            f"--hold: the model has {len(free)} inputs ({listing(free)}), so hold as many variables, "
            f"not {len(laws.held)}; an input that stays put counts as held"
        )
    ensemble = ScenarioModel(model, free, names, laws.held, _nominal_state(model, laws))
    ranges = np.array([setup.settings.design.ranges.get(name, 0.0) for name in laws.held])
    found = flexibility(ensemble, laws, ensemble.reference)
    if found is None:
        raise NoResult(f"holding {listing(laws.held)} at these values leaves the steady state singular")
    if ranges.any():
        found = flexibility_in_ranges(
            ensemble, laws, ranges / ensemble.sizes[ensemble.slots(laws.held)], ensemble.reference
        )
    return Trial(ensemble, laws, found)


def _nominal_state(model: CompiledModel, laws: Laws) -> Array:
    optimum = SteadyOptimizer(model, model.names("input")).solve(model.nominal)
    known = optimum.values if optimum.solved else BufferedFunction(model.function)(model.nominal)[2]
    steady_map = SteadyMap(model, laws.held)
    if loose := steady_map.undetermined_around(known):
        raise InputError(
            f"--hold: holding {listing(laws.held)} does not determine the plant; "
            f"{listing(loose)} could still take any value"
        )
    s = laws.values(list(model.variables), model.nominal[None])[0]
    steady = steady_map.solve(model.point({}), s, known)
    if steady is None:
        shown = listing(f"{name} = {value:g}" for name, value in zip(laws.held, s, strict=True))
        raise NoResult(f"at the nominal disturbances the model has no steady state with {shown}")
    return steady.values
