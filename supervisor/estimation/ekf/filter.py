"""Extended Kalman filter with integrating disturbances and model corrections (offset-free estimation).

    x+ = F(x, u, d, c) + w_x          the states of the plant and its DCS loops, over one cycle
    d+ = d + r + w_d,  r+ = a r + w_r   the disturbances, and their fading trends
    c+ = c + w_c                      the parameters and corrections of `error_model`
    y  = h(x, u, d, c) + e            the responses;  y_d = d + e_d  the measured disturbances

The w and e are white, with the covariances Q of `priors` and R of `sensors`. F is a Radau collocation step;
`transition` gives its derivatives, and `square_root` the update. It departs from the textbook in these ways.

- The measured disturbances are updated first, so that F sees their new values. A large innovation in one is a step.
- A reading may come late: see `lateness`. One that the model cannot explain is doubted at first: see `outliers`.
- A real loop is never quite the model's. So a valve that is not read is an unknown input: its Q is raised to what
  explains its controlled variable's innovation, which would otherwise be blamed on the plant.
- If the innovations fail a chi-square test, Q is raised for that cycle until they pass: the plant has changed.
- The offsets start from whichever of three priors makes the first readings likelier (empirical Bayes). So a model that
  needs none does not get them in place of the parameter that has changed.
- No unknown's variance grows beyond its prior, and its estimate is projected on its bounds.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from supervisor.errors import NoResult
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.ekf.lateness import Lateness
from supervisor.estimation.ekf.outliers import GATE, Outliers
from supervisor.estimation.ekf.prediction import TREND, IntervalInputs, Predictor
from supervisor.estimation.ekf.sensors import Sensors, SensorState
from supervisor.estimation.ekf.start import first_estimate
from supervisor.events import Note
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.transition import LinearModel
from supervisor.numerics.solvers.square_root import Gaussian, innovation_scores
from supervisor.signals.cycle_input import CycleInput
from supervisor.signals.noise import NoiseLevel

CHANGE_TEST = 1e-6  # the chance that the innovations fail the chi-square test although nothing has changed
CHANGE_EXPLAINS = 0.01  # the significance at which a change is large enough to explain them
CHANGE_SIZES = (1 / 64, 1 / 16, 1 / 4, 1.0, 4.0)  # of the priors: the sudden changes that are tried, in turn
# The priors that are tried at the start: (the offsets' as a share of the usual, the transient's in units). They are
# for a model that is nearly right, one that is wrong, and a plant that is far from it.
FIRST_PRIORS = ((0.1, 0.3), (1.0, 0.3), (5.0, 2.5))
VALVE_STRAY = 30.0  # units: a prior for an unread valve's move, so wide that it only keeps the solution finite
RESUMED = 0.03  # units: how well a stored state is known
LONGEST_GAP = 60  # cycles without readings that are bridged by prediction


@dataclass(frozen=True)
class FilterState:
    """The estimate after the last cycle. The late analysers' values at `past_times` follow the augmented state."""

    time: float
    u: Array
    in_control: bool
    w: Array
    movement: Array  # of the states in the last cycle, from known causes
    belief: Gaussian
    past_times: Array
    driver_noise: NoiseLevel
    sensors: SensorState
    outliers: Outliers


@dataclass(frozen=True)
class Update:
    """What one cycle found. Arrays have an entry for each response, NaN where there is no new reading."""

    state: FilterState
    p: Array
    linear: LinearModel
    correction: Array  # of the augmented state, by this cycle's readings
    expected: Array  # what each sensor was predicted to read
    scores: Array  # the innovations, in standard deviations
    residuals: Array  # each reading less its corrected estimate
    ignored: np.ndarray  # as outliers
    sigma: Array  # of each sensor's error
    noise: Array  # the part of that which its readings show
    notes: list[Note]


