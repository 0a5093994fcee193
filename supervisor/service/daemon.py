"""The daemon's life: start, run on schedule, reload, stop."""

import asyncio
import signal
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from typing import TypeVar

from supervisor.cycle.state import Decision
from supervisor.errors import InputError, SupervisorError
from supervisor.events import Event
from supervisor.journal.record import describe_run
from supervisor.journal.schema import NoRoom
from supervisor.journal.writer import Journal
from supervisor.monitor.monitor import Monitor
from supervisor.opcua.link import Link
from supervisor.service import systemd
from supervisor.service.engine import Engine
from supervisor.service.reload import clear_answer, needs_restart, post_answer
from supervisor.service.runner import JOURNAL_FAULT, Runner
from supervisor.service.schedule import Schedule
from supervisor.settings.setup import Setup
from supervisor.text import listing

STARTED = Event("started", "info", ("version", "model", "mode", "strategy", "period", "state_dir"))
STOPPED = Event("stopped", "info", ("cycles", "skipped"))
RELOADED = Event("reloaded", "info", ("settings_digest",))
RELOAD_REFUSED = Event("reload_refused", "error", ("problems",))
OVERRUN = Event("overrun", "warning", ("period",), lasting=True)
LAST_STATUS = "stopped; the set-points stay as they are"
OVERRUN_CYCLES = 100  # in time before an overrun counts as over
ROOM_EVERY = 1.0  # wall seconds between tries, while the disk is full at start-up
T = TypeVar("T")


