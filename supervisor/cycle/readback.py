"""What became of the last writes. The server's answer proves nothing; the next read does."""

from dataclasses import replace

from supervisor.cycle.state import UNKNOWN, Clamp, Outcome, Readings, Sent, Settled, State
from supervisor.estimation.signals import number
from supervisor.settings.setup import Setup
from supervisor.settings.tags import tag_key

RETRY_CYCLES = 3  # the pause after a write that did not take
CLAMP_CYCLES = 100  # how long a clamp is respected before it is tried again


def settle(setup: Setup, state: State, readings: Readings) -> tuple[State, tuple[Settled, ...]]:
    clamps = dict(state.clamps)
    settled, waiting, faults = [], [], []
    for sent in state.unsettled:
        write = sent.write
        raw = number(readings.get(tag_key("setpoint", write.name)))
        if isinstance(raw, str):
            waiting.append(sent)
            continue
        value = setup.settings.setpoints[write.name].from_raw(raw)
        known = clamps.get(write.name)  # also a lapsed one, to tell it from an ignored write
        outcome = _outcome(sent, value, at_clamp=known is not None and known.value == value)
        settled.append(Settled(write, outcome, sent.status, value))
        if outcome == "clamped":
            clamps[write.name] = Clamp(value, "max" if write.value > value else "min", state.cycle + CLAMP_CYCLES)
        elif outcome in ("refused", "ignored"):
            answer = f"refused the write to {write.name} with {sent.status}"
            faults.append(
                f"the DCS {answer if outcome == 'refused' else f'accepted but ignored the write to {write.name}'}"
            )
    state = replace(state, unsettled=tuple(waiting), clamps=clamps)
    if faults:
        state = replace(state, write_fault="; ".join(faults), retry_at=state.cycle + RETRY_CYCLES)
    elif settled:
        state = replace(state, write_fault=None)
    return state, tuple(settled)


def _outcome(sent: Sent, value: float, at_clamp: bool) -> Outcome:
    write = sent.write
    # A DCS may keep a Double tag's value in 32 bits.
    if abs(value - write.value) <= max(2e-7 * abs(write.value), 1e-4 * abs(write.value - write.before)):
        return "confirmed"
    if sent.status != UNKNOWN and not sent.status.startswith("Good"):
        return "refused"
    if value == write.before:
        return (
            "lost" if sent.status == UNKNOWN else "clamped" if at_clamp or sent.status == "GoodClamped" else "ignored"
        )
    return "clamped" if min(write.before, write.value) < value < max(write.before, write.value) else "overridden"
