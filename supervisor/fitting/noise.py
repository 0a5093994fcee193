"""What a model leaves unexplained: white noise on top of a drift, as an ARMA(1, 1) process.

    v[k] - pole v[k-1] = e[k] - zero e[k-1]

e is white. With pole = zero, so is v; as the pole nears 1, v becomes a random walk seen through white noise. Standard
errors that take a drift for white noise are many times too small.

The pole and the zero maximise the restricted likelihood (REML), which allows for the part of a drift that the fitted
model has absorbed. The likelihood is exact: the unknown starting state adds a matrix of rank one to the covariance.
Samples are taken to be evenly spaced.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize
from scipy.signal import lfilter

from supervisor.fitting.series import FEWEST_TO_JUDGE
from supervisor.model.compiled import Array

EVIDENCE = 6.0  # of -2 log likelihood: chi-squared with two degrees of freedom passes this once in twenty times
SHORTEST_RECORD = 2.0  # correlation times: the record cannot show how large a slower drift is
STARTS = ((0.5, 0.0), (0.9, 0.7), (0.99, 0.0), (0.99, 0.9))  # (pole, zero)


@dataclass(frozen=True)
class NoiseModel:
    """By default, white noise."""

    pole: float = 0.0
    zero: float = 0.0

    def whiten(self, signals: Array) -> Array:
        """The innovations e of each column."""
        if self.pole == self.zero:
            return signals
        filtered = lfilter([1, -self.pole], [1, -self.zero], signals, axis=0)
        start, excess = self._start(len(signals))
        head = filtered[: len(start)]
        head -= (1 - 1 / np.sqrt(1 + excess)) * np.multiply.outer(start, start @ head)
        return np.asarray(filtered)

    def covariance(self, weights: Array) -> Array:
        """The covariance of weights' v, for innovations of unit variance."""
        passed = lfilter([1, -self.zero], [1, -self.pole], weights[::-1], axis=0)[::-1]
        start, excess = self._start(len(weights))
        by_start = start @ passed[: len(start)]
        return np.asarray(passed.T @ passed + excess * np.outer(by_start, by_start))

    def _start(self, count: int) -> tuple[Array, float]:
        """(the direction in which the starting state moves the innovations, the variance that it adds there)."""
        lasts = int(np.log(1e-9) / np.log(max(abs(self.zero), 1e-9))) + 1
        trace = self.zero ** np.arange(min(count, lasts))
        size = float(trace @ trace)
        return trace / np.sqrt(size), size * (self.pole - self.zero) ** 2 / (1 - self.pole**2)

    @classmethod
    def fitted(cls, residuals: Array, absorbed: Array, least: float) -> "NoiseModel":
        """`absorbed` has a column for each direction that was fitted. `least` is a floor to the size of e."""
        count, norms = len(residuals), np.linalg.norm(absorbed, axis=0)
        basis = orth(absorbed[:, norms > 0] / norms[norms > 0], 1e-6) if norms.any() else absorbed[:, :0]
        freedom, both = count - basis.shape[1], np.column_stack([basis, residuals])
        if freedom < FEWEST_TO_JUDGE:
            return cls()
        slowest = 1 - SHORTEST_RECORD / count

        def deviance(angles: Array) -> float:
            model = cls(*(slowest * np.tanh(angles)))
            diagonal = np.diag(np.linalg.qr(model.whiten(both), "r")) ** 2
            determinants = np.log(diagonal[:-1]).sum() + np.log1p(model._start(count)[1])
            return float(freedom * np.log(diagonal[-1] + count * least**2) + determinants)

        start = min(np.arctanh(STARTS), key=deviance)
        simplex = start + np.array([[0, 0], [0.5, 0], [0, 0.5]])
        options = {"xatol": 0.1, "fatol": 0.1, "initial_simplex": simplex, "maxfev": 80}
        best = minimize(deviance, start, method="Nelder-Mead", options=options)
        return cls(*(slowest * np.tanh(best.x)).tolist()) if best.fun < deviance(np.zeros(2)) - EVIDENCE else cls()
