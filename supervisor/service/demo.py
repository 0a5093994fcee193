"""The daemon against an emulator that is started for it, on a free loopback port."""

import asyncio
import json
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from supervisor.cycle.state import Decision
from supervisor.cycle.statistics import RunStatistics
from supervisor.errors import InputError, NoResult
from supervisor.reports.campaign_text import RunEnding
from supervisor.service.daemon import Daemon
from supervisor.service.worker_client import module_command
from supervisor.settings.setup import Setup
from supervisor.settings.tables.service import OpcuaSettings
from supervisor.strategies.interface import runs_batches

# Replaces the whole table, so that none of the real server's address or secrets is used.
PLAIN = 'opcua={security = "none"}'
PATIENCE = 20  # cycles, after which the plant's clock starts even if the daemon is still holding


@dataclass
class DemoState(RunStatistics):
    """How far a demo has come. Cycles and holds count from when the clock of the plant starts."""

    sample: dict[str, Any] = field(default_factory=dict)  # the emulator's latest
    running: bool = False
    page: str | None = None  # its address, once there is a cycle to see
    end: dict[str, Any] | None = None  # the true figures, with and without the daemon


class Demo:
    """One run of the daemon against an emulator in a child process.

    `on_sample` is called a few times a second. The status page stays up after `run`, until `close`.
    """

    def __init__(
        self, setup: Setup, overrides: Sequence[str], scenario: str | None, speed: float, until: float, state_dir: Path
    ) -> None:
        self._setup, self._speed, self._state_dir = setup, speed, state_dir
        self._command = [
            *module_command("plant_emulator"), "serve", str(setup.path), "--piloted", "--port=0", "--rehearsal",
            f"--speed={speed!r}", f"--until={until!r}", *([f"--scenario={scenario}"] if scenario else []),
            *(f"--set={override}" for override in (*overrides, PLAIN)),
        ]  # fmt: skip
        self.progress = DemoState()
        self.ending = RunEnding(setup, [setup.settings.supervisor.strategy])
        self.daemon: Daemon | None = None
        self._went: float | None = None  # when the plant's clock was started

    async def run(self, on_sample: Callable[[DemoState], None]) -> None:
        """Ends with `progress.end` set, unless it is interrupted."""
        pipe = asyncio.subprocess.PIPE
        interrupted = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, interrupted.set)
        self._emulator = await asyncio.create_subprocess_exec(
            *self._command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True, limit=2**26
        )
        assert self._emulator.stderr
        complaints = asyncio.create_task(self._emulator.stderr.read())
        self._serving: asyncio.Task[None] | None = None
        following, stopped = asyncio.create_task(self._follow(on_sample)), asyncio.create_task(interrupted.wait())
        try:
            await asyncio.wait([following, stopped], return_when=asyncio.FIRST_COMPLETED)
        finally:
            following.cancel()
            stopped.cancel()
            try:
                await self._stop_daemon()
            finally:
                if self._emulator.returncode is None and interrupted.is_set():
                    with suppress(ProcessLookupError):
                        self._emulator.kill()
                await self._emulator.wait()
        if not interrupted.is_set():
            following.result()
            if self.progress.end is None:
                lines = (await complaints).decode(errors="replace").splitlines()
                problems = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")] or lines[-1:]
                raise (InputError if self._emulator.returncode == 2 else NoResult)(
                    *problems or ["the emulator ended early"]
                )

    def close(self) -> None:
        if self.daemon and self.daemon.monitor.server:
            self.daemon.monitor.server.close()

    async def _follow(self, on_sample: Callable[[DemoState], None]) -> None:
        assert self._emulator.stdout and self._emulator.stdin
        try:
            async for line in self._emulator.stdout:
                report = json.loads(line)
                if self._serving is not None and self._serving.done():
                    self._serving.result()
                if report["event"] == "ready" and self.daemon is None:
                    self._start_daemon(report["url"])
                elif report["event"] == "sample":
                    self.progress.sample = report
                    on_sample(self.progress)
                elif report["event"] == "finished":
                    self.progress.running = False
                    await self._stop_daemon()
                    self._emulator.stdin.close()
                elif report["event"] == "end":
                    self.progress.end = report
        finally:
            self._emulator.stdin.close()  # the emulator exits when its input closes

    def _start_daemon(self, url: str) -> None:
        settings = self._setup.settings
        supervisor = settings.supervisor.model_copy(update={"state_dir": self._state_dir})
        opcua = OpcuaSettings(url=url, security="none", timeout=settings.opcua.timeout)
        setup = replace(self._setup, settings=settings.model_copy(update={"supervisor": supervisor, "opcua": opcua}))
        self.daemon = Daemon(
            lambda: setup, self._speed, quiet=True, on_cycle=self._count, scenario_clock=self._plant_time
        )
        self.daemon.monitor.keep_page = True
        self._serving = asyncio.create_task(self.daemon.run())

    async def _stop_daemon(self) -> None:
        if self.daemon is not None and self._serving is not None:
            self.daemon.stopping.set()
            await asyncio.shield(self._serving)

    def _count(self, decision: Decision) -> None:
        progress = self.progress
        if self.daemon and self.daemon.monitor.server:
            progress.page = self.daemon.monitor.server.url
        self.ending.note(decision.notes)
        cycles, holds = progress.cycles, progress.holds
        progress.add(replace(decision, time=round(progress.sample.get("time", 0))))  # by the plant's clock
        if progress.running:
            return
        progress.cycles, progress.holds = cycles, holds
        if not cycles and self.daemon and self._emulator.stdin:
            progress.running = self._begun(decision) or self.daemon.cycles >= PATIENCE
            if progress.running:
                self._emulator.stdin.write(b"go\n")
                self._went = time.monotonic()

    def _plant_time(self) -> float:
        return 0.0 if self._went is None else (time.monotonic() - self._went) * self._speed

    def _begun(self, decision: Decision) -> bool:
        """The plant waits until the daemon is in control; but a batch's clock runs from the first proposal."""
        batch = runs_batches(self._setup)
        return decision.mode not in ("standby", "holding") or (batch and decision.proposal is not None)
