"""Would the plant stay put with its set-points frozen? A hold is safe only if so."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.newton import Factors, Singular
from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.numerics.steady.operated_plant import OperatedPlant

DENSE_UP_TO = 400  # states; a larger model has only its slowest modes examined
FASTEST = 1e4  # per second; beyond this an eigenvalue is an algebraic constraint seen through rounding


def poles(model: CompiledModel, values: Array, held: Sequence[str]) -> np.ndarray:
    """The finite eigenvalues, per second, of E dw/dt = J w with the `held` variables fixed."""
    states, size = len(model.names("state")), len(model.names("state", "algebraic", "input"))
    if not states:
        return np.zeros(0, dtype=complex)
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, everything, _ = model.function(point)
    shift = -1e-7  # off zero, where an integrator would make the matrix singular
    rows = ca.vertcat(rates - shift * point[:states], residuals, pick(everything, model.positions(held)))
    jacobian = ca.jacobian(rows, point[:size])
    sizes = typical_sizes(model)[:size]
    try:
        factors = Factors(
            Pattern(jacobian), BufferedFunction.of([point], [jacobian])(values[: model.point_size])[0], sizes
        )
    except Singular:
        return np.zeros(0, dtype=complex)
    embed = sparse.eye(size, states) @ sparse.diags(sizes[:states])

    def inverse(block: Array) -> Array:
        return np.asarray((factors.solve(embed @ block)[:states].T / sizes[:states]).T)

    if states <= DENSE_UP_TO:
        inverted = np.linalg.eigvals(inverse(np.eye(states)))
    else:
        try:
            operator = LinearOperator((states, states), inverse)
            inverted = eigs(operator, k=40, v0=np.ones(states), maxiter=50, tol=1e-6, return_eigenvectors=False)
        except ArpackNoConvergence as partial:
            inverted = partial.eigenvalues
    finite = np.abs(inverted) > max(
        1 / FASTEST, 1e-7 * np.abs(inverted).max(initial=0.0) * (set(held) != set(model.names("input")))
    )
    return np.asarray(shift + 1 / inverted[finite], dtype=complex)


def growth(plant: OperatedPlant, values: Array) -> float:
    """The fastest growth rate per second at these values, with the set-points frozen; zero if stable.

    The DCS's own loops stay in auto during a hold. The plant counts as stable if it is so with those
    loops perfect, or with their valves fixed, which a gently tuned loop comes close to.
    """
    model = plant.model
    options = {tuple(model.names("input")), plant.steady_map().specified}
    rate = min(float(poles(model, values, held).real.max(initial=0.0)) for held in options)
    return rate if rate > 1e-9 else 0.0


def instability(plant: OperatedPlant) -> str | None:
    """In words, where the model is unstable with its set-points frozen: at its optimum or its first guess."""
    steady_map = plant.steady_map()
    guess = BufferedFunction(plant.model.function)(plant.model.nominal)[2]
    nearby = steady_map.near(guess, steady_map.specified_values(guess))
    places = {"its optimum": plant.optimum.values} if plant.optimum.solved else {}
    # From a rough guess Newton may land on a branch where nobody would run.
    if (nearby is not None and _keeps_limits(plant.model, nearby.values)) or not places:
        places["its first guess"] = guess if nearby is None else nearby.values
    for place, values in places.items():
        if rate := growth(plant, values):
            doubling = f"an upset doubles every {np.log(2) / rate:.3g} s"
            return f"with its set-points frozen the model is unstable at {place}: {doubling}"
    return None


def _keeps_limits(model: CompiledModel, values: Array) -> bool:
    return all(
        one.sign * (values[model.index[one.variable]] - one.value) <= 1e-3 * abs(one.value) for one in model.limits
    )
