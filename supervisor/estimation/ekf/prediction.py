"""The filter's time update: of the disturbances, the states and the other unknowns. `filter` has the equations."""

from dataclasses import dataclass

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.sensors import LEAST_SIGMA
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation
from supervisor.numerics.dynamic.transition import LinearModel
from supervisor.numerics.solvers.square_root import Gaussian
from supervisor.signals.noise import NoiseLevel

TREND = 0.2  # of a disturbance's own drift: the prior and the random walk of its trend
TREND_CYCLES = 10.0  # over which a trend fades
STEP = 4.0  # standard deviations of a measured disturbance's innovation, beyond which it has stepped
WHOLE = 1e3  # times a step: so wide a doubt that the step is taken whole, and none of it for a trend
UNTIMED = 0.5  # of its whole effect: the doubt about a change that may have come at any time in the cycle
LOOP_ERROR = 0.5  # of a measured valve's travel in a cycle
STATE_CHANGE = 0.3  # units, in a sudden change of one prior; or else a jump would be taken for a steep slope
REFINEMENTS, MOST_INTERVALS = (1, 4, 32), 128  # collocation intervals: tried in turn for each cycle, and in all


@dataclass(frozen=True)
class DisturbanceUpdate:
    """What the measured disturbances say of the interval that has just passed."""

    meanwhile: Gaussian  # the unknowns as they were during it
    untimed: Array  # the changes in them whose time is unknown
    correction: Array  # of the augmented state
    measured_change: Array  # in the unknowns that are measured


@dataclass(frozen=True)
class IntervalInputs:
    """What drove the plant since the last cycle."""

    u: Array
    given: Array  # the p of `Dynamics`, apart from the `unknowns`
    unknowns: Gaussian
    untimed: Array  # the changes in u and in the unknowns that may have come at any time in the interval
    valves: Array  # where each loop's valve is now read to be; NaN if it is not


