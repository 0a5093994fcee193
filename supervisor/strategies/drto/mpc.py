"""The lower level's part of a cycle: from a reference trajectory to this cycle's moves."""

import numpy as np

from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.linear.stability import growth
from supervisor.numerics.optimal_control.mpc import TrackingMpc
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import InitialCondition


class Follower:
    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._setup = formulation, formulation.plant.setup
        ahead, envelope = min(formulation.duration, formulation.rolling) / 4, formulation.settings.envelope
        plant = formulation.plant
        if not formulation.batch and (rate := growth(plant, plant.reference)):
            ahead = min(ahead, 2 / rate)  # looking further would only magnify rounding errors
        self._tracker = TrackingMpc(formulation.collocation, self._setup.period, ahead, formulation.rates, envelope)

    def moves(
        self, reference: Trajectory, offset: float, cycle_input: CycleInput, now: InitialCondition
    ) -> dict[str, float]:
        """For the reference from `offset` seconds on; none if all are within their deadbands. May raise `NoResult`."""
        dynamics = self._formulation.dynamics
        loops = [cycle_input.loops[name] for name in dynamics.controls]
        low, high = np.array([[loop.low, loop.high] for loop in loops]).T / dynamics.spans
        left = float(reference.edges[-1]) - offset if self._formulation.batch else np.inf
        window = self._tracker.window(reference, offset, now.p, left)
        u = self._tracker.move(window, now.w[: dynamics.states], (now.lower, now.upper), (low, high))
        wanted = zip(dynamics.controls, loops, (u * dynamics.spans).tolist(), strict=True)
        return worthwhile(
            self._setup, cycle_input.loops, {n: min(max(v, loop.low), loop.high) for n, loop, v in wanted}
        )
