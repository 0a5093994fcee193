"""A forecast in a file, in any form that a historian's export may have."""

import re
from contextlib import suppress
from dataclasses import replace
from math import inf, isfinite

from supervisor.errors import InputError, SupervisorError
from supervisor.forecasts.source import Source, natural_end, superseded
from supervisor.historian.advice import advise
from supervisor.historian.clock import iso
from supervisor.historian.columns import read_columns
from supervisor.historian.names import Channel, plain_unit
from supervisor.model.compiled import Variable
from supervisor.settings.tables.forecasts import ForecastSettings
from supervisor.signals.forecast import Forecast


class ForecastFile(Source):
    """While the file cannot be read, what was last read stays in use. Its times are in `zone`, unless it gives one."""

    def __init__(self, variable: Variable, settings: ForecastSettings, zone: str) -> None:
        super().__init__(variable, settings)
        assert settings.file is not None
        self.path, self._zone = settings.file, zone
        self.time_zero = 0.0  # the file's time at which the caller's clock reads zero
        self._known = Forecast(fault=f"{self.path} has not been read yet")
        self._holes: list[float] = []  # the times of rows without a good value
        self.frozen = False  # keep to what was read, as on a machine that has not got the file
        self._version: object = None
        self._asked_at = -inf

    @property
    def first_time(self) -> float:
        return self._known.times[0] if self._known.times else inf

    @property
    def refusal(self) -> str:
        """What is wrong with a file that is there."""
        return self._known.fault if not self.frozen and self.path.exists() else ""

    def forecast(self, now: float, until: float) -> Forecast:
        self._asked_at = now + self.time_zero
        seen = self._known.seen_from(self._asked_at, until - now)
        if holes := [time for time in self._holes if time >= self._asked_at]:
            seen = replace(seen, fault=seen.fault or f"{self.path} has no good value for {iso(holes[0])}")
        return replace(seen, times=[now + time for time in seen.times], end=now + seen.end)

    def refresh(self) -> None:
        """Read the file if it has changed."""
        if self.frozen:
            return
        version = None
        with suppress(OSError):  # the reader words the fault
            status = self.path.stat()
            version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if version is not None and version == self._version:
            return
        self._version = version
        try:
            self._known = superseded(self._known, self._read(), self._asked_at)
        except SupervisorError as error:
            # The reader's advice names the keys of [replay], which a forecast has under its own `format`.
            own = f"forecasts.{self.variable.name}.format."
            fault = re.sub(r"(?<![\w/.-])replay\.(?=[a-z_]+[=., ])", lambda _: own, "; ".join(error.problems))
            self._known = replace(self._known, fault=fault)

    def _read(self) -> Forecast:
        name, unit, options = self.variable.name, self.variable.unit, self.settings.format
        samples = read_columns(self.path, [Channel(name, unit=unit)], options, self._zone).columns[name]
        self._check_unit(samples.unit)
        by_time: dict[float, float] = {}
        for time, value in zip(samples.times.tolist(), self.converted(samples.values.tolist()), strict=True):
            if isfinite(value) and by_time.setdefault(time, value) != value:
                hint = f"if another column tells them apart, choose with {advise('where', 'VALUE', 'HEADING')}"
                raise InputError(f"{self.path} has two values of {name} for {iso(time)}; {hint}")
        times, every = list(by_time), sorted(set(samples.times.tolist()))
        self._holes = [time for time in every if time not in by_time and time < times[-1]]
        # Rows that are yet to be filled in do not lengthen the forecast.
        end = next((time for time in every if time > times[-1]), natural_end(times))
        return Forecast(times, list(by_time.values()), end)

    def _check_unit(self, unit: str) -> None:
        """A price for a MWh in place of a kWh would move the plant, so a doubtful unit is refused."""
        name, own = self.variable.name, self.variable.unit
        converted = {"scale", "offset"} & self.settings.model_fields_set
        if unit and own and not converted and plain_unit(unit).casefold() != plain_unit(own).casefold():
            raise InputError(
                f"{self.path} has {name} in {unit!r}, and the model in {own!r}; "
                f"set forecasts.{name}.scale, to 1 if they are the same"
            )
