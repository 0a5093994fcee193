"""One output as the sum of its inputs' responses, by the prediction-error method (a Box-Jenkins model).

    y = offset + sum_i G_i(s) u_i + v,      min |whiten(y - offset - sum_i G_i u_i)|^2

v is the noise and drift of `NoiseModel`. The offset, the gains and the leads enter linearly, so they are solved for
inside (variable projection), and SciPy's trust-region method sees only the lags and delays. A ramp is added for a
steady drift, and always for an integrating output, since the inputs need not have started in balance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import least_squares

from supervisor.fitting.identification.responses import HeldInput, Shape, Transfer
from supervisor.fitting.noise import NoiseModel
from supervisor.fitting.series import Series
from supervisor.model.compiled import Array

Shapes = Mapping[str, Shape]  # by input; one without a response is absent

RESOLUTION = 3e-4  # of the output's spread: a smaller misfit is no reason for a further term
SHORTEST_LAG = 0.1  # sampling intervals; a response as quick as this is complete by the next sample
LONGEST_DELAY = 0.25  # of the record; a lag may be as long as the record
RANK = 1e-9  # columns that differ by less, relative to their size, are the same


@dataclass(frozen=True)
class Solution:
    """The least-squares model for given shapes."""

    transfers: dict[str, Transfer]
    ramp: float  # per second
    innovations: Array
    bic: float  # the Bayesian information criterion: the lower, the better supported

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: transfer.shape for name, transfer in self.transfers.items()}


@dataclass(frozen=True)
class Regression:
    """One output's samples, and what they are explained by. `gains` are those that the user has fixed."""

    inputs: Mapping[str, HeldInput]
    output: Series
    step: float
    span: float
    least_noise: float
    gains: Mapping[str, float] = field(default_factory=dict)
    noise: NoiseModel = field(default_factory=NoiseModel)
    trend: bool = False  # the output drifts steadily

    def solve(self, shapes: Shapes) -> Solution:
        columns, known = self._columns(shapes)
        matrix = self.noise.whiten(np.column_stack([self._baseline(shapes), *columns]))
        target = self.noise.whiten(self.output.values - known)
        coefficients = _least_squares(matrix, target)
        innovations, count = target - matrix @ coefficients, len(target)
        remaining = iter(coefficients[1:].tolist())
        ramp = next(remaining) if self._has_ramp(shapes) else 0.0
        transfers = {}
        for name, shape in shapes.items():
            gain = self.gains[name] if name in self.gains else next(remaining)
            transfers[name] = Transfer(shape, gain, next(remaining) / (gain or np.inf) if shape.lead else 0.0)
        unknowns = self._has_ramp(shapes) + sum(shape.unknowns for shape in shapes.values())
        bic = count * np.log(innovations @ innovations / count + self.least_noise**2) + unknowns * np.log(count)
        return Solution(transfers, ramp, innovations, float(bic))

    def refine(self, candidates: Sequence[Shapes], others: Shapes) -> Solution:
        """Fit the lags and delays from the best of some `candidates` of one structure. Those of `others` stay."""
        first = candidates[0]
        columns, known = self._columns(others)
        fixed = self.noise.whiten(np.column_stack([self._baseline({**others, **first}), *columns]))
        basis = orth(fixed / _norms(fixed), RANK)
        target = self.output.values - known

        def innovations(shapes: Shapes) -> Array:
            columns, known = self._columns(shapes)
            both = self.noise.whiten(np.column_stack([target - known, *columns]))
            both = both - basis @ (basis.T @ both)
            return np.asarray(both[:, 0] - both[:, 1:] @ _least_squares(both[:, 1:], both[:, 0]))

        best = min(candidates, key=lambda shapes: float(np.sum(innovations(shapes) ** 2)))
        start, lower, upper = self._coordinates(best)
        if len(start):
            options = {"ftol": 0.02 / len(target), "xtol": 1e-5, "gtol": None, "diff_step": 1e-6, "max_nfev": 30}
            with np.errstate(all="ignore"):
                fit = least_squares(lambda x: innovations(self._at(best, x)), start, bounds=(lower, upper), **options)
            best = self._at(best, fit.x)
        merged = {**others, **best}
        return self.solve({name: merged[name] for name in self.inputs if name in merged})

    def gain_errors(self, solution: Solution) -> dict[str, float]:
        """Standard errors, which allow for the uncertain lags and delays: sigma^2 inv(J' J) of the whitened model."""
        jacobian = self.noise.whiten(self._jacobian(solution))
        norms, innovations = _norms(jacobian), solution.innovations
        _, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        variance = innovations @ innovations / max(len(innovations) - len(norms), 1) + self.least_noise**2
        errors = np.sqrt(variance * ((right.T / np.maximum(singular, RANK)) ** 2).sum(axis=1)) / norms
        free = [name for name in solution.transfers if name not in self.gains]
        return dict.fromkeys(solution.transfers, 0.0) | dict(zip(free, errors.tolist(), strict=False))

    def with_noise_of(self, solution: Solution) -> "Regression":
        residuals = self.output.values - self.explained(solution, self.output.times)
        return replace(self, noise=NoiseModel.fitted(residuals, self._jacobian(solution), self.least_noise))

    def explained(self, solution: Solution, times: Array) -> Array:
        """The model's output at these times, but for the offset."""
        responses = (transfer.response(self.inputs[name], times) for name, transfer in solution.transfers.items())
        return np.asarray(sum(responses, solution.ramp * times))

    def _has_ramp(self, shapes: Shapes) -> bool:
        return self.trend or any(shape.integrating for shape in shapes.values())

    def _baseline(self, shapes: Shapes) -> Array:
        return np.vander(self.output.times, 1 + self._has_ramp(shapes), increasing=True)

    def _columns(self, shapes: Shapes) -> tuple[list[Array], Array]:
        """(the columns whose coefficients are unknown, the sum of the others)."""
        columns, known = [], np.zeros(len(self.output))
        for name, shape in shapes.items():
            responses = self.inputs[name].responses(shape, self.output.times)
            if name in self.gains:
                known, responses = known + self.gains[name] * responses[:, 0], responses[:, 1:]
            columns.append(responses)
        return columns, known

    def _jacobian(self, solution: Solution) -> Array:
        """The model's derivatives: by each free gain first, and then by all else that was fitted."""
        times, by_gains, by_rest = self.output.times, [], [self._baseline(solution.shapes)]
        for name, transfer in solution.transfers.items():
            held, shape = self.inputs[name], transfer.shape
            responses, here = held.responses(shape, times), transfer.response(held, times)
            by_gains += [] if name in self.gains else [responses[:, 0]]
            by_rest.append(responses[:, 1:])
            for slot, time in enumerate(shape.times):
                nudged = shape.times
                nudged[slot] = time + 1e-3 * max(time, self.step)
                by_rest.append(replace(transfer, shape=shape.with_times(nudged)).response(held, times) - here)
        return np.column_stack([*by_gains, *by_rest])

    def _coordinates(self, shapes: Shapes) -> tuple[Array, Array, Array]:
        """(log(2 + time / step) + 1 of each lag and delay, their lower bounds, their upper bounds).

        That makes a step in a long time relative, and keeps SciPy's first trust radius, the start's norm, from zero.
        """
        rows = []
        for name, shape in shapes.items():
            rows += [(lag, SHORTEST_LAG * self.step, self.span) for lag in shape.lags]
            rows += (
                [] if shape.delay is None else [(shape.delay, self.inputs[name].earliest, LONGEST_DELAY * self.span)]
            )
        start, lower, upper = np.log(2 + np.reshape(rows, (-1, 3)).T / self.step) + 1
        return np.clip(start, lower + 1e-3, upper - 1e-3), lower, upper

    def _at(self, shapes: Shapes, coordinates: Array) -> dict[str, Shape]:
        times = iter((self.step * (np.exp(coordinates - 1) - 2)).tolist())
        return {name: shape.with_times([next(times) for _ in shape.times]) for name, shape in shapes.items()}


def _norms(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return np.where(norms > 0, norms, 1.0)


def _least_squares(matrix: Array, target: Array) -> Array:
    norms = _norms(matrix)
    return np.asarray(np.linalg.lstsq(matrix / norms, target, RANK)[0] / norms)
