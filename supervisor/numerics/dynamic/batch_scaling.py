"""The sizes of a batch's variables. Its first guesses say little, since its products start from nothing."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.dynamic.integrate import Integrator
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.settings.setup import Setup

SAMPLES = 20  # in each trial run
TOLERANCE = 1e-5  # of the integration; only orders of magnitude are wanted
SHARES = (0.25, 0.75)  # of each input's range, in the trial runs
ROUNDING = 1e-9  # of the size by first guess: no more than this is taken for zero


def batch_sizes(setup: Setup, model: CompiledModel, guessed: Array) -> Array:
    """The largest values in trial runs from the charge. What those leave at zero keeps its `guessed` size."""
    settings = setup.settings.drto
    if settings.horizon is None or not model.names("state"):
        return guessed
    # A batch of free length is run for the geometric mean of its shortest and its longest.
    shortest = settings.campaign and settings.campaign.shortest
    seconds = float(np.sqrt((shortest or settings.horizon) * settings.horizon))
    charge = model.point({name: settings.start[name] for name in model.names("state") if name in settings.start})
    integrator, reached = _integrator(model, guessed), np.zeros(len(guessed))
    states = model.positions(model.names("state"))
    reached[states] = np.abs(charge[states])
    for share in SHARES:
        point = charge.copy()
        for name in model.names("input"):
            variable = model.variables[name]
            if name not in setup.fixed_inputs and np.isfinite(variable.max - variable.min):
                point[model.index[name]] = variable.min + share * (variable.max - variable.min)
        for values in _run(model, integrator, point, seconds):
            reached = np.maximum(reached, np.abs(values))
    moving = np.array([variable.kind in ("state", "algebraic", "output") for variable in model.variables.values()])
    return np.where(moving & (reached > ROUNDING * guessed), reached, guessed)


def residual_sizes(model: CompiledModel, sizes: Array) -> Array:
    """Each algebraic equation's largest term."""
    point = ca.SX.sym("point", model.point_size)
    jacobian = ca.jacobian(model.function(point)[1], point)
    return Pattern(jacobian).row_sizes(BufferedFunction.of([point], [jacobian])(model.nominal)[0], sizes)


def _run(model: CompiledModel, integrator: Integrator, point: Array, seconds: float) -> Iterator[Array]:
    """A trial run's values, clipped to their limits. It stops on crossing a limit, as it may be running away."""
    states, algebraic = (model.positions(model.names(kind)) for kind in ("state", "algebraic"))
    lower, upper = np.array([(variable.min, variable.max) for variable in model.variables.values()]).T
    evaluate = BufferedFunction(model.function)
    values = evaluate(point)[2]
    inside = (values >= lower) & (values <= upper)
    for _ in range(SAMPLES):
        end = integrator(point[states], point[algebraic], point, seconds / SAMPLES)
        if end is None:
            return
        point[states], point[algebraic] = end
        values = np.nan_to_num(evaluate(point)[2], posinf=0.0, neginf=0.0)
        yield np.clip(values, lower, upper)
        if (inside & ((values < lower) | (values > upper))).any():
            return


def _integrator(model: CompiledModel, sizes: Array) -> Integrator:
    positions = [model.positions(model.names(kind)) for kind in ("state", "algebraic")]
    point, given = ca.SX.sym("point", model.point_size), ca.SX.sym("given", model.point_size)
    x, z = (pick(point, part) for part in positions)
    moving = positions[0] + positions[1]
    unknown = set(moving)
    rates, residuals, *_ = model.function(
        ca.vertcat(*((point if slot in unknown else given)[slot] for slot in range(model.point_size)))
    )
    scaled = residuals / residual_sizes(model, sizes) if z.numel() else residuals
    return Integrator((x, z, given, ca.SX.sym("share")), rates, scaled, sizes[moving], TOLERANCE)
