"""The lower level's part of a cycle: from a reference trajectory to this cycle's moves."""

import numpy as np

from supervisor.estimation.situation import Situation
from supervisor.numerics.collocation import Trajectory
from supervisor.numerics.tracking import Tracker
from supervisor.strategies.deadband import DEADBAND
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.plans import Conditions


class Follower:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._setup = formulation, formulation.operation.setup
        ahead, envelope = min(formulation.duration, formulation.rolling) / 4, formulation.settings.envelope
        self._tracker = Tracker(formulation.collocation, self._setup.period, ahead, formulation.rates, envelope)

    def moves(self, reference: Trajectory, offset: float, situation: Situation, now: Conditions) -> dict[str, float]:
        """For the reference from `offset` seconds on; none if all are within their deadbands. May raise `NoResult`."""
        dynamics = self._formulation.dynamics
        loops = [situation.loops[name] for name in dynamics.controls]
        low, high = np.array([[loop.low, loop.high] for loop in loops]).T / dynamics.spans
        left = float(reference.edges[-1]) - offset if self._formulation.batch else np.inf
        window = self._tracker.window(reference, offset, now.p, left)
        u = self._tracker.move(window, now.w[: dynamics.states], (now.lower, now.upper), (low, high))
        moves, worth_it = {}, False
        for name, loop, wanted in zip(dynamics.controls, loops, (u * dynamics.spans).tolist(), strict=True):
            value, step = min(max(wanted, loop.low), loop.high), self._setup.steps[name]
            if abs(value - loop.value) > 1e-9 * step:
                moves[name], deadband = value, self._setup.settings.setpoints[name].deadband
                worth_it |= abs(value - loop.value) > (DEADBAND * step if deadband is None else deadband)
                worth_it |= not loop.low <= loop.value <= loop.high
        return moves if worth_it else {}
