"""Where `plan` starts: from what the user gives, and for the rest from a steady state."""

from collections.abc import Mapping

import numpy as np

from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.steady.optimum import SteadyOptimizer
from supervisor.signals.forecast import Forecast, present_values
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition, PlanRequest
from supervisor.text import listing


def first_request(
    formulation: Formulation, at: Mapping[str, float], forecasts: Mapping[str, Forecast] | None = None
) -> PlanRequest:
    """The plant starts at a steady state for the nominal disturbances; `at` then changes states and disturbances.

    A value in `at` for a variable with a forecast counts as its measurement.
    """
    forecasts = dict(forecasts or {})
    model, dynamics, campaign = formulation.model, formulation.dynamics, formulation.campaign
    if outside := [
        n for n, value in at.items() if not model.variables[n].domain[0] <= value <= model.variables[n].domain[1]
    ]:
        raise InputError(*(f"--at: {name} is outside its domain {model.variables[name].domain}" for name in outside))
    states, start = model.names("state"), formulation.settings.start
    at = start | dict(at) if set(states) <= {*start, *at} else at
    steady = not set(states) <= set(at)
    if not steady and (derived := _derived(formulation, at)):
        raise InputError(f"--at: every state is given, which leaves no freedom for {listing(derived)}")
    values = (
        _steady_start(formulation, at)
        if steady
        else np.array([variable.value for variable in model.variables.values()])
    )
    u = values[model.positions(dynamics.controls)] if steady else np.full(len(dynamics.controls), np.nan)
    values[model.positions(at)] = list(at.values())
    u = np.array([at.get(name, value) for name, value in zip(dynamics.controls, u, strict=True)]) / dynamics.spans
    p, level = dynamics.p({**present_values(forecasts), **at}), formulation.first_guess(values)
    w = dynamics.consistent(level[: dynamics.size], level[dynamics.size :], p)
    if w is None:
        raise NoResult("the algebraic equations have no solution at the starting states")
    horizon_spec = HorizonSpec()
    if campaign is not None:
        signal = formulation.plant.setup.settings.signals.get(campaign.signal or "")
        number = int(signal.value) if campaign.target is None and signal else campaign.target
        if campaign.chosen(number) is None:
            raise InputError(f"drto.campaign.target: missing; say which of {listing(campaign.targets)} to plan for")
        horizon_spec = HorizonSpec(number, transition=formulation.settings.intervals)
    initial = InitialCondition(w, u, p, *formulation.bounds(lambda limit: limit.value, {}), forecasts)
    return PlanRequest(0.0, formulation.aligned(horizon_spec, initial), initial)


def _derived(formulation: Formulation, at: Mapping[str, float]) -> list[str]:
    """Values that only a steady state, with everything in `at` pinned, can give a meaning to."""
    kinds = {name: formulation.model.variables[name].kind for name in at if name not in formulation.dynamics.controls}
    return [name for name, kind in kinds.items() if kind in ("algebraic", "output")]


def _steady_start(formulation: Formulation, at: Mapping[str, float]) -> Array:
    model, setup = formulation.model, formulation.plant.setup
    states = model.names("state")
    pins = {name: value for name, value in at.items() if name not in formulation.dynamics.given}
    if not _derived(formulation, at):
        pins = formulation.settings.start or {name: value for name, value in pins.items() if name not in states}
    optimum = formulation.plant.optimum
    if pins:
        free = [name for name in model.names("input") if name not in setup.fixed_inputs]
        pins = {name: value for name, value in pins.items() if name not in setup.fixed_inputs}
        optimizer = SteadyOptimizer(model, free, list(pins))
        optimum = optimizer.solve(model.nominal, pins=pins)
        if not optimum.solved:  # a plan may well have to start outside the limits
            limits = [limit for limit in model.limits if limit.variable in free and limit.variable not in pins]
            optimum = optimizer.solve(model.nominal, limits, pins)
    if not optimum.solved or (formulation.batch and _finished(formulation, optimum.values)):
        cause = "it comes to rest only when it is finished" if optimum.solved else optimum.message
        missing = listing(name for name in states if name not in at)
        raise NoResult(f"there is no steady state to start from ({cause}); give {missing} with --at or drto.start")
    return optimum.values.copy()


def _finished(formulation: Formulation, values: Array) -> bool:
    """Whether this steady state is only that of a finished batch: the set-points have no effect, or it is not
    isolated.
    """
    dynamics = formulation.dynamics
    w, u = np.split(formulation.first_guess(values), [dynamics.size])
    rates, residuals, *_ = dynamics.function(w, u + 0.1, dynamics.p({}))
    effect = np.abs(np.append(rates.full() * formulation.horizon, residuals.full())).max()
    return bool(effect < 1e-6 or formulation.plant.steady_map().undetermined(values))
