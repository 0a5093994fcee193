"""An instrument: between a true value and the tag that shows it."""

import math
from collections import deque

from plant_emulator.scenario import Noise
from supervisor.settings.tables.emulator import Fault, Sensor
from supervisor.signals.checks import Quality


class Instrument:
    """An emulated sensor or analyser, with its errors and its delay."""

    def __init__(self, sensor: Sensor, faults: list[Fault], seed: list[int], tick: float) -> None:
        self._sensor, self._faults = sensor, faults
        self._noise = Noise(seed, sensor.noise, tick) if sensor.noise else None
        self._on_the_way: deque[tuple[float, float]] = deque()
        self._next_sample = 0.0
        self.value = math.nan
        self.updated = -math.inf
        self.quality: Quality = "good"
        self.status = "Good"

    def error(self, time: float) -> float:
        """Its systematic error now, which a control loop on it suffers too."""
        error = self._sensor.bias + self._sensor.drift * time
        for fault in self._faults:
            if fault.value is not None and fault.lasts(time):
                error += fault.value * (time - fault.at if fault.fault == "drift" else 1.0)
        return error

    def sense(self, truth: float, time: float) -> None:
        sensor = self._sensor
        kinds = {fault.fault for fault in self._faults if fault.lasts(time)}
        if time >= self._next_sample - 1e-9:
            value = truth + self.error(time) + (self._noise.at(time) if self._noise else 0.0)
            self._on_the_way.append((time + sensor.delay if self.updated > -math.inf else time, value))
            self._next_sample = (
                (math.floor(time / sensor.interval + 1e-9) + 1) * sensor.interval if sensor.interval else 0.0
            )
        while self._on_the_way and self._on_the_way[0][0] <= time + 1e-9:
            _, value = self._on_the_way.popleft()
            if "frozen" not in kinds or self.updated == -math.inf:
                self.value, self.updated = value, time
        if "nan" in kinds:
            self.value = math.nan
        self.quality, self.status = "good", "Good"
        if "bad" in kinds:
            self.quality, self.status = "bad", "BadSensorFailure"
        elif "uncertain" in kinds:
            self.quality, self.status = "uncertain", "UncertainSensorNotAccurate"
