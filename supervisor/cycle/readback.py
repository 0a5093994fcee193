"""What became of the last writes. The server's answer proves nothing; the reads after it do.

A verdict waits for the DCS's own pace, and for as long as the set-point is ramping towards the value. If the
value shows after all, once the write has been judged otherwise, the verdict is corrected.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import isfinite
from typing import Literal

from supervisor.cycle import pace
from supervisor.cycle.state import UNKNOWN, Clamp, ReadBack, Readings, Sent, State, WriteOutcome
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.checks import number

RETRY_CYCLES = 3  # the pause after a write that did not take
CLAMP_CYCLES = 100  # how long a clamp is respected before it is tried again
MOST_OVERRIDES = 3  # writes in a row that are overridden, before that is a fault
CORRECTION_PERIODS = 20  # past the usual patience; after that, a value equal to ours is taken for a coincidence
FAULTS = {
    "refused": "the DCS refused the write to {name} with {status}",
    "ignored": "the DCS accepted the write to {name}, but ignored it",
    "lost": "the write to {name} got no answer, and had no effect",
}
OVERRIDDEN = "the writes to {name} keep being replaced by someone else's value"
ROUNDING = 0.1  # of max_step: a smaller miss is put down to the resolution of the DCS
SINGLE_PRECISION = 2e-7  # of the value: a DCS may keep a Double tag in 32 bits
NEGLIGIBLE = 1e-4  # of the move


def tolerance(value: float, move: float) -> float:
    """How far a set-point may read back from the `value` that was written, and still be that value."""
    return max(SINGLE_PRECISION * abs(value), NEGLIGIBLE * abs(move))


def await_writes(state: State, sent: Iterable[Sent]) -> State:
    """Add writes that have just gone out. If one repeats a doubtful write, its arrival says nothing of that one."""
    unverified = (*state.unverified, *sent)
    doubtful = tuple(
        old
        for old in state.doubtful
        if not any(new.write.name == old.write.name and _shows(old, new.write.value) for new in unverified)
    )
    return replace(state, unverified=unverified, doubtful=doubtful)


def read_back(setup: Setup, state: State, readings: Readings, time: float) -> tuple[State, tuple[ReadBack, ...]]:
    """Compare the earlier writes with the readings: (the state with its clamps and faults, the new verdicts)."""
    present = {}
    for name in {*state.clamps, *(sent.write.name for sent in (*state.unverified, *state.doubtful))}:
        raw = number(readings.get(tag_key("setpoint", name)))
        if not isinstance(raw, str) and isfinite(value := setup.settings.setpoints[name].from_raw(raw)):
            present[name] = value
    # An expired clamp is remembered until a reading lies beyond it. A write that stops there again is then
    # known to be clamped, and not ignored.
    clamps = {
        name: clamp
        for name, clamp in state.clamps.items()
        if name not in present or not clamp.refuted_by(present[name])
    }
    state, verdicts = _late_arrivals(setup, replace(state, clamps=clamps), present, time)
    waiting = []
    for sent in state.unverified:
        if sent.write.name not in present:
            waiting.append(sent)
            continue
        value = present[sent.write.name]
        if any(late.write.name == sent.write.name for late in verdicts):  # an earlier write moved it, not this one
            sent = replace(sent, write=replace(sent.write, before=value), reached=value)
        outcome = _outcome(setup, state, sent, value)
        if _is_final(setup, state, sent, value, outcome, time):
            verdicts.append(ReadBack(sent.write, outcome, sent.status, value))
            state = _conclude(state, sent, value, outcome)
        elif _advances(sent, value):
            waiting.append(replace(sent, unseen=time - sent.time, reached=value, advanced_at=time))
        else:
            waiting.append(replace(sent, unseen=time - sent.time))
    return replace(state, unverified=tuple(waiting)), tuple(verdicts)


def _late_arrivals(setup: Setup, state: State, present: dict[str, float], time: float) -> tuple[State, list[ReadBack]]:
    corrections, doubtful = [], []
    for sent in state.doubtful:
        name = sent.write.name
        if sent.unseen > CORRECTION_PERIODS * setup.period + pace.patience(setup, _lag(state, name)):
            continue
        if name in present and _shows(sent, present[name]):
            corrections.append(ReadBack(sent.write, "confirmed", sent.status, present[name], late=True))
            state = _conclude(state, sent, present[name], "confirmed")
        elif not (state.heartbeat.rival and state.heartbeat.shown):  # another instance may well write the same value
            doubtful.append(replace(sent, unseen=time - sent.time) if name in present else sent)
    return replace(state, doubtful=tuple(doubtful)), corrections


def _outcome(setup: Setup, state: State, sent: Sent, value: float) -> WriteOutcome:
    """The verdict, if the set-point stays at this value."""
    write = sent.write
    if _shows(sent, value):
        return "confirmed"
    if sent.status == UNKNOWN and value == write.before:
        return "lost"
    if sent.status != UNKNOWN and not sent.status.startswith("Good"):
        return "refused"
    resolution = max(ROUNDING * setup.steps[write.name], setup.settings.setpoints[write.name].deadband or 0.0)
    if abs(value - write.value) <= resolution:
        return "rounded"
    if value == write.before:
        return "clamped" if _at_clamp(state, sent, value) or sent.status == "GoodClamped" else "ignored"
    return "clamped" if min(write.before, write.value) < value < max(write.before, write.value) else "overridden"


def _is_final(setup: Setup, state: State, sent: Sent, value: float, outcome: WriteOutcome, time: float) -> bool:
    write, lag = sent.write, _lag(state, sent.write.name)
    if outcome in ("confirmed", "refused") or time - sent.time >= pace.longest_wait(setup):
        return True
    if _advances(sent, value):  # one jump to near the value is rounding; anything else may be a ramp
        most_of_the_way = abs(value - write.value) <= abs(value - write.before)
        return outcome == "rounded" and sent.reached == write.before and most_of_the_way
    unanswered = value == write.before and (outcome in FAULTS or write.name not in state.lags)
    return time - sent.advanced_at >= (pace.patience if unanswered else pace.due)(setup, lag)


def _conclude(state: State, sent: Sent, value: float, outcome: WriteOutcome) -> State:
    """What a verdict means for the next moves of that set-point."""
    write, name = sent.write, sent.write.name
    clamps, faults, lags, overrides = (
        dict(state.clamps),
        dict(state.write_faults),
        dict(state.lags),
        dict(state.overrides),
    )
    doubtful, retry_at = state.doubtful, state.retry_at
    if outcome == "confirmed":  # writes arrive in order, so the earlier ones never will
        doubtful = tuple(old for old in doubtful if old.write.name != name)
    elif outcome != "refused":
        doubtful = (*doubtful, sent)
    if outcome == "confirmed" or (outcome == "rounded" and value != write.before):
        lags[name] = sent.unseen

    earlier = overrides.pop(name, 0)
    if outcome == "overridden":
        overrides[name] = earlier + 1
    faults.pop(name, None)
    if outcome in FAULTS or overrides.get(name, 0) >= MOST_OVERRIDES:
        faults[name] = FAULTS.get(outcome, OVERRIDDEN).format(name=name, status=sent.status)
        retry_at = state.cycle + RETRY_CYCLES
    elif outcome == "clamped" and (sent.status == "GoodClamped" or _at_clamp(state, sent, value)):
        clamps[name] = Clamp(value, _side(sent, value), state.cycle + CLAMP_CYCLES)
    elif outcome in ("clamped", "rounded") and value != write.before:
        # It may be a clamp, or an operator's value that happens to lie on the way. The next write will show.
        clamps[name] = Clamp(value, _side(sent, value), state.cycle)
    return replace(
        state, clamps=clamps, write_faults=faults, retry_at=retry_at, lags=lags, overrides=overrides, doubtful=doubtful
    )


def _shows(sent: Sent, value: float) -> bool:
    write = sent.write
    return abs(value - write.value) <= tolerance(write.value, write.value - write.before)


def _advances(sent: Sent, value: float) -> bool:
    """Whether the set-point is nearer to the written value than at any read before."""
    write = sent.write
    gained = abs(sent.reached - write.value) - abs(value - write.value)
    return gained > NEGLIGIBLE * abs(write.value - write.before)


def _lag(state: State, name: str) -> float:
    return max(state.lags.get(name, 0.0), state.heartbeat.lag)


def _side(sent: Sent, value: float) -> Literal["min", "max"]:
    return "max" if sent.write.value > value else "min"


def _at_clamp(state: State, sent: Sent, value: float) -> bool:
    clamp = state.clamps.get(sent.write.name)
    return clamp is not None and (clamp.value, clamp.side) == (value, _side(sent, value))
