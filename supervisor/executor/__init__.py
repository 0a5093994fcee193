"""Where a study's tasks run: on this machine's cores, or on a Dask cluster. The results are the same."""

from supervisor.executor import local
from supervisor.executor.interface import Executor
from supervisor.executor.local import LocalCores

__all__ = ["ONE_CORE", "Executor", "LocalCores", "executor_for"]

ONE_CORE = LocalCores(1)


def executor_for(scheduler: str | None) -> Executor:
    """The cluster whose scheduler has this address; with none, the local cores."""
    if scheduler is None:
        return LocalCores(local.cores())
    from supervisor.executor.cluster import Cluster

    return Cluster(scheduler)
