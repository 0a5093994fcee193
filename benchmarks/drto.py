"""D-RTO beside do-mpc, on economic control of the Williams-Otto reactor. Run: python benchmarks/drto.py

The problem has 30 intervals of 30 s, two Radau points, a move penalty and Tr <= 90; the record has 100 steps
with a wave and two jumps in the feed. All contenders get the same states, and the figures are ratios of
median CPU time. `update again` is a later update in the same interval, which has its derivatives already.
As in the daemon, a re-optimisation starts from that cycle's update, whose time is not counted again.

The do-mpc that is timed has the usual economic form: the profit is sampled at the start of each interval
and the end state has a fixed value. Ours integrates the profit and follows the steady optimum, which is
more work. A third do-mpc, not timed, is given exactly our problem, to check the answers.
"""

import os
import warnings
from dataclasses import replace
from statistics import median
from time import process_time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import casadi as ca
import numpy as np

from plant_emulator import truth
from plant_emulator.simulation import supervise
from supervisor.memory import restored, stored
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load
from supervisor.signals.cycle_input import Request
from supervisor.strategies.drto import Drto
from supervisor.strategies.drto.planner import posed, warm_started
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition, Plan, PlanRequest

with warnings.catch_warnings(action="ignore"):  # about the optional parts that it lacks
    import do_mpc

ca.GlobalOptions.setNumpyMode(-1)  # do-mpc calls numpy on CasADi values

STEP, INTERVALS, STEPS, LAP = 30.0, 30, 100, 10
PROBLEM = [
    f"supervisor.period={STEP}",
    "drto.points=2",
    "drto.move_penalty={ Fb = 3000, Tr = 30 }",
    "setpoints.Tr.max=90",
    "setpoints.Fb.max_step=4",
    "setpoints.Tr.max_step=20",
]
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}
WARM = {"ipopt.warm_start_init_point": "yes", "ipopt.mu_init": 1e-6} | {
    f"ipopt.warm_start_{name}": 1e-9 for name in ("bound_push", "mult_bound_push", "slack_bound_push")
}


class Peer:
    """do-mpc's controller. `end` is the end state's (value, stiffness, centre), in $ and the model's units."""

    def __init__(self, model, start, options, exact=False):
        self.feed, self.end, self.exact = 0.0, np.zeros((3, 6)), exact
        plant = do_mpc.model.Model("continuous")
        x, u = plant.set_variable("_x", "x", (6, 1)), plant.set_variable("_u", "u", (2, 1))
        feed, end = plant.set_variable("_tvp", "feed"), plant.set_variable("_tvp", "end", (3, 6))
        rates, _, _, profit = model.function(ca.vertcat(x, u, feed, model.nominal[9:]))
        plant.set_rhs("x", rates)
        terminal_cost = end[0, :] @ x
        if exact:
            terminal_cost += end[1, :] @ (x - end[2, :].T) ** 2 / 2 - 3000 * plant.set_variable("_x", "earned")
            plant.set_rhs("earned", profit / 3000)
        plant.set_expression("running", ca.SX(0) if exact else -profit / 100)
        plant.set_expression("last", terminal_cost / 3000)
        plant.setup()
        self.mpc = mpc = do_mpc.controller.MPC(plant)
        mpc.set_param(n_horizon=INTERVALS, t_step=STEP, collocation_deg=2, nlpsol_opts=QUIET | options)
        mpc.set_objective(lterm=plant.aux["running"], mterm=plant.aux["last"])
        mpc.set_rterm(u=np.array([1.0, 0.01]))
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = [3, 70], [7, 90]
        self.table = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self.table)
        mpc.setup()
        mpc.x0, mpc.u0 = np.append(start[:6], [0.0] * exact), start[6:8]
        mpc.set_initial_guess()

    def tell(self, feed, end, previous):
        self.table["_tvp", :, "feed"] = feed
        self.table["_tvp", :, "end"] = [ca.DM(end)] * (INTERVALS + 1)
        self.mpc.u0 = previous

    def step(self, x):
        return self.mpc.make_step(np.append(x, [0.0] * self.exact)).ravel()


def end_terms(formulation, plan_request):
    stage_costs, rows, sizes = (
        posed(formulation, plan_request)[0].stage_costs,
        formulation.collocation.state_rows,
        formulation.dynamics.sizes,
    )
    linear, quadratic = (
        term[-1, rows] * formulation.plan_cost_scale for term in (stage_costs.linear, stage_costs.quadratic)
    )
    return np.array([linear / sizes, quadratic / sizes**2, stage_costs.centre[-1, rows] * sizes])


def update(trigger, plan, reference, initial):
    """The last plan updated for new states and a new feed: (its trajectory, the new steady optimum).

    This finds the steady optimum, takes the derivatives unless it has them, solves the programme and
    checks the answer on the nonlinear model.
    """
    problem, steady_target = trigger.problem(plan, reference, initial, None)
    condensed = trigger.condensed(plan, reference.first, problem)
    result = trigger.update(
        plan, reference, steady_target, condensed, problem, condensed.shift(problem.start, problem.p)
    )
    return result.update.path, steady_target


