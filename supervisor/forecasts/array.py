"""A forecast on an array tag, with a value for each `step`."""

from dataclasses import replace
from datetime import tzinfo
from itertools import takewhile
from math import isfinite

from supervisor.forecasts.local_time import midnight_before
from supervisor.forecasts.source import Source
from supervisor.model.compiled import Variable
from supervisor.settings.tables.forecasts import MOST_VALUES, ForecastSettings
from supervisor.signals.checks import Reading
from supervisor.signals.forecast import Forecast


class ForecastArray(Source):
    """The first value holds from when the array was written, or with `origin = "midnight"` from that day's start.

    The source timestamp says when that was. But many servers stamp each read afresh, and the forecast would then never
    draw nearer. So an array with the same values as before keeps its time, unless they are all equal.
    """

    def __init__(self, variable: Variable, settings: ForecastSettings, zone: tzinfo | None) -> None:
        super().__init__(variable, settings)
        self._zone, self._known = zone, Forecast(fault="its tag was not read")
        self._values: list[float] = []

    def forecast(self, now: float, until: float) -> Forecast:
        return self._known

    def take(self, reading: Reading | None, now: float) -> None:
        """While the tag is bad, what was last read stays in use. The array ends at its first NaN."""
        if reading is None or reading.quality not in ("good", "overridden"):
            fault = f"has the quality {reading.status}" if reading else "was not read"
            self._known = replace(self._known, fault=f"its tag {fault}")
            return
        raw = reading.value[:MOST_VALUES] if isinstance(reading.value, list) else []
        values = list(takewhile(isfinite, self.converted(raw)))
        if not values:
            self._known = replace(self._known, fault="its tag holds no number")
            return
        from_midnight = self.settings.origin == "midnight"
        if values == self._values and len(set(values)) > 1 and not from_midnight:
            self._known = replace(self._known, fault="")
            return
        written, step = now - max(reading.age or 0.0, 0.0), self.settings.step or 0.0
        first = midnight_before(written, self._zone) if from_midnight else written
        times = [first + slot * step for slot in range(len(values))]
        self._values, self._known = values, Forecast(times, values, first + len(values) * step)
