"""One cycle against the real world: read, propose, read again, journal, write."""

import asyncio
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from supervisor.cycle.observe import Observation
from supervisor.cycle.readback import read_back
from supervisor.cycle.state import Decision, Scan, State
from supervisor.events import Event, Note
from supervisor.journal.record import describe_cycle
from supervisor.journal.schema import JournalError
from supervisor.journal.writer import Journal
from supervisor.memory import Memory
from supervisor.opcua.link import Link
from supervisor.service.engine import Engine
from supervisor.service.live_forecasts import LiveForecasts
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.advisor import Answer

JOURNAL_FAULT = Event("journal_fault", "error", ("path",), lasting=True)
DISK_NEARLY_FULL = Event("disk_nearly_full", "warning", ("path",), lasting=True)
WRITE_WITHHELD = Event("write_withheld", "warning", ("seconds",))
STALE_CHECK = 0.1  # wall seconds between the second read and the write, beyond which there is a third
GLANCE_EVERY = 0.2  # wall seconds between reads outside a cycle, or a quarter of the period if that is less
LAST_READ_BACK = 5.0  # wall seconds for which a stop may wait for the last writes to show
LONGEST_GAP = 86400.0  # of plant time across a restart, so that a wrong wall clock cannot age the journal


class Runner:
    """Carries the cycle's state, and does its reading, journalling and writing."""

    def __init__(
        self,
        engine: Engine,
        link: Link,
        journal: Journal,
        speed: float,
        scenario_clock: Callable[[], float] | None = None,
    ) -> None:
        self.engine, self._link, self._journal, self._speed = engine, link, journal, speed
        resume = journal.resume()
        self.state = resume.state(engine.setup, journal.resume_memory(engine.setup), secrets.randbits(63))
        self._offset = resume.time + min(max(time.time() - resume.wall, 0.0) * speed, LONGEST_GAP)
        self._origin = time.monotonic()
        self._forecasts = LiveForecasts(engine.setup, speed, scenario_clock)
        self._pause = min(GLANCE_EVERY, engine.setup.period / speed / 4)
        self._reading = asyncio.Lock()  # so that reads are taken note of in the order that the server saw them
        self._glances: list[tuple[Scan, float]] = []
        self._deciding = False  # from the second read to the write: no glance may see what the decision has not

    def adopt(self, engine: Engine) -> None:
        """New settings. What was worked out under the old ones is forgotten; what was learnt is kept."""
        self.engine = engine
        self._forecasts.adopt(engine.setup)
        self.state = replace(self.state, memory=Memory(lasting=self.state.memory.lasting), busy=False, finished=None)

    async def cycle(self, stopping: asyncio.Event) -> tuple[Decision, list[Note], float] | None:
        """(the decision, the daemon's own notes, the wall time); None if told to stop before deciding."""
        engine, cycle = self.engine, self.engine.cycle
        if finished := engine.collect():
            self.state = cycle.deliver(self.state, finished)
        await self._forecasts.read_files()
        self.state, scan = await self._read(self.state)
        scan = self._forecasts.added_to(scan)
        seen = cycle.observe(self.state, scan, self._now())
        cycle_input = cycle.cycle_input(seen)
        answer = await self._propose(cycle_input, seen, stopping) if cycle_input else None
        if stopping.is_set():
            return None
        again, self._deciding = scan, True
        if cycle_input:
            state, again = await self._read(seen.state, cycle.reread)
            seen = replace(seen, state=state)
        checked, now = time.monotonic(), self._now()
        if answer and self._late(seen):
            answer = Answer.failure("the move came too late to be used")

        wall, notes = time.time(), self._link.conditions()
        self.state, decision = cycle.commit(seen, answer, again, now)
        try:
            record = describe_cycle(decision, scan.readings, cycle_input)
            given = seen.state.memory if cycle_input else None
            await asyncio.to_thread(self._journal.record, decision, record, given, self.state, wall)
        except JournalError as error:
            self.state, decision = cycle.commit(seen, answer, again, now, journal_fault=str(error))
            notes.append(JOURNAL_FAULT(str(error), path=str(engine.setup.state_dir)))
            if self.state.shed:
                self._journal.mark_shed()
        if self._journal.cramped:
            text = "the disk is nearly full, so the journal drops its oldest cycles before their time"
            notes.append(DISK_NEARLY_FULL(text, path=str(engine.setup.state_dir)))
        if decision.writes and (waited := time.monotonic() - checked) > STALE_CHECK:
            decision = await self._reconsider(seen, answer, decision, waited, notes)
        if decision.request is not None:
            engine.submit(decision.request)
        await self._send(decision, scan)
        self._deciding = False
        return decision, notes, wall

    async def watch(self) -> None:
        """Read the handshake between cycles whenever the cycle asks for that, until cancelled."""
        while True:
            await asyncio.sleep(self._pause)
            if self.engine.cycle.watchful(self.state):
                async with self._reading:
                    if self._deciding:
                        continue
                    scan = await self._link.read(self.engine.cycle.watched)
                    if not self._glances or _values(scan) != _values(self._glances[-1][0]):
                        self._glances.append((scan, self._now()))

    async def read_back(self) -> None:
        """Read back the last writes, since no further cycle will. One that takes too long stays `accepted`."""
        end = time.monotonic() + LAST_READ_BACK
        while self.state.unverified and time.monotonic() < end:
            scan = await self._link.read(self.engine.cycle.reread)
            if scan.fault is not None:
                return
            self.state, verdicts = read_back(self.engine.setup, self.state, scan.readings, self._now())
            await self._amend(self._journal.record_read_backs, verdicts)
            await asyncio.sleep(self._pause if self.state.unverified else 0)

    async def _read(self, state: State, keys: Sequence[str] | None = None) -> tuple[State, Scan]:
        """(the state after the glances that came before this read, the read)."""
        async with self._reading:
            scan = await self._link.read(keys)
            glances, self._glances = self._glances, []
        for glance, when in glances:
            state = self.engine.cycle.glance(state, glance, when)
        return state, scan

    async def _propose(self, cycle_input: CycleInput, seen: Observation, stopping: asyncio.Event) -> Answer | None:
        solving = asyncio.create_task(self.engine.propose(cycle_input, seen.state.memory))
        waiting = asyncio.create_task(stopping.wait())
        await asyncio.wait([solving, waiting], return_when=asyncio.FIRST_COMPLETED)
        waiting.cancel()
        return None if solving.cancel() else solving.result()

    def _late(self, seen: Observation) -> bool:
        """The worker's deadline cannot see a pause of this whole process, or a slow disk."""
        allowed = self.engine.deadline + 2 * self.engine.setup.settings.opcua.timeout
        return (self._now() - seen.time) / self._speed > allowed

    async def _reconsider(
        self, seen: Observation, answer: Answer | None, decision: Decision, waited: float, notes: list[Note]
    ) -> Decision:
        """The journal was slow, so the operator's tags are read once more before anything is sent."""
        cycle, slow = self.engine.cycle, f"the journal took {waited:.1f} s"
        state, again = await self._read(seen.state, cycle.reread)
        state, second = cycle.commit(
            replace(seen, state=state), answer, again, self._now(), slow if self._late(seen) else None
        )
        self.state = state
        if second.writes:  # the journalled ones, but for any that the set-point has reached by itself
            gone = tuple(write for write in decision.writes if all(write.name != kept.name for kept in second.writes))
            if gone:
                await self._amend(self._journal.answered, replace(decision, writes=gone), None)
            return second
        await self._amend(self._journal.answered, decision, None)
        notes.append(WRITE_WITHHELD(f"{slow}, and the move no longer stood; it was not sent", seconds=waited))
        return second

    async def _send(self, decision: Decision, scan: Scan) -> None:
        values = {tag_key("setpoint", write.name): write.raw for write in decision.writes}
        statuses = await self._link.write({**values, **decision.messages}, scan.session)
        self.state = self.engine.cycle.sent(self.state, decision, statuses, self._now())
        if decision.writes:
            await self._amend(self._journal.answered, decision, statuses)

    @staticmethod
    async def _amend(update: Any, *arguments: Any) -> None:
        try:
            await asyncio.to_thread(update, *arguments)
        except JournalError:
            return  # the next cycle meets the same fault and holds; the outcome is recorded once it clears

    def _now(self) -> float:
        return self._offset + (time.monotonic() - self._origin) * self._speed


def _values(scan: Scan) -> object:
    return scan.session, [(reading.value, reading.status) for reading in scan.readings.values()]
