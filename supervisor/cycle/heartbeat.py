"""The heartbeat: a counter that we advance, and by which we notice another writer."""

from dataclasses import replace

from supervisor.cycle.state import UNKNOWN, State
from supervisor.cycle.tag_types import NUMERIC, next_beat
from supervisor.signals.checks import Reading, number


def hear(state: State, reading: Reading | None, counts: bool = True) -> tuple[State, str | None]:
    """(the state after a read of the tag, what is wrong with it). A cycle's second read is not counted as quiet."""
    value = number(reading)
    if reading is None or isinstance(value, str):
        return state, f"the heartbeat tag {value}"
    if reading.type not in NUMERIC:
        return state, f"the heartbeat tag has the type {reading.type}, which cannot count"
    if state.beat is None or value == state.beat:
        return replace(state, beat=value, replaced=None, quiet=state.quiet + 1 if counts else state.quiet), None
    if value == state.replaced:
        return state, "the heartbeat has not read back as written; the DCS is slower than the period, or ignores it"
    return replace(state, beat=value, replaced=None, ours=False, quiet=0, rival=True), None


def advance(state: State, kind: str) -> tuple[State, int]:
    """(the state, the value to write). A beat that has not shown yet is sent again, not passed over."""
    assert state.beat is not None
    if state.replaced is not None:
        return state, int(state.beat)
    value, seed = next_beat(state.beat, kind, state.seed)
    return replace(state, seed=seed), value


def answered(state: State, value: float, status: str) -> State:
    if status.startswith("Good"):
        replaced = state.replaced if value == state.beat else state.beat
        return replace(state, beat=value, replaced=replaced, ours=True, beat_fault=None)
    if status == UNKNOWN:
        return forget(state)
    return replace(state, beat_fault=f"the DCS refused the heartbeat with {status}")


def forget(state: State) -> State:
    """Listen afresh: anything may have happened to the tag."""
    return replace(state, beat=None, replaced=None, ours=False, quiet=0, beat_fault=None)
