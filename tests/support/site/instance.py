"""A supervisor in virtual time: the real cycle and the real journal, called in the daemon's order."""

from dataclasses import replace

from supervisor.cycle.state import Scan
from supervisor.cycle.step import Cycle
from supervisor.journal.reader import read_journal
from supervisor.journal.record import describe_cycle, describe_run
from supervisor.journal.writer import Journal
from supervisor.signals.checks import Reading
from supervisor.strategies.advisor import Answer
from supervisor.strategies.interface import Proposal
from support.site.dcs import PERIOD

GLANCE = PERIOD / 8


class Follower:
    """In place of an advisor: it always has a move to make, since the feed never rests."""

    def propose(self, cycle_input, memory):
        feed, loops = cycle_input.measured["feed"], cycle_input.loops
        moves = {
            name: min(max(aim, loops[name].low), loops[name].high) for name, aim in (("a", feed), ("b", 10 - feed))
        }
        return Answer(Proposal("following the feed", moves=moves), memory)


class Instance:
    def __init__(self, setup, folder, dcs, judge, advisor, rng):
        self.name, self.faults = folder.name, {}
        self._setup, self._folder, self._cycle = setup, folder, Cycle(setup)
        self._dcs, self._judge, self._advisor, self._rng = dcs, judge, advisor, rng
        self._journal, self._drops = None, 0

    def life(self):
        while True:
            began = self._dcs.time
            if self._has("crash"):
                self.stop()
            else:
                yield from self._one_cycle()
            while self._journal and self._cycle.watchful(self._state) and self._dcs.time + GLANCE < began + PERIOD:
                yield GLANCE
                self._state = self._cycle.glance(self._state, self._scan(self._cycle.watched), self._dcs.time)
            yield began + PERIOD - self._dcs.time

    def stop(self):
        if self._journal:
            self._journal.close()
            self._journal = None
            self._judge.stopped(self.name)

    def journalled_writes(self):
        with read_journal(self._folder) as reader:
            return list(reader.writes())

    def _start(self):
        self._journal = Journal(self._folder, self._setup.settings.journal)
        self._journal._database.execute("PRAGMA synchronous = OFF")  # no power is cut here
        self._journal.begin_run(describe_run(self._setup, 1.0), self._dcs.time)
        memory = self._journal.resume_memory(self._setup)
        self._state, self._finished = self._journal.resume().state(self._setup, memory, self._rng.getrandbits(63)), None

    def _one_cycle(self):
        if self._journal is None:
            self._start()
        cycle, dcs, judge = self._cycle, self._dcs, self._judge
        if self._finished:
            self._state, self._finished = cycle.deliver(self._state, self._finished), None
        scan = self._scan()
        judge.first_read(self.name, scan.readings)
        seen = cycle.observe(self._state, scan, dcs.time)
        asked, failed = cycle.cycle_input(seen), self._has("solver") or self._has("wild")
        answer = asked and self._propose(asked, seen.state.memory)
        yield self._rng.uniform(0.01, 0.1) * PERIOD

        again, no_journal = self._scan(cycle.reread) if asked else scan, self._has("journal")
        self._state, decision = cycle.commit(seen, answer, again, dcs.time, "the disk is full" if no_journal else None)
        if not no_journal:
            record = describe_cycle(decision, scan.readings, asked)
            self._journal.record(decision, record, seen.state.memory if asked else None, self._state, dcs.time)
        else:
            self._journal._unrecorded += decision.read_backs  # as a failed `record` leaves them
            if self._state.shed:
                self._journal.mark_shed()
        judge.decided(self.name, decision, again.readings, dcs.time, failed, no_journal)
        if self._has("crash"):  # between the journal and the DCS
            return self.stop()
        if decision.request:
            self._finished = self._advisor.work(decision.request)
        self._send(decision)

    def _send(self, decision):
        values = {f"setpoint:{write.name}": write.raw for write in decision.writes} | decision.messages
        statuses = {key: self._dcs.write(self.name, key, value) for key, value in values.items()}
        if self._has("flapping") and "heartbeat" in values:  # the write ends the session, and its answer may be lost
            self._drops += 1
            statuses = self._rng.choice([statuses, {}])
        self._state = self._cycle.sent(self._state, decision, statuses, self._dcs.time)
        if decision.writes:
            self._journal.answered(decision, statuses)

    def _propose(self, asked, memory):
        if self._has("solver"):
            return Answer.failure("the solver crashed")
        answer = self._advisor.propose(asked, memory)
        if self._has("wild"):
            return replace(answer, proposal=replace(answer.proposal, moves={"b": asked.loops["b"].value + 1.5}))
        return answer

    def _scan(self, keys=None):
        if self._has("cut off") or self._dcs.has("restart"):
            self._drops += 1
            return Scan(fault="the link is down")
        readings = {
            key: Reading(value, "good" if status == "Good" else "bad", status, kind)
            for key, (value, status, kind) in self._dcs.read().items()
            if keys is None or key in keys
        }
        return Scan(readings, session=self._drops + self._dcs.boots)

    def _has(self, fault):
        return self._dcs.time < self.faults.get(fault, 0)
