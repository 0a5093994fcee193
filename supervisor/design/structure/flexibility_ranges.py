"""The flexibility index under set-point ranges, where the loops may settle wherever the limits are kept."""

import casadi as ca
import numpy as np

from supervisor.design.structure.flexibility import FARTHEST, Flexibility, directions
from supervisor.design.structure.laws import Laws
from supervisor.model.compiled import Array, Expression
from supervisor.numerics.multiperiod.ray_search import RaySearch
from supervisor.numerics.multiperiod.scenarios import ScenarioModel


def flexibility_in_ranges(scenarios: ScenarioModel, laws: Laws, ranges: Array, start: Array) -> Flexibility:
    """The least index along the rays to the corners, edges and faces of the box. `ranges` are scaled."""
    sizes = scenarios.sizes[scenarios.slots(laws.controlled)]

    def law(d: Expression) -> Expression:
        values = dict(
            zip(scenarios.disturbances, ca.vertsplit(scenarios.nominal + d * scenarios.deviations), strict=True)
        )
        own = [(values[name] - scale.nominal) / scale.deviation for name, scale in laws.form.scales.items()]
        terms = [1.0, *(scaled**power for power in range(1, laws.form.order + 1) for scaled in own)]
        return ca.DM(laws.coefficients / sizes[:, None]) @ ca.vertcat(*terms)

    search, result = RaySearch(scenarios, laws.controlled, law, ranges), Flexibility(FARTHEST)
    for ray in np.flipud(directions(len(scenarios.disturbances), sides=(2, 5, 3))):
        index, limit = search.along(ray, start, result.index)
        if index < result.index - 1e-6:
            result = Flexibility.at(scenarios, index, ray, limit)
    return result
