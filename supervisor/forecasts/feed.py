"""A configuration's forecasts, from one cycle to the next."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC
from math import inf

from supervisor.cycle.state import Scan
from supervisor.errors import InputError
from supervisor.forecasts.array import ForecastArray
from supervisor.forecasts.file import ForecastFile
from supervisor.forecasts.local_time import machine_zone
from supervisor.forecasts.source import Source
from supervisor.forecasts.timetable import Timetable
from supervisor.settings.setup import Setup
from supervisor.settings.tables.replay import find_zone
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.checks import Reading
from supervisor.signals.forecast import Forecast
from supervisor.strategies.drto.sizing import longest_plan
from supervisor.strategies.interface import strategy_class


class ForecastFeed:
    """Keeps what each source last said.

    `zone` stands in for the machine's own. In a `rehearsal` the clock starts at zero, which is a midnight, and also
    the first time in the files.
    """

    def __init__(self, setup: Setup, zone: str | None = None, rehearsal: bool = False) -> None:
        self._setup, self._rehearsal = setup, rehearsal
        self._sources = {name: self._source(name, zone) for name in setup.settings.forecasts}
        self.files = [source for source in self._sources.values() if isinstance(source, ForecastFile)]
        self._time_zero = inf
        plans = strategy_class(setup.settings.supervisor.strategy).needs.dynamics
        self._lookahead = longest_plan(setup.settings) if plans else 0.0

    def _source(self, name: str, default_zone: str | None) -> Source:
        variable, settings = self._setup.model.variables[name], self._setup.settings.forecasts[name]
        named = settings.timezone or default_zone
        if settings.file:
            return ForecastFile(variable, settings, named or machine_zone())
        zone = UTC if self._rehearsal else find_zone(named) if named else None
        if settings.node:
            return ForecastArray(variable, settings, zone)
        return Timetable(variable, settings, zone, self._rehearsal)

    def inherit(self, earlier: "ForecastFeed") -> None:
        """After a reload, go on with each source whose settings are unchanged."""
        for name, source in earlier._sources.items():
            own = self._sources.get(name)
            if own and (own.variable, own.settings) == (source.variable, source.settings):
                self._sources[name] = source
        self.files = [source for source in self._sources.values() if isinstance(source, ForecastFile)]

    def read_files(self) -> None:
        """Those that have changed. This may take a while, and may run in another thread than `at`."""
        for file in self.files:
            file.refresh()
        if self._rehearsal and self._time_zero == inf:
            self._time_zero = min((file.first_time for file in self.files), default=inf)
            for file in self.files if self._time_zero < inf else ():
                file.time_zero = self._time_zero

    def checked(self) -> "ForecastFeed":
        """With its files read. Where someone is there to mend it, a file that makes no sense is refused."""
        self.read_files()
        if problems := [f"forecasts.{file.variable.name}: {file.refusal}" for file in self.files if file.refusal]:
            raise InputError(*problems)
        return self

    def take(self, readings: Mapping[str, Reading], now: float) -> None:
        """Take note of the array tags, as they read at `now`."""
        for name, source in self._sources.items():
            if isinstance(source, ForecastArray):
                source.take(readings.get(tag_key("forecast", name)), now)

    def at(self, now: float, ahead: float | None = None) -> dict[str, Forecast]:
        """Each forecast for so many seconds `ahead`; by default, as far as the strategy looks."""
        ahead = self._lookahead if ahead is None else ahead
        return {name: source.forecast(now, now + ahead).seen_from(now, ahead) for name, source in self._sources.items()}

    def added_to(self, scan: Scan, now: float) -> Scan:
        self.take(scan.readings, now)
        return replace(scan, forecasts=self.at(now))
