"""Command governor: slows or bends a steady-state strategy's move, so that the limits hold on the way.

If the prediction shows no limit active or threatened, the strategy's move is made as it is. Otherwise the reference is
the straight way to the strategy's target, and the governor chooses the set-points' rates v, constant over blocks of
1, 1, 2, 4, 8... cycles, by the QP

    min  sum over t of |u(t) - u_ref(t)|^2 + CALM |v(t) - v_ref(t)|^2 + HOLD |g_active(t) + margin|^2
         + SLACK |slack|^2
    subject to  g(t) + margin(t) <= slack / t,   the set-points' limits and max_step

g are the prediction excesses over the limits. Set-points are counted in max_steps, and each g in what one max_step
does to it. The third term keeps the plant on its active limits through a transient, which is where the money is.
Only the first block is used. The weights are ours, chosen on the plants of benchmarks/gauntlet: they put the limits
first, then riding the active ones, then calm.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import CorrectedModel, LimitPrediction
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput, Loop
from supervisor.signals.limits import MeasuredLimits
from supervisor.signals.noise import NoiseLevel
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.interface import Proposal
from supervisor.strategies.steady_problem import SteadyProblem
from supervisor.text import listing

CALM, HOLD, SLACK = 2.0, 3.0, 300.0
USUAL_HORIZON = 32  # cycles, for which SLACK is given
REACH = 5  # cycles at full rate: the reference goes no further, since the prediction is linear
NOTICEABLE = 0.02  # of max_step: a move that is changed by less keeps the strategy's reason
SAME = 5e-3  # of max_step: a move that is changed by less is left as it was
NOISE = 2.0  # standard deviations of the noise in the wanted set-points, within which a move is not written

SETPOINT_NOISE = Slot("governor.noise", NoiseLevel)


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


class Governor:
    """With `rides_limits` it also makes moves that only keep the plant on its active limits."""

    def __init__(self, plant: OperatedPlant, leads: Leads, rides_limits: bool) -> None:
        self._plant, self._setup, self._rides_limits = plant, plant.setup, rides_limits
        self._measured_limits = MeasuredLimits(plant.setup)
        self._steps = np.array(list(plant.setup.steps.values()))
        self._rates = np.array([1 / setpoint.every for setpoint in plant.setup.settings.setpoints.values()])
        self._ends = ends = 2 ** np.arange(max(leads.horizon.bit_length() - 1, 1))
        self._blocks = blocks = np.diff(ends, prepend=0)
        cycle = np.arange(leads.horizon)[:, None]
        moving = ((cycle >= ends - blocks) & (cycle < ends)).astype(float)
        travel, identity = moving.cumsum(axis=0), np.eye(len(self._steps))
        self._convolutions = np.array([leads.convolution(column)[1:] for column in moving.T])
        self._hessian = np.kron(travel.T @ travel + CALM * np.diag(blocks), identity)
        self._total = np.kron(blocks, identity)
        self._cycles, self._widths = leads.cycles[1:], np.diff(leads.cycles)
        self._slack = SLACK * leads.horizon / USUAL_HORIZON

    def govern(self, proposal: Proposal, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> None:
        """Change the proposal's moves, and its reason and gain to match."""
        assert corrected.prediction is not None
        loops, steps, limits = cycle_input.loops, self._steps, corrected.prediction.limits
        present, room = np.array([loop.value for loop in loops.values()]), Room.of(loops, steps)
        # A strategy that waits for steady states is not led to a target for which it has not set out.
        target = proposal.target if proposal.moves or self._rides_limits else {}
        proposed, gap = (
            (np.array([wanted.get(name, loop.value) for name, loop in loops.items()]) - present) / steps
            for wanted in (proposal.moves, proposal.moves | target)
        )
        prediction = self._scaled(corrected.prediction, corrected, room)
        free = -prediction.excess - prediction.near_margins
        exceeded = self._measured_limits.exceeded(cycle_input.measured)
        beyond = np.array([limit in exceeded and limit.variable not in corrected.disregarded for limit in limits], bool)
        ahead = prediction.by_rates @ self._reference(proposed, gap)
        ridden = np.array([self._rides_limits and limit.name in proposal.active for limit in limits], bool)
        ridden &= (prediction.excess + ahead)[-1] + prediction.margins > -1
        # To ride a limit that is about to be broken would undo with one set-point what another does to keep it.
        ridden &= prediction.excess[0] + prediction.near_margins[0] / 2 < NOTICEABLE
        move, shaping = proposed, ridden
        if ridden.any() or (ahead > free).any() or (prediction.settled[beyond] @ proposed > 0).any():
            straight = (gap / max(np.abs(gap).max(), 1.0)).clip(*room.now)
            move, shaping = self._solve(self._reference(straight, gap), room, prediction, ridden, beyond)

        has_turn = room.now[1] > room.now[0]
        noise = SETPOINT_NOISE.read(memory) or NoiseLevel.guess(0 * steps)
        noise = noise.after(np.where(has_turn, present / steps + move, np.nan))
        SETPOINT_NOISE.write(memory, noise)
        urgent = room.forced.any() or (prediction.excess + prediction.near_margins / 2 > 0).any()
        if only_noise := self._rides_limits and move.any() and not urgent and (np.abs(move) <= NOISE * noise.std).all():
            move = 0 * move
        if np.allclose(move, proposed, rtol=0, atol=SAME):
            return
        wanted = present + move.clip(*room.now) * steps
        moves = {
            name: min(max(value, loop.low), loop.high)
            for (name, loop), value in zip(loops.items(), wanted.tolist(), strict=True)
        }
        moves = worthwhile(self._setup, loops, moves)
        if only_noise:
            proposal.reason += "; the move is within the noise, so it is not made"
        elif (np.abs(move - proposed).max() > NOTICEABLE or bool(moves) != bool(proposal.moves)) and shaping.any():
            kept = listing([limit.name for limit, shaped in zip(limits, shaping, strict=True) if shaped], most=4)
            action = "moving" if not proposal.moves else "the move is adjusted" if moves else "the move waits"
            proposal.reason += f"; {action} to keep {kept} through the transient"
        proposal.moves, proposal.gain = moves, self._gain(moves, cycle_input, corrected, memory)

    def _scaled(self, prediction: LimitPrediction, corrected: CorrectedModel, room: Room) -> ScaledPrediction:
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
        excess = np.where(prediction.binding, (prediction.excess[1:] + unexplained) / units, -np.inf)
        return ScaledPrediction(by_rates, response[-1], excess, prediction.margins[1:] / units, margins / units)

    def _reference(self, first: Array, gap: Array) -> Array:
        """The rates of each block: this first move, then straight across the rest of the `gap` as fast as allowed."""
        cycles = max(float(np.abs((gap - first) / self._rates).max()), np.finfo(float).eps)
        shares = np.minimum((np.minimum(self._ends, REACH) - 1) / cycles, 1.0)
        return np.vstack([first, np.outer(np.diff(shares) / self._blocks[1:], gap - first)]).ravel()

    def _solve(
        self, reference: Array, room: Room, prediction: ScaledPrediction, ridden: np.ndarray, beyond: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """(the first move, which limits shaped it). The unknowns are the rates, then the limits' slacks."""
        count, size, free = len(self._steps), len(reference), -prediction.excess - prediction.near_margins
        in_reach = np.flatnonzero((np.abs(prediction.by_rates).sum(axis=2) > free).any(axis=0))
        slacks, riding = len(in_reach), prediction.by_rates[:, ridden].reshape(-1, size)
        weighted = riding.T * (HOLD * self._widths.repeat(ridden.sum()))
        hessian = np.diag(np.full(size + slacks, self._slack))
        hessian[:size, :size] = self._hessian + weighted @ riding
        gradient = weighted @ (prediction.excess + prediction.margins)[:, ridden].ravel() - self._hessian @ reference

        softening = -np.eye(slacks) / self._cycles[:, None, None]
        soft = np.concatenate([prediction.by_rates[:, in_reach], softening], axis=2).reshape(-1, size + slacks)
        further = prediction.settled[beyond]  # promise 8: no move takes a reading that is beyond its limit further
        hard = np.zeros((count + len(further), size + slacks))
        hard[:count, :size], hard[count:, :count] = self._total, further
        later = np.append(np.tile(self._rates * room.movable, len(self._blocks) - 1), np.full(slacks, np.inf))
        result = solve_qp(
            hessian / self._slack,
            np.append(gradient, np.zeros(slacks)) / self._slack,
            (np.append(room.now[0], -later), np.append(room.now[1], later)),
            np.vstack([soft, hard]),
            (
                np.concatenate([np.full(len(soft), -np.inf), room.ever[0], np.full(len(further), -np.inf)]),
                np.concatenate([free[:, in_reach].ravel(), room.ever[1], np.maximum(further @ room.forced, 0.0)]),
            ),
        )
        if result is None:
            # A hold would leave a broken limit broken, so the way to the target is taken unless it does harm.
            return room.forced if (further @ reference[:count] > 0).any() else reference[:count], beyond
        shaping = ridden | beyond
        shaping[in_reach] |= result.multipliers[: len(soft)].reshape(len(self._cycles), slacks).any(axis=0)
        return result.x[:count], shaping

    def _gain(
        self, moves: dict[str, float], cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory
    ) -> float | None:
        if not moves:
            return 0.0
        try:
            problem = SteadyProblem(self._plant, cycle_input, corrected, memory)
            return problem.gain(problem.steady_state(cycle_input.setpoints | moves, problem.present.values))
        except NoResult:
            return None
