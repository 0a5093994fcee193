"""Share a study's tasks among the workers of a Dask cluster.

The work travels as one pickle, with the compiled model and whatever else it needs, so a worker opens none of the user's
files. The scheduler sees only bytes and functions of the standard library, and so does not need this package.
"""

import logging
import operator
import pickle
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib.metadata import version
from typing import Any, Generic

from supervisor.errors import InputError, LinkError
from supervisor.executor.interface import ParallelMap, Result, Task, give_up

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask: pip install 'rto-supervisor[dask]'") from None

CONNECT = 10  # seconds
LOOK = 1  # seconds between looks at whether the cluster has workers

_one_at_a_time = threading.Lock()  # a worker may have several threads, and a solver's buffers serve only one


@dataclass(frozen=True)
class Cluster:
    """The executor of a Dask cluster. It waits for `patience` seconds while the cluster has no worker."""

    address: str
    patience: float = 120.0

    @contextmanager
    def sharing(
        self, work: Callable[[Task], Result], crashed: Callable[[Task], Result] = give_up
    ) -> Iterator[ParallelMap[Task, Result]]:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its faults reach the user as our messages
        with self._connect() as client:
            yield _Session(self, client, work, crashed).map

    def _connect(self) -> Any:
        try:
            distributed.comm.get_address_host_port(self.address)
        except (ValueError, TypeError, NotImplementedError):
            raise InputError(f"--scheduler {self.address!r}: write it as tcp://HOST:8786") from None
        if self.address.startswith("tls:") and not distributed.Security().tls_ca_file:
            raise InputError("--scheduler: tls:// needs certificates, under distributed.comm.tls in Dask's settings")
        try:
            return distributed.Client(self.address, timeout=CONNECT, set_as_default=False)
        except (OSError, RuntimeError) as error:
            raise LinkError(f"cannot connect to the Dask scheduler at {self.address}: {error}") from None


class _Session(Generic[Task, Result]):
    """One study's use of a cluster."""

    def __init__(
        self, cluster: Cluster, client: Any, work: Callable[[Task], Result], crashed: Callable[[Task], Result]
    ) -> None:
        self._cluster, self._client, self._crashed = cluster, client, crashed
        serve = pickle.dumps(partial(_serve, version("rto-supervisor"), pickle.dumps(work)))
        # As a task, the work is kept by the scheduler. Scattered data would be lost with the worker that held it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._serve = client.submit(pickle.loads, serve, pure=False)

    def map(self, tasks: Iterable[Task]) -> Iterator[Result]:
        try:
            submitted = [(task, self._submit(task)) for task in tasks]
            for task, future in submitted:
                if self._killed(future):
                    # Dask blames a worker's death on every task that was queued there.
                    for _, other in submitted:
                        self._wait_for(other)
                    future = self._submit(task)
                yield self._crashed(task) if self._killed(future) else pickle.loads(future.result())
        except ImportError as error:
            raise InputError(f"the cluster's workers need the same rto-supervisor as this machine: {error}") from None
        except (OSError, CancelledError):
            raise LinkError(f"the Dask scheduler at {self._cluster.address} was lost") from None

    def _submit(self, task: Task) -> Any:
        return self._client.submit(operator.call, self._serve, pickle.dumps(task), pure=False)

    def _killed(self, future: Any) -> bool:
        self._wait_for(future)
        return isinstance(future.exception(), distributed.KilledWorker)

    def _wait_for(self, future: Any) -> None:
        deserted = 0.0
        while not future.done():
            try:
                future.exception(timeout=LOOK)
            except TimeoutError:
                if self._client.status != "running":
                    raise ConnectionError from None
                deserted = 0.0 if self._client.nthreads() else deserted + LOOK
            if deserted >= self._cluster.patience:
                raise LinkError(f"the Dask cluster at {self._cluster.address} has had no worker for {deserted:g} s")


def _serve(wanted: str, work: bytes, task: bytes) -> bytes:
    """Runs on a worker."""
    if (installed := version("rto-supervisor")) != wanted:
        raise ImportError(f"a worker has release {installed}, not {wanted}")
    with _one_at_a_time:
        return pickle.dumps(_unpickled(work)(pickle.loads(task)))


@lru_cache(1)
def _unpickled(work: bytes) -> Any:
    """Unpickling may build solvers, so a worker does it once for a study."""
    return pickle.loads(work)
