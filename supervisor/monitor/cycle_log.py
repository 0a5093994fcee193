"""From each cycle's decision to the events that are worth telling."""

from collections.abc import Iterator

from supervisor.cycle.state import Decision, ReadBack, Write
from supervisor.cycle.statistics import RunStatistics
from supervisor.events import Event, Note
from supervisor.monitor.alarms import Alarms
from supervisor.settings.setup import Setup
from supervisor.text import duration, number

PROPOSED = ("target", "gain", "target_gain", "active", "figures")
CYCLE = Event("cycle", "info", ("cycle", "time", "mode", "read", "setpoints", "writes", *PROPOSED, "seconds"))
MODE = Event("mode", "info", ("mode", "previous"))
HOLD = Event("hold", "warning", ("cause",), lasting=True)
SHED = Event("shed", "error", lasting=True)
WRITE_UNCONFIRMED = Event("write_unconfirmed", "warning", ("name", "outcome", "value", "read_back", "status", "cycle"))
WRITE_ARRIVED = Event("write_arrived", "info", ("name", "value", "cycle"))
SUMMARY = Event("summary", "info", ("seconds", "cycles", "writes", "modes", "held", "slowest", "faults"))
FEWEST_CYCLES = 10  # between summaries and between reminders, however long the period

OUTCOMES = {
    "confirmed": "read back as written",
    "rounded": "read back nearly as written",
    "clamped": "was cut short by the DCS",
    "ignored": "was accepted by the DCS, but changed nothing",
    "overridden": "was replaced by someone else's value",
    "refused": "was refused by the DCS",
    "lost": "got no answer, and changed nothing",
    "accepted": "was accepted, and has not been read back",
    "pending": "has no answer yet",
    "unknown": "may or may not have arrived",
    "not-sent": "was never sent",
}


class CycleLog:
    """Turns each decision into log events, with a periodic summary."""

    def __init__(self) -> None:
        self._own, self._readings, self._strategy = Alarms(), Alarms(), Alarms()
        self._since_summary, self._slowest = RunStatistics(), 0.0

    @property
    def faults(self) -> list[Note]:
        """The lasting conditions of this moment."""
        return [*self._own.present, *self._readings.present, *self._strategy.present]

    def cycle(self, setup: Setup, decision: Decision, conditions: list[Note], seconds: float) -> Iterator[Note]:
        every = max(setup.settings.monitor.summary_every, FEWEST_CYCLES * setup.period)
        last = self._since_summary.last
        yield from (_unconfirmed(read) for read in decision.read_backs if read.outcome not in ("confirmed", "rounded"))
        yield from (_arrived(read.write) for read in decision.read_backs if read.late)
        yield from self._conditions(decision, conditions, every)
        if last is None or decision.mode != last.mode:
            yield MODE(decision.reason, mode=decision.mode, previous=last and last.mode)
        yield _cycle(decision, seconds)
        self._since_summary.add(decision)
        self._slowest = max(self._slowest, seconds)
        if self._since_summary.time.seconds >= every:
            yield self._summary()
            self._since_summary, self._slowest = RunStatistics(last=decision), 0.0

    def _conditions(self, decision: Decision, conditions: list[Note], every: float) -> Iterator[Note]:
        """A fault is not over merely because nothing could be read, or the strategy was not asked."""
        proposal, own = decision.proposal, list(conditions)
        if decision.mode == "shed":
            own.append(SHED(decision.reason))
        elif decision.cause:
            own.append(HOLD(decision.reason, cause=decision.cause))
        proposed = proposal.notes if proposal else []
        theirs = set(map(id, proposed))
        observed = [note for note in decision.notes if id(note) not in theirs]
        if observed or decision.loops or decision.measured:
            yield from self._readings.update(observed, decision.time, every)
        if proposal and (proposed or not proposal.hold):
            yield from self._strategy.update(proposed, decision.time, every)
        yield from self._own.update(own, decision.time, every)

    def _summary(self) -> Note:
        counts, tally = self._since_summary, self._since_summary.time
        shares = ", ".join(f"{mode} {100 * time / tally.seconds:.3g} %" for mode, time in tally.modes.items())
        return SUMMARY(
            f"in the last {duration(tally.seconds)}: {shares}; {counts.cycles} cycles, {counts.writes} writes",
            seconds=round(tally.seconds, 3),
            cycles=counts.cycles,
            writes=counts.writes,
            modes={mode: round(time, 3) for mode, time in tally.modes.items()},
            held={cause: round(time, 3) for cause, time in tally.held.items()},
            slowest=round(self._slowest, 4),
            faults=sorted({note.event for note in self.faults}),
        )


def _cycle(decision: Decision, seconds: float) -> Note:
    return CYCLE(
        decision.reason,
        cycle=decision.cycle,
        time=round(decision.time, 3),
        mode=decision.mode,
        read=decision.measured,
        setpoints={name: loop.value for name, loop in decision.loops.items()},
        writes={write.name: write.value for write in decision.writes},
        **{key: getattr(decision.proposal, key, None) for key in PROPOSED},
        seconds=round(seconds, 4),
    )


def _unconfirmed(read_back: ReadBack) -> Note:
    write = read_back.write
    return WRITE_UNCONFIRMED(
        f"the write of {number(write.value)} to {write.name} {OUTCOMES[read_back.outcome]} ({read_back.status}); "
        f"it reads {number(read_back.value)}",
        name=write.name,
        outcome=read_back.outcome,
        value=write.value,
        read_back=read_back.value,
        status=read_back.status,
        cycle=write.cycle,
    )


def _arrived(write: Write) -> Note:
    message = f"the write of {number(write.value)} to {write.name} has shown after all, and now counts as confirmed"
    return WRITE_ARRIVED(message, name=write.name, value=write.value, cycle=write.cycle)
