"""The plants that a seed draws around the emulator's own."""

import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from plant_emulator import truth
from plant_emulator.files import FrozenFiles
from plant_emulator.stress.factors import Kind, factors
from plant_emulator.truth import Start
from plant_emulator.tuning import tunings
from supervisor.model.compiled import CompiledModel
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Scenario, Sensor


class Population:
    """A plant depends on the seed and on its number alone. Once this is built, it opens no file.

    Each factor has random numbers of its own, so narrowing one spread leaves the others' draws as they were.
    """

    def __init__(self, setup: Setup, scenario: Scenario, start: Start, seed: int) -> None:
        """`start` is that of the emulator's own plant. Every drawn plant starts at its set-points."""
        self.setup, self.seed = setup, seed
        self._scenario = scenario.model_copy(update={"start": start.setpoints})
        self._model, self._files = start.model, FrozenFiles(setup, scenario)
        self._loops, _ = tunings(setup, start)  # nobody retunes the loops for a plant that they do not know
        self.factors = factors(setup, scenario, start, self._loops)

    def shares(self, number: int) -> list[float]:
        """Where in its range each factor lies for this plant, from 0 to 1."""
        return [self._uniform(number, factor.name) for factor in self.factors]

    def values(self, number: int) -> list[float]:
        return [factor.quantile(share) for factor, share in zip(self.factors, self.shares(number), strict=True)]

    def plant(self, number: int) -> tuple[Setup, Scenario, Start]:
        """What a run on this plant takes. The supervisor's own model and settings are unchanged."""
        drawn: dict[Kind, dict[str, float]] = defaultdict(dict)
        for factor, value in zip(self.factors, self.values(number), strict=True):
            drawn[factor.kind][factor.subject] = value
        settings = self.setup.settings
        loops = {
            name: tuning.model_copy(
                update={
                    "gain": drawn["loop gain"].get(name, tuning.gain),
                    "reset": drawn["loop reset"].get(name, tuning.reset),
                }
            )
            for name, tuning in self._loops.items()
        }
        emulator = settings.emulator.model_copy(update={"loops": loops})
        setup = replace(self.setup, settings=settings.model_copy(update={"emulator": emulator}))
        sensors = emulator.sensors | self._scenario.sensors
        for error in ("noise", "bias", "delay"):
            for name, value in drawn[error].items():
                sensors[name] = sensors.get(name, Sensor()).model_copy(update={error: value})
        noise_seed = self._scenario.seed + int(2**31 * self._uniform(number, "the noise's seed"))
        scenario = self._scenario.model_copy(update={"sensors": sensors, "seed": noise_seed})
        model = self._model.altered({name: {"value": value} for name, value in drawn["value"].items()})
        start = truth.start(setup, scenario, with_gains(model, drawn["gain"]))
        return setup, scenario, replace(start, files=self._files)

    def _uniform(self, number: int, name: str) -> float:
        return np.random.default_rng([zlib.crc32(name.encode()), number, self.seed]).random()


def with_gains(model: CompiledModel, gains: Mapping[str, float]) -> CompiledModel:
    """The model in which each of these inputs u acts as u0 + gain * (u - u0), and still shows as u.

    u0 is its nominal value. A gain above one takes no input past the end of its travel.
    """
    if not gains:
        return model
    point = ca.SX.sym("point", model.point_size)
    acting = ca.SX(point)
    for name, gain in gains.items():
        travel, shown = model.variables[name], point[model.index[name]]
        moved = travel.value + gain * (shown - travel.value)
        acting[model.index[name]] = ca.fmin(ca.fmax(moved, ca.fmin(travel.min, shown)), ca.fmax(travel.max, shown))
    rates, residuals, values, objective = model.function(acting)
    values[: model.point_size] = point
    function = ca.Function(model.function.name(), [point], [rates, residuals, values, objective])
    dead_times = tuple(
        replace(dead_time, inlet=ca.Function("inlet", [point], dead_time.inlet.call([acting])))
        for dead_time in model.dead_times
    )
    return replace(model, function=function, dead_times=dead_times)
