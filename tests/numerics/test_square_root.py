"""The filter's linear algebra, against the formulas on full matrices."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import unit

from supervisor.numerics.dynamic import transition
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.solvers.square_root import Gaussian, deviance, innovation_scores
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.load import load


@pytest.mark.parametrize(("readings", "columns"), [(2, 7), (5, 3)])
def test_the_update_and_its_statistics(readings, columns):
    random = np.random.default_rng(0)
    root, h = random.normal(size=(6, columns)), random.normal(size=(readings, 6))
    innovation, sigma = random.normal(size=readings), random.uniform(0.1, 1, readings)
    covariance = root @ root.T
    spread = h @ covariance @ h.T + np.diag(sigma**2)
    inverse, belief = np.linalg.inv(spread), Gaussian(np.zeros(6), root)
    belief.update(h @ root, innovation, sigma)
    gain = covariance @ h.T @ inverse
    assert belief.mean == approx(gain @ innovation)
    assert belief.root @ belief.root.T == approx(covariance - gain @ h @ covariance)
    scores, statistic = innovation_scores(h @ root, innovation, sigma)
    assert (scores, statistic) == (
        approx(inverse @ innovation / np.sqrt(np.diag(inverse))),
        approx(innovation @ inverse @ innovation),
    )
    assert deviance(h @ root, innovation, sigma) == approx(
        statistic + np.log(np.linalg.det(spread) / np.prod(sigma**2))
    )


def test_compression_keeps_every_covariance_with_a_kept_entry():
    root, kept = np.random.default_rng(1).normal(size=(8, 12)), np.array([0, 1, 5])
    belief = Gaussian(np.zeros(8), root)
    belief.compress(kept)
    assert belief.root.shape == (8, 3)
    assert belief.root @ belief.root[kept].T == approx(root @ root[kept].T)


def test_projection_moves_what_is_correlated():
    belief = Gaussian(np.array([3.0, 0.0]), np.array([[2.0, 0.0], [1.0, 1.0]]))
    belief.project(np.array([-1.0]), np.array([1.0]))
    assert belief.mean == approx([1, -1])  # the regression of the second on the first is a half


def test_the_leads_turn_a_step_response_into_the_response_to_a_ramp():
    leads = Leads(30)
    assert leads.cycles.tolist() == [0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32]
    assert leads.convolution(np.ones(32)) @ leads.cycles == approx(leads.cycles * (leads.cycles + 1) / 2)


@pytest.mark.parametrize(("dense_up_to", "tolerance"), [(100, 1e-9), (0, 2e-3)], ids=["dense", "sparse"])
def test_the_discrete_model_is_the_matrix_exponential(tmp_path, monkeypatch, dense_up_to, tolerance):
    model = """
        m = Model("lags")
        u, x, y, z = m.input("u", 1.0, min=0, max=1), m.state("x", 1.0), m.state("y", 1.0), m.algebraic("z", 1.0)
        m.derivative(x, (u - x) / 50)
        m.equation(2 * z - x - u)
        m.derivative(y, (z - y) / 80)
        m.maximize(y)
    """
    monkeypatch.setattr(transition, "DENSE_UP_TO", dense_up_to)
    dynamics = Dynamics(OperatedPlant(load(unit(tmp_path, model))))
    linear = transition.Lineariser(dynamics, [], ["z"]).at(np.ones(3), np.ones(1), dynamics.p({}))
    exact = expm(10 * np.array([[-1 / 50, 0, 1 / 50], [1 / 160, -1 / 80, 1 / 160], [0, 0, 0]]))[:2]
    assert linear.step(10.0, np.eye(2, 3), linear.b @ np.eye(1, 3, 2)) == approx(exact, abs=tolerance)
    phi, gamma = linear.step_back(10.0, np.eye(2))
    assert np.hstack([phi, gamma @ linear.b]) == approx(exact, abs=tolerance)
    assert np.hstack(linear.outputs([0])) == approx(np.array([[0.5, 0, 0.5]]))
