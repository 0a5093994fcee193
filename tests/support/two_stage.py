"""The two-stage convex method for the backed-off point and its gain: a check that shares no code with the search."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov


def covariance(system, gain):
    return solve_continuous_lyapunov(system.a + system.b @ gain, -system.noise)


def spreads(system, gain):
    z = system.zx + system.zu @ gain
    return np.sqrt(np.diag(z @ covariance(system, gain) @ z.T + system.floor))


def least_loss(problem, passes=12):
    """Alternate a semidefinite programme for the gain with a QP for the point. Infinite if nothing fits."""
    system, weights = problem.system, np.diag(np.where(problem.tight, 1.0, 1e-2))
    r, cross = system.zu.T @ weights @ system.zu, system.zx.T @ weights @ system.zu
    cost = solve_continuous_are(system.a, system.b, system.zx.T @ weights @ system.zx, (r + r.T) / 2, s=cross)
    gain, best = -np.linalg.solve(r, (cost @ system.b + cross).T), np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inexact first stage is harmless: the second judges its gain exactly
        for _ in range(passes):
            gain = _better_gain(problem, gain)
            loss = _best_point(problem, spreads(system, gain))
            settled, best = loss < np.inf and loss > (1 - 1e-5) * best, min(best, loss)
            if settled:
                break
    return best


def _loss(problem, move):
    return (problem.gradient @ move + cp.quad_form(move, cp.psd_wrap(problem.hessian)) / 2) / _unit(problem)


def _unit(problem):
    return np.abs(problem.gradient).sum() / 10


def _best_point(problem, sigma):
    move = cp.Variable(len(problem.gradient))
    fits = problem.rows @ move + (1 - 1e-7) * problem.widths @ sigma <= problem.slack
    return cp.Problem(cp.Minimize(_loss(problem, move)), [fits]).solve(cp.CLARABEL) * _unit(problem)


def _better_gain(problem, gain):
    """Each square root is replaced by its tangent at the present spread, which never lies below it."""
    system, sigma = problem.system, spreads(problem.system, gain)
    now = covariance(system, gain)
    root = np.linalg.cholesky(now + 1e-4 * np.diag(np.diag(now)))
    back = np.linalg.inv(root)
    a, b, noise = back @ system.a @ root, back @ system.b / 10, back @ system.noise @ back.T
    x, y = cp.Variable(a.shape, symmetric=True), cp.Variable(b.T.shape)
    variances, move, eased = cp.Variable(len(sigma)), cp.Variable(len(problem.gradient)), cp.Variable(nonneg=True)
    drift = a @ x + b @ y
    rules = [(drift + drift.T + (noise + noise.T) / 2) / np.abs(a).max() << 0]
    for i, size in enumerate(sigma):
        row = (system.zx[[i]] @ root @ x + system.zu[[i]] @ y / 10) / size
        rules.append(cp.bmat([[cp.reshape(variances[i], (1, 1), order="C"), row], [row.T, x]]) >> 0)
    tangents = cp.multiply(sigma / 2, 1 + variances + np.diag(system.floor) / sigma**2)
    sizes = problem.widths.max(axis=1)
    rules.append((problem.rows @ move + problem.widths @ tangents - problem.slack) / sizes <= eased)
    cp.Problem(cp.Minimize(_loss(problem, move) + 1000 * eased), rules).solve(cp.CLARABEL)
    return y.value @ np.linalg.inv(x.value) @ back / 10
