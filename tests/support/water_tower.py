"""The water tower's week with perfect foresight, written out afresh as a plain nonlinear programme."""

import casadi as ca
import numpy as np

HOURS = 0.25
PRICE = np.repeat([0.10, 0.26, 0.14, 0.22, 0.36, 0.16], 4 * np.diff([0, 6, 11, 15, 17, 21, 24]))
DEMAND = np.repeat([50, 150, 100, 140, 80], 4 * np.diff([0, 6, 9, 17, 21, 24]))


def costs(days):
    """(The least mean cost in $/h; that of the constant flow which leaves as much water in the tower)."""
    price, demand = np.tile(PRICE, days), np.tile(DEMAND, days)
    problem = ca.Opti()
    pump, level = problem.variable(len(price)), problem.variable(len(price) + 1)
    head = 30 + (level[:-1] + level[1:]) / 2 + 2e-4 * pump**2
    cost = ca.dot(price, 9.81 / 3600 * pump * head / 0.72) / len(price)
    problem.minimize(len(price) * cost)
    problem.subject_to([level[0] == 3, ca.diff(level) == HOURS * (pump - demand) / 250])
    problem.subject_to([problem.bounded(1, level, 5), problem.bounded(0, pump, 240)])
    problem.subject_to(problem.bounded(-120, ca.diff(ca.vertcat(97.9, pump)), 120))
    problem.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    best = problem.solve()
    flat = np.full(len(price), best.value(pump).mean())
    levels = 3 + np.append(0, np.cumsum(HOURS * (flat - demand) / 250))
    return best.value(cost), float(ca.Function("cost", [pump, level], [cost])(flat, levels))
