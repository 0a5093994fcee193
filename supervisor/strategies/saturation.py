"""The way out when a set-point is so far beyond its valve's reach that the model has no steady state for it."""

from math import isfinite

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.interface import Proposal
from supervisor.text import listing

NUDGE = 1e-4  # of a valve's typical position: the step inwards that shows which way the valve acts


def relieve(plant: OperatedPlant, cycle_input: CycleInput, corrected: CorrectedModel) -> Proposal | None:
    """Move the set-points of saturated loops towards what the plant really has; None if that explains nothing.

    Their valves stay at their ends throughout, so the plant's steady state is the same after the move.
    """
    for name, valve in plant.setup.manipulated.items():
        if valve != name and name not in cycle_input.manual:
            travel = plant.model.variables[valve]
            for limit in filter(isfinite, (travel.max, travel.min)):
                if proposal := _relieve_if_saturated(plant, cycle_input, corrected, {name: limit}):
                    return proposal
    return None


def _relieve_if_saturated(
    plant: OperatedPlant, cycle_input: CycleInput, corrected: CorrectedModel, assumed: dict[str, float]
) -> Proposal | None:
    """The move if the `assumed` loop's valve is at that limit; None if the model contradicts the assumption."""
    setup, model, loops = plant.setup, plant.model, cycle_input.loops

    def solve(saturated: dict[str, float], last: Array | None = None) -> SteadyState | None:
        known = corrected.exogenous | {setup.manipulated[name]: limit for name, limit in saturated.items()}
        return plant.steady_state(cycle_input.setpoints, known, cycle_input.manual.union(saturated), last)

    others, steady = plant.saturate(lambda others: solve(assumed | others), cycle_input.manual.union(assumed))
    if steady is None:
        return None
    saturated = assumed | others
    reached = {name: float(steady.values[model.index[name]]) for name in saturated}
    # A loop stays saturated only if its error drives the valve against the limit.
    for name, limit in saturated.items():
        valve = model.variables[setup.manipulated[name]]
        inwards = NUDGE * plant.steady_map().sizes[model.index[valve.name]] * (-1 if limit == valve.max else 1)
        eased, error = solve(saturated | {name: limit + inwards}, steady.values), loops[name].value - reached[name]
        if eased is None or not error * (reached[name] - eased.values[model.index[name]]) > 0:
            return None
    wanted = {name: min(max(value, loops[name].low), loops[name].high) for name, value in reached.items()}
    moves = worthwhile(setup, loops, wanted)
    # A set-point that moves only every few cycles may have a move to make when its turn comes.
    waiting = any(
        setup.settings.setpoints[name].every > 1
        and min(max(value, loops[name].min), loops[name].max) != loops[name].value
        for name, value in reached.items()
    )
    if not (moves or waiting):
        return None
    stuck = listing(f"{setup.manipulated[name]} is at {limit:g}" for name, limit in saturated.items())
    reason = f"{listing(saturated)} cannot be held, as {stuck}; moving towards what the plant can do"
    return Proposal(reason, moves=moves, gain=0.0, objective=steady.objective)
