"""What each measurement is to the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from supervisor.model.compiled import CompiledModel
from supervisor.numerics.solvers.casadi_calls import pick
from supervisor.numerics.steady.operated_plant import OperatedPlant


@dataclass(frozen=True)
class Roles:
    """The names of the measurements, by their part in the model."""

    responses: list[str]  # the model predicts them
    given: list[str]  # disturbances, parameters and inputs
    drivers: list[str]  # those of the given that affect a response or a limit, and that no loop moves
    prices: list[str]  # the given that affect only the objective
    watched: list[str]  # all but the prices, which say nothing of whether the plant is steady

    @classmethod
    def of(cls, plant: OperatedPlant) -> "Roles":
        model, measured, manipulated = plant.model, plant.setup.settings.measurements, plant.setup.manipulated
        valves = [valve for name, valve in manipulated.items() if name != valve]
        solved = {*model.names("state", "algebraic", "output"), *valves}
        responses = [name for name in measured if name in solved]
        given = [name for name in model.names("disturbance", "parameter", "input") if name in measured]
        unmoved = [name for name in given if name not in manipulated.values()]
        drivers = influential(model, unmoved, [*responses, *(limit.variable for limit in model.limits)])
        prices = [name for name in given if name not in drivers and model.variables[name].kind != "input"]
        return cls(responses, given, drivers, prices, [name for name in measured if name not in prices])


def influential(model: CompiledModel, names: Sequence[str], outputs: Sequence[str]) -> list[str]:
    """Those of the `names` that are in some equation or in one of the `outputs`."""
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, values, _ = model.function(point)
    shown = pick(values, model.positions(name for name in outputs if model.variables[name].kind == "output"))
    used = set(ca.jacobian_sparsity(ca.vertcat(rates, residuals, shown), point).get_col())
    return [name for name in names if model.index[name] in used]