class KalmanFilter:
    """`patience` is how long a reading that the model cannot explain is doubted, in seconds."""

    def __init__(self, augmented: AugmentedModel, patience: float) -> None:
        self.augmented, self._dynamics = augmented, augmented.dynamics
        setup, errors = augmented.plant.setup, augmented.errors
        self._period, self._patience = setup.period, patience
        self.sensors = Sensors(setup, errors.responses, self._dynamics.scales[augmented.response_positions], patience)
        self._predictor, self._lateness = Predictor(augmented), Lateness(augmented, self.sensors.delays)

    def start(
        self,
        cycle_input: CycleInput,
        given: Mapping[str, float],
        unknowns: Array,
        stds: Array,
        readings: Array,
        batch: bool,
    ) -> FilterState:
        """From these values of the unknowns and their standard deviations, and these readings of the responses."""
        augmented, sigma, candidates = self.augmented, self.sensors.sigma(self.sensors.first()), []
        offsets = augmented.rows_of("offset")
        for share, transient in FIRST_PRIORS:
            narrowed = stds.copy()
            narrowed[offsets] = np.minimum(stds * max(share, 1.0), share * augmented.prior)[offsets]
            prior = self._prior(unknowns, narrowed)
            candidates.append(first_estimate(augmented, cycle_input, given, prior, readings, sigma, batch, transient))
        likeliest = min(candidates, key=lambda candidate: candidate.deviance)
        return self._fresh(cycle_input, cycle_input.time, likeliest.belief, likeliest.w)

    def resume(self, cycle_input: CycleInput, time: float, unknowns: Array, stds: Array, w: Array) -> FilterState:
        """From an estimate that was stored at `time`, without its correlations."""
        augmented, belief = self.augmented, self._prior(unknowns, stds)
        belief.mean[augmented.states], belief.mean[augmented.lagged] = w[: self._dynamics.states], np.nan
        self._predictor.add_state_noise(belief, RESUMED * augmented.state_units)
        return self._fresh(cycle_input, time, belief, w)

    def _prior(self, unknowns: Array, stds: Array) -> Gaussian:
        augmented = self.augmented
        belief = Gaussian(np.append(unknowns, np.zeros(augmented.size - len(unknowns))), np.zeros((augmented.size, 0)))
        belief.add_noise(
            np.arange(augmented.trends.stop), np.append(stds, TREND * augmented.drift[augmented.disturbances])
        )
        return belief

    def _fresh(self, cycle_input: CycleInput, time: float, belief: Gaussian, w: Array) -> FilterState:
        noise = NoiseLevel.guess(np.zeros(len(self.augmented.drivers)))
        outliers = Outliers.none(len(self.sensors.delays))
        return FilterState(
            time,
            self._u(cycle_input),
            False,
            w,
            np.zeros(self._dynamics.states),
            belief,
            np.zeros(0),
            noise,
            self.sensors.first(),
            outliers,
        )

    def _u(self, cycle_input: CycleInput) -> Array:
        return np.asarray([cycle_input.loops[name].value for name in self._dynamics.controls] / self._dynamics.spans)

    def update(
        self,
        state: FilterState,
        cycle_input: CycleInput,
        given: Mapping[str, float],
        readings: Mapping[str, float],
        suspects: Collection[str] = (),
        validated_at: float = -np.inf,
    ) -> Update:
        """Predict up to now, and correct. Raises `NoResult` or `Singular` if the model has no solution there.

        `given` are the values of the model's other parameters. The responses among the `suspects` correct nothing.
        """
        augmented, dynamics, errors = self.augmented, self._dynamics, self.augmented.errors
        time, u, seconds = cycle_input.time, self._u(cycle_input), cycle_input.time - state.time
        if not 0 <= seconds <= LONGEST_GAP * self._period:
            raise NoResult("there have been no readings for too long")
        belief, given_p = Gaussian(state.belief.mean, state.belief.root), dynamics.p(given, cycle_input.manual)
        driven = np.array([readings.get(name, np.nan) for name in errors.drivers])
        driver_noise = state.driver_noise.after(driven)
        disturbances = self._predictor.disturbances(belief, seconds, driven, driver_noise)
        # Our own move came right after the last cycle; anyone else's may have come at any time.
        ours = state.in_control and round(seconds / self._period) <= 1
        held, moved = (u, 0 * u) if ours else ((u + state.u) / 2, u - state.u)
        valves = np.array([readings.get(valve, np.nan) for valve in dynamics.loops.values()])
        inputs = IntervalInputs(held, given_p, disturbances.meanwhile, np.append(moved, disturbances.untimed), valves)
        w, midway = self._predictor.states(belief, state.w, inputs, seconds)
        p = augmented.p(given_p, belief.mean[augmented.unknowns])
        w = self._consistent(w, u, p)
        linear, instant = augmented.lineariser.at(w, u, p), dynamics.values(w, u, p)[augmented.response_positions]
        past_times, size = np.append(state.past_times, time), len(belief.mean)
        observe = self._lateness.observe(belief, linear, instant, past_times, seconds)

        measured = np.array([readings.get(name, np.nan) for name in errors.responses])
        sensor_rows, predicted = slice(len(belief.mean) - len(measured), None), belief.mean
        expected = predicted[sensor_rows]
        known_changes = np.append(u - state.u, disturbances.measured_change)
        movement, caused = self._predictor.known_movement(linear, state.movement, known_changes, seconds)
        lags = self._lateness.lags(belief, instant)
        sensors, variance, waited = self.sensors.assess(state.sensors, time, measured, expected, caused, *lags)
        sigma = np.sqrt(np.where([name in suspects for name in errors.responses], np.inf, variance))
        innovation, believed_before = measured - expected, max(validated_at, time - self._patience)
        unread = np.isnan(valves) & np.array([name not in cycle_input.manual for name in dynamics.loops], bool)
        if midway and unread.any():
            self._doubt_valves(
                belief, innovation, sigma, unread, observe(self._predictor.valve_moves(size, midway, seconds))
            )
        outliers, ignored = state.outliers.screen(time, belief.root[sensor_rows], innovation, sigma, believed_before)
        scores = np.where(np.isfinite(sigma), innovation / np.hypot(sigma, belief.std(sensor_rows)), np.nan)
        self._correct(
            belief,
            innovation,
            np.where(ignored, np.inf, sigma),
            lambda: observe(self._predictor.sudden_changes(size, midway, seconds)),
        )
        belief.project(augmented.low, augmented.high)
        residuals, correction = measured - belief.mean[sensor_rows], (belief.mean - predicted)[: augmented.size]
        sensors = self.sensors.corrected(sensors, innovation, residuals)
        self._lateness.take_lags(belief, waited, measured)

        p = augmented.p(given_p, belief.mean[augmented.unknowns])
        corrected = np.append(belief.mean[augmented.states], w[dynamics.states :])
        w = self._consistent(dynamics.inside(corrected, w.clip(*dynamics.domain)), u, p)
        belief.mean[augmented.states] = w[: dynamics.states]
        belief, past_times = self._reduced(belief, past_times)
        return Update(
            FilterState(
                time, u, cycle_input.in_control, w, movement, belief, past_times, driver_noise, sensors, outliers
            ),
            p,
            linear,
            correction=disturbances.correction + correction,
            expected=expected,
            scores=np.where(ignored, np.nan, scores),
            residuals=np.where(np.isfinite(variance), residuals, np.nan),
            ignored=ignored,
            sigma=self.sensors.sigma(sensors),
            noise=self.sensors.noise(sensors),
            notes=[
                *outliers.notes(errors.responses, ignored, measured, expected),
                *self.sensors.notes(sensors, time, expected),
            ],
        )

    def _consistent(self, w: Array, u: Array, p: Array) -> Array:
        solved = self._dynamics.consistent(w, u, p)
        if solved is None or not np.isfinite(solved).all():
            raise NoResult("the model's algebraic equations have no solution at the estimated states")
        return solved

    def _doubt_valves(
        self, belief: Gaussian, innovation: Array, sigma: Array, unread: np.ndarray, moves: Array
    ) -> None:
        """Take each `unread` valve to be uncertain by the move that would explain its controlled variable's reading."""
        responses, loops = self.augmented.errors.responses, list(self._dynamics.loops)
        read = [
            at
            for at in np.flatnonzero(unread)
            if loops[at] in responses and np.isfinite(sigma[responses.index(loops[at])])
        ]
        if not read:
            return
        sensors = np.array([responses.index(loops[at]) for at in read])
        innovation, sigma, moves = innovation[sensors], sigma[sensors], moves[:, read]
        strays = Gaussian(np.zeros(len(read)), VALVE_STRAY * np.eye(len(read)))
        surprise = innovation - innovation.clip(-sigma, sigma)
        strays.update(moves[sensors - len(responses)] @ strays.root, surprise, sigma)
        belief.add_columns(moves * strays.mean)

    @staticmethod
    def _correct(belief: Gaussian, innovation: Array, sigma: Array, changes: Callable[[], Array]) -> None:
        """The measurement update, with the expected readings as the last entries of the belief."""
        used = np.flatnonzero(np.isfinite(sigma))
        if not len(used):
            return
        rows, innovation, sigma = len(belief.mean) - len(sigma) + used, innovation[used], sigma[used]
        threshold = chdtri(len(used), CHANGE_TEST)
        if innovation_scores(belief.root[rows], innovation, sigma)[1] > threshold:
            columns = changes()
            for size in CHANGE_SIZES:
                output_root = np.hstack([belief.root[rows], size * columns[rows]])
                if innovation_scores(output_root, innovation, sigma)[1] <= chdtri(len(used), CHANGE_EXPLAINS):
                    break
            belief.add_columns(size * columns)
            # What even the largest change does not explain is approached over several cycles.
            reach = GATE * np.hypot(belief.std(rows), sigma)
            innovation = innovation.clip(-reach, reach)
        belief.update(belief.root[rows], innovation, sigma)

    def _reduced(self, belief: Gaussian, past_times: Array) -> tuple[Gaussian, Array]:
        """Without the expected readings and the past values that are no longer needed, and with a narrow root."""
        augmented, (past, past_times) = self.augmented, self._lateness.needed(past_times)
        rows = np.append(np.arange(augmented.size), past)
        belief = Gaussian(belief.mean[rows], belief.root[rows])
        stds = belief.std(augmented.unknowns)
        belief.root[augmented.unknowns] *= np.divide(
            augmented.prior, stds, out=np.ones(len(stds)), where=stds > augmented.prior
        )[:, None]
        states = augmented.states.start + augmented.noisy_states
        belief.compress(
            np.concatenate([np.arange(augmented.states.start), states, np.arange(augmented.size, len(rows))])
        )
        return belief, past_times
