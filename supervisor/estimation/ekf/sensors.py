"""What each reading is worth to the filter: the variance R of its error.

    R = sigma^2 + (the model's movement that the reading may not show yet)^2

sigma is as configured, or else the noise that the signal shows. The second term is zero for a live sensor. It
keeps the filter from taking a late reading for a wrong model, in three cases:

- An analyser repeats its last result until the next is due. A repeat is no news, and is left out. Unless its delay
  is configured, a new result may be as old as the last one.
- The filter has learnt a lag for the sensor. That lag only approximates whatever makes the reading late.
- A reading stands still although a known cause should move it, as behind a dead time or on a frozen sensor. It is left
  out. If it then starts to move, the time that it stood is taken as its lag.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from supervisor.events import Event, Note
from supervisor.model.compiled import Array
from supervisor.settings.setup import Setup
from supervisor.signals.noise import NoiseLevel

READING_STUCK = Event("reading_stuck", "warning", ("name", "value", "expected"), lasting=True)

# For a sensor with no sigma, as shares of its variable's scale.
LEAST_SIGMA = 1e-3
FIRST_SIGMA = 5e-3  # until its noise has been measured
COARSEST = 0.02  # the largest step that is put down to the resolution of a reading
STILL = 4.0  # times its noise: a reading that stays this near to one level is standing still
DISTRUST = 10.0  # standard deviations of a repeated value, for each unit by which the model has moved from it
FADING = 0.8  # in each cycle, of what the filter has absorbed from a still reading
LAG_ERROR = 0.3  # of the movement that a lag holds back
STUCK_CYCLES = 12  # for which a reading is left behind before that is reported
SHORTFALL = 0.1  # of the expected movement: a reading that starts to move, and is further behind than this, is late
DUE = 1.5  # intervals, within which a repeated value is the last result and not a new one


@dataclass(frozen=True)
class SensorState:
    """Each array has an entry for each response. Times are NaN for what has not happened."""

    noise: NoiseLevel
    reading: Array  # the last one
    resolution: Array  # the least change in it so far
    changed_at: Array
    stood: Array  # for how long the value before it stood
    interval: Array  # the lesser of the last two such times: one quiet spell does not make an analyser
    level: Array  # the reading when it last moved by more than its noise
    residual: Array  # how far the estimate was from it then
    absorbed: Array  # how far that level has lately pulled the estimate back
    caused: Array  # how far the set-points and the measured disturbances should have moved it since
    held_back: Array  # the most that its lag has lately held back
    left_at: Array  # when the model left that level behind
    repeated: Array  # 1 if the last reading was a repeat


class Sensors:
    """The error model of the measurements `names`, whose variables have these `scales`."""

    def __init__(self, setup: Setup, names: list[str], scales: Array, patience: float) -> None:
        """After `patience` seconds, a noisy reading that stands still is believed."""
        self._period, self._patience, self._scales = setup.period, patience, scales
        self._names = names
        self._given = np.array([setup.settings.measurements[name].sigma or np.nan for name in names])
        self.delays = np.array([setup.settings.estimation.filter.delay.get(name, 0.0) for name in names])
        valves, variables = set(setup.manipulated.values()), setup.model.variables
        travel = [(variables[name].min, variables[name].max) if name in valves else (-np.inf, np.inf) for name in names]
        self._travel = np.array(travel).reshape(-1, 2).T

    def first(self) -> SensorState:
        never, zeros = np.full(len(self._scales), np.nan), np.zeros(len(self._scales))
        noise = NoiseLevel.guess(np.fmin(self._given, FIRST_SIGMA * self._scales))
        return SensorState(noise, never, never, never, zeros, zeros, never, zeros, zeros, zeros, zeros, never, zeros)

    def sigma(self, state: SensorState) -> Array:
        rounding = np.where(state.resolution < COARSEST * self._scales, state.resolution / np.sqrt(12), 0.0)
        shown = np.maximum(np.maximum(state.noise.std, rounding), LEAST_SIGMA * self._scales)
        return np.where(np.isnan(self._given), shown, self._given)

    def noise(self, state: SensorState) -> Array:
        """The scatter that the readings really show. A configured sigma may allow for more than that."""
        return np.asarray(np.fmin(state.noise.std, self._given))

    def assess(
        self,
        state: SensorState,
        time: float,
        readings: Array,
        expected: Array,
        caused: Array,
        held_back: Array,
        lags: Array,
    ) -> tuple[SensorState, Array, Array]:
        """(the next state, each reading's variance, for how long each that has just begun to move was left behind).

        The variance is infinite for a reading that is to be left out. `caused` is the movement in this cycle that has
        a known cause, `held_back` the movement that each sensor's lag has yet to show, and `lags` are in seconds.
        """
        sigma, band = self.sigma(state), STILL * self.noise(state)
        repeated, age = readings == state.reading, time - state.changed_at
        changed = np.isfinite(readings) & ~repeated
        between_results = repeated & (age < DUE * state.interval)
        stood = np.where(changed, np.nan_to_num(age), state.stood)
        interval = np.where(changed, np.minimum(stood, state.stood), state.interval)

        # A valve at the end of its travel has a reason to stand still.
        travelling = (readings > self._travel[0]) & (readings < self._travel[1])
        still = (np.abs(readings - state.level) <= band) & travelling
        still &= repeated | ~(time - state.left_at > self._patience)
        moved = np.isfinite(readings) & ~still
        # The filter's own corrections move the model too. That is no reason to doubt the reading.
        caused, gap = state.caused + caused, expected - readings + state.absorbed
        gap = np.where(still, np.minimum(np.abs(gap) - state.residual, np.sign(gap) * caused).clip(min=0.0), 0.0)
        resolution = np.fmin(state.resolution, np.where(changed, np.abs(readings - state.reading), np.nan))
        tolerance = band + sigma + np.fmin(resolution, COARSEST * self._scales)
        left_behind = gap > tolerance
        left_at = np.where(left_behind, np.fmin(state.left_at, time), np.where(still | moved, np.nan, state.left_at))
        # One that jumps to where it is expected was only held, and is not late.
        late = (
            moved
            & (np.abs(readings - expected) > SHORTFALL * np.abs(expected - state.level) + tolerance / 2)
            & (self.delays == 0)
        )
        waited = np.where(late & (time - state.left_at < self._patience), time - state.left_at, 0.0)

        # A live sensor that has missed a reading is no analyser.
        live = (state.stood > 0) & (state.stood <= DUE * self._period) & (state.repeated == 0)
        undated = changed & (age > DUE * self._period) & ~live & (self.delays == 0)
        # A lag's error is the same in reading after reading, so together they count as one.
        lasting = state.held_back * (1 - self._period / (2 * np.maximum(lags, interval)))
        held_back = np.maximum(np.maximum(np.abs(held_back), np.abs(caused) * undated), lasting)
        samples = np.maximum(lags / np.maximum(interval, self._period), 1.0)
        variance = sigma**2 + (DISTRUST * gap * repeated) ** 2 + samples * (LAG_ERROR * held_back) ** 2
        following = SensorState(
            noise=state.noise.after(np.where(between_results, np.nan, readings)),
            reading=np.where(changed, readings, state.reading),
            resolution=resolution,
            changed_at=np.where(changed, time, state.changed_at),
            stood=stood,
            interval=interval,
            level=np.where(moved, readings, state.level),
            residual=np.where(moved, np.nan, state.residual),
            absorbed=np.where(moved, np.nan, state.absorbed),
            caused=np.where(moved, 0.0, caused),
            held_back=held_back,
            left_at=left_at,
            repeated=np.where(np.isnan(readings), state.repeated, repeated),
        )
        left_out = between_results | left_behind | (waited > 0) | np.isnan(readings)
        return following, np.where(left_out, np.inf, variance), waited

    @staticmethod
    def corrected(state: SensorState, innovations: Array, residuals: Array) -> SensorState:
        """After the filter's update, which has cut these `innovations` to these `residuals`."""
        return replace(
            state,
            residual=np.where(np.isnan(state.residual), np.abs(residuals), state.residual),
            absorbed=np.nan_to_num(FADING * state.absorbed + residuals - innovations),
        )

    def notes(self, state: SensorState, time: float, expected: Array) -> Iterator[Note]:
        for at in np.flatnonzero(time - state.left_at > np.maximum(STUCK_CYCLES * self._period, DUE * state.interval)):
            name, value, wanted = self._names[at], float(state.reading[at]), float(expected[at])
            message = (
                f"{name} stands at {value:.6g} although the model has moved to {wanted:.6g}, so it corrects nothing; "
                f"the sensor is frozen, or it needs estimation.filter.delay.{name}"
            )
            yield READING_STUCK(message, name=name, value=value, expected=wanted)
