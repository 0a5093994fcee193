"""The model's course through one run, by collocation, with its sensitivities to the parameters and starting states.

An interval ends at every sample. Set-points and inputs are held between their samples. A disturbance drifts between
its own, so each interval takes the value at its middle. A reading shows the inputs as they were just before it.
"""

from dataclasses import replace

import numpy as np

from supervisor.errors import NoResult
from supervisor.fitting.parameters.records import Run
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.collocation import Collocation, Linearised, Trajectory
from supervisor.numerics.solvers.newton import Singular

POINTS = 3  # Radau points in an interval, which give order 5
MOST_HALVINGS = 4  # of an interval that Newton's method cannot cross


class DrivenCollocation(Collocation):
    """Collocation in which the `drivers`, entries of p, change with time: a trajectory's u has a further column for
    each. `fitted` are the parameters, and `responses` the variables that are wanted."""

    def __init__(self, dynamics: Dynamics, responses: list[str], drivers: list[str], fitted: list[str]) -> None:
        super().__init__(dynamics, POINTS, responses, dynamics.slots([*drivers, *fitted]))
        self.drivers, self.fitted = drivers, self.varying[len(drivers) :]

    def _arguments(self, path: Trajectory) -> tuple[Array, Array, Array]:
        controls = len(self.dynamics.controls)
        v, starts, p = super()._arguments(replace(path, u=path.u[:, :controls]))
        first = self.size + controls + 1
        v[:, first : first + len(self.drivers)] = path.u[:, controls:]
        return v, starts, p


