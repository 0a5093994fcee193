"""The governor's QP for the set-points' rates v, which are constant over blocks of 1, 1, 2, 4, 8... cycles.

    min  sum over t of |u(t) - u_ref(t)|^2 + CALM |v(t) - v_ref(t)|^2 + HOLD |g_active(t) + margin|^2
         + SLACK |slack|^2
    subject to  g(t) + margin(t) <= slack / t,   the set-points' limits and max_step

g are the predicted excesses over the limits. Set-points are counted in max_steps, and each g in what one max_step
does to it. The third term keeps the plant on its active limits through a transient, which is where the money is.
The limits also bind the steady state of the last set-points, or the QP would put off for ever what it cannot avoid.
The weights are ours, chosen on the plants of benchmarks/gauntlet: they put the limits first, then riding the active
ones, then calm.

If the solution still breaks a limit, the limits may be in conflict, and the optimisation becomes lexicographic. The QP
is solved for each rank in turn, first without its margins and then with them, and no later solution may make those
excesses worse. So a limit is never broken for one of lower rank, nor for the margin of one of its own rank.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel, LimitPrediction
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.signals.cycle_input import Loop

CALM, HOLD, SLACK = 2.0, 3.0, 300.0
USUAL_HORIZON = 32  # cycles, for which SLACK is given
REACH = 5  # cycles at full rate: the reference goes no further, since the prediction is linear
BROKEN = 5e-3  # a smaller excess is what the slacks leave, and no sign of a conflict
TOLERANCE = 1e-4  # by which a later stage may worsen an excess


@dataclass(frozen=True)
class Room:
    """How far each set-point may go from its present value, in max_steps: (down, up)."""

    now: tuple[Array, Array]
    ever: tuple[Array, Array]

    @classmethod
    def of(cls, loops: Mapping[str, Loop], steps: Array) -> "Room":
        ends = [np.subtract((loop.low, loop.high, loop.min, loop.max), loop.value) for loop in loops.values()]
        low, high, lowest, highest = np.transpose(ends) / steps
        return cls((low, high), (np.minimum(lowest, low), np.maximum(highest, high)))

    @property
    def movable(self) -> np.ndarray:
        return np.asarray(self.ever[1] > self.ever[0])

    @property
    def forced(self) -> Array:
        """The least move: none, unless a set-point is outside its limits and must come back."""
        return np.asarray(np.clip(0.0, *self.now))


@dataclass(frozen=True)
class ScaledPrediction:
    """The prediction in the QP's units. The first axis of each array is the lead, and the second the limit."""

    by_rates: Array  # the derivative of g by the rates
    settled: Array  # the derivative of g by this cycle's move, at the end of the horizon
    excess: Array  # g, with the set-points left alone
    near_margins: Array  # margin(t)
    margins: Array  # the steady margins

    @property
    def free(self) -> Array:
        """How far g may rise before it enters its margin."""
        return -self.excess - self.near_margins


@dataclass(frozen=True)
class Demands:
    """What is asked of each limit in one QP."""

    free: Array  # by lead: how far g may rise without a slack
    most: Array  # by lead: how far it may rise at all
    ridden: np.ndarray  # whether the plant is to stay on it
    beyond: np.ndarray  # whether its reading is beyond it, so that no move may take it further (promise 8)


@dataclass(frozen=True)
class Solution:
    """The rates of each block in turn, and which limits shaped them."""

    rates: Array
    shaping: np.ndarray


