"""The way out when a set-point is so far beyond its valve's reach that the model has no steady state for it."""

from math import isfinite

from supervisor.errors import listing
from supervisor.estimation.basis import Basis
from supervisor.estimation.situation import Situation
from supervisor.numerics.operation import Operation
from supervisor.numerics.steady import Steady
from supervisor.strategies.deadband import worthwhile
from supervisor.strategies.interface import Proposal

NUDGE = 1e-4  # of a valve's typical position


def relieve(operation: Operation, situation: Situation, basis: Basis) -> Proposal | None:
    """Move the set-points of saturated loops towards what the plant really has; None if that explains nothing.

    Their valves stay at their ends throughout, so the plant's steady state is the same after the move.
    """
    setup, model = operation.setup, operation.model
    for name in _looped(operation, situation):
        valve = model.variables[setup.valves[name]]
        for end in filter(isfinite, (valve.max, valve.min)):
            ends, steady = _saturate(operation, situation, basis, {name: end})
            if steady is None or not all(_pushed(operation, situation, basis, ends, one, steady) for one in ends):
                continue
            real = {one: float(steady.values[model.index[one]]) for one in ends}
            wanted = {one: min(max(real[one], situation.loops[one].low), situation.loops[one].high) for one in ends}
            moves = worthwhile(setup, situation.loops, wanted)
            resting = [one for one in ends if setup.settings.setpoints[one].every > 1 and _free(situation, one, real)]
            if moves or resting:
                stuck = listing(f"{setup.valves[one]} is at {at:g}" for one, at in ends.items())
                reason = f"{listing(ends)} cannot be held, as {stuck}; moving towards what the plant can do"
                return Proposal(reason, moves=moves, gain=0.0, objective=steady.objective)
    return None


def _looped(operation: Operation, situation: Situation) -> list[str]:
    return [name for name, valve in operation.setup.valves.items() if valve != name and name not in situation.manual]


def _free(situation: Situation, name: str, real: dict[str, float]) -> bool:
    loop = situation.loops[name]
    return min(max(real[name], loop.min), loop.max) != loop.value


def _settle(
    operation: Operation, situation: Situation, basis: Basis, ends: dict[str, float], near: Steady | None = None
) -> Steady | None:
    known = basis.known | {operation.setup.valves[name]: at for name, at in ends.items()}
    return operation.settle(situation.setpoints, known, situation.manual | set(ends), near.values if near else None)


def _saturate(
    operation: Operation, situation: Situation, basis: Basis, ends: dict[str, float]
) -> tuple[dict[str, float], Steady | None]:
    """(loop to its valve's end, the steady state), with every other valve that passes its end stopped there too."""
    while (steady := _settle(operation, situation, basis, ends)) is not None:
        beyond = {}
        for name in _looped(operation, situation):
            valve = operation.model.variables[operation.setup.valves[name]]
            position = float(steady.values[operation.model.index[valve.name]])
            if name not in ends and not valve.min <= position <= valve.max:
                beyond[name] = min(max(position, valve.min), valve.max)
        if not beyond:
            break
        ends = ends | beyond
    return ends, steady


def _pushed(
    operation: Operation, situation: Situation, basis: Basis, ends: dict[str, float], name: str, steady: Steady
) -> bool:
    """Whether this loop's error drives its valve against the end that it is at."""
    model, valve = operation.model, operation.model.variables[operation.setup.valves[name]]
    inwards = NUDGE * operation.map().sizes[model.index[valve.name]] * (-1 if ends[name] == valve.max else 1)
    eased = _settle(operation, situation, basis, ends | {name: ends[name] + inwards}, steady)
    at = steady.values[model.index[name]]
    return eased is not None and (situation.loops[name].value - at) * (at - eased.values[model.index[name]]) > 0