class Daemon:
    """The long-running service: it connects, runs the cycle on schedule, and obeys signals.

    `load` gives the settings, at start and again on SIGHUP. `on_cycle` hears of each decision. In a rehearsal,
    forecasts go by the `scenario_clock`.
    """

    def __init__(
        self,
        load: Callable[[], Setup],
        speed: float = 1.0,
        quiet: bool = False,
        on_cycle: Callable[[Decision], None] | None = None,
        scenario_clock: Callable[[], float] | None = None,
    ) -> None:
        self._scenario_clock = scenario_clock
        self._load, self._speed, self._on_cycle = load, speed, on_cycle
        self._setup = load()
        self.monitor = Monitor(self._setup, quiet, speed)
        self.stopping = asyncio.Event()
        self._reload_wanted = asyncio.Event()
        self._between_cycles = asyncio.Lock()
        self._status, self._refusal = "", ""  # for systemd's status line
        self._ready = False
        self._skipped, self._overrun_until = 0, 0
        self.cycles = 0

    def handle_signals(self) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stopping.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload_wanted.set)

    async def run(self) -> None:
        """Until `stopping` is set. Each resource is released in the reverse order of its start."""
        async with AsyncExitStack() as stack:
            starting, stopped = asyncio.create_task(self._start(stack)), asyncio.create_task(self.stopping.wait())
            while not starting.done() and not stopped.done():
                if self._ready:  # a full disk has made us say so early
                    systemd.notify(WATCHDOG=1)
                interval = systemd.watchdog_interval()
                await asyncio.wait([starting, stopped], timeout=interval, return_when=asyncio.FIRST_COMPLETED)
            stopped.cancel()
            if starting.cancel():
                await asyncio.gather(starting, return_exceptions=True)
                systemd.notify(STOPPING=1, STATUS=LAST_STATUS)
                return
            tasks = starting.result()
            while not self.stopping.is_set():
                for task in tasks:
                    if task.done():
                        task.result()  # they end only by a fault of ours
                if self._schedule.tend():
                    systemd.notify(WATCHDOG=1)
                with suppress(TimeoutError):
                    async with asyncio.timeout(systemd.watchdog_interval()):
                        await self.stopping.wait()
            systemd.notify(STOPPING=1, STATUS="stopping")
        systemd.notify(STATUS=LAST_STATUS)
        self.monitor.note(STOPPED(LAST_STATUS, cycles=self.cycles, skipped=self._schedule.skipped))

    async def _start(self, stack: AsyncExitStack) -> list[asyncio.Task[None]]:
        setup, log = self._setup, self.monitor.note
        setup.require_cycle(connected=True)
        self._link = Link(setup.settings, self._speed, log)
        self._journal = await self._with_room(lambda: _open_journal(setup))
        stack.callback(self._journal.close)
        clear_answer(setup.state_dir)
        stack.push_async_callback(self.monitor.stop)
        await self._with_room(self.monitor.start)
        self._engine = Engine(setup, log)
        stack.push_async_callback(lambda: self._engine.stop())
        await self._engine.start()
        run = describe_run(setup, self._speed)
        await self._with_room(lambda: asyncio.to_thread(self._journal.begin_run, run, time.time()))
        post_answer(setup.state_dir, 0.0)
        facts = {key: run[key] for key in STARTED.fields if key in run}
        log(
            STARTED(
                f"{run['model']}: {run['strategy']} in {run['mode']} mode, every {setup.period:g} s",
                **facts,
                state_dir=str(setup.state_dir),
            )
        )
        self._ready = True
        systemd.notify(READY=1, STATUS="connecting")

        link = _background(stack, self._link.maintain())
        with suppress(TimeoutError):
            async with asyncio.timeout(2):
                await self._link.tried.wait()
        self._runner = Runner(self._engine, self._link, self._journal, self._speed, self._scenario_clock)
        stack.push_async_callback(self._runner.read_back)
        self._schedule = Schedule(self._cycle, setup.period / self._speed, self._engine.patience)
        self._schedule.start()
        stack.push_async_callback(self._schedule.stop)
        return [link, _background(stack, self._reloads()), _background(stack, self._runner.watch())]

    async def _with_room(self, step: Callable[[], Awaitable[T]]) -> T:
        """Try a step of the start-up until the disk has room for it."""
        while True:
            try:
                return await step()
            except NoRoom as error:
                if not self._ready:
                    self._ready, message = True, f"{error}; waiting for room"
                    self.monitor.note(JOURNAL_FAULT(message, path=str(self._setup.state_dir)))
                    systemd.notify(READY=1, STATUS=message)
            await asyncio.sleep(ROOM_EVERY)

    async def _cycle(self) -> None:
        if not self._link.tried.is_set():  # a first connection that is merely slow is no fault
            return
        began = time.monotonic()
        async with self._between_cycles:
            outcome = await self._runner.cycle(self.stopping)
        if outcome is None:
            return
        decision, conditions, wall = outcome
        self.cycles += 1
        if self._schedule.skipped > self._skipped:
            self._skipped, self._overrun_until = self._schedule.skipped, self.cycles + OVERRUN_CYCLES
        if self.cycles < self._overrun_until:
            conditions.append(
                OVERRUN("a cycle outlasted the period, so the next was skipped", period=self._setup.period)
            )
        self.monitor.cycle(decision, conditions, wall, time.monotonic() - began)
        if (status := f"{decision.mode}: {decision.reason}") != self._status and not self.stopping.is_set():
            self._status = status
            systemd.notify(STATUS=status + self._refusal)
        if self._on_cycle:
            self._on_cycle(decision)

    async def _reloads(self) -> None:
        while True:
            await self._reload_wanted.wait()
            self._reload_wanted.clear()
            systemd.notify(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)
            began, problems = time.monotonic(), []
            try:
                await self._reload()
            except SupervisorError as error:
                problems = list(error.problems)
            except Exception as error:  # such as no process or memory to spare for the new workers
                problems = [f"{type(error).__name__}: {error}"]
            self._refusal = f" (the last reload was refused: {problems[0]})" if problems else ""
            if problems:
                message = f"the old settings stay in force: {'; '.join(problems)}"
                self.monitor.note(RELOAD_REFUSED(message, problems=problems))
            systemd.notify(READY=1, STATUS=(self._status or "connecting") + self._refusal)
            post_answer(self._setup.state_dir, began, problems)

    async def _reload(self) -> None:
        """The old engine runs every cycle until the new one is built and checked."""
        setup = await asyncio.to_thread(self._load)
        if changed := list(needs_restart(self._setup, setup)):
            raise InputError(f"a change of {listing(changed)} needs a restart")
        spare = Engine(setup, self.monitor.note)
        try:
            await spare.start()
            async with self._between_cycles:
                await asyncio.to_thread(self._journal.begin_run, describe_run(setup, self._speed), time.time())
                self._runner.adopt(spare)
                self._engine, spare = spare, self._engine
                self._setup = self.monitor.setup = setup
                self._schedule.patience = self._engine.patience
                self._journal.settings = setup.settings.journal
            self.monitor.note(RELOADED("the new settings are in force", settings_digest=setup.settings_digest))
        finally:
            await spare.stop()


async def _open_journal(setup: Setup) -> Journal:
    """In a thread, since checking a large journal takes longer than the watchdog would wait."""
    return await asyncio.to_thread(Journal, setup.state_dir, setup.settings.journal)


def _background(stack: AsyncExitStack, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
    task = asyncio.create_task(work)

    async def end() -> None:
        while task.cancel():  # again, if a library swallowed it
            await asyncio.wait([task], timeout=10)

    stack.push_async_callback(end)
    return task
