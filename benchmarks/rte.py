"""A quadratic RTE step on the reactive column, against a warm IPOPT solve of the same model."""

import _timing  # isort: skip

import casadi as ca
import numpy as np

from supervisor.cycle.move_limits import read_loop
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.memory import Memory
from supervisor.numerics.solvers.nlp import QUIET
from supervisor.numerics.solvers.scaling import domains
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import sqp_step
from supervisor.settings.load import load
from supervisor.signals.checks import Reading
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.rte import Rte
from supervisor.strategies.steady_problem import SteadyProblem

CYCLES = 200


def warm_ipopt(plant):
    """The whole steady optimum, well scaled, and started from the last primal and dual solution."""
    model, size = plant.model, plant.steady_map().size
    start = plant.optimum.values
    sizes = np.maximum(np.abs(start[:size]), 1e-2 * plant.steady_map().sizes[:size])
    x, p = ca.SX.sym("x", size), ca.SX.sym("p", model.point_size - size)
    rates, residuals, values, objective = model.function(ca.vertcat(x * sizes, p))
    limits = [one.sign * (values[model.index[one.variable]] - one.value) for one in model.limits]
    rows, given = ca.vertcat(rates, residuals, *limits), start[size : model.point_size]
    jacobian = ca.Function("jacobian", [x, p], [ca.jacobian(rows, x)])(start[:size] / sizes, given).full()
    problem = {
        "x": x,
        "p": p,
        "f": model.sense * objective / abs(plant.optimum.objective),
        "g": rows / np.abs(jacobian).max(axis=1),
    }
    warm = {
        "warm_start_init_point": "yes",
        "mu_init": 1e-8,
        "warm_start_bound_push": 1e-9,
        "warm_start_mult_bound_push": 1e-9,
    }
    solver = ca.nlpsol("peer", "ipopt", problem, QUIET | {f"ipopt.{key}": value for key, value in warm.items()})
    low, high = (end[:size] / sizes for end in domains(model))
    bounds = {
        "lbx": low,
        "ubx": high,
        "ubg": 0,
        "lbg": np.append(np.zeros(len(model.equation_names)), [-np.inf] * len(limits)),
    }
    last = {"x0": start[:size] / sizes}

    def solve(known):
        found = solver(p=model.point(known)[size:], **bounds, **last)
        assert solver.stats()["success"]
        last.update(x0=found["x"], lam_x0=found["lam_x"], lam_g0=found["lam_g"])
        return model.sense * float(found["f"]) * abs(plant.optimum.objective)

    return solve


def main():
    setup = load("reactive-column")
    plant = OperatedPlant(setup)
    strategy, peer, model = Rte(plant), warm_ipopt(plant), plant.model
    setpoints = {name: plant.optimum.values[model.index[name]] for name in setup.manipulated}
    memory, prices = Memory(), np.zeros(len(model.limits))
    steps, wholes, solves, gaps = [], [], [], []

    def step(cycle_input, corrected):
        return sqp_step(SteadyProblem(plant, cycle_input, corrected, memory.copy()).local_qp(), prices)

    for cycle in range(CYCLES):
        corrected = CorrectedModel({"F_B": 45.36 * (1 + 0.02 * np.sin(2 * np.pi * cycle / 100))})
        readings = {f"setpoint:{name}": Reading(float(value)) for name, value in setpoints.items()}
        cycle_input = CycleInput(
            0.0, cycle, corrected.known, {name: read_loop(setup, name, readings, 0) for name in setpoints}
        )
        seconds, taken = _timing.cpu(step, cycle_input, corrected)
        steps.append(seconds)
        prices = taken.multipliers
        seconds, proposal = _timing.cpu(strategy.propose, cycle_input, corrected, memory)
        wholes.append(seconds)
        seconds, best = _timing.cpu(peer, corrected.known)
        solves.append(seconds)
        gaps.append(abs(taken.steady.objective / best - 1))
        setpoints |= proposal.moves
    _timing.compare("RTE step on the column", steps, "warm IPOPT", solves, "target 3")
    _timing.compare("The same with the advice's target", wholes, "warm IPOPT", solves, "no target")
    print(f"The objectives differ by {np.median(gaps):.1e} (median) and {max(gaps):.1e} (worst), relative")
    assert np.median(gaps) < 1e-5


if __name__ == "__main__":
    main()