def record(strategy, start):
    """Run the closed loop once: (what each step was given, the largest differences from do-mpc's first move)."""
    formulation, trigger = strategy.formulation, strategy.trigger
    dynamics, collocation = formulation.dynamics, formulation.collocation
    judge = Peer(formulation.model, start, {"ipopt.tol": 1e-10}, exact=True)
    w, u = np.split(formulation.first_guess(start), [dynamics.size])
    bounds, plan = formulation.bounds(lambda limit: limit.value, {}), None
    steps, differences = [], {"re-optimisation": 0.0, "update": 0.0}
    for count in range(STEPS + 1):
        feed = 1.83 - 0.13 * np.sin(2 * np.pi * count / 100) - 0.1 * (30 <= count < 60)
        initial = InitialCondition(w, u, dynamics.p({"Fa": feed}), *bounds)
        plan_request, moves, last = PlanRequest(count * STEP, HorizonSpec(), initial), {}, None
        if plan:
            reference = replace(trigger.begin(plan, u), time=plan_request.time, first=1, lead=STEP)
            last = (plan, reference, initial)
            updated, steady_target = update(trigger, *last)
            moves["update"] = updated.u[0]
            plan_request = warm_started(
                formulation, replace(plan_request, steady_target=steady_target), plan, reference, updated, 0.0
            )
        request = Request("plan", stored(plan_request))
        plan = restored(Plan, strategy.work(request))
        moves["re-optimisation"], told = (
            plan.path.u[0],
            (feed, end_terms(formulation, plan_request), u * dynamics.spans),
        )
        judge.tell(*told)
        right = judge.step(w * dynamics.sizes) / dynamics.spans
        differences |= {name: max(differences[name], np.abs(move - right).max()) for name, move in moves.items()}
        steps.append((w * dynamics.sizes, told, request, last))
        u = plan.path.u[0]
        w = collocation.simulate(collocation.still(w, u, initial.p, np.full(10, STEP / 10)))[0].w[-1, -len(w) :]
    return steps, differences


class Race:
    """The contenders take turns at a few steps each, so that all meet the same state of the machine."""

    def __init__(self, strategy, start, steps):
        self.strategy, self.steps, self.end, self.times = strategy, steps[1:], steps[0][1][1], {}
        self.peers = {"do-mpc": Peer(strategy.model, start, {}), "do-mpc, warm": Peer(strategy.model, start, WARM)}

    def timed(self, name, work, *arguments):
        begun = process_time()
        work(*arguments)
        self.times.setdefault(name, []).append(process_time() - begun)

    def lap(self):
        steps, self.steps = self.steps[:LAP], self.steps[LAP:]
        for name, peer in self.peers.items():
            for x, (feed, _, previous), _, _ in steps:
                peer.tell(feed, self.end, previous)
                self.timed(name, peer.step, x)
        for _, _, request, _ in steps:
            self.timed("re-optimisation", self.strategy.work, request)
        for *_, last in steps:
            self.timed("update", update, self.strategy.trigger, *last)
            self.timed("update again", update, self.strategy.trigger, *last)


def measure():
    """(Seconds by name, differences). The laps are run between cycles of `simulate` on the bundled wave."""
    plant = OperatedPlant(load("williams-otto-drto", PROBLEM))
    strategy, start = Drto(plant), plant.optimum.values
    steps, differences = record(strategy, start)
    race, marks = Race(strategy, start, steps), []

    def watch(_, decision):
        marks.append(process_time())
        if decision.cycle % 300 == 150:
            race.lap()
        marks.append(process_time())

    setup = load("williams-otto-drto", ())
    _, wave = setup.scenario("wave")
    supervise(setup, wave, truth.start(setup, wave), wave.duration, "drto", watch)
    cycle = np.mean(np.diff(marks)[1::2])  # with its share of the solves, and the emulated plant
    return {name: median(each) for name, each in race.times.items()} | {"whole cycle": cycle}, differences


def main():
    times, differences = measure()
    print(
        f"do-mpc's step: {1e3 * times['do-mpc']:.1f} ms by default, {1e3 * times['do-mpc, warm']:.1f} ms warm-started"
    )
    print(f"{'Work':<16}{'ms':>7}{'x default':>11}{'x warm':>8}{'Target':>8}  First move differs by")
    for name, target in (("re-optimisation", 8), ("update", 15), ("update again", ""), ("whole cycle", 5)):
        ratios = f"{times['do-mpc'] / times[name]:>11.1f}{times['do-mpc, warm'] / times[name]:>8.1f}"
        differs = f"  {differences[name]:.1e} of its range" if name in differences else ""
        print(f"{name:<16}{1e3 * times[name]:>7.2f}{ratios}{target:>8}{differs}")
    if differences["re-optimisation"] > 1e-4 or differences["update"] > 1e-2:
        raise SystemExit("the answers do not agree")


if __name__ == "__main__":
    main()