class Course:
    """One run's trajectory. It remembers the last solution, from which the next is found quickly."""

    def __init__(self, collocation: DrivenCollocation, run: Run, times: Array) -> None:
        """`times` are the ends of the intervals. The first has no length, and gives the values at the start."""
        self.collocation, self.run, self.times = collocation, run, times
        dynamics, lengths = collocation.dynamics, np.diff(times, prepend=times[0])
        middles, variables = times - lengths / 2, dynamics.model.variables
        recorded = run.given | run.setpoints

        def levels(name: str) -> Array:
            if name not in recorded:
                return np.full(len(times), variables[name].value)
            series = recorded[name]
            drifts = variables[name].kind == "disturbance"
            return np.interp(middles, series.times, series.values) if drifts else series.held(middles)

        u = np.reshape([levels(name) for name in (*dynamics.controls, *collocation.drivers)], (-1, len(times))).T
        self.first = dict(zip((*dynamics.controls, *collocation.drivers), u[0].tolist(), strict=True))
        u[:, : len(dynamics.controls)] /= dynamics.spans
        self.path = collocation.still(self._at_start(u[0]), u[0], dynamics.p({}, run.manual), lengths)
        self.path = replace(self.path, u=u)

    def _at_start(self, u: Array) -> Array:
        """A guess of w: the steady state for the first inputs, with each measured state where it was first read."""
        dynamics, plant = self.collocation.dynamics, self.collocation.dynamics.plant
        known = {name: value for name, value in self.first.items() if name not in dynamics.controls}
        steady = plant.steady_state(self.first, known, self.run.manual)
        values = (steady.values if steady else plant.reference).copy()
        for name in self.measured_states:
            values[plant.model.index[name]] = np.clip(
                self.run.responses[name].values[0], *plant.model.variables[name].domain
            )
        return dynamics.w(values, u[: len(dynamics.controls)])

    @property
    def measured_states(self) -> list[str]:
        return [name for name in self.collocation.dynamics.model.names("state") if name in self.run.responses]

    def halved(self) -> "Course":
        finer = Course(self.collocation, self.run, np.union1d(self.times, (self.times[1:] + self.times[:-1]) / 2))
        finer.path = replace(finer.path, w=self.collocation.at(self.path, finer._nodes.ravel() - self.times[0]))
        finer.path = finer.path.along(finer.path.w.reshape(len(finer.times), -1))
        return finer

    @property
    def _nodes(self) -> Array:
        return np.asarray(self.times[:, None] - self.path.lengths[:, None] * (1 - self.collocation.nodes[1:]))

    def through_readings(self) -> Trajectory:
        """A guess in which each measured state follows its readings. It does not satisfy the equations."""
        dynamics = self.collocation.dynamics
        w = self.path.w.reshape(len(self.times), POINTS, -1).copy()
        for name in self.measured_states:
            slot, series = dynamics.model.index[name], self.run.responses[name]
            readings = np.interp(self._nodes, series.times, series.values) / dynamics.sizes[slot]
            w[:, :, slot] = readings.clip(dynamics.domain[0][slot], dynamics.domain[1][slot])
        return self.path.along(w.reshape(len(self.times), -1))

    def moved(self, path: Trajectory, parameters: Array, start: Array) -> Trajectory:
        p = path.p.copy()
        p[self.collocation.fitted] = parameters
        return replace(path, p=p, start=start)

    def solve(self, parameters: Array, start: Array) -> Array:
        """The responses at `times`, a column for each. Raises `NoResult` if the equations have no solution."""
        guess = self.moved(self.path, parameters, start)
        self.path = guess.along(self._march(guess, self.times))
        return self.responses(self.collocation.results(self.path))

    def _march(self, guess: Trajectory, times: Array) -> Array:
        """w by Newton's method on the whole; or if that fails, on one half and then the other."""
        collocation, count = self.collocation, len(times)
        if solved := collocation.simulate(guess):
            return solved[0].w
        if count == 1:
            return self._creep(guess, float(times[0]))
        head, tail = (
            replace(guess, lengths=guess.lengths[rows], u=guess.u[rows], w=guess.w[rows])
            for rows in (slice(count // 2), slice(count // 2, None))
        )
        w = self._march(head, times[: count // 2])
        end = w[-1, -collocation.dynamics.size :]
        still = collocation.still(end, tail.u[0], tail.p, tail.lengths)
        return np.vstack([w, self._march(replace(still, u=tail.u), times[count // 2 :])])

    def _creep(self, guess: Trajectory, time: float) -> Array:
        """One interval's w, by continuation in its length."""
        for share in (0.0, *0.5 ** np.arange(MOST_HALVINGS, -1, -1)):
            if not (solved := self.collocation.simulate(replace(guess, lengths=share * guess.lengths))):
                since = time - self.times[0]
                raise NoResult(f"the model cannot be integrated beyond {since:g} s into a run of {self.run.source}")
            guess = guess.along(solved[0].w)
        return guess.w

    def responses(self, results: Array) -> Array:
        """The responses among the collocation's results, or among their changes."""
        return np.asarray(
            (results[:, self.collocation.constrained_rows].swapaxes(1, -1) * self.collocation.scales).swapaxes(1, -1)
        )

    def linearise(self, path: Trajectory) -> Linearised:
        try:
            return self.collocation.linearise(path)
        except Singular:
            raise NoResult(f"the model has no derivatives along a run of {self.run.source}") from None

    def sensitivities(self, linear: Linearised) -> Array:
        """dv by each parameter and then each starting state: (intervals, v, unknowns)."""
        fitted, states = len(self.collocation.fitted), self.collocation.dynamics.states
        rest = self._no_change(fitted + states)
        rest[:, -fitted:, :fitted] = np.eye(fitted)
        return self.collocation.respond(linear, rest, np.eye(states, fitted + states, fitted))

    def correction(self, linear: Linearised) -> Array:
        """Newton's step for v, which removes the defects: (intervals, v, 1)."""
        start = np.zeros((self.collocation.dynamics.states, 1))
        return self.collocation.respond(linear, self._no_change(1), start, linear.defects)

    def _no_change(self, cases: int) -> Array:
        return np.zeros(
            (len(self.times), len(self.collocation.dynamics.controls) + 1 + len(self.collocation.varying), cases)
        )
