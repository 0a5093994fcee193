"""What became of the last writes. The server's answer proves nothing; the next read does."""

from dataclasses import replace
from typing import Literal

from supervisor.cycle.state import UNKNOWN, Clamp, ReadBack, Readings, Sent, State, WriteOutcome
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.checks import number

RETRY_CYCLES = 3  # the pause after a write that did not take
CLAMP_CYCLES = 100  # how long a clamp is respected before it is tried again
FAULTS = {
    "refused": "the DCS refused the write to {name} with {status}",
    "ignored": "the DCS accepted the write to {name}, but ignored it",
    "lost": "the write to {name} got no answer, and had no effect",
}
ROUNDING = 0.1  # of max_step: a smaller miss is put down to the resolution of the DCS
SINGLE_PRECISION = 2e-7  # of the value: a DCS may keep a Double tag in 32 bits
NEGLIGIBLE = 1e-4  # of the move


def tolerance(value: float, move: float) -> float:
    """How far a set-point may read back from the `value` that was written, and still be that value."""
    return max(SINGLE_PRECISION * abs(value), NEGLIGIBLE * abs(move))


def read_back(setup: Setup, state: State, readings: Readings) -> tuple[State, tuple[ReadBack, ...]]:
    """Compare the unverified writes with the readings: (the state with its clamps and faults, the read-backs)."""

    def present(name: str) -> float | None:
        raw = number(readings.get(tag_key("setpoint", name)))
        return None if isinstance(raw, str) else setup.settings.setpoints[name].from_raw(raw)

    # An expired clamp is remembered until a reading lies beyond it. A write that stops there again is then
    # known to be clamped, and not ignored.
    clamps = {
        name: clamp
        for name, clamp in state.clamps.items()
        if (now := present(name)) is None or not clamp.refuted_by(now)
    }
    read_backs, waiting, faults, retry_at = [], [], dict(state.write_faults), state.retry_at
    for sent in state.unverified:
        write, name = sent.write, sent.write.name
        if (value := present(name)) is None:
            waiting.append(sent)
            continue
        side: Literal["min", "max"] = "max" if write.value > value else "min"
        at_clamp = name in clamps and (clamps[name].value, clamps[name].side) == (value, side)
        resolution = max(ROUNDING * setup.steps[name], setup.settings.setpoints[name].deadband or 0.0)
        outcome = _outcome(sent, value, at_clamp, resolution)
        read_backs.append(ReadBack(write, outcome, sent.status, value))
        if outcome in FAULTS:
            faults[name] = FAULTS[outcome].format(name=name, status=sent.status)
            retry_at = state.cycle + RETRY_CYCLES
        else:
            faults.pop(name, None)
        if outcome == "clamped":
            clamps[name] = Clamp(value, side, state.cycle + CLAMP_CYCLES)
        elif outcome == "rounded" and value != write.before:  # it may be a clamp; the next write will show
            clamps[name] = Clamp(value, side, state.cycle)
    state = replace(state, unverified=tuple(waiting), clamps=clamps, write_faults=faults, retry_at=retry_at)
    return state, tuple(read_backs)


def _outcome(sent: Sent, value: float, at_clamp: bool, resolution: float) -> WriteOutcome:
    write = sent.write
    miss = abs(value - write.value)
    if miss <= tolerance(write.value, write.value - write.before):
        return "confirmed"
    if sent.status == UNKNOWN and value == write.before:
        return "lost"
    if sent.status != UNKNOWN and not sent.status.startswith("Good"):
        return "refused"
    if miss <= resolution:
        return "rounded"
    if value == write.before:
        return "clamped" if at_clamp or sent.status == "GoodClamped" else "ignored"
    return "clamped" if min(write.before, write.value) < value < max(write.before, write.value) else "overridden"
