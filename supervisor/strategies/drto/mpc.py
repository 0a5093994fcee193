"""The lower level's part of a cycle: from a reference trajectory to this cycle's moves.

Promise 8 is kept here. For each reading beyond its limit, let g be the settled response of its excess to the
set-points, as the estimator predicts it. If the MPC's move d has g . d > 0, the nearest move with g . d <= 0 is made in
its place, unless the MPC then predicts more excess over a limit of higher rank, or the same variable's other limit.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.model.compiled import Array, Limit
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.linear.stability import growth
from supervisor.numerics.optimal_control.mpc import Tracked, TrackingMpc
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.signals.cycle_input import CycleInput
from supervisor.signals.limits import MeasuredLimits
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import InitialCondition
from supervisor.text import listing

HORIZON_SHARE = 0.25  # of the plan's: the MPC corrects deviations, and leaves the long view to the plan
LIMIT_SLACK = 1e-3  # of a variable's scale: so much of a margin is not defended, so that noise is not chased
GROWTH_TIMES = 2  # an unstable plant's longest horizon, in e-folding times; more would magnify rounding errors
ROUNDING = 1e-7  # of a scale or a max_step: the error of the quadratic programmes


@dataclass(frozen=True)
class Move:
    """The set-points' new values, and in words how a reading beyond its limit bore on them."""

    values: dict[str, float]
    remark: str = ""


class LowerLevel:
    """The tracking MPC on the DCS's loops: it sets the horizon, converts the units and applies the deadbands."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation, self._setup, plant = formulation, formulation.plant.setup, formulation.plant
        horizon = min(formulation.duration, formulation.rolling) * HORIZON_SHARE
        if not formulation.batch and (rate := growth(plant, plant.reference)):
            horizon = min(horizon, GROWTH_TIMES / rate)
        self._limits, self._measured_limits = (
            formulation.bounds(lambda limit: limit.value, {}),
            MeasuredLimits(self._setup),
        )
        self._steps = np.array([self._setup.steps[name] for name in formulation.dynamics.controls])
        self._mpc = TrackingMpc(
            formulation.collocation,
            self._setup.period,
            horizon,
            formulation.rates,
            formulation.settings.envelope,
            formulation.priorities,
        )

    def move(
        self,
        reference_path: Trajectory,
        offset: float,
        cycle_input: CycleInput,
        corrected: CorrectedModel,
        initial: InitialCondition,
        given_up: Collection[int] = (),
    ) -> Move:
        """The move that tracks the reference from `offset` seconds on; none if it is all within the deadbands.

        The constrained variables that the plan has `given_up` for a higher rank are left to it. Raises `NoResult` if
        the MPC has no move that passes its check.
        """
        dynamics = self._formulation.dynamics
        loops = [cycle_input.loops[name] for name in dynamics.controls]
        low, high = np.array([[loop.low, loop.high] for loop in loops]).T / dynamics.spans
        remaining = float(reference_path.edges[-1]) - offset if self._formulation.batch else np.inf
        window = self._mpc.window(reference_path, offset, initial.p, remaining)
        window = replace(window, ahead=self._formulation.preview.ahead(initial.forecasts, initial.p, window.edges))
        start, bounds = initial.w[: dynamics.states], self._bounds(initial, given_up)
        tracked, remark = self._mpc.move(window, start, bounds, (low, high)), ""
        beyond, responses = self._beyond(cycle_input, corrected)
        if worsened := [
            limit for limit, g in zip(beyond, responses @ (tracked.u - initial.u), strict=True) if g > ROUNDING
        ]:
            u = self._nearest(tracked.u, initial.u, (low, high), responses)
            restrained, names = self._mpc.move(window, start, bounds, (u, u)), listing(limit.name for limit in worsened)
            if needs := self._outranking(worsened, restrained, tracked):
                remark = f", in which {names} gives way to {listing(needs)}"
            else:
                tracked, remark = restrained, f", but going no further beyond {names}"
        wanted = zip(dynamics.controls, loops, (tracked.u * dynamics.spans).tolist(), strict=True)
        values = {name: min(max(value, loop.low), loop.high) for name, loop, value in wanted}
        return Move(worthwhile(self._setup, cycle_input.loops, values), remark)

    def _bounds(self, initial: InitialCondition, given_up: Collection[int]) -> tuple[Array, Array]:
        slack = LIMIT_SLACK * (np.arange(len(initial.lower)) < len(self._formulation.constrained))
        lower = np.minimum(initial.lower, np.maximum(initial.lower - slack, self._limits[0]))
        upper = np.maximum(initial.upper, np.minimum(initial.upper + slack, self._limits[1]))
        lower[list(given_up)], upper[list(given_up)] = -np.inf, np.inf
        return lower, upper

    def _beyond(self, cycle_input: CycleInput, corrected: CorrectedModel) -> tuple[list[Limit], Array]:
        """(The limits that readings are beyond, a row g by u for each). A move of one max_step along g makes it 1."""
        prediction, spans = corrected.prediction, self._formulation.dynamics.spans
        exceeded = self._measured_limits.exceeded(cycle_input.measured)
        beyond, rows = [], []
        for limit, response in zip(prediction.limits, prediction.response[-1], strict=True) if prediction else ():
            size = float(np.linalg.norm(response * self._steps))
            if limit in exceeded and limit.variable not in corrected.disregarded and size > 0:
                beyond.append(limit)
                rows.append(response * spans / size)
        return beyond, np.reshape(rows, (len(beyond), len(spans)))

    def _nearest(self, wanted: Array, present: Array, ends: tuple[Array, Array], responses: Array) -> Array:
        """The set-points nearest to those `wanted` that make no excess worse; or no worse than a forced move does."""
        unit = self._steps / self._formulation.dynamics.spans
        forced = (present.clip(*ends) - present) / unit
        room = (ends[0] - present) / unit, (ends[1] - present) / unit
        rows = responses * unit
        allowed = np.full(len(rows), -np.inf), np.maximum(rows @ forced, 0.0)
        nearest = solve_qp(np.eye(len(unit)), (present - wanted) / unit, room, rows, allowed)
        return np.asarray(present + unit * (nearest.x if nearest else forced))

    def _outranking(self, worsened: list[Limit], restrained: Tracked, free: Tracked) -> list[str]:
        """The limits that the restraint would break further, and that come before all the `worsened` ones."""
        formulation, needs = self._formulation, []
        for limit in formulation.limits:
            opposite = [other.variable == limit.variable and other.side != limit.side for other in worsened]
            before = [limit.rank < other.rank for other in worsened]
            if limit.variable in formulation.constrained and np.logical_or(opposite, before).all():
                (slot,) = formulation.slots([limit.variable])
                excess, least = (
                    np.maximum(limit.sign * way.violations[:, slot], 0).sum() for way in (restrained, free)
                )
                needs += [limit.name] if excess > least + ROUNDING else []
        return needs
