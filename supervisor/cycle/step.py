"""One cycle: observe, ask the strategy, look again, commit. The daemon, `simulate` and `replay` share it."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from supervisor.cycle import heartbeat, pace
from supervisor.cycle.guard import Refused, admit
from supervisor.cycle.handshake import read_handshake
from supervisor.cycle.modes import Facts, Row, choose
from supervisor.cycle.observe import Observation, Observer, Trouble
from supervisor.cycle.operator_tags import screen
from supervisor.cycle.readback import await_writes
from supervisor.cycle.second_read import confirm
from supervisor.cycle.state import UNKNOWN, Decision, Heartbeat, Scan, Sent, State, Write
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.cycle_input import CycleInput, Finished
from supervisor.strategies.advisor import Answer
from supervisor.strategies.interface import Proposal
from supervisor.text import listing

MOVE_DROPPED = Event("move_dropped", "info", ("changed",))
HANDSHAKE_ROLES = ("enable", "heartbeat", "status")
LOOP_ROLES = ("setpoint", "remote", "manual", "low_limit", "high_limit", "windup_low", "windup_high")
MOST_DROPS = 3  # of a set-point's moves in a row, before that is a hold
MOST_RECONNECTS = 2  # with no beat in between, before that is a hold
MOST_COLLISIONS = 2  # of two instances' claims in a row, before that is a hold
SHOW_SHED_AFTER = 2  # quiet cycles
WATCHED_BEATS = 3  # the first ones of a claim, during which another instance may be making its own


class Cycle:
    """The steps of the supervisory cycle.

    Pure functions of a `State`. With `handshake=False` they run as if enabled and alone.
    """

    def __init__(self, setup: Setup, handshake: bool = True) -> None:
        setup.require_cycle()
        self._setup = setup
        self._advisory = setup.settings.supervisor.mode == "advisory"
        self._handshake = handshake and not self._advisory
        self._listen_cycles = setup.settings.handshake.listen_cycles
        self._tags = {tag.key: tag for tag in setup.settings.tags()}
        self.observe = Observer(setup, self._handshake)
        self.watched = [key for key, tag in self._tags.items() if tag.role in HANDSHAKE_ROLES]
        self.reread = [*self.watched, *(key for key, tag in self._tags.items() if tag.role in LOOP_ROLES)]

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
        row = self._row(state, self._known_faults(seen), seen.time)
        in_control = row.mode == "active" and self._claimed(state.heartbeat)
        return CycleInput(
            seen.time,
            state.cycle,
            seen.measured,
            seen.loops,
            in_control,
            state.busy,
            state.finished,
            seen.scan.forecasts,
        )

    def commit(
        self, seen: Observation, answer: Answer | None, again: Scan, time: float, journal_fault: str | None = None
    ) -> tuple[State, Decision]:
        """Decide. `again` is a second read of `reread`, and `time` is when it was made."""
        state, troubles, notes = seen.state, self._known_faults(seen), list(seen.notes)
        proposal = answer.proposal if answer else None
        if answer is not None and answer.memory is not None:
            state = replace(state, memory=answer.memory, finished=None)
        state = self._look_again(state, seen, again, time, troubles)
        if journal_fault:
            troubles.append(Trouble("journal", journal_fault))
        writes = self._admit(seen, proposal, troubles)
        progress = proposal.reason if proposal else ""

        working = self._row(state, troubles, time).mode == "active"
        if not working:
            writes = ()
        elif not (self._claimed(seen.heartbeat) and self._claimed(state.heartbeat)):
            writes, working = (), False
            progress = "waiting for the heartbeat" if seen.heartbeat.echoes else "taking over the heartbeat"
            progress += "; moves start once it reads back as ours"
        elif any(write.name in state.awaited for write in writes):
            writes, working = (), False
            progress = f"waiting for the DCS to show the last write to {listing(state.awaited, most=4)}"
        else:
            state, writes, dropped = self._confirm(state, seen, writes, again, troubles)
            if dropped:
                notes.append(dropped)
                progress = dropped.message

        row = self._row(state, troubles, time)
        reported = self._reported_faults(row, troubles)
        reason = self._reason(row, state, reported, progress, seen.exceeded)
        state = replace(state, held_since=self._held_since(row, state, bool(reported), working, seen.time))
        state, messages = self._messages(row, state, seen, troubles, reason, proposal)
        request = proposal.request if proposal and not state.busy else None
        decision = Decision(
            cycle=state.cycle,
            time=seen.time,
            mode=row.mode,
            reason=reason,
            cause=reported[0].cause if reported else "",
            measured=seen.measured,
            loops=seen.loops,
            proposal=proposal,
            writes=writes,
            messages=messages,
            read_backs=seen.read_backs,
            request=request,
            notes=(*notes, *(proposal.notes if proposal else ())),
        )
        heart = heartbeat.release(state.heartbeat) if row.mode == "shed" else state.heartbeat
        state = replace(
            state,
            cycle=state.cycle + 1,
            shed=state.shed or row.mode == "shed",
            heartbeat=replace(heart, rival=heart.rival and heartbeat.is_listening(heart, self._listen_cycles)),
            busy=state.busy or request is not None,
        )
        return state, decision

    def sent(self, state: State, decision: Decision, statuses: Mapping[str, str], time: float | None = None) -> State:
        """Take note of the server's answer to each write, by tag key. One that is absent is unknown.

        `time` is when they were sent, if that was later than the cycle's first read.
        """
        time = decision.time if time is None else time
        if decision.writes:
            answers = ((write, statuses.get(tag_key("setpoint", write.name), UNKNOWN)) for write in decision.writes)
            state = await_writes(state, (Sent(write, status, time, write.before, time) for write, status in answers))
        if "heartbeat" not in decision.messages:
            return state
        beat, status = float(decision.messages["heartbeat"]), statuses.get("heartbeat", UNKNOWN)
        return replace(state, heartbeat=heartbeat.answered(state.heartbeat, beat, status, time))

    def watchful(self, state: State) -> bool:
        """Whether `watched` should be read between cycles too, and given to `glance`.

        An operator ends a shed by switching off and on, maybe within one period. And on a slow DCS two
        instances that start together could each find their own beat at every cycle, with the other's in between.
        So could one whose beats are late, and the stand-by that has taken their absence for its cue.
        """
        heart = state.heartbeat
        claiming = bool(heart.in_flight or heart.echoes) and heart.echoes < WATCHED_BEATS
        late = bool(heart.in_flight) and not self._claimed(heart)
        return self._handshake and (state.shed or claiming or late)

    def glance(self, state: State, scan: Scan, time: float) -> State:
        """Take note of a read of `watched` that is no part of a cycle."""
        if scan.fault is not None or scan.session != state.session:
            return state
        return read_handshake(self._setup, state, scan.readings, time)[0]

    @staticmethod
    def deliver(state: State, finished: Finished) -> State:
        """Slow work has ended; the strategy hears of it in the next cycle that asks it."""
        return replace(state, busy=False, finished=finished)

    def _known_faults(self, seen: Observation) -> list[Trouble]:
        """The troubles that are known before the strategy answers."""
        state, troubles, heart = seen.state, list(seen.troubles), seen.state.heartbeat
        if heart.refusal:
            troubles.append(Trouble("handshake", heart.refusal))
        elif self._beat_overdue(state):
            text = "the heartbeat has not read back as written; the DCS may ignore it"
            remedy = ", or clear it (handshake.heartbeat_cleared)" if heart.shown == 0 else ""
            troubles.append(Trouble("handshake", text + remedy))
        if self._handshake and heart.reconnects >= MOST_RECONNECTS:
            troubles.append(Trouble("handshake", "the session keeps ending before the heartbeat can read back"))
        if heart.collisions >= MOST_COLLISIONS and self._listening(state):
            troubles.append(Trouble("handshake", "another instance keeps claiming the heartbeat at the same time"))
        # A write's fault stands in every cycle but that of a new try.
        waiting = not state.write_faults.keys().isdisjoint(state.awaited) or (
            heart.echoes and not self._claimed(state.heartbeat)
        )
        if waiting or state.cycle < state.retry_at:
            troubles += [Trouble("write", text) for text in state.write_faults.values()]
        return troubles

    def _look_again(self, state: State, seen: Observation, again: Scan, time: float, troubles: list[Trouble]) -> State:
        """The link and the handshake, as the second read finds them."""
        if seen.scan.fault is not None:
            return state
        if again.fault is not None or again.session != seen.scan.session:
            troubles.insert(0, Trouble("link", again.fault or "the connection was replaced during the cycle"))
        elif self._handshake:
            state, faults = read_handshake(self._setup, state, again.readings, time)
            troubles += [trouble for fault in faults if (trouble := Trouble("handshake", fault)) not in troubles]
        return state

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

    def _confirm(
        self, state: State, seen: Observation, writes: tuple[Write, ...], again: Scan, troubles: list[Trouble]
    ) -> tuple[State, tuple[Write, ...], Note | None]:
        """(the state, the writes that stand after the second read, the event if the move is dropped)."""
        setpoints, due = self._setup.settings.setpoints, [write.name for write in writes]

        def has_turn(name: str) -> bool:
            return state.cycle % setpoints[name].every == 0 and name not in state.awaited

        # A set-point that has its turn and needs no write is no longer at fault.
        faults = {name: text for name, text in state.write_faults.items() if name in due or not has_turn(name)}
        drops = {name: count for name, count in state.drops.items() if not has_turn(name)}
        dropped = None
        # A proposal that was made while enable did not read true was made as advice.
        if writes and not seen.enable:
            writes = ()
        elif writes and (changed := self._changed(seen, again)):
            try:
                writes = confirm(self._setup, writes, seen.scan.readings, again.readings, state.cycle)
            except Refused:
                text = f"the move was dropped: {listing(changed, most=4)} changed while it was worked out"
                writes, dropped = (), MOVE_DROPPED(text, changed=changed)
                drops |= {name: state.drops.get(name, 0) + 1 for name in due}
                if max(drops.values()) >= MOST_DROPS or state.held_since is not None:
                    troubles.append(Trouble("guard", text))
        return replace(state, write_faults=faults, drops=drops), writes, dropped

    def _changed(self, seen: Observation, again: Scan) -> list[str]:
        """The settings of the loops' tags whose value or quality differs in the second read."""
        first, second = seen.scan.readings, again.readings
        return [
            self._tags[key].setting
            for key in self.reread[len(self.watched) :]
            if repr(first.get(key, ())[:2]) != repr(second.get(key, ())[:2])  # as text, so that NaN equals itself
        ]

    def _listening(self, state: State) -> bool:
        return self._handshake and heartbeat.is_listening(state.heartbeat, self._listen_cycles)

    def _claimed(self, heart: Heartbeat) -> bool:
        """Whether the heartbeat reads back as ours, and no later than usual.

        Two daemons that start together both hear no other writer, but only one reads back its own value.
        """
        return not self._handshake or (
            heart.echoes >= heart.proof and heartbeat.unseen_for(heart) < pace.due(self._setup, heart.lag)
        )

    def _beat_overdue(self, state: State) -> bool:
        return heartbeat.unseen_for(state.heartbeat) >= pace.patience(self._setup, state.heartbeat.lag)

    def _row(self, state: State, troubles: list[Trouble], time: float) -> Row:
        linked, held = _linked(troubles), 0.0 if state.held_since is None else time - state.held_since
        return choose(
            Facts(
                advisory=self._advisory,
                shed=state.shed,
                ever_connected=state.session is not None,
                linked=linked,
                listening=self._listening(state),
                enable=None if not linked else state.enabled if self._handshake else True,
                troubled=bool(troubles),
                overdue=held > self._setup.settings.supervisor.shed_after and state.enabled is not False,
                spare=state.heartbeat.rival,
            )
        )

    @staticmethod
    def _held_since(row: Row, state: State, faulty: bool, working: bool, time: float) -> float | None:
        """A hold ends only with a cycle that is free to move: not with listening, a claim, or the retry of a write."""
        if row.mode in ("advising", "shed"):
            return None
        if state.enabled is False or state.session is None:  # no move is due, or none is known to be
            return state.held_since
        setbacks = state.write_faults or any(count >= MOST_DROPS for count in state.drops.values())
        if faulty or (setbacks and working):
            return time if state.held_since is None else state.held_since
        return None if working else state.held_since

    @staticmethod
    def _reported_faults(row: Row, troubles: list[Trouble]) -> list[Trouble]:
        """The troubles that explain the mode."""
        if row.mode == "standby":
            return [trouble for trouble in troubles if trouble.cause in ("link", "handshake")]
        return [] if row.mode == "off" else troubles

    @staticmethod
    def _reason(row: Row, state: State, reported: list[Trouble], progress: str, exceeded: str) -> str:
        reason = listing((trouble.text for trouble in reported), most=4)
        if row.mode == "shed" and state.enabled is False:
            reason = "shed; leave enable off for longer: a DCS that is starting shows it off too"
        elif row.mode == "shed":
            cause = "" if state.shed else " of the other instance" if state.heartbeat.rival else f" ({reason})"
            reason = f"shed after a long hold{cause}; switch enable off, then on"
        elif row.mode == "standby" and not reason:
            reason = (
                "another writer is moving the heartbeat" if state.heartbeat.rival else "listening for another writer"
            )
        elif row.mode == "off":
            reason = "the operator's enable is off"
        # The operator's tag is short, so what someone must act on comes first.
        parts = (reason, exceeded) if row.mode in ("holding", "shed") else (exceeded, reason or progress)
        return "; ".join(part for part in parts if part)

    def _messages(
        self, row: Row, state: State, seen: Observation, troubles: list[Trouble], reason: str, proposal: Proposal | None
    ) -> tuple[State, dict[str, float | str]]:
        """The operator's tags and the heartbeat. While we listen, another writer may own them."""
        heart, readings = state.heartbeat, seen.scan.readings
        # A shed is shown sooner than anyone can have finished listening, so that no other instance gets in first.
        if not _linked(troubles) or (heart.quiet < SHOW_SHED_AFTER if row.mode == "shed" else self._listening(state)):
            return state, {}
        advice = proposal.target if proposal and not troubles else {}
        messages = {} if heart.rival and self._advisory else screen(self._setup, readings, row.code, reason, advice)
        if row.beats and self._handshake and heart.shown is not None:
            holding, overdue = state.held_since is not None, self._beat_overdue(state)
            form = heartbeat.form_of(self._setup.settings.handshake, readings)
            heart, beat = heartbeat.advance(heart, form, holding, overdue)
            if beat is not None:
                messages["heartbeat"] = beat
        return replace(state, heartbeat=heart), messages


def _linked(troubles: list[Trouble]) -> bool:
    return not any(trouble.cause == "link" for trouble in troubles)
