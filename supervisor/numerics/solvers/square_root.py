"""A Gaussian whose covariance is kept as a square root, P = S S', and the Kalman filter's operations on it.

The measurement update for y = H z + e, with the innovation v and e of covariance R = diag(sigma^2), is

    R^(-1/2) H S = U diag(s) V'                       (singular value decomposition)
    z+ = z + S V diag(s / (1 + s^2)) U' R^(-1/2) v
    S+ = S - S V diag(1 - 1 / sqrt(1 + s^2)) V'

Nothing is squared, so P stays positive semidefinite however precise the sensors are.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from supervisor.model.compiled import Array

Rows = NDArray[np.intp]


@dataclass
class Gaussian:
    """The operations replace `mean` and `root`. They never change an array in place."""

    mean: Array
    root: Array

    def std(self, rows: Rows | slice) -> Array:
        return np.asarray(np.sqrt((self.root[rows] ** 2).sum(axis=1)))

    def add_columns(self, columns: Array) -> None:
        """Add one independent error for each column."""
        if columns.shape[1]:
            self.root = np.concatenate([self.root, columns], axis=1)

    def add_noise(self, rows: Rows, stds: Array) -> None:
        """Add an independent error to each of these entries."""
        width, root = self.root.shape[1], np.zeros((len(self.mean), self.root.shape[1] + len(rows)))
        root[:, :width], root[rows, width + np.arange(len(rows))] = self.root, stds
        self.root = root

    def append(self, mean: Array, root: Array) -> None:
        self.mean, self.root = np.concatenate([self.mean, mean]), np.concatenate([self.root, root])

    def update(self, output_root: Array, innovation: Array, sigma: Array) -> None:
        """The measurement update. `output_root` is H S."""
        if len(innovation):
            left, singular, right = np.linalg.svd(output_root / sigma[:, None], full_matrices=False)
            directions, variance = self.root @ right.T, 1 + singular**2
            self.mean = self.mean + directions @ (singular / variance * ((innovation / sigma) @ left))
            shrinking = (directions * (1 - 1 / np.sqrt(variance))) @ right
            self.root = np.subtract(self.root, shrinking, out=shrinking)

    def project(self, lower: Array, upper: Array) -> None:
        """Bring the first entries inside these bounds, and move the others as their correlations say.

        This is estimate projection: the likeliest point at which the violated bounds hold with equality.
        """
        head = self.mean[: len(lower)]
        if len(rows := np.flatnonzero((head < lower) | (head > upper))):
            scale = self.std(rows) + np.finfo(float).tiny
            shortfall = (head.clip(lower, upper) - head)[rows] / scale
            mean = self.mean + self.root @ np.linalg.lstsq(self.root[rows] / scale[:, None], shortfall, 1e-3)[0]
            mean[: len(lower)] = mean[: len(lower)].clip(lower, upper)
            self.mean = mean

    def compress(self, kept: Rows) -> None:
        """Leave one column for each of the `kept` entries, whose rows become lower triangular.

        Every covariance that involves a kept entry is unchanged. What is dropped is the variance that the other
        entries would have if the kept ones were known. This is Cholesky-based rank reduction.
        """
        factors, reflectors, *_ = lapack.dgeqrf(self.root[kept].T, lwork=64 * len(kept))
        rank = len(reflectors)
        if len(kept) < len(self.mean):
            root = self.root @ lapack.dorgqr(factors[:, :rank], reflectors, lwork=64 * len(kept))[0]
        else:
            root = np.empty((len(kept), rank))
        root[kept] = np.tril(factors[:rank].T)
        self.root = root


def innovation_scores(output_root: Array, innovation: Array, sigma: Array) -> tuple[Array, float]:
    """(each innovation's test statistic given all the others, the chi-square statistic of them together).

    With C = H P H' + R these are (inv(C) v)_i / sqrt(inv(C)_ii) and v' inv(C) v. The first is the
    likelihood-ratio test for a gross error in reading i alone, and is standard normal if there is none.
    """
    left, singular, _ = np.linalg.svd(output_root / sigma[:, None], full_matrices=False)
    normalised, shrink = innovation / sigma, 1 / (1 + singular**2)
    along = normalised @ left
    # With more readings than columns, some of each reading lies outside the span of `left`.
    beyond = len(singular) < len(sigma)
    solved = left @ (shrink * along) + (normalised - left @ along if beyond else 0.0)
    diagonal = left**2 @ shrink + (np.maximum(1 - (left**2).sum(axis=1), 0.0) if beyond else 0.0)
    return solved / np.sqrt(diagonal), float(normalised @ solved)


def deviance(output_root: Array, innovation: Array, sigma: Array) -> float:
    """Minus twice the innovations' log-likelihood, up to a constant: v' inv(C) v + log det(C inv(R))."""
    if not len(innovation):
        return 0.0
    singular = np.linalg.svd(output_root / sigma[:, None], compute_uv=False)
    return innovation_scores(output_root, innovation, sigma)[1] + float(np.log1p(singular**2).sum())
