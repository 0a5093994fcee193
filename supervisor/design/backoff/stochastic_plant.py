"""A plant as the stochastic study sees it: linearised, with its disturbances, actuators and sensors."""

from collections.abc import Sequence

import numpy as np

from supervisor.design.backoff.penalty import Penalty
from supervisor.design.backoff.perfect_control import moving
from supervisor.errors import InputError, NoResult, listing
from supervisor.model.compiled import Array
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.numerics.linear.lqg import NoisySystem, Unstable, kalman
from supervisor.settings.setup import Setup
from supervisor.settings.tables.design import RandomDisturbance

MOST_STATES = 200


def random_disturbances(setup: Setup) -> dict[str, RandomDisturbance]:
    """Those configured, and each other that has a deviation. A deviation is taken as two standard deviations."""
    model, given = setup.model, setup.settings.design.disturbances
    found = {}
    for name in model.names("disturbance", "parameter"):
        one = given.get(name, RandomDisturbance())
        if one.intensity is None and one.spread is None:
            one = one.model_copy(update={"spread": model.variables[name].deviation / 2})
        if one.intensity or one.spread:
            found[name] = one
    if not found:
        raise InputError(
            "design.disturbances: nothing disturbs the plant; give a disturbance a spread here, "
            "or a deviation in the model"
        )
    if (count := len(model.names("state")) + len(found) + len(setup.settings.design.actuators)) > MOST_STATES:
        raise InputError(
            f"with its disturbances and actuators the model has {count} states, and this study takes at most "
            f"{MOST_STATES}; design backoff has no such limit"
        )
    return found


class NoisyPlant:
    """The state is the model's, then each correlated disturbance, then each lagging actuator's position.

    `system` is scaled: its states by `state_sizes`, and its z (the `constrained` variables) by `units`. An input
    among z is the command, not the actuator's position.
    """

    def __init__(
        self,
        setup: Setup,
        penalty: Penalty,
        noises: dict[str, RandomDisturbance],
        constrained: Sequence[str],
        units: Array,
    ) -> None:
        design, model, inputs = setup.settings.design, penalty.model, penalty.inputs
        self.sensors = list(design.sensors)
        self._outputs = [*constrained, *self.sensors]
        self._sources = [*inputs, *noises]
        self._linear = DescriptorSystem(model, penalty.optimum.values, self._sources, self._outputs).state_space
        self.disturbances = {name: self._completed(name, one) for name, one in noises.items()}
        lags = {name: one.correlation_time for name, one in self.disturbances.items() if one.correlation_time}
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
            sensor_noise = np.diag([one.sigma**2 * one.interval for one in design.sensors.values()])
            gain, error = self._filter(a, c[len(constrained) :], noise, sensor_noise)
            noise, self.filter_gain = gain @ sensor_noise @ gain.T, gain * x[:, None]
        self.system = NoisySystem(a, b, noise, zx, zu, zx @ error @ zx.T)

    def _completed(self, name: str, noise: RandomDisturbance) -> RandomDisturbance:
        """With no correlation time given, a disturbance lasts as long as the plant's slowest time constant."""
        if noise.intensity or noise.correlation_time:
            return noise
        rates = np.abs(moving(np.linalg.eigvals(self._linear.a)))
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
            push, direct, source = self._linear.b[:, column], self._linear.d[:, column], self.disturbances.get(name)
            if name in lags:
                slot = self.states.index(name)
                a[:own, slot], c[:, slot], a[slot, slot] = push, direct, -1 / lags[name]
                if source is None:
                    b[slot, column] = 1 / lags[name]
                else:
                    noise[slot, slot] = 2 * (source.spread or 0.0) ** 2 / lags[name]
            elif source is None:
                b[:own, column], d[:, column] = push, direct
            elif hit := [output for output, gain in zip(self._outputs, direct, strict=True) if gain]:
                raise InputError(
                    f"design.disturbances.{name}: white noise reaches {listing(dict.fromkeys(hit))} with no lag, "
                    "which gives an endless spread; give it a spread and a correlation_time instead"
                )
            else:
                noise[:own, :own] += (source.intensity or 0.0) * np.outer(push, push)
        return a, b, noise, c, d

    def _filter(self, a: Array, c: Array, noise: Array, sensor_noise: Array) -> tuple[Array, Array]:
        try:
            return kalman(a, c, noise, sensor_noise)
        except Unstable:
            raise NoResult(
                f"no filter can follow the plant with {listing(self.sensors)}: a part of it that drifts or is "
                "unstable shows in none of them; add a sensor to design.sensors"
            ) from None
