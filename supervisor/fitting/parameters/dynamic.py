"""A model with states, against every sample of every run.

Beside the parameters, the unknowns are each run's starting states, and the delay of each analyser that has none in
`estimation.filter.delay`.

From a poor guess a simulation strays so far from the readings that the fit ends in a local minimum. So the first
iterations are simultaneous, as in Bock's generalised Gauss-Newton method: the trajectory starts on the readings, and
each step reduces the collocation's defects and the misfit together.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import lsq_linear

from supervisor.errors import NoResult
from supervisor.fitting.parameters.predictor import Observed, Unknown, parameters
from supervisor.fitting.parameters.records import Run
from supervisor.fitting.parameters.trajectory import Course, DrivenCollocation
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.text import listing

START_PRIOR = 1.0  # typical sizes: how far a starting state is expected to be from its guess
DELAY_PRIOR = 3.0  # intervals between an analyser's results
SIMULTANEOUS_STEPS = 12
LONGEST_STEP = 0.5  # of any variable's typical size, in one simultaneous step
SETTLED = 1e-3  # likewise; from here on, simulating is safe


class DynamicPredictor:
    """A `Predictor`."""

    method = "collocation on the dynamic model"

    def __init__(self, plant: OperatedPlant, runs: list[Run]) -> None:
        dynamics, self.unknowns = Dynamics(plant, saturating=plant.setup.manipulated.values()), parameters(plant.setup)
        self._count, self._states = len(self.unknowns), dynamics.states
        responses = list(dict.fromkeys(name for run in runs for name in run.responses))
        drivers = list(dict.fromkeys(name for run in runs for name in run.given if name not in dynamics.controls))
        collocation = DrivenCollocation(dynamics, responses, drivers, [unknown.name for unknown in self.unknowns])
        self._courses = [Course(collocation, run, _edges(run)) for run in runs]
        self._columns = {name: slot for slot, name in enumerate(responses)}
        for course in self._courses:
            starts = zip(course.path.start.tolist(), *dynamics.domain, strict=False)
            self.unknowns += [Unknown("", guess, 1.0, START_PRIOR, low, high) for guess, low, high in starts]
        self.observed, self._delays = list[Observed](), dict[str, int]()
        for number, run in enumerate(runs):
            for name, series in run.responses.items():
                self.observed.append(Observed(name, number, results := series.results))
                if series.is_analyser and name not in (*plant.setup.settings.estimation.filter.delay, *self._delays):
                    self._delays[name], size = len(self.unknowns), results.interval
                    self.unknowns.append(Unknown(name, size / 2, size, DELAY_PRIOR * size, 0.0))
        self._responses: list[Array] = []
        self.warnings = []
        if loops := [name for name in dynamics.loops if any(name not in run.manual for run in runs)]:
            self.warnings.append(
                f"the tuning of the loops {listing(loops)} is inferred from their lag, and is not fitted"
            )

    def predict(self, values: Array) -> Array:
        self._responses = self._solve(self._courses, values)
        return self._sampled(self._courses, self._responses, values)

    def jacobian(self, values: Array) -> Array:
        by_unknowns = []
        for course in self._courses:
            linear = course.linearise(course.path)
            by_unknowns.append(course.responses(linear.result_jacobian.times(course.sensitivities(linear))))
        return self._assembled(self._responses, by_unknowns, values)

    def first_guesses(self, weights: Array) -> list[Array]:
        guesses = [np.array([unknown.guess for unknown in self.unknowns])]
        if any(course.measured_states for course in self._courses):
            with suppress(NoResult):  # the plain guess may still do
                guesses.append(self._simultaneous(guesses[0], weights))
        return guesses

    def refine(self, values: Array, tolerances: Array) -> bool:
        finer = [course.halved() for course in self._courses]
        change = self._sampled(finer, self._solve(finer, values), values) - self.predict(values)
        if coarse := bool(np.mean((change / tolerances) ** 2) > 1):
            self._courses = finer
        return coarse

    def _simultaneous(self, guess: Array, weights: Array) -> Array:
        sizes, priors, low, high = np.array([(u.size, u.prior, u.low, u.high) for u in self.unknowns]).T
        readings = np.concatenate([observed.samples.values for observed in self.observed])
        values, courses = guess, self._courses
        paths = [course.through_readings() for course in courses]
        for _ in range(SIMULTANEOUS_STEPS):
            responses, by_unknowns, directions = [], [], []
            for number, course in enumerate(courses):
                paths[number] = course.moved(paths[number], *self._split(values, number))
                linear = course.linearise(paths[number])
                directions.append(np.concatenate([course.correction(linear), course.sensitivities(linear)], axis=2))
                changes = course.responses(linear.result_jacobian.times(directions[-1]))
                responses.append(course.responses(linear.results) + changes[:, :, 0])
                by_unknowns.append(changes[:, :, 1:])
            matrix = np.vstack(
                [weights[:, None] * self._assembled(responses, by_unknowns, values), np.diag(1 / priors)]
            )
            misfit = np.append(
                weights * (readings - self._sampled(courses, responses, values)), (guess - values) / priors
            )
            if not np.isfinite(matrix.sum() + misfit.sum()):
                raise NoResult("the model's sensitivities overflow")
            bounds = (low - values) / sizes, (high - values) / sizes
            step = sizes * lsq_linear(matrix * sizes, misfit, bounds, "bvls").x
            moves = [
                direction[:, : course.collocation.size] @ np.concatenate([[1.0], *self._split(step, number)])
                for number, (course, direction) in enumerate(zip(courses, directions, strict=True))
            ]
            longest = max(np.abs(move).max() for move in moves)
            share = LONGEST_STEP / max(longest, LONGEST_STEP)
            values = values + share * step
            for number, (course, move) in enumerate(zip(courses, moves, strict=True)):
                paths[number] = paths[number].along(
                    course.collocation.defined(paths[number], paths[number].w + share * move)
                )
            if longest < SETTLED:
                break
        return values

    def _split(self, values: Array, run: int) -> tuple[Array, Array]:
        """(the parameters, this run's starting states)."""
        return values[: self._count], values[self._starts(run)]

    def _starts(self, run: int) -> slice:
        return slice(self._count + run * self._states, self._count + (run + 1) * self._states)

    def _solve(self, courses: Sequence[Course], values: Array) -> list[Array]:
        return [course.solve(*self._split(values, number)) for number, course in enumerate(courses)]

    def _times(self, observed: Observed, values: Array) -> Array:
        slot = self._delays.get(observed.name)
        return observed.samples.times - (0.0 if slot is None else values[slot])

    def _sampled(self, courses: Sequence[Course], responses: Sequence[Array], values: Array) -> Array:
        """Only a fitted delay takes a sample off the intervals' ends."""
        return np.concatenate(
            [
                np.interp(
                    self._times(one, values), courses[one.run].times, responses[one.run][:, self._columns[one.name]]
                )
                for one in self.observed
            ]
        )

    def _assembled(self, responses: Sequence[Array], by_unknowns: Sequence[Array], values: Array) -> Array:
        """The samples' Jacobian, from each run's derivatives by the parameters and by its own starting states."""
        blocks = []
        for observed in self.observed:
            times, edges = self._times(observed, values), self._courses[observed.run].times
            column, block = self._columns[observed.name], np.zeros((len(times), len(values)))
            own = np.r_[: self._count, self._starts(observed.run)]
            block[:, own] = np.transpose([np.interp(times, edges, by) for by in by_unknowns[observed.run][:, column].T])
            if observed.name in self._delays:
                slopes = np.diff(responses[observed.run][:, column]) / np.diff(edges)
                block[:, self._delays[observed.name]] = -np.pad(slopes, 1)[np.searchsorted(edges, times)]
            blocks.append(block)
        return np.vstack(blocks)


def _edges(run: Run) -> Array:
    """The times of all the readings, and of each change in what drives the plant."""
    drivers = (*run.setpoints.values(), *run.given.values())
    changes = [series.times[1:][np.diff(series.values) != 0] for series in drivers]
    times = np.unique(np.concatenate([*changes, *(series.times for series in run.responses.values())]))
    return np.asarray(times[(times >= run.start) & (times <= run.end)])
