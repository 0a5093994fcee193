"""The tags on the operator's screen: status, reason and advice."""

from collections.abc import Mapping
from math import nan

from supervisor.cycle.state import Readings
from supervisor.cycle.tag_types import NUMERIC, nearest
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key

REASON_BYTES = 80  # a PLC's string tag is short


def screen(
    setup: Setup, readings: Readings, code: int, reason: str, advice: Mapping[str, float]
) -> dict[str, float | str]:
    """The raw values to write, by tag key: those that are configured, and differ from what is there."""
    wanted: dict[str, float | str] = {"status": code, "reason": reason.encode()[:REASON_BYTES].decode(errors="ignore")}
    for name, setpoint in setup.settings.setpoints.items():
        key, value = tag_key("advice", name), advice.get(name, nan)
        if key in readings and readings[key].type in NUMERIC and abs(value) < 1e300:
            wanted[key] = nearest(setpoint.to_raw(value), readings[key].type)
    return {key: value for key, value in wanted.items() if key in readings and readings[key].value != value}
