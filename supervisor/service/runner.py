"""One cycle against the real world: read, propose, read again, journal, write."""

import asyncio
import secrets
import time
from dataclasses import replace
from typing import Any

from supervisor.cycle.observe import Observation
from supervisor.cycle.readback import settle
from supervisor.cycle.state import Decision, Scan, State
from supervisor.estimation.situation import Memory, Situation
from supervisor.events import Event, Note
from supervisor.history.journal import Journal, JournalError
from supervisor.history.record import describe_cycle
from supervisor.opcua.link import Link
from supervisor.service.engine import Engine
from supervisor.settings.tags import tag_key
from supervisor.strategies.advisor import Answer

JOURNAL_FAULT = Event("journal_fault", "error", ("path",), lasting=True)
WRITE_WITHHELD = Event("write_withheld", "warning", ("seconds",))
LONGEST_GAP = 86400.0  # of plant time across a restart, so that a wrong wall clock cannot age the journal


class Runner:
    def __init__(self, engine: Engine, link: Link, journal: Journal, speed: float) -> None:
        self.engine, self._link, self._journal, self._speed = engine, link, journal, speed
        self.state = State(seed=secrets.randbits(63))
        self._offset, self._origin = 0.0, time.monotonic()
        if resume := journal.resume():
            self.state = replace(
                self.state, cycle=resume.cycle, shed=resume.shed, memory=Memory(lasting=resume.lasting)
            )
            self._offset = resume.time + min(max(time.time() - resume.wall, 0.0) * speed, LONGEST_GAP)

    def adopt(self, engine: Engine) -> None:
        """New settings. What was worked out under the old ones is forgotten; what was learnt is kept."""
        self.engine = engine
        self.state = replace(self.state, memory=Memory(lasting=self.state.memory.lasting), busy=False, finished=None)

    async def cycle(self, stopping: asyncio.Event) -> tuple[Decision, list[Note], float] | None:
        """(the decision, the daemon's own notes, the wall time); None if told to stop before deciding."""
        engine, cycle = self.engine, self.engine.cycle
        if finished := engine.collect():
            self.state = cycle.deliver(self.state, finished)
        scan = await self._link.read()
        seen = cycle.observe(self.state, scan, self._now())
        situation = cycle.situation(seen)
        answer = await self._propose(situation, seen, stopping) if situation else None
        if stopping.is_set():
            return None
        again = await self._link.read(cycle.reread) if situation else scan
        checked, now = time.monotonic(), self._now()
        # The worker's deadline cannot see a pause of this whole process.
        if answer and (now - seen.time) / self._speed > engine.deadline + 2 * engine.setup.settings.opcua.timeout:
            answer = Answer.failure("the move came too late to be used")

        wall, notes = time.time(), self._link.conditions()
        self.state, decision = cycle.commit(seen, answer, again, now)
        try:
            record = describe_cycle(decision, scan.readings, situation)
            given = seen.state.memory if situation else None
            await asyncio.to_thread(self._journal.record, decision, record, given, self.state, wall)
        except JournalError as error:
            self.state, decision = cycle.commit(seen, answer, again, now, journal_fault=str(error))
            notes.append(JOURNAL_FAULT(str(error), path=str(engine.setup.state_dir)))
        if decision.request is not None:
            engine.submit(decision.request)
        notes += await self._send(decision, scan, checked)
        return decision, notes, wall

    async def read_back(self) -> None:
        """Settle the last writes, which no further cycle will."""
        if self.state.unsettled:
            scan = await self._link.read(self.engine.cycle.reread)
            await self._amend(self._journal.settled, settle(self.engine.setup, self.state, scan.readings)[1])

    async def _propose(self, situation: Situation, seen: Observation, stopping: asyncio.Event) -> Answer | None:
        solving = asyncio.create_task(self.engine.propose(situation, seen.state.memory))
        waiting = asyncio.create_task(stopping.wait())
        await asyncio.wait([solving, waiting], return_when=asyncio.FIRST_COMPLETED)
        waiting.cancel()
        return None if solving.cancel() else solving.result()

    async def _send(self, decision: Decision, scan: Scan, checked: float) -> list[Note]:
        waited = time.monotonic() - checked
        if decision.writes and waited > self.engine.setup.settings.opcua.timeout:
            await self._amend(self._journal.answered, decision, None)
            message = (
                f"the journal took {waited:.1f} s, so the check of the operator's tags was stale; nothing was sent"
            )
            return [WRITE_WITHHELD(message, seconds=waited)]
        values = {tag_key("setpoint", write.name): write.raw for write in decision.writes}
        statuses = await self._link.write({**values, **decision.messages}, scan.session)
        self.state = self.engine.cycle.sent(self.state, decision, statuses)
        if decision.writes:
            await self._amend(self._journal.answered, decision, statuses)
        return []

    @staticmethod
    async def _amend(update: Any, *arguments: Any) -> None:
        try:
            await asyncio.to_thread(update, *arguments)
        except JournalError:
            return  # the next cycle meets the same fault and holds; the outcome is recorded once it clears

    def _now(self) -> float:
        return self._offset + (time.monotonic() - self._origin) * self._speed
