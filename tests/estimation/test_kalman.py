"""The Kalman filter, against the textbook recursion and against a plant whose truth is known."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import unit

from supervisor.estimation.ekf.filter import KalmanFilter
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load
from supervisor.signals.cycle_input import CycleInput, Loop

MODEL = """
m = Model("lags")
load, u = m.disturbance("load", 1.0, deviation=0.2), m.input("u", 1.0, min=0, max=2)
x, y = m.state("x", 2.0), m.state("y", 2.0, domain=(0, None))
m.derivative(x, (u + load - x) / 50)
m.derivative(y, (x - y) / 80)
m.equation(m.algebraic("z", 4.0) - 2 * y)
m.maximize(y - u**2)
"""
SETTINGS = """
[supervisor]
period = 10
[measurements.z]
sigma = 0.02
[setpoints.u]
max_step = 1
[estimation]
parameters = ["load"]
filter = { uncertainty = { x = 0.1, y = 0.1 }, drift = { x = 0.06, y = 0.06, load = 0.12 } }
"""
STEP = expm(10 * np.array([[-1 / 50, 0, 1 / 50, 1 / 50], [1 / 80, -1 / 80, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]]))


class Bench:
    """The linear plant above, stepped exactly, with the filter beside it. The truth is (x, y, load, u)."""

    def __init__(self, folder, *overrides, load_=1.0):
        self.filter = KalmanFilter(OperatedPlant(load(unit(folder, MODEL, SETTINGS), overrides)))
        self.memory, self.truth, self.cycle = Memory(), np.array([1 + load_, 1 + load_, load_, 1.0]), 0

    @property
    def z(self):
        return 2 * self.truth[1]

    def read(self, z):
        u = self.truth[3]
        cycle_input = CycleInput(
            10.0 * self.cycle, self.cycle, {} if z is None else {"z": z}, {"u": Loop(u, 0, 2, 0, 2)}
        )
        return self.filter.update(cycle_input, {}, self.memory)

    def advance(self, u=None):
        self.truth[3] = self.truth[3] if u is None else u
        self.truth, self.cycle = STEP @ self.truth, self.cycle + 1


def test_on_a_linear_plant_it_is_the_textbook_filter(tmp_path):
    bench, noise = Bench(tmp_path, load_=1.1), np.random.default_rng(1)
    mean, covariance, seen = np.array([2.0, 2.0, 1.0]), np.diag([0.1, 0.1, 0.2]) ** 2, np.array([0, 2.0, 0])
    for cycle in range(60):
        z = None if cycle % 7 == 3 else bench.z + 0.02 * noise.normal()
        if z is not None:
            gain = covariance @ seen / (seen @ covariance @ seen + 0.02**2)
            mean, covariance = mean + gain * (z - seen @ mean), covariance - np.outer(gain, seen @ covariance)
        estimate = bench.read(z)
        assert [*estimate.values[:2], estimate.parameters["load"]] == approx(mean, abs=1e-6)
        assert estimate.sigma["load"] == approx(np.sqrt(covariance[2, 2]), rel=1e-5)
        bench.advance(u=1 + 0.5 * np.sin(cycle / 5))
        mean = (STEP @ np.append(mean, bench.truth[3]))[:3]
        covariance = STEP[:3, :3] @ covariance @ STEP[:3, :3].T + np.diag([0.06, 0.06, 0.12]) ** 2 * 10 / 3600
    assert estimate.parameters["load"] == approx(1.1, abs=3 * estimate.sigma["load"])


@pytest.mark.parametrize("delay", [0, 6])
def test_an_analyser_that_holds_and_lags_does_not_drag_the_estimate(tmp_path, delay):
    bench, past, errors = Bench(tmp_path, *[f"estimation.filter.delay.z={10 * delay}"] * bool(delay), load_=1.1), [], []
    for cycle in range(200):
        past.append(bench.z)
        estimate = bench.read(past[max((cycle - delay) // 10 * 10, 0)])
        errors.append(abs(estimate.values[1] - bench.truth[1]))
        bench.advance(u=1 + 0.8 * np.sin(cycle / 8))
    assert np.ptp(past) / 2 > 0.8
    assert max(errors[100:]) < 0.01


def test_a_spike_is_passed_over_but_a_new_level_is_believed(tmp_path):
    bench = Bench(tmp_path)
    for cycle in range(120):
        estimate = bench.read(9.0 if cycle == 20 else bench.z + (cycle >= 40) + 1e-6 * cycle)
        assert [note.event for note in estimate.notes] == ["reading_ignored"] * (cycle in (20, 40, 41))
        assert cycle >= 42 or estimate.values[1] == approx(2, abs=1e-3)
        bench.advance()
    assert estimate.parameters["load"] == approx(1.5, abs=0.01)


def test_estimates_stay_inside_their_domains_and_bounds(tmp_path):
    bench = Bench(tmp_path, "estimation.bounds.load.min=0.7")
    for cycle in range(40):
        estimate = bench.read(-3.0 - 1e-3 * cycle)
        assert estimate.values[1] >= 0
        assert estimate.parameters["load"] >= 0.7
        bench.advance()
    assert estimate.parameters["load"] == 0.7


def test_a_restart_and_a_gap_lose_neither_the_parameters_nor_a_transient(tmp_path):
    bench = Bench(tmp_path, load_=1.2)
    for cycle in range(60):
        bench.read(bench.z + 1e-9 * cycle)
        bench.advance(u=2.0 if cycle > 55 else 1.0)
    bench.memory = Memory(lasting=bench.memory.lasting)
    for _ in range(3):
        bench.advance()
    estimate = bench.read(None)
    assert [*estimate.values[:2], estimate.parameters["load"]] == approx(bench.truth[:3], abs=1e-3)
    bench.cycle += 1000
    assert [note.event for note in bench.read(None).notes] == ["filter_restarted"]


def test_a_large_model_keeps_a_covariance_of_limited_rank(tmp_path):
    model = """
    m = Model("pipe")
    before = m.disturbance("load", 1.0, deviation=0.2) + m.input("u", 1.0, min=0, max=2)
    for cell in range(300):
        x = m.state(f"x{cell}", 2.0)
        m.derivative(x, (before - x) * 10)
        before = x
    m.equation(m.algebraic("z", 2.0) - x)
    m.maximize(x)
    """
    plant = OperatedPlant(load(unit(tmp_path, model, SETTINGS.partition("filter")[0]), ()))
    kalman, bare = KalmanFilter(plant), KalmanFilter(plant, [], owner="bare")
    memory = Memory()
    for cycle in range(80):
        cycle_input = CycleInput(10.0 * cycle, cycle, {"z": 2.1 + 1e-9 * cycle}, {"u": Loop(1, 0, 2, 0, 2)})
        estimate, alone = (one.update(cycle_input, {}, memory) for one in (kalman, bare))
    assert 2 < alone.values[299] <= 2.1
    assert estimate.values[:300] == approx(2.1, abs=1e-3)
    assert memory.working["filter.belief"]["root"].shape == (301, 61)
