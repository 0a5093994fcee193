"""The sizes of a control problem: what is too large, how far to look by default, and what a typical cost is."""

import casadi as ca
import numpy as np

from supervisor.errors import InputError
from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.linear.stability import poles
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.settings.root import Settings

MOST_MOVES = 1500  # set-points times intervals: the programme is dense in these
MOST_SENSITIVITIES = 100_000_000  # unknowns times moves: 0.8 GB for each copy
HORIZON_TIME_CONSTANTS, HORIZON_CYCLES = 3, 20  # the default horizon: 95 % of a step response, and room to track
DAY = 86400.0  # with forecasts, the longest default horizon
INTEGRATING = 1e-9  # per second: a slower pole never settles


def check_size(plant: OperatedPlant, campaign_runs: bool) -> None:
    """Refuse a problem that is empty, has no length, or is too large."""
    settings, model, problems = plant.setup.settings.drto, plant.model, []
    if not model.names("state"):
        problems.append(f"the model {model.name} has no states, so there is no trajectory to plan; use rte or rto")
    controls = len(plant.setup.manipulated) or len(model.names("input"))
    if not controls:
        problems.append(f"the model {model.name} has no inputs, so there is nothing to plan")
    if settings.horizon is None and campaign_runs:
        problems.append("drto.horizon: missing; give the seconds that the campaign takes, or may take at most")
    campaign = settings.campaign
    intervals = settings.intervals + (campaign.settle_intervals if campaign and campaign.settle else 0)
    intervals += settings.intervals if plant.setup.settings.forecasts else 0  # for their steps
    moves, unknowns = controls * intervals, len(model.equation_names) * settings.points * intervals
    if moves > MOST_MOVES or moves * unknowns > MOST_SENSITIVITIES:
        problems.append(
            f"drto.intervals: the plan would have {moves:,} moves and {unknowns:,} unknowns; the limits are "
            f"{MOST_MOVES:,} moves and {MOST_SENSITIVITIES:,} for the product. Use fewer intervals or points"
        )
    if problems:
        raise InputError(*problems)


def default_horizon(plant: OperatedPlant) -> float:
    """A few of the slowest time constant or lag at the optimum, to two figures. With forecasts, a day at most."""
    settings = plant.setup.settings
    longest = longest_plan(settings) if settings.forecasts else np.inf
    rates = np.abs(poles(plant.model, plant.reference, plant.steady_map().specified))
    lags = [setpoint.lag for setpoint in plant.setup.settings.setpoints.values() if setpoint.lag]
    times = [*(1 / rates[rates > INTEGRATING]), *lags]
    if not times or (rates <= INTEGRATING).any():
        if settings.forecasts:
            return longest
        raise InputError("drto.horizon: missing, and the model does not settle; give the seconds to plan ahead")
    return max(
        min(float(f"{HORIZON_TIME_CONSTANTS * max(times):.2g}"), longest),
        HORIZON_CYCLES * (plant.setup.settings.supervisor.period or 0.0),
    )


def longest_plan(settings: Settings) -> float:
    """The seconds for which forecasts may be needed."""
    drto, period = settings.drto, settings.supervisor.period or 0.0
    return (drto.horizon or max(DAY, HORIZON_CYCLES * period)) + ((drto.campaign and drto.campaign.settle) or 0.0)


def typical_cost_rate(dynamics: Dynamics, guess: Array) -> float:
    """The objective's largest term, per second, at the `guess` of (w, u) and near it: a batch starts from zeros."""
    w, u, p = dynamics.symbols
    gradient = BufferedFunction.of(
        [w, u, p], [ca.densify(ca.gradient(dynamics.function(w, u, p)[3], ca.vertcat(w, u)))]
    )
    scales = np.append(dynamics.scales[dynamics.positions] / dynamics.sizes, np.ones(u.numel()))
    terms = [
        gradient(point[: dynamics.size], point[dynamics.size :], dynamics.p({}))[0] * scales
        for point in (guess, guess + np.where(guess == 0, 0.11, 0.01) * scales)
    ]
    constant = dynamics.function(guess[: dynamics.size], guess[dynamics.size :], dynamics.p({}))[3].full()
    # A constant rate is the whole cost of a batch that is to be short.
    sizes = (np.abs(np.nan_to_num(term, posinf=0.0, neginf=0.0)).max() for term in (np.array(terms), constant))
    return float(next(filter(None, sizes), 0.0))
