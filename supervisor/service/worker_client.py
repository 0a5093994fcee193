"""The daemon's handle on a worker: calls with a deadline, and a new process when one hangs or dies."""

import asyncio
import os
import pickle
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from tempfile import TemporaryDirectory
from typing import Any

from supervisor.errors import NoResult, SupervisorError
from supervisor.events import Event, Note
from supervisor.service.worker import HEADER, frame
from supervisor.settings.setup import Setup

WORKER_LOST = Event("worker_lost", "error", ("pid",))
BUILD_SECONDS = 900.0
REBUILD_PAUSE = 5.0


def module_command(module: str) -> list[str]:
    """-P keeps the working directory off the path: a user's folder may hold a `supervisor` of its own."""
    return [sys.executable, "-P", "-m", module]


class WorkerClient:
    """The daemon's handle on a worker process, which it replaces if a call misses its deadline."""

    def __init__(self, setup: Setup, log: Callable[[Note], None]) -> None:
        self._setup, self._log = setup, log
        self._process: asyncio.subprocess.Process | None = None
        self._replacing: asyncio.Task[None] | None = None
        self._ready = asyncio.Event()
        self._scratch = ExitStack()

    async def start(self) -> None:
        pipe, environment = asyncio.subprocess.PIPE, dict(os.environ)
        with suppress(OSError):  # a worker is killed, and so cannot remove what it has unpacked, such as an FMU
            environment["TMPDIR"] = self._scratch.enter_context(TemporaryDirectory(ignore_cleanup_errors=True))
        # A session of its own keeps the terminal's Ctrl-C for the daemon, which ends the worker in turn.
        self._process = await asyncio.create_subprocess_exec(
            *module_command("supervisor.service.worker"),
            stdin=pipe,
            stdout=pipe,
            env=environment,
            start_new_session=True,
        )
        await self._exchange("build", (self._setup,), BUILD_SECONDS)
        self._ready.set()

    async def call(self, method: str, *arguments: Any, deadline: float, wait: bool = False) -> Any:
        """One call at a time. Raises `SupervisorError` if there is no answer, or no worker and no `wait`."""
        if not self._ready.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(deadline if wait else 0):
                    await self._ready.wait()
            if not self._ready.is_set():
                raise NoResult("the solver is being restarted")
        try:
            return await self._exchange(method, arguments, deadline)
        except WorkerLost as lost:
            self._log(WORKER_LOST(f"{lost}; starting another", pid=self._process and self._process.pid))
            self._ready.clear()
            self._replacing = asyncio.create_task(self._replace())
            raise

    async def stop(self) -> None:
        if self._replacing is not None:
            self._replacing.cancel()
            await asyncio.gather(self._replacing, return_exceptions=True)
        await self._kill()

    async def _exchange(self, method: str, arguments: tuple[Any, ...], deadline: float) -> Any:
        process = self._process
        assert process and process.stdin and process.stdout
        try:
            async with asyncio.timeout(deadline):
                process.stdin.write(frame((method, arguments)))
                await process.stdin.drain()
                (size,) = HEADER.unpack(await process.stdout.readexactly(HEADER.size))
                answer = pickle.loads(await process.stdout.readexactly(size))
        except TimeoutError:
            raise WorkerLost(f"the solver missed its deadline of {deadline:g} s") from None
        except (OSError, asyncio.IncompleteReadError):
            raise WorkerLost("the solver crashed") from None
        if isinstance(answer, SupervisorError):
            raise answer
        return answer

    async def _replace(self) -> None:
        while True:
            await self._kill()
            try:
                return await self.start()
            except (SupervisorError, OSError) as error:
                self._log(WORKER_LOST(f"a new solver did not start: {error}", pid=None))
                await asyncio.sleep(REBUILD_PAUSE)

    async def _kill(self) -> None:
        process = self._process
        if process is not None:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # with any processes that a study has started
            await process.communicate()
            self._process = None
        self._scratch.close()


class WorkerLost(NoResult):
    """The worker hung or died."""
