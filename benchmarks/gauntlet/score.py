"""One case's score.

    share  = (mean objective - no action's) / (reference - no action's)
    excess = the worst excess over any limit, less no action's, as a share of that limit's span

The reference is the time average of the true plant's steady optimum, at each moment's true disturbances. Plain CasADi
and IPOPT find it, with none of the supervisor's solvers. No real controller can keep up with it.
"""

import time
from dataclasses import dataclass

import casadi as ca
import numpy as np

from benchmarks.gauntlet.cases import CYCLES, PLANTS, case
from plant_emulator import truth
from plant_emulator.simulation import Result, leave_alone, supervise
from supervisor.model.compiled import CompiledModel

OVER = 2.0  # per cent of span: a larger excess has broken the limit
WORSE = -0.5  # per cent: a smaller share is worse than no action


@dataclass(frozen=True)
class Score:
    """`share` and `excess` are in per cent."""

    share: float
    excess: float
    holds: int
    seconds: float  # of CPU


def score(plant: str, scenario: str, strategy: str, seed: int = 0, cycles: int = CYCLES) -> Score:
    setup, values = case(plant, scenario, seed, cycles), []
    _, script = setup.scenario(None)
    start = truth.start(setup, script)
    alone = leave_alone(setup, script, start, script.duration, lambda dcs, _: values.append(dcs.plant.process.values))
    began = time.process_time()
    run = supervise(setup, script, start, script.duration, strategy)
    seconds = time.process_time() - began

    def excess(result: Result) -> float:
        return max(100 * result.violation[limit] / span for limit, span in PLANTS[plant].spans.items())

    ranges = {
        name: {"min": own.min, "max": own.max}
        for name, own in setup.operated.variables.items()
        if name in setup.manipulated
    }
    attainable = mean_steady_optimum(start.model.altered(ranges), np.array(values)) - alone.mean_objective
    return Score(
        100 * (run.mean_objective - alone.mean_objective) / attainable, excess(run) - excess(alone), run.holds, seconds
    )


def mean_steady_optimum(model: CompiledModel, values: np.ndarray) -> float:
    """Over the disturbances in these rows of the model's `values`."""
    free = len(model.names("state", "algebraic", "input"))
    unknowns, given = ca.SX.sym("unknowns", free), ca.SX.sym("given", model.point_size - free)
    sizes = np.abs(values[0, :free]) + 1e-3
    rates, residuals, every, objective = model.function(ca.vertcat(unknowns * sizes, given))
    excesses = [limit.sign * (every[model.index[limit.variable]] - limit.value) for limit in model.limits]
    constraints, equations = ca.vertcat(3600 * rates, residuals, *excesses), rates.numel() + residuals.numel()
    problem = {"x": unknowns, "p": given, "f": model.sense * objective, "g": constraints}
    solver = ca.nlpsol("reference", "ipopt", problem, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    lower, upper = np.array([variable.domain for variable in model.variables.values()][:free]).T / sizes
    bounds = {"lbx": lower, "ubx": upper, "lbg": [0] * equations + [-np.inf] * len(excesses), "ubg": 0}
    guess, optima = values[0, :free] / sizes, []
    distinct, counts = np.unique(values[:, free : model.point_size], axis=0, return_counts=True)
    for disturbances in distinct:
        solution = solver(x0=guess, p=disturbances, **bounds)
        if not solver.stats()["success"]:
            raise RuntimeError(f"{model.name} has no steady optimum at {disturbances}")
        guess = solution["x"]
        optima.append(model.sense * float(solution["f"]))
    return float(np.average(optima, weights=counts))
