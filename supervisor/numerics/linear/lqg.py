"""Linear-quadratic-Gaussian (LQG) control: the steady covariance under optimal feedback, and its derivatives.

    dx/dt = a x + b u + noise,   u = L x,   (a + b L) X + X (a + b L)' + W = 0

L is the gain, from an algebraic Riccati equation; X is the states' covariance and W the noise's intensity.
The Kalman filter is the dual problem. It departs from the textbook where the weights leave an integrator
undetectable: a faint weight on every state is then added, so that a stabilising gain exists.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgWarning, lapack, schur, solve_continuous_are

from supervisor.model.compiled import Array

FAINT = 1e-10  # relative weight on every state: enough to stabilise an integrator, too little to change the rest


class Unstable(ArithmeticError):
    """No gain was found that gives the system a steady covariance."""


class Lyapunov:
    """Solves a X + X a' + Q = 0, or its transpose, for several Q with one Schur form. `a` must be stable."""

    def __init__(self, a: Array) -> None:
        self._form, self._basis = schur(a)
        if not np.diag(self._form).max() < -1e-13 * np.abs(self._form).max():
            raise Unstable

    def __call__(self, q: Array, transposed: bool = False) -> Array:
        form, basis = self._form, self._basis
        sides = ("T", "N") if transposed else ("N", "T")
        solved, scale, _ = lapack.dtrsyl(form, form, -basis.T @ q @ basis, *sides)
        return np.asarray(basis @ (solved + solved.T) @ basis.T / (2 * scale))


def riccati(a: Array, b: Array, q: Array, r: Array, cross: Array) -> Array:
    """The L that minimises the mean of x'q x + 2 x'cross u + u'r u for dx/dt = a x + b u + noise, u = L x."""
    # With r turned into the identity, weights of very different sizes stay well conditioned.
    try:
        root = np.linalg.inv(np.linalg.cholesky(r))
    except np.linalg.LinAlgError:
        raise Unstable from None
    b, cross = b @ root.T, cross @ root.T
    size = np.abs(q).max() or np.abs(a).max() ** 2 / (np.abs(b).max() ** 2 or 1.0) or 1.0
    for extra in (0.0, FAINT * size, 1e4 * FAINT * size):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", LinAlgWarning)
                cost = solve_continuous_are(a, b, (q + q.T) / 2 + extra * np.eye(len(a)), np.eye(len(r)), s=cross)
            gain = -(cost @ b + cross).T
            Lyapunov(a + b @ gain)
        except (np.linalg.LinAlgError, ValueError, Unstable):
            continue
        return np.asarray(root.T @ gain)
    raise Unstable


def kalman(a: Array, c: Array, noise: Array, sensor_noise: Array) -> tuple[Array, Array]:
    """(gain K, covariance of the error) of the steady Kalman filter for y = c x + white noise."""
    gain = -riccati(a.T, c.T, noise, sensor_noise, 0 * c.T).T
    return gain, Lyapunov(a - gain @ c)(noise + gain @ sensor_noise @ gain.T)


@dataclass(frozen=True)
class NoisySystem:
    """dx/dt = a x + b u + white noise of intensity `noise`; z = zx x + zu u, plus a part of covariance `floor`.

    Under a Kalman filter x is the estimate, `noise` is K V K', and `floor` comes from the estimate's error.
    """

    a: Array
    b: Array
    noise: Array
    zx: Array
    zu: Array
    floor: Array

    def regulated(self, weights: Array) -> "ClosedLoop":
        """Under the gain that minimises weights . variances of z."""
        zx, zu = (np.sqrt(weights)[:, None] * matrix for matrix in (self.zx, self.zu))
        return ClosedLoop(self, riccati(self.a, self.b, zx.T @ zx, zu.T @ zu, zx.T @ zu))


class ClosedLoop:
    """The system under u = gain x. Raises `Unstable` if it has no steady covariance."""

    def __init__(self, system: NoisySystem, gain: Array) -> None:
        self.system, self.gain = system, gain
        self._lyapunov = Lyapunov(system.a + system.b @ gain)
        self._states = self._lyapunov(system.noise)
        self._z = system.zx + system.zu @ gain

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(self._z @ self._states @ self._z.T + self.system.floor)

    @cached_property
    def std(self) -> Array:
        """The standard deviation of each entry of z."""
        return np.asarray(np.sqrt(np.maximum(np.diag(self.covariance), 0.0)))

    def variance_jacobian(self, weights: Array) -> Array:
        """d variance_i / d weight_j = -2 trace(G_i X G_j' inv(R)), if the gain is the optimal one for `weights`.

        G_i = b' P_i + zu_i' z_i, where P_i is the cost-to-go of z_i alone.
        """
        b, zu = self.system.b, self.system.zu
        gradients = np.array(
            [
                b.T @ self._lyapunov(np.outer(row, row), transposed=True) + np.outer(direct, row)
                for row, direct in zip(self._z, zu, strict=True)
            ]
        )
        gain_changes = np.linalg.solve(zu.T @ (weights[:, None] * zu), gradients)
        return np.asarray(-2 * (gradients @ self._states).reshape(len(zu), -1) @ gain_changes.reshape(len(zu), -1).T)
