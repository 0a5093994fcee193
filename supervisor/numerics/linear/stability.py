"""Would the plant stay put with its set-points frozen? A hold is safe only if so.

The test is Lyapunov's indirect method: no pole of the linearised model may lie in the right half-plane. A model whose
poles cannot all be found counts as unstable.
"""

from collections.abc import Sequence

import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.operated_plant import OperatedPlant

MARGINAL = 1e-9  # per second; a real part within this of zero is an integrator's, seen through rounding
UNKNOWN = 2 * MARGINAL  # stands for an unknown growth rate: unstable, but too slow to shorten any horizon
NEAR_LIMIT = 1e-3  # of a limit's value: a point no further beyond it is still one where the plant might run
SLOWEST_CYCLES = 1000  # a mode slower than this is a drift to be followed, not a transient to be waited for


def poles(model: CompiledModel, values: Array, held: Sequence[str]) -> np.ndarray:
    """The finite poles, per second, with the `held` variables fixed. There are as many of those as inputs."""
    inputs = model.names("input")
    return DescriptorSystem(model, values, inputs, held).poles(held, inputs)


def growth(plant: OperatedPlant, values: Array) -> float:
    """The fastest growth rate per second at these values, with the set-points frozen; zero only if it is stable."""
    try:
        return _growth(plant, values)
    except NoResult:
        return UNKNOWN


def _growth(plant: OperatedPlant, values: Array) -> float:
    """Raises `NoResult` if it is unknown.

    The DCS's own loops stay in auto during a hold. The plant counts as stable if it is so with those
    loops perfect, or with their valves fixed, which a gently tuned loop comes close to.
    """
    model, inputs, rates = plant.model, plant.model.names("input"), []
    for held in dict.fromkeys([tuple(inputs), plant.steady_map().specified]):
        try:
            rates.append(
                float(DescriptorSystem(model, values, inputs, held).all_poles(held, inputs).real.max(initial=0.0))
            )
        except NoResult as error:
            unknown = error
        if min(rates, default=np.inf) <= MARGINAL:
            return 0.0
    if not rates:
        raise unknown
    return min(rates)


def instability(plant: OperatedPlant) -> str | None:
    """In words, where the model is unstable with its set-points frozen: at its optimum or its first guess."""
    steady_map = plant.steady_map()
    guess = BufferedFunction(plant.model.function)(plant.model.nominal)[2]
    steady = steady_map.near(guess, steady_map.specified_values(guess))
    places = {"its optimum": plant.optimum.values} if plant.optimum.solved else {}
    # From a rough guess Newton may land on a branch where nobody would run.
    if (steady is not None and _keeps_limits(plant.model, steady.values)) or not places:
        places["its first guess"] = guess if steady is None else steady.values
    for place, values in places.items():
        try:
            rate = _growth(plant, values)
        except NoResult as error:
            return f"with its set-points frozen the model counts as unstable at {place}, because {error}"
        if rate:
            doubling = f"an upset doubles every {np.log(2) / rate:.3g} s"
            return f"with its set-points frozen the model is unstable at {place}: {doubling}"
    return None


def _keeps_limits(model: CompiledModel, values: Array) -> bool:
    return all(
        limit.sign * (values[model.index[limit.variable]] - limit.value) <= NEAR_LIMIT * abs(limit.value)
        for limit in model.limits
    )


def time_constant(plant: OperatedPlant) -> float:
    """The slowest of the model's modes with its set-points held, and of its loops, in seconds."""
    model, setpoints = plant.model, plant.setup.settings.setpoints
    lags = [setpoint.lag for setpoint in setpoints.values() if setpoint.manipulates]
    # A loop of unknown speed is taken to be as slow as the plant without it.
    ways = {plant.steady_map().specified, *([tuple(model.names("input"))] if None in lags else [])}
    rates = np.abs(np.concatenate([poles(model, plant.reference, specified).real for specified in ways]))
    modes = [min(1 / rate, SLOWEST_CYCLES * plant.setup.period) for rate in rates.tolist() if rate > 1e-9]
    # A PI loop creeps in at the end, for longer than its lag says.
    return max([0.0, *modes, *(2 * lag for lag in lags if lag)])
