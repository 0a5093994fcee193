"""One cycle: observe, ask the strategy, look again, commit. The daemon, `simulate` and `replay` share it."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from supervisor.cycle import heartbeat
from supervisor.cycle.guard import Refused, admit
from supervisor.cycle.modes import Facts, Row, choose
from supervisor.cycle.move_limits import flag
from supervisor.cycle.observe import Observation, Observer, Trouble
from supervisor.cycle.operator_tags import screen
from supervisor.cycle.state import UNKNOWN, Decision, Scan, Sent, State, Write
from supervisor.events import Event
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.cycle_input import CycleInput, Finished
from supervisor.strategies.advisor import Answer
from supervisor.strategies.interface import Proposal
from supervisor.text import listing

MOVE_DROPPED = Event("move_dropped", "info", ("changed",))
REREAD_ROLES = (
    "enable", "heartbeat", "setpoint", "remote", "manual", "low_limit", "high_limit", "windup_low", "windup_high",
)  # fmt: skip


class Cycle:
    """The steps of the supervisory cycle.

    Pure functions of a `State`. With `handshake=False` they run as if enabled and alone.
    """

    def __init__(self, setup: Setup, handshake: bool = True) -> None:
        setup.require_cycle()
        self._setup = setup
        self._advisory = setup.settings.supervisor.mode == "advisory"
        self._handshake = handshake and not self._advisory
        self._tags = {tag.key: tag for tag in setup.settings.tags()}
        self.observe = Observer(setup, self._handshake)
        self.reread = [key for key, tag in self._tags.items() if tag.role in REREAD_ROLES]

    def step(
        self, state: State, scan: Scan, time: float, propose: Callable[[CycleInput, Memory], Answer]
    ) -> tuple[State, Decision]:
        """A whole cycle in which no time passes. The daemon makes the same three calls, and waits between them."""
        seen = self.observe(state, scan, time)
        cycle_input = self.cycle_input(seen)
        answer = None if cycle_input is None else propose(cycle_input, seen.state.memory)
        return self.commit(seen, answer, scan, time)

    def cycle_input(self, seen: Observation) -> CycleInput | None:
        """What to ask the strategy, or None if the readings cannot carry a decision."""
        if any(trouble.cause in ("link", "input") for trouble in seen.troubles):
            return None
        state = seen.state
        row = self._row(state, seen, self._known_faults(seen), seen.time)
        in_control = row.mode == "active" and self._claimed(state)
        return CycleInput(seen.time, state.cycle, seen.measured, seen.loops, in_control, state.busy, state.finished)

    def commit(
        self, seen: Observation, answer: Answer | None, again: Scan, time: float, journal_fault: str | None = None
    ) -> tuple[State, Decision]:
        """Decide. `again` is a second read of `reread`, and `time` is when it was made."""
        state, troubles, notes = seen.state, self._known_faults(seen), list(seen.notes)
        proposal = answer.proposal if answer else None
        if answer is not None and answer.memory is not None:
            state = replace(state, memory=answer.memory, finished=None)
        if seen.scan.fault is None and (again.fault is not None or again.session != seen.scan.session):
            troubles.insert(0, Trouble("link", again.fault or "the connection was replaced during the cycle"))
        if journal_fault:
            troubles.append(Trouble("journal", journal_fault))
        writes = self._admit(seen, proposal, troubles)
        linked = not any(trouble.cause == "link" for trouble in troubles)
        changed = self._changed(seen, again) if linked else []
        if self._handshake and "heartbeat" in changed:
            state, _ = heartbeat.hear(state, again.readings.get("heartbeat"), counts=False)
        if self._handshake and "enable" in changed and flag(again.readings, "enable") is False:
            seen, state = replace(seen, enable=False), replace(state, enabled=False, shed=False)

        row = self._row(state, seen, troubles, time)
        reason = self._reason(row, state, troubles, proposal)
        if row.mode != "active":
            writes = ()
        elif not self._claimed(state):
            writes, reason = (), "taking over the heartbeat; moves start once it reads back as ours"
        elif writes and changed:
            settings = [self._tags[key].setting for key in changed]
            writes, reason = (), f"the move was dropped: {listing(settings)} changed while it was worked out"
            notes.append(MOVE_DROPPED(reason, changed=settings))
        elif state.write_faults:
            state = self._clear_write_faults(state, writes)

        if seen.exceeded:  # the operator's tag is short, so what someone must act on comes first
            parts = (reason, seen.exceeded) if row.mode in ("holding", "shed") else (seen.exceeded, reason)
            reason = "; ".join(part for part in parts if part)

        messages: dict[str, float | str] = {}
        if linked and row.mode != "standby" and not state.rival:  # else another writer may own the operator's tags
            advice = proposal.target if proposal and not troubles else {}
            messages = screen(self._setup, seen.scan.readings, row.code, reason, advice)
        if row.beats and linked and self._handshake and state.beat is not None:
            state, messages["heartbeat"] = heartbeat.advance(state, seen.scan.readings["heartbeat"].type)
        request = proposal.request if proposal and not state.busy else None
        decision = Decision(
            cycle=state.cycle,
            time=seen.time,
            mode=row.mode,
            reason=reason,
            cause=next((trouble.cause for trouble in self._reported_faults(row, state, troubles)), ""),
            measured=seen.measured,
            loops=seen.loops,
            proposal=proposal,
            writes=writes,
            messages=messages,
            read_backs=seen.read_backs,
            request=request,
            notes=(*notes, *(proposal.notes if proposal else ())),
        )
        state = replace(
            state,
            cycle=state.cycle + 1,
            mode=row.mode,
            shed=state.shed or row.mode == "shed",
            rival=state.rival and state.quiet <= self._setup.settings.handshake.listen_cycles,
            held_since=self._held_since(row, state, seen.time),
            busy=state.busy or request is not None,
        )
        return state, decision

    def sent(self, state: State, decision: Decision, statuses: Mapping[str, str]) -> State:
        """Take note of the server's answer to each write, by tag key. One that is absent is unknown."""
        sent = (Sent(write, statuses.get(tag_key("setpoint", write.name), UNKNOWN)) for write in decision.writes)
        state = replace(state, unverified=(*state.unverified, *sent))
        if "heartbeat" not in decision.messages:
            return state
        return heartbeat.answered(state, float(decision.messages["heartbeat"]), statuses.get("heartbeat", UNKNOWN))

    @staticmethod
    def deliver(state: State, finished: Finished) -> State:
        """Slow work has ended; the strategy hears of it in the next cycle that asks it."""
        return replace(state, busy=False, finished=finished)

    def _known_faults(self, seen: Observation) -> list[Trouble]:
        """The troubles that are known before the strategy answers."""
        state, troubles = seen.state, list(seen.troubles)
        if state.beat_fault:
            troubles.append(Trouble("handshake", state.beat_fault))
        if state.cycle < state.retry_at:
            troubles += [Trouble("write", text) for text in state.write_faults.values()]
        return troubles

    def _clear_write_faults(self, state: State, writes: tuple[Write, ...]) -> State:
        """A set-point that has its turn and needs no write is no longer at fault."""
        setpoints, moving = self._setup.settings.setpoints, {write.name for write in writes}
        faults = state.write_faults.items()
        return replace(
            state, write_faults={n: text for n, text in faults if n in moving or state.cycle % setpoints[n].every}
        )

    def _admit(self, seen: Observation, proposal: Proposal | None, troubles: list[Trouble]) -> tuple[Write, ...]:
        if proposal is None or proposal.hold:
            if proposal is not None or not troubles:
                troubles.append(Trouble("solver", proposal.reason if proposal else "the solver gave no answer"))
            return ()
        try:
            return admit(self._setup, proposal.moves, seen.scan.readings, seen.state.cycle)
        except Refused as refusal:
            troubles.append(Trouble("guard", str(refusal)))
            return ()

    def _listening(self, state: State) -> bool:
        return self._handshake and state.quiet <= self._setup.settings.handshake.listen_cycles

    def _claimed(self, state: State) -> bool:
        """Whether the heartbeat has read back as ours.

        Two daemons that start together both hear no other writer, but only one reads back its own value.
        """
        return state.ours or not self._handshake

    def _row(self, state: State, seen: Observation, troubles: list[Trouble], time: float) -> Row:
        linked = not any(trouble.cause == "link" for trouble in troubles)
        held = 0.0 if state.held_since is None else time - state.held_since
        return choose(
            Facts(
                advisory=self._advisory,
                shed=state.shed,
                ever_connected=state.session is not None,
                linked=linked,
                listening=self._listening(state),
                enable=seen.enable if linked else None,
                troubled=bool(troubles),
                overdue=held > self._setup.settings.supervisor.shed_after and state.enabled is not False,
            )
        )

    def _held_since(self, row: Row, state: State, time: float) -> float | None:
        # A retry of a failed write, or listening after a reconnect, does not end a hold.
        if state.enabled is False or state.rival or row.mode in ("advising", "shed"):
            return None
        if row.mode == "holding" or state.write_faults:
            return time if state.held_since is None else state.held_since
        return state.held_since if row.mode == "standby" else None

    @staticmethod
    def _reported_faults(row: Row, state: State, troubles: list[Trouble]) -> list[Trouble]:
        """The troubles that explain the mode."""
        if row.mode == "standby" and not state.rival:
            return [trouble for trouble in troubles if trouble.cause in ("link", "handshake")]
        return [] if row.mode in ("standby", "off") else troubles

    def _reason(self, row: Row, state: State, troubles: list[Trouble], proposal: Proposal | None) -> str:
        trouble = listing((trouble.text for trouble in self._reported_faults(row, state, troubles)), most=4)
        if row.mode == "shed":
            cause = "" if state.shed else f" ({trouble})"
            return f"shed after a long hold{cause}; switch enable off, then on"
        if row.mode == "standby":
            return (
                "another writer is moving the heartbeat" if state.rival else trouble or "listening for another writer"
            )
        if row.mode == "off":
            return "the operator's enable is off"
        return trouble or (proposal.reason if proposal else "")

    def _changed(self, seen: Observation, again: Scan) -> list[str]:
        """The keys whose value or quality differs in the second read."""
        # In manual a DCS lets the set-point track the measurement, and no move depends on it.
        valves = self._setup.manipulated
        idle = {tag_key("setpoint", n) for n, loop in seen.loops.items() if loop.mode == "manual" and valves[n] != n}
        first, second = seen.scan.readings, again.readings
        # As text, so that NaN equals itself.
        return [
            key
            for key in self.reread
            if key not in idle and repr(first.get(key, ())[:2]) != repr(second.get(key, ())[:2])
        ]
