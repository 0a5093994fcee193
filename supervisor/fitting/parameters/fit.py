"""Records in, parameters out: with their errors, what the data cannot tell, and a check on data that were not fitted.

A parameter is unidentified if its standard error is more than half its size. Such parameters are held at the model's
values one by one, the worst first, until the rest are identified; those values are the ones to use.

For the check, the parameters are fitted again to each half of the samples alone. Each half's fit predicts the other
half, from the starting states of the whole fit, and the two sets of values must agree.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from supervisor.fitting.parameters.dynamic import DynamicPredictor
from supervisor.fitting.parameters.predictor import Observed, Predictor
from supervisor.fitting.parameters.records import Records
from supervisor.fitting.parameters.regression import Estimate, Regression
from supervisor.fitting.parameters.steady import SteadyPredictor
from supervisor.fitting.series import Mask
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.setup import Setup

UNIDENTIFIED = 0.5  # of a parameter's size
CONFOUNDED = 0.5  # two unidentified parameters whose errors are correlated more than this cannot be told apart
SIGNIFICANT = 3.0  # standard errors
MATTERS = 0.1  # of a parameter's size: halves that differ by less agree well enough, however small their errors
AT_BOUND = 1e-4  # of a parameter's size
DISCRETISATION = 0.05  # of the noise: the error that the collocation may add
MOST_REFINEMENTS = 5


@dataclass(frozen=True)
class Parameter:
    name: str
    before: float
    value: float
    error: float
    identified: bool
    held: bool  # at the model's value, since the data say too little of it
    confounded_with: list[str]
    halves: list[float]  # its value from each half alone; NaN where that half does not identify it
    doubts: list[str]


@dataclass(frozen=True)
class Comparison:
    """One run's samples of one response, beside the model's values."""

    observed: Observed
    fitted: Array
    outliers: Mask


@dataclass(frozen=True)
class Fit:
    method: str
    converged: bool
    parameters: list[Parameter]
    delays: dict[str, float]  # of the analysers whose delay was fitted, in seconds
    comparisons: list[Comparison]
    rms: dict[str, float]
    held_out_rms: dict[str, float]
    warnings: list[str]


def fit_parameters(setup: Setup, records: Records, progress: Callable[[str, float], None] = lambda *_: None) -> Fit:
    """`progress` is given the stage, and the share of the work that is done."""
    progress("Fitting", 0.0)
    kind = DynamicPredictor if setup.model.names("state") else SteadyPredictor
    predictor: Predictor = kind(OperatedPlant(setup), records.runs)
    sigmas = {name: rules.sigma for name, rules in setup.settings.measurements.items() if rules.sigma}
    regression, names = Regression(predictor, sigmas), setup.settings.estimation.parameters
    estimate = regression.start()
    progress("Weighting", 0.3)
    estimate = regression.reweighted(estimate)
    for _ in range(MOST_REFINEMENTS):
        progress("Refining", 0.5)
        if not predictor.refine(estimate.values, DISCRETISATION / np.maximum(estimate.weights, 1e-300)):
            break
        estimate = regression.reweighted(estimate)
    progress("Finding the errors", 0.7)
    count = len(names)
    sizes = _sizes(regression, estimate)[:count]
    covariance = remaining = regression.covariance(estimate)[:count, :count]
    while (vagueness := np.sqrt(np.diag(remaining)) / sizes).max() > UNIDENTIFIED:
        estimate = regression.holding(estimate, int(vagueness.argmax()))
        remaining = regression.covariance(estimate)[:count, :count]
    progress("Checking", 0.8)
    halves = _Halves(regression, estimate, count)
    errors = np.sqrt(np.diag(covariance))
    vague = errors > UNIDENTIFIED * sizes
    together = np.outer(vague, vague) & (np.abs(covariance) > CONFOUNDED * np.outer(errors, errors))
    parameters = []
    for slot, unknown in enumerate(predictor.unknowns[:count]):
        value, doubts = float(estimate.values[slot]), halves.doubts(slot, sizes[slot])
        size = abs(value) + errors[slot]
        if estimate.free[slot] and min(value - unknown.low, unknown.high - value) < AT_BOUND * size:
            doubts.append("it is at its bound; see estimation.bounds")
        partners = [names[other] for other in np.flatnonzero(together[slot]) if other != slot]
        identified, held = not vague[slot], not estimate.free[slot]
        parts = halves.identified(slot, sizes[slot])
        parameters.append(
            Parameter(
                unknown.name, unknown.guess, value, float(errors[slot]), identified, held, partners, parts, doubts
            )
        )
    others = zip(predictor.unknowns[count:], estimate.values[count:].tolist(), strict=True)
    fitted = regression.readings - estimate.residuals
    return Fit(
        predictor.method,
        estimate.converged,
        parameters,
        {unknown.name: value for unknown, value in others if unknown.name},
        [
            Comparison(observed, fitted[rows], estimate.weights[rows] == 0)
            for observed, rows in zip(predictor.observed, regression.blocks, strict=True)
        ],
        _rms(regression, estimate, estimate.residuals),
        _rms(regression, estimate, halves.residuals),
        [*records.warnings, *predictor.warnings],
    )


def _sizes(regression: Regression, estimate: Estimate) -> Array:
    """An unknown's value; or its typical size if that is more, since a value near zero can be well known."""
    return np.asarray(np.maximum(np.abs(estimate.values), regression.sizes))


def _rms(regression: Regression, estimate: Estimate, residuals: Array) -> dict[str, float]:
    kept = {name: residuals[rows[estimate.weights[rows] > 0]] for name, rows in regression.rows.items()}
    return {name: float(np.sqrt(np.mean(values**2))) for name, values in kept.items()}


class _Halves:
    """The fits to the earlier and the later half of the samples. Each of `residuals` is from the other half's fit."""

    def __init__(self, regression: Regression, whole: Estimate, count: int) -> None:
        observed = regression.predictor.observed
        times = np.concatenate([one.samples.times for one in observed])
        runs = np.concatenate([np.full(len(one.samples), one.run) for one in observed])
        later = np.argsort(np.lexsort((times, runs))) >= len(times) / 2
        free = whole.free & (np.arange(len(whole.free)) < count)
        fits = [regression.without(whole, unseen, free) for unseen in (later, ~later)]
        self.residuals = np.where(later, fits[0].residuals, fits[1].residuals)
        self._values = np.array([fit.values for fit in fits])
        self._errors = np.sqrt([np.diag(regression.covariance(fit)) for fit in fits])

    def identified(self, slot: int, size: float) -> list[float]:
        errors = self._errors[:, slot]
        return list(np.where((errors > 0) & (errors <= UNIDENTIFIED * size), self._values[:, slot], np.nan).tolist())

    def doubts(self, slot: int, size: float) -> list[str]:
        first, second = self._values[:, slot]
        error = np.linalg.norm(self._errors[:, slot])
        if abs(first - second) > max(SIGNIFICANT * error, MATTERS * size):
            return [
                f"the two halves of the record give {first:.4g} and {second:.4g}, so it drifts or the model is wrong"
            ]
        return []
