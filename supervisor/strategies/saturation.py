"""The way out when a set-point is so far beyond its valve's reach that the model has no steady state for it."""

from math import isfinite

from supervisor.errors import listing
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.steady_map import SteadyState
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.interface import Proposal

NUDGE = 1e-4  # of a valve's typical position


def relieve(plant: OperatedPlant, cycle_input: CycleInput, corrected: CorrectedModel) -> Proposal | None:
    """Move the set-points of saturated loops towards what the plant really has; None if that explains nothing.

    Their valves stay at their ends throughout, so the plant's steady state is the same after the move.
    """
    setup, model = plant.setup, plant.model
    for name in _looped(plant, cycle_input):
        valve = model.variables[setup.manipulated[name]]
        for end in filter(isfinite, (valve.max, valve.min)):
            ends, steady = _saturate(plant, cycle_input, corrected, {name: end})
            if steady is None or not all(_pushed(plant, cycle_input, corrected, ends, one, steady) for one in ends):
                continue
            real = {one: float(steady.values[model.index[one]]) for one in ends}
            wanted = {one: min(max(real[one], cycle_input.loops[one].low), cycle_input.loops[one].high) for one in ends}
            moves = worthwhile(setup, cycle_input.loops, wanted)
            resting = [one for one in ends if setup.settings.setpoints[one].every > 1 and _free(cycle_input, one, real)]
            if moves or resting:
                stuck = listing(f"{setup.manipulated[one]} is at {at:g}" for one, at in ends.items())
                reason = f"{listing(ends)} cannot be held, as {stuck}; moving towards what the plant can do"
                return Proposal(reason, moves=moves, gain=0.0, objective=steady.objective)
    return None


def _looped(plant: OperatedPlant, cycle_input: CycleInput) -> list[str]:
    return [name for name, valve in plant.setup.manipulated.items() if valve != name and name not in cycle_input.manual]


def _free(cycle_input: CycleInput, name: str, real: dict[str, float]) -> bool:
    loop = cycle_input.loops[name]
    return min(max(real[name], loop.min), loop.max) != loop.value


def _settle(
    plant: OperatedPlant,
    cycle_input: CycleInput,
    corrected: CorrectedModel,
    ends: dict[str, float],
    near: SteadyState | None = None,
) -> SteadyState | None:
    known = corrected.known | {plant.setup.manipulated[name]: at for name, at in ends.items()}
    return plant.steady_state(
        cycle_input.setpoints, known, cycle_input.manual | set(ends), near.values if near else None
    )


def _saturate(
    plant: OperatedPlant, cycle_input: CycleInput, corrected: CorrectedModel, ends: dict[str, float]
) -> tuple[dict[str, float], SteadyState | None]:
    """(loop to its valve's end, the steady state), with every other valve that passes its end stopped there too."""
    while (steady := _settle(plant, cycle_input, corrected, ends)) is not None:
        beyond = {}
        for name in _looped(plant, cycle_input):
            valve = plant.model.variables[plant.setup.manipulated[name]]
            position = float(steady.values[plant.model.index[valve.name]])
            if name not in ends and not valve.min <= position <= valve.max:
                beyond[name] = min(max(position, valve.min), valve.max)
        if not beyond:
            break
        ends = ends | beyond
    return ends, steady


def _pushed(
    plant: OperatedPlant,
    cycle_input: CycleInput,
    corrected: CorrectedModel,
    ends: dict[str, float],
    name: str,
    steady: SteadyState,
) -> bool:
    """Whether this loop's error drives its valve against the end that it is at."""
    model, valve = plant.model, plant.model.variables[plant.setup.manipulated[name]]
    inwards = NUDGE * plant.steady_map().sizes[model.index[valve.name]] * (-1 if ends[name] == valve.max else 1)
    eased = _settle(plant, cycle_input, corrected, ends | {name: ends[name] + inwards}, steady)
    at = steady.values[model.index[name]]
    return eased is not None and (cycle_input.loops[name].value - at) * (at - eased.values[model.index[name]]) > 0