class Predictor:
    """Each method changes the `belief` that it is given."""

    def __init__(self, augmented: AugmentedModel) -> None:
        self._augmented, self._dynamics, setup = augmented, augmented.dynamics, augmented.plant.setup
        self._period, measurements = setup.period, setup.settings.measurements
        self._driver_sigma = np.array([measurements[name].sigma or np.nan for name in augmented.errors.drivers])
        self._collocation = Collocation(self._dynamics, 3, (), ()) if self._dynamics.states else None
        walking = np.setdiff1d(np.arange(augmented.trends.stop), augmented.disturbances)
        drift = np.append(augmented.drift, TREND * augmented.drift[augmented.disturbances])
        self._walking = np.append(walking, augmented.states.start + augmented.noisy_states)
        self._walk = np.append(drift[walking], augmented.state_drift[augmented.noisy_states])
        self._changeable = np.setdiff1d(augmented.rows_of("disturbance", "parameter", "offset"), augmented.drivers)

    def disturbances(self, belief: Gaussian, seconds: float, readings: Array, noise: NoiseLevel) -> DisturbanceUpdate:
        """Predict the disturbances, and correct with the `readings` of those that are measured."""
        augmented, size, cycles = self._augmented, len(belief.mean), seconds / self._period
        rows, trends, drivers = augmented.disturbances, augmented.trends, augmented.drivers
        belief.append(belief.mean[rows], belief.root[rows])  # their values at the interval's start
        fading = np.exp(-cycles / TREND_CYCLES)
        for array in (belief.mean, belief.root):
            array[rows] += TREND_CYCLES * (1 - fading) * array[trends]
            array[trends] *= fading
        belief.add_noise(rows, augmented.drift[rows] * np.sqrt(cycles))

        shown = noise.std + LEAST_SIGMA * augmented.drift[drivers]
        sigma = np.where(np.isnan(self._driver_sigma), shown, self._driver_sigma)
        innovation, predicted = readings - belief.mean[drivers], belief.mean
        read, stepped = np.isfinite(readings), np.abs(innovation) > STEP * np.hypot(belief.std(drivers), sigma)
        if stepped.any():
            belief.add_noise(drivers[stepped], WHOLE * innovation[stepped])
        belief.update(belief.root[drivers[read]], innovation[read], sigma[read])

        # A step is taken to have come at the interval's end, and any other change to be a ramp.
        meanwhile = Gaussian(belief.mean[augmented.unknowns].copy(), belief.root[augmented.unknowns].copy())
        share = np.where((rows[:, None] == drivers[stepped]).any(axis=1), 1.0, 0.5)
        meanwhile.mean[rows] += share * (belief.mean[size:] - belief.mean[rows])
        meanwhile.root[rows] += share[:, None] * (belief.root[size:] - belief.root[rows])
        untimed, change = np.zeros((2, len(augmented.names)))
        change[rows] = (belief.mean[rows] - belief.mean[size:]) * (rows[:, None] == drivers).any(axis=1)
        untimed[drivers[read]] = innovation[read]
        correction = np.nan_to_num(belief.mean - predicted)[: augmented.size]  # a lag has no value after a restart
        belief.mean, belief.root = belief.mean[:size], belief.root[:size]
        return DisturbanceUpdate(meanwhile, untimed, correction, change)

    def states(
        self, belief: Gaussian, w: Array, inputs: IntervalInputs, seconds: float
    ) -> tuple[Array, LinearModel | None]:
        """Predict the states. Returns (their w, the model linearised in the middle of the interval)."""
        augmented, rows, cycles, linear = self._augmented, self._augmented.states, seconds / self._period, None
        if self._collocation and seconds:
            p, first = (
                augmented.p(inputs.given, inputs.unknowns.mean),
                np.append(belief.mean[rows], w[self._dynamics.states :]),
            )
            middle, w = self._simulate(first, inputs.u, p, seconds)
            linear = augmented.lineariser.at(middle, inputs.u, p)
            loop_errors = self._loop_errors(first, w, inputs.valves)
            by_unknowns, untimed = augmented.by_unknowns(linear.b) @ inputs.unknowns.root, linear.b @ inputs.untimed
            # A valve may have strayed in the interval, or have been off throughout and come back: the last columns.
            forcing = np.column_stack([by_unknowns, UNTIMED * untimed, loop_errors / seconds, 0 * loop_errors])
            belief.add_columns(np.zeros((len(belief.mean), 1 + 2 * loop_errors.shape[1])))
            paths = rows, slice(forcing.shape[1] - loop_errors.shape[1], None)
            belief.mean = belief.mean.copy()
            belief.mean[rows], belief.root[paths] = w[: self._dynamics.states], loop_errors
            belief.root[rows] = linear.step(seconds, belief.root[rows], forcing)
            belief.root[paths] -= loop_errors
        belief.add_noise(self._walking, self._walk * np.sqrt(cycles))
        return w, linear

    def known_movement(self, linear: LinearModel, last: Array, changes: Array, seconds: float) -> tuple[Array, Array]:
        """This cycle's movement of (the states, the responses) that comes from `changes` in the known inputs.

        It is the linear model in velocity form, from the `last` such movement of the states.
        """
        states = linear.step(seconds, last[:, None], linear.b @ changes[:, None])[:, 0] if seconds else 0 * last
        states = states.clip(-self._augmented.state_units, self._augmented.state_units)  # in case they run away
        by_states, by_inputs = linear.outputs(np.arange(len(self._augmented.response_positions)))
        return states, by_states @ states + by_inputs @ changes

    def add_state_noise(self, belief: Gaussian, stds: Array) -> None:
        noisy = self._augmented.noisy_states
        belief.add_noise(self._augmented.states.start + noisy, stds[noisy])

    def _loop_errors(self, first: Array, last: Array, valves: Array) -> Array:
        """A root for the error in each integral term, when the model goes from the `first` w to the `last`.

        A real loop is never quite the model's PI loop. Without this, the difference would be blamed on the plant.
        """
        dynamics, count = self._dynamics, len(valves)
        rows = slice(dynamics.size - count, None)
        travel = np.maximum(np.abs(last[rows] - first[rows]), np.abs(valves / dynamics.sizes[rows] - first[rows]))
        return np.asarray(np.eye(dynamics.states, count, count - dynamics.states) * LOOP_ERROR * np.nan_to_num(travel))

    def valve_moves(self, size: int, linear: LinearModel, seconds: float) -> Array:
        """A column for each loop: the effect of a valve that has strayed by one unit in the course of the interval."""
        augmented, count, root = self._augmented, len(self._dynamics.loops), np.zeros((size, len(self._dynamics.loops)))
        moves = np.diag(augmented.state_units[-count:])
        moves = np.vstack([np.zeros((self._dynamics.states - count, count)), moves])
        root[augmented.states] = linear.step(seconds, 0 * moves, moves / seconds)
        return root

    def sudden_changes(self, size: int, linear: LinearModel | None, seconds: float) -> Array:
        """A root for a step of one prior in each offset, parameter and unmeasured disturbance, a cycle ago."""
        augmented, changes = self._augmented, Gaussian(np.zeros(size), np.zeros((size, 0)))
        changes.add_noise(self._changeable, augmented.prior[self._changeable])
        if linear:
            forcing = augmented.by_unknowns(linear.b) @ changes.root[augmented.unknowns]
            changes.root[augmented.states] = linear.step(seconds, 0 * forcing, forcing)
        self.add_state_noise(changes, STATE_CHANGE * augmented.state_units)
        return changes.root

    def _simulate(self, w: Array, u: Array, p: Array, seconds: float) -> tuple[Array, Array]:
        """(w near the middle of the interval, w at its end), in finer steps if need be."""
        assert self._collocation is not None
        for parts in REFINEMENTS:
            count = min(max(round(seconds / self._period), 1) * parts, MOST_INTERVALS)
            guess = self._collocation.still(w, u, p, np.full(count, seconds / count))
            if solved := self._collocation.simulate(guess, None, 1e-8):
                points = solved[0].w.reshape(-1, len(w))
                return points[(len(points) - 1) // 2], points[-1]
        raise NoResult("the states could not be predicted")
