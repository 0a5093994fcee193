"""From a set-point's tags to how far it may move."""

from supervisor.cycle.state import Clamp, Readings
from supervisor.cycle.tag_types import INTEGERS, NUMERIC
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import Role, tag_key
from supervisor.signals.checks import number
from supervisor.signals.cycle_input import Loop

FAR_STEPS = 100
LIMIT_ROLES: tuple[Role, ...] = ("low_limit", "high_limit")


class Unreadable(Exception):
    """A tag that a set-point depends on cannot be trusted."""


def flag(readings: Readings, key: str, when: list[int | str] | None = None) -> bool | str:
    """A tag as true or false, or in words why it is neither. A number must be exactly 0 or 1."""
    reading = readings.get(key)
    if when and reading is not None and reading.quality == "good" and isinstance(reading.value, str):
        return reading.value.strip() in when
    value = number(reading)
    if isinstance(value, str):
        return value
    if when:
        return value in when
    return bool(value) if value in (0, 1) else f"is {value:g}, neither true nor false"


def read_loop(setup: Setup, name: str, readings: Readings, cycle: int, clamp: Clamp | None = None) -> Loop:
    settings = setup.settings.setpoints[name]

    def analogue(role: Role) -> float:
        raw = number(readings.get(tag_key(role, name)))
        if isinstance(raw, str) or abs(settings.from_raw(raw)) > 1e300:
            label = f"the set-point {name}" if role == "setpoint" else f"the {role} tag of {name}"
            raise Unreadable(f"{label} {raw if isinstance(raw, str) else 'is out of all range'}")
        return settings.from_raw(raw)

    def switch(role: Role, default: bool) -> bool:
        if getattr(settings, role) is None:
            return default
        is_set = flag(readings, tag_key(role, name), getattr(settings, f"{role}_when", None))
        if isinstance(is_set, str):
            raise Unreadable(f"the {role} tag of {name} {is_set}")
        return is_set

    value = analogue("setpoint")
    if (kind := readings[tag_key("setpoint", name)].type) not in NUMERIC:
        raise Unreadable(f"the set-point {name} has the type {kind}, which is not a number")
    if kind in INTEGERS and abs(settings.scale) > setup.steps[name]:
        raise Unreadable(f"the max_step of {name} is less than one count of its {kind} tag, so it could never move")
    if switch("manual", False):
        return Loop(value, value, value, value, value, "manual", "its loop is in manual")
    if not switch("remote", True):
        return Loop(value, value, value, value, value, "local", "its loop is in local")

    # The DCS's limits and wind-up flags are about the raw value, which a negative scale turns round.
    turn = 1 if settings.scale > 0 else -1
    ends = (
        analogue("low_limit") if settings.low_limit else None,
        analogue("high_limit") if settings.high_limit else None,
    )
    dcs_low, dcs_high = ends[::turn]
    no_lower, no_higher = (switch("windup_low", False), switch("windup_high", False))[::turn]
    own = setup.operated.variables[name]
    low = own.min if dcs_low is None else max(own.min, dcs_low)
    high = own.max if dcs_high is None else min(own.max, dcs_high)
    # A DCS serves zeros until its first scan. They would leave no room, and walk the set-point to 0.
    raw_limits = [readings[tag_key(role, name)].value for role in LIMIT_ROLES if getattr(settings, role)]
    if low >= high and raw_limits and not any(raw_limits) and value != settings.from_raw(0):
        raise Unreadable(f"the DCS's limits of {name} read 0, as they do before its first scan")
    if low > high:
        return Loop(value, value, value, value, value, "remote", "its configured limits and the DCS's do not overlap")

    restriction = ""
    if no_lower or no_higher:
        restriction = f"its loop is wound up {'high' if no_higher else 'low'}"
        low, high = (max(low, value), max(high, value)) if no_lower else (low, high)
        low, high = (min(low, value), min(high, value)) if no_higher else (low, high)
    elif clamp is not None and cycle < clamp.until and not clamp.refuted_by(value):
        restriction = f"the DCS clamps it at {clamp.value:g}"
        edge = max if clamp.side == "min" else min
        low, high = edge(low, clamp.value), edge(high, clamp.value)
    step = setup.steps[name] if cycle % settings.every == 0 else 0.0
    down, up = (min(max(end, value - step), value + step) for end in (low, high))
    return Loop(value, low, high, down, up, "remote", restriction)


def implausible(setup: Setup, name: str, loop: Loop, measured: float | None) -> str | None:
    """A set-point in the wrong unit looks like one outside its limits, and would be ramped all the way there."""
    own = setup.operated.variables[name]
    outside = max(own.min - loop.value, loop.value - own.max)
    if outside <= 0 or loop.mode == "manual":
        return None
    place = f"the set-point {name} reads {loop.value:g}, with limits of {own.min:g} to {own.max:g}"
    if outside > max(own.max - own.min, FAR_STEPS * setup.steps[name]):
        return f"{place}: too far out to be believed; check its node, scale and offset"
    if measured is not None and (measured > own.max if loop.value < own.min else measured < own.min):
        return f"{place}, but its measurement is {measured:g}, beyond the other one; check its node, scale and offset"
    return None
