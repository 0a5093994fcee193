"""The one gate between any strategy and the plant. It trusts nothing that it is given."""

from collections.abc import Mapping
from math import isfinite

from supervisor.cycle.move_limits import read_loop
from supervisor.cycle.state import Readings, Write
from supervisor.cycle.tag_types import nearest, neighbour
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key

ROUNDING = 1e-6  # of max_step: a solver's tolerance, which is trimmed; anything more is refused


class Refused(Exception):
    """A proposal breaks a promise. No part of it is used: a trimmed move is one that nobody checked."""


def admit(setup: Setup, moves: Mapping[str, float], readings: Readings, cycle: int) -> tuple[Write, ...]:
    """The writes for these moves: finite, within max_step and the limits, and exact in the tag's own type.

    What is allowed follows from the settings and these readings alone, and from nothing remembered.
    """
    writes = []
    for name, wanted in moves.items():
        if name not in setup.settings.setpoints:
            raise Refused(f"the strategy proposed a move of {name}, which is no set-point")
        loop, step = read_loop(setup, name, readings, cycle), setup.steps[name]
        low, high = min(loop.low, loop.value), max(loop.high, loop.value)  # staying put is always allowed
        if not (
            isinstance(wanted, int | float)
            and isfinite(wanted)
            and low - ROUNDING * step <= wanted <= high + ROUNDING * step
        ):
            raise Refused(f"the strategy proposed {name} = {wanted}, outside the allowed {low:g} to {high:g}")
        if write := _encode(setup, name, min(max(wanted, low), high), (low, high), loop.value, readings, cycle):
            writes.append(write)
    return tuple(writes)


def _encode(
    setup: Setup, name: str, wanted: float, allowed: tuple[float, float], before: float, readings: Readings, cycle: int
) -> Write | None:
    """Round to the tag's type. Where rounding would overstep, back off towards the present value."""
    settings, reading = setup.settings.setpoints[name], readings[tag_key("setpoint", name)]
    if wanted == before:
        return None
    raw = nearest(settings.to_raw(wanted), reading.type)
    for attempt in range(8):
        value = settings.from_raw(raw)
        if raw == reading.value:
            break
        if allowed[0] <= value <= allowed[1] and abs(value - before) <= setup.steps[name]:
            return Write(name, value, before, raw, cycle)
        # With a large offset, one step of the raw value may be too fine to change the scaled one.
        shrunk = nearest(raw + (reading.value - raw) * 1e-12 * 10**attempt, reading.type) if attempt else raw
        raw = neighbour(shrunk, reading.value, reading.type)
    return None
