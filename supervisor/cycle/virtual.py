"""The daemon's two workers, in virtual time and in this process."""

from supervisor.cycle.state import Decision, Scan, State
from supervisor.cycle.step import Cycle
from supervisor.signals.cycle_input import Finished
from supervisor.strategies.advisor import Advisor


class VirtualWorker:
    """Runs the advisor in this process, in place of the daemon's workers.

    Slow work takes `delay` seconds of plant time. As in the daemon, no result arrives before the next cycle.
    """

    def __init__(self, advisor: Advisor, delay: float = 0.0) -> None:
        self._advisor, self._delay = advisor, delay
        self._pending: tuple[float, Finished] | None = None

    def step(self, cycle: Cycle, state: State, scan: Scan, time: float) -> tuple[State, Decision]:
        if self._pending and time >= self._pending[0]:
            state, self._pending = cycle.deliver(state, self._pending[1]), None
        state, decision = cycle.step(state, scan, time, self._advisor.propose)
        if decision.request is not None:
            self._pending = (time + self._delay, self._advisor.work(decision.request))
        return state, decision
