"""The Kalman filter, against the textbook recursion and against a plant whose truth is known."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import unit

from supervisor.estimation.corrections import priors
from supervisor.estimation.ekf import filter as kalman
from supervisor.estimation.ekf import prediction
from supervisor.estimation.ekf.tracker import STATE
from supervisor.estimation.estimator import OffsetFreeEstimator
from supervisor.estimation.interface import Needs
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


def estimator(folder, model, settings, *overrides):
    return OffsetFreeEstimator(OperatedPlant(load(unit(folder, model, settings), overrides)), Needs(dynamics=True))


class Bench:
    """The linear plant above, stepped exactly, with the estimator beside it. The truth is (x, y, load, u)."""

    def __init__(self, folder, *overrides, load_=1.0):
        self.estimator = estimator(folder, MODEL, SETTINGS, *overrides)
        self.memory, self.truth, self.cycle = Memory(), np.array([1 + load_, 1 + load_, load_, 1.0]), 0

    @property
    def z(self):
        return 2 * self.truth[1]

    def read(self, z):
        u = self.truth[3]
        cycle_input = CycleInput(
            10.0 * self.cycle, self.cycle, {} if z is None else {"z": z}, {"u": Loop(u, 0, 2, 0, 2)}
        )
        return self.estimator.update(cycle_input, self.memory)

    def advance(self, u=None):
        self.truth[3] = self.truth[3] if u is None else u
        self.truth, self.cycle = STEP @ self.truth, self.cycle + 1


def test_with_no_corrections_on_a_linear_plant_it_is_the_textbook_filter(tmp_path, monkeypatch):
    for name in ("OFFSET", "GAIN", "TIME_SCALE", "LAG"):
        monkeypatch.setattr(priors, name, priors.Size(1e-12, 0.0))
    for module in (kalman, prediction):
        monkeypatch.setattr(module, "TREND", 0.0)
    bench, noise, seen = Bench(tmp_path, load_=1.1), np.random.default_rng(1), np.array([0, 2.0, 0])

    def estimate():
        """(the mean, the covariance) of (x, y, load)."""
        belief, augmented = STATE.read(bench.memory).belief, bench.estimator._tracker.augmented
        rows = [*range(augmented.size)[augmented.states], augmented.names.index("load")]
        sizes = np.append(augmented.state_sizes, 1.0)
        root = sizes[:, None] * belief.root[rows]
        return sizes * belief.mean[rows], root @ root.T

    bench.read(bench.z)
    mean, covariance = estimate()
    # Half of the load's step in a cycle acts on the states within that cycle.
    shocks = np.column_stack([np.eye(3, 2) * 0.06, 0.12 * np.append(STEP[:2, 2] / 2, 1)]) * np.sqrt(10 / 3600)
    for cycle in range(60):
        bench.advance(u=1 + 0.5 * np.sin(cycle / 5))
        mean = (STEP @ np.append(mean, bench.truth[3]))[:3]
        covariance = STEP[:3, :3] @ covariance @ STEP[:3, :3].T + shocks @ shocks.T
        z = None if cycle % 7 == 3 else bench.z + 0.02 * noise.normal()
        if z is not None:
            gain = covariance @ seen / (seen @ covariance @ seen + 0.02**2)
            mean, covariance = mean + gain * (z - seen @ mean), covariance - np.outer(gain, seen @ covariance)
        bench.read(z)
        assert estimate() == (approx(mean, abs=1e-5), approx(covariance, rel=1e-4, abs=1e-9))
    assert mean[2] == approx(1.1, abs=3 * np.sqrt(covariance[2, 2]))


@pytest.mark.parametrize("delay", [0, 6])
def test_an_analyser_that_holds_and_lags_does_not_drag_the_estimate(tmp_path, delay):
    bench, past, errors = Bench(tmp_path, *[f"estimation.filter.delay.z={10 * delay}"] * bool(delay), load_=1.1), [], []
    for cycle in range(200):
        past.append(bench.z)
        corrected = bench.read(past[max((cycle - delay) // 10 * 10, 0)])
        errors.append(abs(corrected.states[1] - bench.truth[1]))
        bench.advance(u=1 + 0.8 * np.sin(cycle / 8))
    assert np.ptp(past) / 2 > 0.8
    assert max(errors[100:]) < (0.1 if delay else 0.01)


def test_a_spike_is_passed_over_but_a_new_level_is_believed(tmp_path):
    bench = Bench(tmp_path)
    for cycle in range(200):
        corrected = bench.read(9.0 if cycle == 20 else bench.z + (cycle >= 40) + 1e-6 * cycle)
        assert ("reading_ignored" in [note.event for note in corrected.notes]) == (cycle in (20, 40, 41))
        assert cycle >= 42 or corrected.states[1] == approx(2, abs=1e-3)
        bench.advance()
    assert corrected.predicted["z"] == approx(5, abs=0.01)


def test_estimates_stay_inside_their_domains_and_bounds(tmp_path):
    bench = Bench(tmp_path, "estimation.bounds.load.min=0.7")
    for cycle in range(40):
        corrected = bench.read(-3.0 - 1e-3 * cycle)
        assert corrected.states[1] >= 0
        assert corrected.exogenous["load"] >= 0.7
        bench.advance()


def test_a_restart_and_a_gap_lose_neither_the_parameters_nor_a_transient(tmp_path):
    bench = Bench(tmp_path, load_=1.2)
    for cycle in range(60):
        bench.read(bench.z + 1e-9 * cycle)
        bench.advance(u=2.0 if cycle > 55 else 1.0)
    bench.memory = Memory(lasting=bench.memory.lasting)
    for _ in range(3):
        bench.advance()
    corrected = bench.read(None)
    assert [*corrected.states[:2], corrected.known["load"]] == approx(bench.truth[:3], abs=0.01)
    bench.cycle += 1000
    assert "filter_restarted" in [note.event for note in bench.read(None).notes]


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
    pipe, memory = estimator(tmp_path, model, SETTINGS.partition("filter")[0]), Memory()
    for cycle in range(30):
        corrected = pipe.update(
            CycleInput(10.0 * cycle, cycle, {"z": 2.1 + 1e-9 * cycle}, {"u": Loop(1, 0, 2, 0, 2)}), memory
        )
    assert corrected.states[:300] == approx(2.1, abs=2e-3)
    rows, columns = STATE.read(memory).belief.root.shape
    assert rows > 300 > 20 > columns
