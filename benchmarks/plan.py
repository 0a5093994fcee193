"""`plan` beside plain CasADi collocation, on a column of 82 states. Run: python benchmarks/plan.py [CONFIG]

The feed steps to 0.9 from the steady optimum. The peer is the textbook transcription of the same problem on the same
mesh, solved by IPOPT from the steady start. It is handed that start and our terminal cost, and finds no sensitivities.
Both times run from the model's file to the answer, and then again with each one's start-up: ours is the whole command,
and the peer's gains a Python that only imports CasADi.
"""

import resource
import subprocess
import sys
from pathlib import Path

from _timing import compare, cpu  # isort: skip

import casadi as ca
import numpy as np

from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.planner import posed
from supervisor.strategies.drto.single_plan import plan_once
from supervisor.strategies.drto.start import first_request

CONFIG, AT, ROUNDS = Path(__file__).parent / "column" / "column.toml", {"F": 0.9}, 3


def the_problem(config):
    """Our problem in the model's units: (the start, the intervals, the moves' rates, the terminal cost)."""
    formulation = Formulation(OperatedPlant(load(config)), closed_loop=False)
    request, dynamics, rows = first_request(formulation, AT), formulation.dynamics, formulation.collocation.state_rows
    problem = posed(formulation, request)[0]
    costs, sizes, scale = problem.stage_costs, dynamics.sizes, formulation.plan_cost_scale
    end = (
        costs.linear[-1, rows] * scale / sizes,
        costs.quadratic[-1, rows] * scale / sizes**2,
        costs.centre[-1, rows] * sizes,
    )
    start = request.initial.w * sizes, request.initial.u * dynamics.spans
    return start, problem.mesh.fixed, formulation.rates * dynamics.spans, end


def plain(config, start, lengths, rates, end):
    """The integral of the objective along the optimal plan."""
    setup = load(config)
    model, points = setup.operated, setup.settings.drto.points
    (x0, u0), (slope, curvature, centre) = start, end
    given = model.point(AT)[len(x0) + len(u0) :]
    derivative, _, quadrature = ca.collocation_coeff(ca.collocation_points(points, "radau"))
    problem, x, u, before, earned = ca.Opti(), ca.DM(x0), u0, setup.period, 0
    for length in lengths:
        inner, last = problem.variable(len(x0), points), u
        u = problem.variable(len(u0))
        problem.set_initial(inner, np.tile(x0[:, None], points))
        problem.set_initial(u, u0)
        point = ca.vertcat(inner, ca.repmat(ca.vertcat(u, given), 1, points))
        changes, _, values, objective = model.function(point)
        problem.subject_to(ca.horzcat(x, inner) @ derivative == length * changes)
        problem.subject_to(problem.bounded(-rates * (before + length) / 2, u - last, rates * (before + length) / 2))
        for limit in model.limits:
            problem.subject_to(limit.sign * (values[model.index[limit.variable], -1] - limit.value) <= 0)
        x, before, earned = inner[:, -1], length, earned + length * objective @ quadrature / model.objective_seconds
    problem.minimize(model.sense * earned + ca.dot(slope, x - centre) + ca.dot(curvature, (x - centre) ** 2) / 2)
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return problem.solve().value(earned)


def process(*arguments):
    """The CPU seconds of a Python with these arguments."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main(config):
    problem, ours, theirs, command, script = the_problem(config), [], [], [], []
    for _ in range(ROUNDS):
        seconds, planned = cpu(lambda: plan_once(load(config), AT))
        ours.append(seconds)
        seconds, earned = cpu(plain, config, *problem)
        theirs.append(seconds)
        command.append(process("-m", "supervisor", "plan", config, "--at", f"F={AT['F']}"))
        script.append(seconds + process("-c", "import casadi"))
    print(f"profit: {planned.objective:.6f} $; plain collocation: {earned:.6f} $")
    if not np.isclose(planned.objective, earned, rtol=1e-4):
        raise SystemExit("the answers differ")
    compare("plan", ours, "plain CasADi collocation", theirs, "target: 3")
    compare("with start-up", command, "plain CasADi collocation", script, "target: 3")


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else CONFIG)
