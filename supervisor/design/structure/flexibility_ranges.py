"""The flexibility index under set-point ranges, where the loops may settle wherever the limits are kept."""

import casadi as ca
import numpy as np

from supervisor.design.structure.flexibility import FARTHEST, Flexibility, directions
from supervisor.design.structure.laws import Laws
from supervisor.model.compiled import Array, Expression
from supervisor.numerics.multiperiod.ray_search import RaySearch
from supervisor.numerics.multiperiod.scenarios import ScenarioModel


def flexibility_in_ranges(ensemble: ScenarioModel, laws: Laws, ranges: Array, start: Array) -> Flexibility:
    """The least reach towards the corners, edges and faces of the box. `ranges` are scaled."""
    sizes = ensemble.sizes[ensemble.slots(laws.held)]

    def law(d: Expression) -> Expression:
        values = dict(zip(ensemble.disturbances, ca.vertsplit(ensemble.nominal + d * ensemble.deviations), strict=True))
        own = [(values[name] - scale.nominal) / scale.deviation for name, scale in laws.form.scales.items()]
        terms = [1.0, *(one**power for power in range(1, laws.form.order + 1) for one in own)]
        return ca.DM(laws.coefficients / sizes[:, None]) @ ca.vertcat(*terms)

    reach, found = RaySearch(ensemble, laws.held, law, ranges), Flexibility(FARTHEST)
    for ray in np.flipud(directions(len(ensemble.disturbances), sides=(2, 5, 3))):
        index, limit = reach.along(ray, start, found.index)
        if index < found.index - 1e-6:
            found = Flexibility.at(ensemble, index, ray, limit)
    return found
