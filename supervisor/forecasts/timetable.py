"""A forecast that is written in the settings: a tariff, or a usual day."""

from bisect import bisect_right
from datetime import tzinfo
from math import inf

from supervisor.forecasts.local_time import DAY, stretches, utc_offset
from supervisor.forecasts.source import Source, natural_end
from supervisor.model.compiled import Variable
from supervisor.settings.tables.forecasts import MOST_VALUES, ForecastSettings
from supervisor.signals.forecast import Forecast

FIRST_MONDAY = 4 * DAY  # of 1970


class Timetable(Source):
    """Its times are those of the local clock. So a repeated hour has its values twice, and a skipped hour loses them.

    One that repeats counts from a Monday's midnight, and any other from the midnight before it is first asked. In a
    `rehearsal` both count from time zero.
    """

    def __init__(self, variable: Variable, settings: ForecastSettings, zone: tzinfo | None, rehearsal: bool) -> None:
        super().__init__(variable, settings)
        self._zone, self._times, self._values = zone, settings.times or [], self.converted(settings.values)
        self._origin = 0.0 if rehearsal else FIRST_MONDAY if settings.repeat else None  # by the local clock

    def forecast(self, now: float, until: float) -> Forecast:
        if self._origin is None:
            self._origin = (now + utc_offset(now, self._zone)) // DAY * DAY
        times: list[float] = []
        values: list[float] = []
        for begin, end, offset in stretches(now, until, self._zone):
            zero = self._origin - offset
            step = self._step_at(begin - zero)
            while (time := zero + self._time_of(step)) <= end:
                if len(times) >= MOST_VALUES:
                    return Forecast(times, values, time)
                if time > -inf:
                    times.append(max(time, begin))
                    values.append(self._values[step % len(self._values)])
                step += 1
        zero = self._origin - utc_offset(until, self._zone)
        end = inf if self.settings.repeat else zero + natural_end(self._times)
        return Forecast(times, values, end) if times else Forecast([zero + self._times[0]], self._values[:1], end)

    def _step_at(self, seconds: float) -> int:
        """The number of the step in force so long after the origin, counted through all the repeats."""
        rounds, within = divmod(seconds, self.settings.repeat) if self.settings.repeat else (0, seconds)
        return int(rounds) * len(self._times) + bisect_right(self._times, within) - 1

    def _time_of(self, step: int) -> float:
        rounds, slot = divmod(step, len(self._times))
        return self._times[slot] + (rounds and rounds * (self.settings.repeat or inf))
