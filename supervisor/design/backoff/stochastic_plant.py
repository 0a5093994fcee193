"""The linear-Gaussian plant of the stochastic study, with its disturbances, actuators and sensors.

    dx/dt = A x + B u + w,   z = Zx x + Zu u,   y = C x + v

w and v are white. A correlated disturbance is an Ornstein-Uhlenbeck process: a state with time constant T, driven with
intensity 2 std^2 / T. With sensors, x is the estimate of a steady Kalman filter, driven by its innovations; by the
separation principle the estimate's error adds a fixed covariance to z.
"""

from collections.abc import Sequence

import numpy as np

from supervisor.design.backoff.penalty import EconomicPenalty
from supervisor.design.backoff.perfect_control import non_integrating
from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.numerics.linear.lqg import NoisySystem, Unstable, kalman
from supervisor.settings.setup import Setup
from supervisor.settings.tables.design import RandomDisturbance
from supervisor.text import listing

MOST_STATES = 200  # the search solves many Riccati equations, each at the cube of this


def random_disturbances(setup: Setup) -> dict[str, RandomDisturbance]:
    """Those configured, and each other that has a deviation. A deviation is taken as two standard deviations."""
    model, given = setup.model, setup.settings.design.disturbances
    disturbances = {}
    for name in model.names("disturbance", "parameter"):
        disturbance = given.get(name, RandomDisturbance())
        if disturbance.intensity is None and disturbance.spread is None:
            disturbance = disturbance.model_copy(update={"spread": model.variables[name].deviation / 2})
        if disturbance.intensity or disturbance.spread:
            disturbances[name] = disturbance
    if not disturbances:
        raise InputError(
            "design.disturbances: nothing disturbs the plant; give a disturbance a spread here, "
            "or a deviation in the model"
        )
    if (count := len(model.names("state")) + len(disturbances) + len(setup.settings.design.actuators)) > MOST_STATES:
        raise InputError(
            f"with its disturbances and actuators the model has {count} states, and this study takes at most "
            f"{MOST_STATES}; design backoff has no such limit"
        )
    return disturbances


class NoisyPlant:
    """The plant linearised at its optimum, with states added for its disturbances and actuators.

    The state is the model's, then each correlated disturbance, then each lagging actuator's position. `system` is
    scaled: its states by `state_sizes`, and its z (the `constrained` variables) by `units`. An input among z is the
    command, not the actuator's position.
    """

    def __init__(
        self,
        setup: Setup,
        penalty: EconomicPenalty,
        noises: dict[str, RandomDisturbance],
        constrained: Sequence[str],
        units: Array,
    ) -> None:
        design, model, inputs = setup.settings.design, penalty.model, penalty.inputs
        self.sensors = list(design.sensors)
        self._outputs = [*constrained, *self.sensors]
        self._sources = [*inputs, *noises]
        self._linear = DescriptorSystem(model, penalty.optimum.values, self._sources, self._outputs).state_space
        self.disturbances = {name: self._completed(name, disturbance) for name, disturbance in noises.items()}
        lags = {
            name: disturbance.correlation_time
            for name, disturbance in self.disturbances.items()
            if disturbance.correlation_time
        }
        lags |= {name: design.actuators[name].lag for name in inputs if name in design.actuators}
        self.states = [*model.names("state"), *lags]
        if not self.states:
            raise InputError("design.disturbances: a model with no states needs a disturbance with a correlation time")
        self.state_sizes = penalty.sizes[model.positions(self.states)]
        self.input_sizes = units[[constrained.index(name) for name in inputs]]

        a, b, noise, c, d = self._augmented(inputs, lags)
        for slot, name in enumerate(constrained):
            if name in inputs:
                c[slot], d[slot] = 0.0, np.eye(len(inputs))[inputs.index(name)]
        x, u = self.state_sizes, self.input_sizes
        a, b, noise, c = a * x / x[:, None], b * u / x[:, None], noise / np.outer(x, x), c * x
        zx, zu = c[: len(constrained)] / units[:, None], d[: len(constrained)] * u / units[:, None]
        self.filter_gain: Array | None = None  # in the model's units, per second
        error = 0 * a
        if self.sensors:
            sensor_noise = np.diag([sensor.sigma**2 * sensor.interval for sensor in design.sensors.values()])
            gain, error = self._filter(a, c[len(constrained) :], noise, sensor_noise)
            noise, self.filter_gain = gain @ sensor_noise @ gain.T, gain * x[:, None]
        self.system = NoisySystem(a, b, noise, zx, zu, zx @ error @ zx.T)

    def _completed(self, name: str, noise: RandomDisturbance) -> RandomDisturbance:
        """With no correlation time given, a disturbance lasts as long as the plant's slowest time constant."""
        if noise.intensity or noise.correlation_time:
            return noise
        rates = np.abs(non_integrating(np.linalg.eigvals(self._linear.a)))
        if not len(rates):
            raise InputError(
                f"design.disturbances.{name}.correlation_time: missing, and the model has no time constant "
                "to take its place; give the seconds for which the disturbance lasts"
            )
        return noise.model_copy(update={"correlation_time": float(1 / rates.min())})

    def _augmented(self, inputs: list[str], lags: dict[str, float]) -> tuple[Array, Array, Array, Array, Array]:
        """(A, B, W, C, D) of the whole state, from the commands to the outputs."""
        own, size = len(self._linear.a), len(self.states)
        a, b, noise = np.zeros((size, size)), np.zeros((size, len(inputs))), np.zeros((size, size))
        c, d = np.zeros((len(self._outputs), size)), np.zeros((len(self._outputs), len(inputs)))
        a[:own, :own], c[:, :own] = self._linear.a, self._linear.c
        for column, name in enumerate(self._sources):
            to_states, direct, source = (
                self._linear.b[:, column],
                self._linear.d[:, column],
                self.disturbances.get(name),
            )
            if name in lags:
                slot = self.states.index(name)
                a[:own, slot], c[:, slot], a[slot, slot] = to_states, direct, -1 / lags[name]
                if source is None:
                    b[slot, column] = 1 / lags[name]
                else:
                    noise[slot, slot] = 2 * (source.spread or 0.0) ** 2 / lags[name]
            elif source is None:
                b[:own, column], d[:, column] = to_states, direct
            elif hit := [output for output, gain in zip(self._outputs, direct, strict=True) if gain]:
                raise InputError(
                    f"design.disturbances.{name}: white noise reaches {listing(dict.fromkeys(hit))} with no lag, "
                    "which gives an endless spread; give it a spread and a correlation_time instead"
                )
            else:
                noise[:own, :own] += (source.intensity or 0.0) * np.outer(to_states, to_states)
        return a, b, noise, c, d

    def _filter(self, a: Array, c: Array, noise: Array, sensor_noise: Array) -> tuple[Array, Array]:
        try:
            return kalman(a, c, noise, sensor_noise)
        except Unstable:
            raise NoResult(
                f"no filter can follow the plant with {listing(self.sensors)}: a part of it that drifts or is "
                "unstable shows in none of them; add a sensor to design.sensors"
            ) from None
