"""The lower level's part of a cycle: from a reference trajectory to this cycle's moves."""

from dataclasses import replace

import numpy as np

from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.linear.stability import growth
from supervisor.numerics.optimal_control.mpc import TrackingMpc
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import InitialCondition

HORIZON_SHARE = 0.25  # of the plan's: the MPC corrects deviations, and leaves the long view to the plan
LIMIT_SLACK = 1e-3  # of a variable's scale: so much of a margin is not defended, so that noise is not chased
GROWTH_TIMES = 2  # an unstable plant's longest horizon, in e-folding times; more would magnify rounding errors


class LowerLevel:
    """The tracking MPC on the DCS's loops: it sets the horizon, converts the units and applies the deadbands."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._setup = formulation, formulation.plant.setup
        horizon, envelope = (
            min(formulation.duration, formulation.rolling) * HORIZON_SHARE,
            formulation.settings.envelope,
        )
        plant = formulation.plant
        if not formulation.batch and (rate := growth(plant, plant.reference)):
            horizon = min(horizon, GROWTH_TIMES / rate)
        self._limits = formulation.bounds(lambda limit: limit.value, {})
        self._mpc = TrackingMpc(formulation.collocation, self._setup.period, horizon, formulation.rates, envelope)

    def moves(
        self, reference_path: Trajectory, offset: float, cycle_input: CycleInput, initial: InitialCondition
    ) -> dict[str, float]:
        """The moves that track the reference from `offset` seconds on; none if all are within their deadbands.

        Raises `NoResult` if the MPC has no move that passes its check.
        """
        dynamics = self._formulation.dynamics
        loops = [cycle_input.loops[name] for name in dynamics.controls]
        low, high = np.array([[loop.low, loop.high] for loop in loops]).T / dynamics.spans
        remaining = float(reference_path.edges[-1]) - offset if self._formulation.batch else np.inf
        window = self._mpc.window(reference_path, offset, initial.p, remaining)
        window = replace(window, ahead=self._formulation.preview.ahead(initial.forecasts, initial.p, window.edges))
        slack = LIMIT_SLACK * (np.arange(len(initial.lower)) < len(self._formulation.constrained))
        lower = np.minimum(initial.lower, np.maximum(initial.lower - slack, self._limits[0]))
        upper = np.maximum(initial.upper, np.minimum(initial.upper + slack, self._limits[1]))
        u = self._mpc.move(window, initial.w[: dynamics.states], (lower, upper), (low, high))
        wanted = zip(dynamics.controls, loops, (u * dynamics.spans).tolist(), strict=True)
        return worthwhile(
            self._setup, cycle_input.loops, {n: min(max(v, loop.low), loop.high) for n, loop, v in wanted}
        )
