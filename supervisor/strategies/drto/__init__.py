"""Two-level dynamic optimisation: a plan, an update of it each cycle, and a controller that follows it."""

from supervisor.strategies.drto.strategy import Drto

__all__ = ["Drto"]
