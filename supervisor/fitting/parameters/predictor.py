"""What the least-squares fit needs of a model, whether that is dynamic or steady."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from supervisor.estimation.parameter_bounds import ranges
from supervisor.fitting.series import Series
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.least_squares import VAGUE
from supervisor.settings.setup import Setup


@dataclass(frozen=True)
class Unknown:
    """Something that is fitted. The `prior` is a standard deviation about the `guess`, too wide to matter unless no
    reading does."""

    name: str
    guess: float
    size: float
    prior: float
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True)
class Observed:
    """The samples of one response in one run."""

    name: str
    run: int
    samples: Series


class Predictor(Protocol):
    """The model's values for the `observed` samples, one after another, as a function of the `unknowns`.

    The parameters come first among those.
    """

    unknowns: list[Unknown]
    observed: list[Observed]
    method: str  # in words
    warnings: list[str]

    def predict(self, values: Array) -> Array:
        """Raises `NoResult` if the model has no solution."""

    def jacobian(self, values: Array) -> Array:
        """Called after `predict`, with the same values."""

    def first_guesses(self, weights: Array) -> list[Array]:
        """Values to start from. `weights` are those of the samples."""

    def refine(self, values: Array, tolerances: Array) -> bool:
        """Compute more finely if that changes the predictions by more than the `tolerances`, and say whether."""


def parameters(setup: Setup) -> list[Unknown]:
    """`estimation.parameters`. A fit may go far from a guess that is years old, so only `estimation.bounds` confine
    it; but a parameter that the daemon would keep of one sign keeps that sign here too."""
    model, sizes, unknowns = setup.model, setup.model.named(typical_sizes(setup.model)), []
    for name, usual in ranges(setup).items():
        low, high = 0.0 if usual.low > 0 else -np.inf, 0.0 if usual.high < 0 else np.inf
        if own := setup.settings.estimation.bounds.get(name):
            low, high = low if own.min is None else own.min, high if own.max is None else own.max
        unknowns.append(Unknown(name, model.variables[name].value, sizes[name], VAGUE * sizes[name], low, high))
    return unknowns
