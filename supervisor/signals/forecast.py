"""The future of a price or a disturbance, as a cycle is told it."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import inf

from supervisor.events import Event, Note
from supervisor.text import duration

FORECAST_MISSING = Event("forecast_missing", "warning", ("name",), lasting=True)
FORECAST_STALE = Event("forecast_stale", "warning", ("name", "age"), lasting=True)
FORECAST_SHORT = Event("forecast_short", "warning", ("name", "covers", "horizon"), lasting=True)

ROUNDING = 1e-5  # seconds: a step that is due as soon as this has been taken


@dataclass(frozen=True)
class Forecast:
    """Each value holds from its time to the next, and the last for ever. Nothing is known before the first.

    In a cycle the times are seconds from now. Journals store these fields, so their names must stay.
    """

    times: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    end: float = inf  # up to when the source vouches for its last value
    fault: str = ""  # in words, why the source cannot be read now

    def at(self, time: float) -> float | None:
        """None before the first value."""
        begun = bisect_right(self.times, time + ROUNDING)
        return self.values[begun - 1] if begun else None

    def seen_from(self, now: float, ahead: float) -> "Forecast":
        """The value in force at `now` and the changes in the next `ahead` seconds, with times counted from `now`."""
        first, last = (bisect_right(self.times, time + ROUNDING) for time in (now, now + ahead))
        kept = range(max(first - 1, 0), max(last, min(len(self.times), 1)))
        changes = [slot for slot in kept if slot == kept.start or self.values[slot] != self.values[slot - 1]]
        times = [self.times[slot] - now if slot >= first else 0.0 for slot in changes]
        return replace(self, times=times, values=[self.values[slot] for slot in changes], end=self.end - now)


def present_values(forecasts: Mapping[str, Forecast]) -> dict[str, float]:
    return {name: value for name, forecast in forecasts.items() if (value := forecast.at(0.0)) is not None}


def shortcomings(forecasts: Mapping[str, Forecast]) -> Iterator[Note]:
    """A warning for each forecast that cannot be read, has not begun, or has ended."""
    for name, forecast in forecasts.items():
        if forecast.fault or forecast.at(0.0) is None:
            cause = forecast.fault or f"it begins only in {duration(forecast.times[0])}"
            instead = "what is known of it is used" if forecast.times else "its last value holds"
            part = " in part" if forecast.times else ""
            yield FORECAST_MISSING(f"the forecast of {name} is missing{part}: {cause}; {instead}", name=name)
        if forecast.end <= 0:
            text = (
                f"the forecast of {name} is stale: it ended {duration(abs(forecast.end))} ago, and its last value holds"
            )
            yield FORECAST_STALE(text, name=name, age=-forecast.end)


def too_short(forecasts: Mapping[str, Forecast], horizon: float) -> Iterator[Note]:
    """A warning for each forecast that ends within the next `horizon` seconds."""
    for name, forecast in forecasts.items():
        if 0 < forecast.end < horizon - ROUNDING:
            covered = f"it covers {duration(forecast.end)} of a plan for {duration(horizon)}"
            text = f"the forecast of {name} is short: {covered}, and its last value holds after that"
            yield FORECAST_SHORT(text, name=name, covers=forecast.end, horizon=horizon)
