"""Command governor: slows or bends a steady-state strategy's move, so that the limits hold on the way.

If the prediction shows no limit active or threatened, the strategy's move is made as it is. Otherwise the straight way
to the strategy's target is the reference of `transient_qp`, and the first move of its solution is made.
"""

from collections.abc import Mapping

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array, rank_levels
from supervisor.numerics.dynamic.leads import Leads
from supervisor.numerics.solvers.qp import convexified
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import FLATTEST
from supervisor.signals.cycle_input import CycleInput, Loop
from supervisor.signals.limits import MeasuredLimits
from supervisor.signals.noise import NoiseLevel
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.governor.setpoint_filter import SETPOINT_FILTER, SetpointFilter
from supervisor.strategies.governor.transient_qp import Demands, Room, TransientQp
from supervisor.strategies.interface import Proposal
from supervisor.strategies.steady_problem import SteadyProblem
from supervisor.text import listing

NOTICEABLE = 0.02  # of max_step: a move that is changed by less keeps the strategy's reason
SAME = 5e-3  # of max_step: a move that is changed by less is left as it was
NOISE = 2.0  # standard deviations of the noise in the wanted set-points, within which a move is not written

SETPOINT_NOISE = Slot("governor.noise", NoiseLevel)


class Governor:
    """With `rides_limits` it also makes moves that only keep the plant on its active limits.

    If the strategy `tracks_optimum` in every cycle, its target first goes through the `setpoint_filter`.
    """

    def __init__(self, plant: OperatedPlant, leads: Leads, rides_limits: bool, tracks_optimum: bool) -> None:
        self._plant, self._setup, self._rides_limits = plant, plant.setup, rides_limits
        valves, measured = plant.setup.manipulated, plant.setup.settings.measurements
        self._filtered = np.array(
            [tracks_optimum and valve != name and name in measured for name, valve in valves.items()]
        )
        self._measured_limits = MeasuredLimits(plant.setup)
        self._steps = np.array(list(plant.setup.steps.values()))
        turns = np.array([1 / setpoint.every for setpoint in plant.setup.settings.setpoints.values()])
        self._qp = TransientQp(leads, self._steps, turns)

    def govern(self, proposal: Proposal, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> None:
        """Change the proposal's moves, and its reason and gain to match."""
        assert corrected.prediction is not None
        loops, steps, limits = cycle_input.loops, self._steps, corrected.prediction.limits
        present, room = np.array([loop.value for loop in loops.values()]), Room.of(loops, steps)
        if self._filtered.any() and proposal.target and not corrected.trust_region and corrected.probe is None:
            self._filter_target(proposal, room, cycle_input, corrected, memory)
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
        # With the set-points on their target and the plant on its limits, riding them would only hunt.
        off_limits = np.abs(prediction.excess + prediction.margins)[:, ridden].max(initial=0.0)
        at_rest = off_limits < SAME and bool(target) and not worthwhile(self._setup, loops, target)
        move, shaping = proposed, ridden
        if at_rest and self._rides_limits and (prediction.free > -SAME).all() and not beyond.any():
            move = room.forced
        elif ridden.any() or (ahead > prediction.free).any() or (prediction.settled[beyond] @ proposed > 0).any():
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
        moves = self._moves(loops, move)
        if only_noise:
            proposal.reason += "; the move is within the noise, so it is not made"
        elif (np.abs(move - proposed).max() > NOTICEABLE or bool(moves) != bool(proposal.moves)) and shaping.any():
            kept = listing([limit.name for limit, shaped in zip(limits, shaping, strict=True) if shaped], most=4)
            action = "moving" if not proposal.moves else "the move is adjusted" if moves else "the move waits"
            proposal.reason += f"; {action} to keep {kept} through the transient"
        proposal.moves, proposal.gain = moves, self._gain(moves, cycle_input, corrected, memory)

    def _filter_target(
        self, proposal: Proposal, room: Room, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory
    ) -> None:
        """Change the proposal, if the loops would lose by following its target all the way."""
        loops, steps, prediction = cycle_input.loops, self._steps, corrected.prediction
        assert prediction is not None
        present, target, read = (
            np.array([values.get(name, loop.value) for name, loop in loops.items()]) / steps
            for values in ({}, proposal.target, cycle_input.measured)
        )
        state = (SETPOINT_FILTER.read(memory) or SetpointFilter.at(target)).after(
            target, present, prediction.leads.horizon
        )
        SETPOINT_FILTER.write(memory, state)
        # On a limit the loss is not quadratic, and to leave the target would be to leave that limit or to break it.
        bounded = {name.rpartition(".")[0] for name in proposal.active}
        if bounded - set(loops) or room.forced.any():
            return
        problem = SteadyProblem(self._plant, cycle_input, corrected, memory)
        if (sensitivities := problem.map.sensitivities(problem.present)) is None:
            return
        curvature = problem.nlp.hessian(sensitivities, np.zeros(len(problem.nlp.signs)))[: len(steps), : len(steps)]
        curvature = curvature * np.outer(steps, steps)
        if not (np.isfinite(curvature).all() and curvature.any()):
            return
        hessian = convexified(curvature, curvature[:0], FLATTEST * np.abs(curvature).max())
        filtered = self._filtered & room.movable & np.array([name not in bounded for name in loops])
        errors = np.where(self._filtered & room.movable, read, present) - target
        state = state.taught(errors, hessian, prediction, steps)
        SETPOINT_FILTER.write(memory, state)
        held_back = (1 - state.shares(hessian, filtered)) * state.swings[0]
        if np.abs(held_back).max() < NOTICEABLE:
            return
        gap = (target - held_back - present).clip(*room.ever)
        move = (gap / max(np.abs(gap).max(), 1.0)).clip(*room.now)
        proposal.moves = self._moves(loops, move)
        proposal.target = dict(zip(loops, ((present + gap) * steps).tolist(), strict=True))
        proposal.gain, proposal.target_gain = (
            self._gain(to, cycle_input, corrected, memory) for to in (proposal.moves, proposal.target)
        )
        slow = listing(name for name, size in zip(loops, np.abs(held_back), strict=True) if size >= NOTICEABLE)
        proposal.reason = f"following the optimum only in part: its swings are too quick for {slow}"

    def _moves(self, loops: Mapping[str, Loop], move: Array) -> dict[str, float]:
        """The new set-points after this move in max_steps, unless it is too small to write."""
        wanted = {
            name: min(max(loop.value + size, loop.low), loop.high)
            for (name, loop), size in zip(loops.items(), (move * self._steps).tolist(), strict=True)
        }
        return worthwhile(self._setup, loops, wanted)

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
