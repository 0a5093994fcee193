"""Command governor: slows or bends a steady-state strategy's move, so that the limits hold on the way.

If the prediction shows no limit active or threatened, the strategy's move is made as it is. Otherwise the straight way
to the strategy's target is the reference of `transient_qp`, and the first move of its solution is made.
"""

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import rank_levels
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.signals.cycle_input import CycleInput
from supervisor.signals.limits import MeasuredLimits
from supervisor.signals.noise import NoiseLevel
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.governor.transient_qp import Demands, Room, TransientQp
from supervisor.strategies.interface import Proposal
from supervisor.strategies.steady_problem import SteadyProblem
from supervisor.text import listing

NOTICEABLE = 0.02  # of max_step: a move that is changed by less keeps the strategy's reason
SAME = 5e-3  # of max_step: a move that is changed by less is left as it was
NOISE = 2.0  # standard deviations of the noise in the wanted set-points, within which a move is not written

SETPOINT_NOISE = Slot("governor.noise", NoiseLevel)


class Governor:
    """With `rides_limits` it also makes moves that only keep the plant on its active limits."""

    def __init__(self, plant: OperatedPlant, leads: Leads, rides_limits: bool) -> None:
        self._plant, self._setup, self._rides_limits = plant, plant.setup, rides_limits
        self._measured_limits = MeasuredLimits(plant.setup)
        self._steps = np.array(list(plant.setup.steps.values()))
        turns = np.array([1 / setpoint.every for setpoint in plant.setup.settings.setpoints.values()])
        self._qp = TransientQp(leads, self._steps, turns)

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
        prediction = self._qp.scaled(corrected.prediction, corrected, room)
        exceeded = self._measured_limits.exceeded(cycle_input.measured)
        beyond = np.array([limit in exceeded and limit.variable not in corrected.disregarded for limit in limits], bool)
        ahead = prediction.by_rates @ self._qp.reference(proposed, gap)
        ridden = np.array([self._rides_limits and limit.name in proposal.active for limit in limits], bool)
        ridden &= (prediction.excess + ahead)[-1] + prediction.margins > -1
        # To ride a limit that is about to be broken would undo with one set-point what another does to keep it.
        ridden &= prediction.excess[0] + prediction.near_margins[0] / 2 < NOTICEABLE
        move, shaping = proposed, ridden
        if ridden.any() or (ahead > prediction.free).any() or (prediction.settled[beyond] @ proposed > 0).any():
            straight = (gap / max(np.abs(gap).max(), 1.0)).clip(*room.now)
            demands = Demands(prediction.free, np.full(ahead.shape, np.inf), ridden, beyond)
            if solution := self._qp.solve(
                self._qp.reference(straight, gap), room, prediction, demands, rank_levels(limits)
            ):
                move, shaping = solution.rates[: len(steps)], solution.shaping
            else:  # a hold would leave a broken limit broken, so the way to the target is taken unless it does harm
                move, shaping = room.forced if (prediction.settled[beyond] @ straight > 0).any() else straight, beyond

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