class TransientQp:
    """For set-points with these `steps`, each of which may move in this share of the cycles (`turns`)."""

    def __init__(self, leads: Leads, steps: Array, turns: Array) -> None:
        self._steps, self._turns = steps, turns
        self._ends = ends = 2 ** np.arange(max(leads.horizon.bit_length() - 1, 1))
        self._blocks = blocks = np.diff(ends, prepend=0)
        cycle = np.arange(leads.horizon)[:, None]
        moving = ((cycle >= ends - blocks) & (cycle < ends)).astype(float)
        travel, identity = moving.cumsum(axis=0), np.eye(len(steps))
        # The terminal constraint is a last lead, at which every move has had the whole horizon to take effect.
        self._leads = np.append(np.arange(1, len(leads.cycles)), -1)
        self._convolutions = np.array([leads.convolution(column)[self._leads] for column in moving.T])
        self._convolutions[:, -1] = np.outer(blocks, np.eye(len(leads.cycles))[-1])
        self._hessian = np.kron(travel.T @ travel + CALM * np.diag(blocks), identity)
        self._total = np.kron(blocks, identity)
        self._cycles, self._widths = leads.cycles[self._leads], np.append(np.diff(leads.cycles), 0)
        self._slack = SLACK * leads.horizon / USUAL_HORIZON

    def scaled(self, prediction: LimitPrediction, corrected: CorrectedModel, room: Room) -> ScaledPrediction:
        response = prediction.response * self._steps * room.movable
        units = np.linalg.norm(response, axis=2).max(axis=0)
        units = np.where(units > 0, units, np.inf)  # a limit that no set-point affects drops out
        response = response / units[:, None]
        by_rates = np.einsum("blk,kgu->lgbu", self._convolutions, response).reshape(len(self._cycles), len(units), -1)
        unexplained, margins = (
            np.array([by_name.get(limit.name, 0.0) for limit in prediction.limits])
            for by_name in (corrected.unexplained, corrected.backoff)
        )
        # If the settings turn the corrections off, only a reading that is beyond its limit restrains a move.
        excess = np.where(prediction.binding, (prediction.excess[self._leads] + unexplained) / units, -np.inf)
        return ScaledPrediction(
            by_rates, response[-1], excess, prediction.margins[self._leads] / units, margins / units
        )

    def reference(self, first: Array, gap: Array) -> Array:
        """The rates of each block: this first move, then straight across the rest of the `gap` as fast as allowed."""
        cycles = max(float(np.abs((gap - first) / self._turns).max()), np.finfo(float).eps)
        shares = np.minimum((np.minimum(self._ends, REACH) - 1) / cycles, 1.0)
        return np.vstack([first, np.outer(np.diff(shares) / self._blocks[1:], gap - first)]).ravel()

    def solve(
        self, reference: Array, room: Room, prediction: ScaledPrediction, demands: Demands, levels: list[list[int]]
    ) -> Solution | None:
        """`levels` are the limits' positions, by rank. None if the solver fails."""
        together = self._solve(reference, room, prediction, demands)
        if together is None or together.shaping.sum() < 2:
            return together
        # With several ranks, a margin is worth the limits of those below.
        broken = prediction.excess + prediction.by_rates @ together.rates + prediction.near_margins * (len(levels) > 1)
        if broken.max() <= BROKEN and not demands.beyond.any():
            return together
        nothing, still = np.zeros(len(demands.beyond), bool), self.reference(room.forced, room.forced)
        so_far = replace(demands, ridden=nothing, beyond=nothing)
        stages = [(level, free) for level in levels for free in (-prediction.excess, demands.free)]
        for level, free in stages[:-1]:
            own = np.isin(np.arange(len(nothing)), level)
            relaxed = replace(so_far, free=np.where(own, free, np.inf))
            strict = replace(relaxed, beyond=so_far.beyond | (demands.beyond & own))
            # A reading may have to go further beyond its limit, to keep one of higher rank.
            for so_far in (strict, relaxed):
                if ranked := self._solve(still, room, prediction, so_far):
                    break
            else:
                return together
            most = np.maximum(prediction.by_rates @ ranked.rates, free) + TOLERANCE
            so_far = replace(so_far, most=np.where(own, np.minimum(most, so_far.most), so_far.most))
        last = replace(so_far, free=demands.free, ridden=demands.ridden)
        return self._solve(reference, room, prediction, last) or ranked

    def _solve(self, reference: Array, room: Room, prediction: ScaledPrediction, demands: Demands) -> Solution | None:
        """The unknowns are the rates, then the slacks of the limits that are in reach."""
        count, size, ridden, by_rates = len(self._steps), len(reference), demands.ridden, prediction.by_rates
        in_reach = np.flatnonzero((np.abs(by_rates).sum(axis=2) > demands.free).any(axis=0))
        slacks, riding = len(in_reach), by_rates[:, ridden].reshape(-1, size)
        weighted = riding.T * (HOLD * self._widths.repeat(ridden.sum()))
        hessian = np.diag(np.full(size + slacks, self._slack))
        hessian[:size, :size] = self._hessian + weighted @ riding
        gradient = weighted @ (prediction.excess + prediction.margins)[:, ridden].ravel() - self._hessian @ reference

        softening = -np.eye(slacks) / self._cycles[:, None, None]
        soft = np.concatenate([by_rates[:, in_reach], softening], axis=2).reshape(-1, size + slacks)
        further, capped = prediction.settled[demands.beyond], np.isfinite(demands.most)
        first_move = np.eye(count, size)
        hard = np.vstack([self._total, further @ first_move, by_rates[capped]])
        rows = np.vstack([soft, np.hstack([hard, np.zeros((len(hard), slacks))])])
        ceiling = demands.free[:, in_reach].ravel(), room.ever[1], (further @ room.forced).clip(0), demands.most[capped]
        floor = np.full(len(rows), -np.inf)
        floor[len(soft) : len(soft) + count] = room.ever[0]
        later = np.append(np.tile(self._turns * room.movable, len(self._blocks) - 1), np.full(slacks, np.inf))
        result = solve_qp(
            hessian / self._slack,
            np.append(gradient, np.zeros(slacks)) / self._slack,
            (np.append(room.now[0], -later), np.append(room.now[1], later)),
            rows,
            (floor, np.concatenate(ceiling)),
        )
        if result is None:
            return None
        shaping = ridden | demands.beyond
        shaping[in_reach] |= result.multipliers[: len(soft)].reshape(len(self._cycles), slacks).any(axis=0)
        return Solution(result.x[:size], shaping)
