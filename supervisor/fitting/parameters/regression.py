"""Robust weighted least squares for a `Predictor`, and the covariance of the result.

    min over x of  sum_k (w_k (reading_k - model_k(x)))^2 + |(x - guess) / prior|^2

The solver is SciPy's trust-region reflective method. A weight w is 1 / sigma: the measurement's own, or else that of
its residuals. It is zero for a spike, and reduced by Huber's rule for any other large residual; so the weights are
iterated (IRLS).

Residuals are seldom white. With J the weighted Jacobian, H = J'J + the prior's, and S the covariance of the weighted
residuals by a `NoiseModel` of each signal, the covariance is the sandwich inv(H) (J' S J + the prior's) inv(H).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

from supervisor.errors import NoResult
from supervisor.fitting.noise import NoiseModel
from supervisor.fitting.parameters.predictor import Predictor
from supervisor.fitting.series import FEWEST_TO_JUDGE, Mask, spikes, spread
from supervisor.model.compiled import Array

HUBER = 3.0  # robust standard deviations: a residual beyond this counts in proportion, not as its square
MEDIAN_DEVIATION = 0.6745  # of normal noise, in standard deviations
FIRST_SIGMA = 0.1  # of a signal's spread, until there are residuals
LEAST_SIGMA = 1e-4  # of a signal's spread: no model is believed to be better
MOST_ROUNDS = 6
SETTLED = 0.03  # the root mean square of the weights' relative change in a round
MOST_EVALUATIONS = 60


@dataclass(frozen=True)
class Estimate:
    """A solution. Arrays have an entry, or a row, for each unknown or each sample."""

    values: Array
    free: Mask  # the unknowns that were fitted
    residuals: Array
    jacobian: Array
    weights: Array
    converged: bool


class Regression:
    """`sigmas` are those of the measurements that have one."""

    def __init__(self, predictor: Predictor, sigmas: dict[str, float]) -> None:
        self.predictor, self._sigmas = predictor, sigmas
        columns = [(u.guess, u.size, u.prior, u.low, u.high) for u in predictor.unknowns]
        self.guess, self.sizes, self._priors, self._low, self._high = np.array(columns).T
        self.readings = np.concatenate([observed.samples.values for observed in predictor.observed])
        ends = np.cumsum([len(observed.samples) for observed in predictor.observed])
        self.blocks = np.split(np.arange(ends[-1]), ends[:-1])  # the rows of each of `predictor.observed`
        names = np.repeat([observed.name for observed in predictor.observed], np.diff(ends, prepend=0))
        self.rows = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names.tolist())}

    def start(self) -> Estimate:
        """The first solution, from the best of the predictor's guesses."""
        weights = np.zeros(len(self.readings))
        for name, rows in self.rows.items():
            weights[rows] = 1 / (self._sigmas.get(name) or FIRST_SIGMA * spread(self.readings[rows]))
        for rows in self.blocks:
            weights[rows[spikes(self.readings[rows])]] = 0.0
        tried, failures = [], list[str]()
        for guess in self.predictor.first_guesses(weights):
            try:
                tried.append((float(np.sum((weights * self._residuals(guess)) ** 2)), guess))
            except NoResult as failure:
                failures += failure.problems
        if not tried:
            raise NoResult(
                f"with the present values of the parameters, {failures[0]}; give better ones in plant.values"
            )
        return self.solve(min(tried, key=lambda pair: pair[0])[1], np.ones(len(self.guess), bool), weights)

    def reweighted(self, estimate: Estimate) -> Estimate:
        """Solve again until the weights agree with the residuals."""
        for _ in range(MOST_ROUNDS):
            before, weights = estimate.weights, self._weights(estimate)
            estimate = self.solve(estimate.values, estimate.free, weights)
            if np.sqrt(np.mean(((weights - before) / np.maximum(weights + before, 1e-300) * 2) ** 2)) < SETTLED:
                break
        return estimate

    def solve(self, start: Array, free: Mask, weights: Array) -> Estimate:
        """What is not `free` stays at its `start`."""
        sizes, priors = self.sizes[free], self._priors[free]

        def at(x: Array) -> Array:
            # SciPy's first trust radius is the norm of the start, so the variables are shifted to start at 1.
            values = start.copy()
            values[free] += sizes * (x - 1)
            return values

        def residuals(x: Array) -> Array:
            try:
                return np.append(-weights * self._residuals(at(x)), (at(x) - self.guess)[free] / priors)
            except NoResult:
                return np.full(len(weights) + len(x), np.nan)  # which makes SciPy shorten its step

        def jacobian(x: Array) -> Array:
            by_values = weights[:, None] * self.predictor.jacobian(at(x))[:, free]
            return np.vstack([by_values * sizes, np.diag(sizes / priors)])

        values, converged = start, True
        if free.any():
            bounds = [(end[free] - start[free]) / sizes + 1 for end in (self._low, self._high)]
            options = {"ftol": 1e-4 / len(weights), "xtol": 1e-9, "gtol": None, "max_nfev": MOST_EVALUATIONS}
            try:
                with np.errstate(all="ignore"):
                    fit = least_squares(residuals, np.ones(len(sizes)).clip(*bounds), jacobian, bounds, **options)
            except ValueError:
                raise NoResult("the model has no solution beside the fit's starting point") from None
            values, converged = at(fit.x), fit.status > 0
        return Estimate(values, free, self._residuals(values), self.predictor.jacobian(values), weights, converged)

    def covariance(self, estimate: Estimate) -> Array:
        """Of all the unknowns; zero for those that are not free."""
        orthogonal, triangle = self._factors(estimate)
        prior = orthogonal[len(self.readings) :]
        middle = prior.T @ prior
        for name, rows in self.rows.items():
            rows = rows[estimate.weights[rows] > 0]
            freedom = len(rows) - np.sum(orthogonal[rows] ** 2)
            if freedom < 1:  # the residuals say nothing of the noise, so the weights must do
                middle += orthogonal[rows].T @ orthogonal[rows]
                continue
            weighted = estimate.weights[rows] * estimate.residuals[rows]
            weighted = weighted.clip(-_huber_limit(weighted), _huber_limit(weighted))
            least = float(np.median(estimate.weights[rows])) * self._least_sigma(name)
            noise = NoiseModel.fitted(weighted, orthogonal[rows], least)
            variance = np.sum(noise.whiten(weighted) ** 2) / freedom + least**2
            middle += variance * noise.covariance(orthogonal[rows])
        inverse = solve_triangular(triangle, np.eye(len(triangle))) if len(triangle) else triangle
        covariance = np.zeros((len(self.guess),) * 2)
        covariance[np.ix_(estimate.free, estimate.free)] = inverse @ middle @ inverse.T
        return covariance

    def without(self, estimate: Estimate, rows: Mask, free: Mask) -> Estimate:
        """The fit that does not see these rows."""
        return self.solve(estimate.values, free, np.where(rows, 0.0, estimate.weights))

    def holding(self, estimate: Estimate, slot: int) -> Estimate:
        """The fit with one more unknown held at its guess."""
        values, free = estimate.values.copy(), estimate.free.copy()
        values[slot], free[slot] = self.guess[slot], False
        return self.solve(values, free, estimate.weights)

    def _factors(self, estimate: Estimate) -> tuple[Array, Array]:
        rows = np.vstack([estimate.weights[:, None] * estimate.jacobian, np.diag(1 / self._priors)])
        orthogonal, triangle = np.linalg.qr(rows[:, estimate.free])
        return orthogonal, triangle

    def _residuals(self, values: Array) -> Array:
        residuals = self.readings - self.predictor.predict(values)
        if not np.isfinite(residuals).all():
            raise NoResult("the model gives no value for a measured variable")
        return residuals

    def _least_sigma(self, name: str) -> float:
        return LEAST_SIGMA * spread(self.readings[self.rows[name]])

    def _weights(self, estimate: Estimate) -> Array:
        residuals, weights = estimate.residuals, np.ones(len(self.readings))
        for rows in self.blocks:
            weights[rows[spikes(self.readings[rows], residuals[rows])]] = 0.0
        leverages = np.sum(self._factors(replace(estimate, weights=weights * estimate.weights))[0] ** 2, axis=1)
        for name, rows in self.rows.items():
            rows, least = rows[weights[rows] > 0], self._least_sigma(name)
            sizes = np.maximum(np.abs(residuals[rows]), least)
            limit = _huber_limit(sizes)
            weights[rows] = np.sqrt(np.minimum(limit / sizes, 1.0))
            freedom = len(rows) - leverages[rows].sum()
            # Readings that the fit can match exactly say nothing of their noise.
            own = np.linalg.norm(np.minimum(sizes, limit)) / np.sqrt(freedom) if freedom >= 1 else None
            weights[rows] /= self._sigmas.get(name) or own or FIRST_SIGMA * spread(self.readings[rows])
        return weights


def _huber_limit(residuals: Array) -> float:
    """The size beyond which a residual counts as no larger."""
    return (
        HUBER * float(np.median(np.abs(residuals))) / MEDIAN_DEVIATION if len(residuals) >= FEWEST_TO_JUDGE else np.inf
    )
