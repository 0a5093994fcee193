"""The strategies and estimators that settings can name. docs/extending.md shows how to add one.

Each is given as `module:Class` and imported on demand, so that a worker loads only the solvers that it uses.
"""

from importlib import import_module
from typing import Any

# By `supervisor.strategy`.
STRATEGIES = {
    "rte": "supervisor.strategies.rte:Rte",
    "rto": "supervisor.strategies.rto:Rto",
    "drto": "supervisor.strategies.drto.strategy:Drto",
    "policy": "supervisor.strategies.policy:Policy",
}
# By `estimation.method`.
ESTIMATORS = {
    "auto": "supervisor.estimation.estimator:OffsetFreeEstimator",
    "steady": "supervisor.estimation.estimator:OffsetFreeEstimator",
    "filter": "supervisor.estimation.estimator:OffsetFreeEstimator",
}


def registered(table: dict[str, str], name: str) -> Any:
    """The class that is registered under this name."""
    module, _, attribute = table[name].partition(":")
    return getattr(import_module(module), attribute)
