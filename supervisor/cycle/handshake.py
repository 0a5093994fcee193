"""What the handshake tags say: the operator's consent, and whether another writer is there, holds or has shed."""

from dataclasses import replace

from supervisor.cycle import heartbeat
from supervisor.cycle.modes import CODES
from supervisor.cycle.move_limits import flag
from supervisor.cycle.state import Readings, State
from supervisor.settings.setup import Setup
from supervisor.signals.checks import number

# How long a DCS may serve zeros as Good after a restart, before its first scan. The longer counts; both are ours.
FIRST_SCAN_SECONDS = 60.0
FIRST_SCAN_PERIODS = 10


def new_session(setup: Setup, state: State, session: int, time: float) -> State:
    heart = replace(state.heartbeat, reconnects=state.heartbeat.reconnects + (state.session is not None))
    return doubt_enable(setup, replace(state, session=session, heartbeat=heartbeat.listen_afresh(heart)), time)


def doubt_enable(setup: Setup, state: State, time: float) -> State:
    """The DCS may be starting up. Until `enable` has read true, or for a while, false is not known to be a person's."""
    return replace(state, enable_doubted_until=time + max(FIRST_SCAN_SECONDS, FIRST_SCAN_PERIODS * setup.period))


def read_handshake(setup: Setup, state: State, readings: Readings, time: float) -> tuple[State, list[str]]:
    """(the state after one read of the tags, what is wrong with them)."""
    faults = []
    state = _read_status(setup, state, readings, time)
    if isinstance(beat := heartbeat.value_of(readings.get("heartbeat")), str):
        faults.append(f"the heartbeat tag {beat}")
    else:
        state = _read_heartbeat(setup, state, beat, heartbeat.form_of(setup.settings.handshake, readings), time)
    if isinstance(enable := flag(readings, "enable"), str):
        return doubt_enable(setup, replace(state, enabled=None), time), [*faults, f"the enable tag {enable}"]
    if enable:
        return replace(state, enabled=True, enable_doubted_until=None), faults
    if state.enable_doubted_until is not None and time < state.enable_doubted_until:
        return replace(state, enabled=False), faults
    return replace(state, enabled=False, shed=False, held_since=None, write_faults={}, drops={}), faults


def _read_status(setup: Setup, state: State, readings: Readings, time: float) -> State:
    """Another instance's shed is ours too. It counts only when it appears, since the tag goes on showing it."""
    status = number(readings.get("status"))
    if isinstance(status, str) or status == state.status:
        return state
    if status == 0:
        state = doubt_enable(setup, state, time)
    return replace(state, status=status, shed=state.shed or (status == CODES["shed"] and not state.heartbeat.echoes))


def _read_heartbeat(setup: Setup, state: State, beat: float, form: heartbeat.Form, time: float) -> State:
    """While another instance beats, the clock of its hold is ours.

    One whose claim has just collided with ours has made no move yet, so its beats do not end our hold.
    """
    heart = heartbeat.hear(state.heartbeat, beat, time, form)
    if heartbeat.is_foreign(state.heartbeat, beat, form):
        told = heartbeat.tells_of_hold(beat) and not form.two_valued
        if beat == 0 and not form.toggles:
            state = doubt_enable(setup, state, time)
        elif not told and state.status != CODES["holding"]:
            state = state if heart.contest else replace(state, held_since=None, write_faults={}, drops={})
        elif state.held_since is None:
            state = replace(state, held_since=time)
    return replace(state, heartbeat=heart)
