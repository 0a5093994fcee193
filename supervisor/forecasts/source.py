"""What the sources of forecasts have in common."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from math import inf

from supervisor.model.compiled import Variable
from supervisor.settings.tables.forecasts import ForecastSettings
from supervisor.signals.forecast import Forecast


class Source(ABC):
    """The source of one variable's forecast."""

    def __init__(self, variable: Variable, settings: ForecastSettings) -> None:
        self.variable, self.settings = variable, settings

    @abstractmethod
    def forecast(self, now: float, until: float) -> Forecast:
        """All that is known from `now` to `until`, and maybe more."""

    def converted(self, raw: Iterable[float]) -> list[float]:
        return [self.settings.scale * value + self.settings.offset for value in raw]


def natural_end(times: list[float]) -> float:
    """The last value is meant to last as long as the one before it. A single value has no end."""
    return 2 * times[-1] - times[-2] if len(times) > 1 else inf


def superseded(old: Forecast, new: Forecast, now: float) -> Forecast:
    """The new forecast, after what the old one says of the time until then: tomorrow's prices leave today's alone."""
    kept = slice(max(bisect_right(old.times, now) - 1, 0), bisect_left(old.times, new.times[0]))
    return Forecast(old.times[kept] + new.times, old.values[kept] + new.values, new.end)
