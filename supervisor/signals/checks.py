"""Is a reading fit to use? Quality and finiteness always count; the other checks are opt-in."""

from dataclasses import dataclass
from math import isfinite
from typing import Any, Literal, NamedTuple

from supervisor.settings.tables.tags import Measurement

Quality = Literal["good", "overridden", "limited", "uncertain", "bad"]
SPIKE_SAMPLES = 3  # a new level is believed once this many readings in a row agree on it


class Reading(NamedTuple):
    """One tag's raw value. `type` is its OPC UA type; `age` is by its source timestamp, in seconds."""

    value: Any
    quality: Quality = "good"
    status: str = "Good"
    type: str = "Double"
    age: float | None = None


def bad(status: str) -> Reading:
    return Reading(None, "bad", status)


@dataclass(frozen=True)
class Track:
    """What the frozen and spike checks remember of one signal."""

    last: float
    changed_at: float
    accepted: float
    agreeing: int = 0


def number(reading: Reading | None, accept_override: bool = False) -> float | str:
    """The reading as a finite number, or in words why it is none."""
    if reading is None:
        return "was not read"
    if reading.quality != "good" and not (reading.quality == "overridden" and accept_override):
        return f"has the quality {reading.status}"
    if not isinstance(reading.value, (float, int)):
        return f"is {reading.value!r:.40}, not a number"
    return float(reading.value) if isfinite(reading.value) else f"is {reading.value}"


def check(
    reading: Reading | None, rules: Measurement, track: Track | None, now: float
) -> tuple[float | str, Track | None]:
    """(the value in the model's unit, or in words why it failed; what to remember)."""
    if reading is not None and reading.quality != "good" and _accepts(rules, reading):
        reading = reading._replace(quality="good")
    value = number(reading, rules.accept_override)
    if isinstance(value, str) or reading is None:
        return value, track
    value = rules.from_raw(value)
    if not isfinite(value):
        return "overflows when scaled", track
    if rules.min is not None and value < rules.min:
        return f"is {value:g}, below its valid range from {rules.min:g}", track
    if rules.max is not None and value > rules.max:
        return f"is {value:g}, above its valid range up to {rules.max:g}", track
    if rules.max_age is not None and (reading.age is None or abs(reading.age) > rules.max_age):
        age = "has no timestamp" if reading.age is None else f"is {reading.age:.0f} s old"
        return f"{age}, and max_age is {rules.max_age:g} s", track
    if rules.frozen_after is None and rules.max_jump is None:
        return value, None
    return _against_history(value, rules, track or Track(value, now, value), now)


def _accepts(rules: Measurement, reading: Reading) -> bool:
    return rules.accept_limited if reading.quality == "limited" else reading.status in rules.accept_uncertain


def _against_history(value: float, rules: Measurement, track: Track, now: float) -> tuple[float | str, Track]:
    changed_at = now if value != track.last else track.changed_at
    if rules.max_jump is not None and abs(value - track.accepted) > rules.max_jump:
        agreeing = track.agreeing + 1 if abs(value - track.last) <= rules.max_jump else 1
        if agreeing < SPIKE_SAMPLES:
            reason = f"jumped from {track.accepted:g} to {value:g}, more than max_jump"
            return reason, Track(value, changed_at, track.accepted, agreeing)
    if rules.frozen_after is not None and now - changed_at > rules.frozen_after:
        return f"is frozen at {value:g}, for more than {rules.frozen_after:g} s", Track(value, changed_at, value)
    return value, Track(value, changed_at, value)
