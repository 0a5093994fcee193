"""One version of the settings, with its cycle and its workers. A reload builds a second one and swaps."""

import asyncio
from collections.abc import Callable

from supervisor.cycle.step import Cycle
from supervisor.errors import InputError, SupervisorError
from supervisor.events import Note
from supervisor.memory import Memory
from supervisor.service.worker_client import BUILD_SECONDS, WorkerClient, WorkerLost
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput, Finished, Request
from supervisor.strategies.advisor import Answer, unsafe_hold

MOST_LOSSES = 2  # of the worker in a row, before what it is given to remember is suspected


class Engine:
    """The cycle and the two workers that belong to one version of the settings."""

    def __init__(self, setup: Setup, log: Callable[[Note], None]) -> None:
        self.setup, self.cycle = setup, Cycle(setup)
        self.deadline = setup.settings.supervisor.deadline or max(0.8 * setup.period, 2.0)
        self.patience = self.deadline + 12 * setup.settings.opcua.timeout  # each read or write may be several requests
        self._fast, self._slow = WorkerClient(setup, log), WorkerClient(setup, log)
        self._working: asyncio.Task[Finished] | None = None
        self._losses = 0

    async def start(self) -> None:
        """Raises what is wrong with the settings or the model."""
        await self._fast.start()
        if problem := unsafe_hold(self.setup, await self._fast.call("instability", deadline=BUILD_SECONDS)):
            raise InputError(problem)
        if await self._fast.call("makes_requests", deadline=BUILD_SECONDS):
            await self._slow.start()

    async def stop(self) -> None:
        if self._working is not None:
            self._working.cancel()
            await asyncio.gather(self._working, return_exceptions=True)
        await asyncio.gather(self._fast.stop(), self._slow.stop())

    async def propose(self, cycle_input: CycleInput, memory: Memory) -> Answer:
        try:
            answer: Answer = await self._fast.call("propose", cycle_input, memory, deadline=self.deadline)
        except WorkerLost as error:
            self._losses += 1
            failure = Answer.failure(str(error))
            return failure if self._losses < MOST_LOSSES else Answer(failure.proposal, Memory(lasting=memory.lasting))
        except SupervisorError as error:
            return Answer.failure(str(error))
        self._losses = 0
        return answer

    def submit(self, request: Request) -> None:
        self._working = asyncio.create_task(self._work(request))

    def collect(self) -> Finished | None:
        """The slow work, once, when it has ended."""
        if self._working is None or not self._working.done():
            return None
        done, self._working = self._working, None
        return done.result()

    async def _work(self, request: Request) -> Finished:
        try:
            finished: Finished = await self._slow.call(
                "work", request, deadline=self.setup.settings.supervisor.slow_deadline, wait=True
            )
        except SupervisorError as error:
            return Finished(request, error=str(error))
        return finished
