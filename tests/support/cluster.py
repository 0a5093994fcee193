"""A Dask cluster of real processes on loopback."""

import json
import sys
from contextlib import ExitStack, contextmanager

from support import ENV, Process, wait_for

# The scheduler's port for its health checks is on loopback too, and it has no dashboard.
SCHEDULER = ["--host=127.0.0.1", "--port=0", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
WORKER = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0", "--no-nanny", "--nthreads=2"]


class LocalCluster:
    """Its processes run in `folder`, and can import what is there."""

    def __init__(self, folder, processes):
        self._folder, self._processes = folder, processes
        self.scheduler = self._start("scheduler", *SCHEDULER, f"--scheduler-file={folder / 'scheduler.json'}")
        self.address = wait_for(self._address, self.scheduler.tail)

    def add_worker(self, *options):
        worker = self._start("worker", self.address, *WORKER, f"--local-directory={self._folder}", *options)
        wait_for(lambda: any("Registered to" in line for line in worker.noise), worker.tail)
        return worker

    def _start(self, role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments]
        return self._processes.enter_context(Process(command, cwd=self._folder, env=ENV))

    def _address(self):
        try:
            return json.loads((self._folder / "scheduler.json").read_text())["address"]
        except (OSError, ValueError):
            return None


@contextmanager
def local_cluster(folder):
    with ExitStack() as processes:
        yield LocalCluster(folder, processes)
