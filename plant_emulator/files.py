"""The data files of a run: a scenario's recordings, and the forecasts."""

from copy import deepcopy
from pathlib import Path

from plant_emulator.recording import Recording, recordings
from supervisor.forecasts.feed import ForecastFeed
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Scenario


class ScenarioFiles:
    """Each run reads the files for itself."""

    def recordings(self, setup: Setup, scenario: Scenario) -> dict[tuple[Path, str], Recording]:
        return recordings(setup, scenario)

    def forecasts(self, setup: Setup, rehearsal: bool) -> ForecastFeed:
        return ForecastFeed(setup, rehearsal=rehearsal)


class FrozenFiles(ScenarioFiles):
    """The files of one scenario in a rehearsal, read once. They can be sent to a machine that has not got them."""

    def __init__(self, setup: Setup, scenario: Scenario) -> None:
        self._recordings = super().recordings(setup, scenario)
        self._feed = super().forecasts(setup, rehearsal=True).checked()
        for file in self._feed.files:
            file.frozen = True

    def recordings(self, setup: Setup, scenario: Scenario) -> dict[tuple[Path, str], Recording]:
        return self._recordings

    def forecasts(self, setup: Setup, rehearsal: bool) -> ForecastFeed:
        feed = super().forecasts(setup, rehearsal)
        feed.inherit(deepcopy(self._feed))  # a source remembers what it was asked
        return feed
