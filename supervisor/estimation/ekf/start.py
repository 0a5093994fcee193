"""The filter's first estimate: the first readings, reconciled with a plant that is roughly steady.

    x = x_steady(unknowns) + transient

The unknowns and the transient are independent. Gauss-Newton steps find their likeliest values (an iterated Kalman
update). A batch, or a plant with no steady state at its set-points, starts from its first guess instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from supervisor.errors import NoResult
from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.model.compiled import Array
from supervisor.numerics.solvers.square_root import Gaussian, deviance
from supervisor.signals.cycle_input import CycleInput

UNSTEADY = 0.05  # of its scale: how well a state is known when there is no steady state to go by
ITERATIONS, CONVERGED = 12, 1e-3  # the last step, in priors
LONGEST_STEP = 1.0  # priors
FOREVER = 1e4  # cycles; a mode slower than this counts as an integrator


@dataclass(frozen=True)
class FirstEstimate:
    """The lower its `deviance`, the likelier the readings were under the prior."""

    belief: Gaussian
    w: Array
    deviance: float


def first_estimate(
    augmented: AugmentedModel,
    cycle_input: CycleInput,
    given: Mapping[str, float],
    prior: Gaussian,
    readings: Array,
    sigma: Array,
    batch: bool,
    transient: float,
) -> FirstEstimate:
    """`prior` has no variance in its states, and `given` are the model's other parameters.

    `transient` is how far from steady the plant is taken to be, in units.
    """
    dynamics, rows = augmented.dynamics, augmented.states
    u = np.array([cycle_input.loops[name].value for name in dynamics.controls]) / dynamics.spans
    read = {
        n: value for n, value in zip(augmented.errors.responses, readings.tolist(), strict=True) if np.isfinite(value)
    }
    given_p, used = dynamics.p(given, cycle_input.manual), np.isfinite(readings)

    def known(z: Array) -> dict[str, float]:
        return {**given, **dict(zip(augmented.names, z.tolist(), strict=False))}

    base, steady = starting_values(augmented, cycle_input, known(prior.mean), read, batch)
    if steady:
        spread = transient * augmented.state_units
    else:
        spread = UNSTEADY * dynamics.scales[dynamics.positions[: dynamics.states]] / augmented.state_sizes
    prior = Gaussian(prior.mean, prior.root)
    prior.add_noise(rows.start + augmented.noisy_states, augmented.state_prior(spread)[augmented.noisy_states])
    scale, z, result = prior.std(slice(None)) + np.finfo(float).tiny, prior.mean, None
    for _ in range(ITERATIONS):
        if steady:
            settled = augmented.plant.steady_state(cycle_input.setpoints, known(z), cycle_input.manual, base)
            if settled is None:
                break
            base = settled.values
        p, centre = augmented.p(given_p, z[augmented.unknowns]), dynamics.w(base, u)
        w = dynamics.consistent(
            dynamics.inside(centre + np.append(z[rows], 0 * centre[dynamics.states :]), centre), u, p
        )
        if w is None:
            break
        # coupling maps the independent coordinates to the filter's own.
        linear, coupling = augmented.lineariser.at(centre, u, p), np.zeros((dynamics.states, len(augmented.names)))
        if steady:
            coupling = linear.settle(FOREVER * augmented.plant.setup.period, augmented.by_unknowns(linear.b))

        def coupled(root: Array, coupling: Array = coupling) -> Array:
            root = root.copy()
            root[rows] += coupling @ root[augmented.unknowns]
            return root

        expected = dynamics.values(w, u, p)[augmented.response_positions]
        innovation = readings - expected + augmented.response_root(linear, coupled((z - prior.mean)[:, None]))[:, 0]
        posterior = Gaussian(prior.mean, prior.root)
        evidence = augmented.response_root(linear, coupled(prior.root))[used], innovation[used], sigma[used]
        posterior.update(*evidence)
        posterior.project(augmented.low, augmented.high)
        mean = z.copy()
        mean[rows], mean[augmented.lagged] = w[: dynamics.states], expected[augmented.lagging]
        root = coupled(posterior.root)
        root[augmented.lagged] = augmented.response_root(linear, root)[augmented.lagging]
        result = FirstEstimate(Gaussian(mean, root), w, deviance(*evidence))
        step = posterior.mean - z
        if (size := np.abs(step / scale).max(initial=0.0)) < CONVERGED:
            break
        z = z + step * min(1.0, LONGEST_STEP / size)
    if result is None:
        raise NoResult("the states cannot be estimated: the model has no solution near the measurements")
    return result


def read_points(augmented: AugmentedModel, read: Mapping[str, float]) -> dict[str, float]:
    """Those of these values that are not outputs, inside their domains."""
    model = augmented.model
    return {
        n: float(np.clip(v, *model.variables[n].domain)) for n, v in read.items() if model.index[n] < model.point_size
    }


def starting_values(
    augmented: AugmentedModel, cycle_input: CycleInput, known: dict[str, float], read: dict[str, float], batch: bool
) -> tuple[Array, bool]:
    """(the model's values, whether they are a steady state): the one nearest to the readings, if there is one."""
    plant, model, dynamics = augmented.plant, augmented.model, augmented.dynamics
    charge = plant.setup.settings.drto.start if batch else {}
    guess = model.point(known | read_points(augmented, charge | cycle_input.setpoints | read))
    if not batch:
        steady_map = plant.steady_map(cycle_input.manual)
        s = np.array([(model.named(guess) | cycle_input.setpoints)[name] for name in steady_map.specified])
        positions, readings = model.positions(read), np.array(list(read.values()))
        # With nothing to tell two branches apart, that of the optimum is the likelier, so it comes first.
        options = [
            steady for steady in (steady_map.solve(guess, s, plant.reference), steady_map.near(guess, s)) if steady
        ]
        misfits = [
            np.abs((steady.values[positions] - readings) / dynamics.scales[positions]).sum() for steady in options
        ]
        if options:
            return options[int(np.argmin(misfits))].values, True
    values = model.function(guess)[2].full().ravel()
    # On the edge of its domain a root or a logarithm has no derivative.
    usual = model.nominal[dynamics.positions] / dynamics.sizes
    values[dynamics.positions] = dynamics.inside(values[dynamics.positions] / dynamics.sizes, usual) * dynamics.sizes
    return values, False
