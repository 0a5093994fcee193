"""The true plant follows the configuration's forecasts; and those on array tags are served from its scenario."""

import math
from collections.abc import Collection
from datetime import UTC

from plant_emulator.files import ScenarioFiles
from plant_emulator.scenario import Schedule
from supervisor.forecasts.local_time import DAY, midnight_before
from supervisor.settings.setup import Setup
from supervisor.settings.tables.forecasts import MOST_VALUES
from supervisor.settings.tables.replay import find_zone
from supervisor.signals.checks import Reading
from supervisor.signals.forecast import present_values
from supervisor.strategies.drto.sizing import longest_plan


class Following:
    """The forecasts of these `names` in plant time. That starts at the date `began`; with none it is a rehearsal."""

    def __init__(self, setup: Setup, files: ScenarioFiles, names: Collection[str], began: float | None) -> None:
        self._feed, self._began = files.forecasts(setup, rehearsal=began is None).checked(), began or 0.0
        self._names, self._period = names, setup.period

    def at(self, time: float) -> tuple[dict[str, float], float]:
        """(The values at `time`, a time up to which they hold)."""
        self._feed.read_files()
        forecasts = self._feed.at(self._began + time, self._period)
        forecasts = {name: forecast for name, forecast in forecasts.items() if name in self._names}
        steps = (step for forecast in forecasts.values() for step in forecast.times if step > 0)
        return present_values(forecasts), time + min(steps, default=math.inf)


class ForecastTag:
    """An array with the scenario's own future, but for its noise. It is rewritten at each step, or each midnight."""

    def __init__(self, setup: Setup, name: str, schedule: Schedule, began: float | None) -> None:
        self._name, self._schedule, self._began = name, schedule, began or 0.0
        self._settings = settings = setup.settings.forecasts[name]
        self._zone = UTC if began is None else find_zone(settings.timezone) if settings.timezone else None
        self._step, self._daily = settings.step or 0.0, settings.origin == "midnight"
        reach = longest_plan(setup.settings) + (DAY if self._daily else self._step)
        self._count = min(math.ceil(reach / self._step) + 1, MOST_VALUES)
        self._written, self._values = math.nan, list[float]()

    def read(self, time: float) -> Reading:
        if self._daily:
            written = midnight_before(self._began + time, self._zone) - self._began
        else:
            written = math.floor(time / self._step + 1e-9) * self._step
        if written != self._written:
            values = (self._schedule.foreseen(self._name, written + slot * self._step) for slot in range(self._count))
            self._written, self._values = written, [(v - self._settings.offset) / self._settings.scale for v in values]
        # A timestamp of exactly midnight could be taken for the day before, by a clock that is a little slow.
        return Reading(self._values, age=0.0 if self._daily else time - written)
