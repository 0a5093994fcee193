"""The upper level's economic optimal control problem, posed from `[drto]` and the model.

    min over u(t) and T of  integral from 0 to T of l(x, z, u, p) dt + move penalties + terminal cost
    subject to  dx/dt = f(x, z, u, p),  0 = g(x, z, u, p),  x(0) = the estimate,
                the limits at the end of each interval, and the set-points' ranges and rates

x are the states, z the algebraic variables, u the set-points (constant in each interval), p the disturbances and
parameters (constant, but for their `preview`), and l the model's objective as a cost. It has three forms:

- Rolling horizon. T is fixed. The terminal cost is costate . (x(T) - x*) + |x(T) - x*|^2_W / 2, where x* is the steady
  target (see `terminal_cost`) and W is diagonal.
- Transition. T is free, and l is weighted by `running_weight` and has `time_cost` added. The spec holds from T through
  a settling time, at whose end the `end` values are met and the rates are penalised, so that the plant is at rest.
- Batch. As a transition, with no settling and no rest. The terminal cost is minus the `end_value`.

This is problem P2a of Kadam and others 2003. It departs from that in the rolling horizon's terminal cost, and in
keeping limits, specs and end values by an exact penalty, so that there is a plan even when they cannot all be kept.
"""

from dataclasses import replace

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.optimal_control.problem import ControlProblem, Mesh, Moves, StageCosts
from supervisor.numerics.optimal_control.terminal_cost import SteadyTarget
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition, PlanRequest

# The weights below apply to costs over `Formulation.plan_cost_scale`, and to variables over their scales.
LIMIT_PENALTY, SPEC_PENALTY = 1e4, 1e2  # first penalty weights; the gap gives limits priority over specs and end values
STEADINESS = 1e3  # on the change that the last rates would make in the time of a transition
TERMINAL_WEIGHT = 4.0  # the terminal cost's curvature, for each unit of a state's costate
TERMINAL_FLOOR = 0.01  # added to the costates' sum, so that the terminal cost is strictly convex
END_VALUE_WEIGHT = 200.0  # on the deviation from a reached target's end values, over the whole horizon
SPEC_WIDTHS = 5  # that deviation is measured in this many spec widths,
MOST_TIGHTENING = 10  # or in the variable's scale over this, whichever is more
MOVE_WEIGHT = 0.02  # the closed loop's default for a move across the whole range, as a share of one interval's cost
CAUTION = 1.0  # a move at full rate costs so many times what its effect on the active limits is worth in an interval


def pose(
    formulation: Formulation,
    horizon_spec: HorizonSpec,
    mesh: Mesh,
    initial: InitialCondition,
    steady_target: SteadyTarget | None,
    edges: Array,
    lead: float,
    curvature_from: SteadyTarget | None = None,
) -> ControlProblem:
    """The problem of a rolling horizon if there is a `steady_target`, and otherwise that of a campaign.

    The forecasts are read between the `edges`, in seconds from now; with a free end time these are only expected. The
    present set-points are taken to have lasted `lead` seconds. An update passes its plan's steady target as
    `curvature_from`, so that the terminal cost keeps the Hessian that has been condensed already.
    """
    count, constrained, rows = len(mesh.fixed), len(formulation.constrained), formulation.collocation.constrained_rows
    stage_costs = StageCosts.none(count, formulation.collocation.result_count)
    stage_costs.lower[:, rows], stage_costs.upper[:, rows], stage_costs.penalty_weights[:] = (
        initial.lower[:constrained],
        initial.upper[:constrained],
        LIMIT_PENALTY,
    )
    stage_costs.penalty_weights[:, rows] *= formulation.priorities
    if steady_target is None:
        _add_campaign_costs(formulation, stage_costs, horizon_spec, initial)
    else:
        _add_rolling_costs(
            formulation, stage_costs, horizon_spec, mesh, initial, steady_target, curvature_from or steady_target
        )
    lower, upper = np.empty((2, count, len(initial.u)))
    lower[:], upper[:] = initial.lower[constrained:], initial.upper[constrained:]
    weights = _move_weights(formulation) + _caution(formulation, curvature_from or steady_target)
    moves = Moves(lower, upper, initial.u, lead, formulation.rates, weights).reachable(mesh.lengths(mesh.span[0]))
    time_cost = formulation.time_cost * float(mesh.stretch.sum()) / formulation.plan_cost_scale
    ahead = formulation.preview.ahead(initial.forecasts, initial.p, edges)
    return ControlProblem(
        initial.w[: formulation.dynamics.states], initial.p, mesh, moves, stage_costs, time_cost, ahead=ahead
    )


def with_true_bounds(formulation: Formulation, problem: ControlProblem, plan_request: PlanRequest) -> StageCosts:
    """The stage costs with the bounds that were asked for, where a rolling horizon has eased them."""
    if plan_request.horizon_spec.transition:
        return problem.stage_costs
    stage_costs, rows = problem.stage_costs, formulation.collocation.constrained_rows
    lower, upper, count = stage_costs.lower.copy(), stage_costs.upper.copy(), len(formulation.constrained)
    lower[:, rows], upper[:, rows] = plan_request.initial.lower[:count], plan_request.initial.upper[:count]
    return replace(stage_costs, lower=lower, upper=upper)


def _move_weights(formulation: Formulation) -> Array:
    settings, dynamics = formulation.settings, formulation.dynamics
    given = settings.move_penalty
    default = MOVE_WEIGHT / settings.intervals if formulation.closed_loop else 0.0
    return np.array(
        [
            given[name] * span**2 / formulation.plan_cost_scale if name in given else default
            for name, span in zip(dynamics.controls, dynamics.spans, strict=True)
        ]
    )


def _caution(formulation: Formulation, steady_target: SteadyTarget | None) -> Array | float:
    """Further move weights on active limits, where an error in a move's effect costs money or breaks the limit.

    Without them the plan rides a limit exactly. Behind a dead time that takes set-points which ring, and on a
    plant that differs from its model the ringing never ends.
    """
    cautious = np.array([name not in formulation.settings.move_penalty for name in formulation.dynamics.controls])
    by_default = formulation.closed_loop and not formulation.campaign
    if steady_target is None or formulation.target_optimizer is None or not (by_default and cautious.any()):
        return 0.0
    exposure = formulation.target_optimizer.exposure(steady_target) * formulation.cost_scale
    return np.asarray(cautious * CAUTION * exposure / formulation.plan_cost_scale / formulation.rates)


def _add_spec(
    formulation: Formulation,
    stage_costs: StageCosts,
    intervals: slice,
    bounds: tuple[Array, Array],
    initial: InitialCondition,
) -> None:
    rows, constrained = formulation.collocation.constrained_rows, len(formulation.constrained)
    narrowed = ((bounds[0] > initial.lower) | (bounds[1] < initial.upper))[:constrained]
    stage_costs.lower[intervals, rows], stage_costs.upper[intervals, rows] = (
        bounds[0][:constrained],
        bounds[1][:constrained],
    )
    stage_costs.penalty_weights[intervals, rows] = np.where(
        narrowed, SPEC_PENALTY, LIMIT_PENALTY * formulation.priorities
    )


def _add_campaign_costs(
    formulation: Formulation, stage_costs: StageCosts, horizon_spec: HorizonSpec, initial: InitialCondition
) -> None:
    assert formulation.campaign is not None
    collocation, target = formulation.collocation, formulation.target(horizon_spec.target)
    stage_costs.linear[: horizon_spec.transition, 0] = formulation.campaign.running_weight / formulation.plan_cost_scale
    stage_costs.linear[-1, collocation.constrained_rows] = -formulation.end_value / formulation.plan_cost_scale
    stage_costs.quadratic[-1, collocation.rate_rows] = STEADINESS * formulation.duration**2
    _add_spec(
        formulation,
        stage_costs,
        slice(max(horizon_spec.transition - 1, 0), None),
        formulation.spec_bounds(target, initial.lower, initial.upper, False),
        initial,
    )
    _add_spec(
        formulation,
        stage_costs,
        slice(-1, None),
        formulation.spec_bounds(target, initial.lower, initial.upper, True),
        initial,
    )


def _add_rolling_costs(
    formulation: Formulation,
    stage_costs: StageCosts,
    horizon_spec: HorizonSpec,
    mesh: Mesh,
    initial: InitialCondition,
    steady_target: SteadyTarget,
    curvature_from: SteadyTarget,
) -> None:
    assert formulation.target_optimizer is not None
    dynamics, collocation, target = (
        formulation.dynamics,
        formulation.collocation,
        formulation.target(horizon_spec.target),
    )
    n, constrained, rows = dynamics.states, len(formulation.constrained), collocation.constrained_rows
    cost_weight = (
        1 / (formulation.cost_scale * formulation.rolling) if formulation.campaign else 1 / formulation.plan_cost_scale
    )
    stage_costs.linear[:, 0] = cost_weight
    if initial.forecasts:  # their means may be out of reach although the plan is not
        _add_spec(
            formulation,
            stage_costs,
            slice(None),
            formulation.spec_bounds(target, initial.lower, initial.upper, False),
            initial,
        )
    elif target.spec or steady_target.relaxation.any():
        low, high = formulation.spec_bounds(target, initial.lower, initial.upper, False)
        _add_spec(
            formulation,
            stage_costs,
            slice(None),
            (np.minimum(low, steady_target.lower), np.maximum(high, steady_target.upper)),
            initial,
        )
    # End values are kept by their multipliers and a quadratic term, as in an augmented Lagrangian.
    # As equality constraints in every interval they would make the set-points oscillate.
    if pinned := formulation.slots(target.end):
        shares, columns = mesh.fixed[:, None] / formulation.rolling, [rows.start + slot for slot in pinned]
        # A tight spec says that its variable matters more than its scale would suggest.
        widths = [np.ptp(target.spec[name].ends) if name in target.spec else np.inf for name in target.end]
        tracking_weights = (
            END_VALUE_WEIGHT
            * np.clip(
                formulation.units[pinned] / np.maximum(SPEC_WIDTHS * np.array(widths), 1e-300), 1, MOST_TIGHTENING
            )
            ** 2
        )
        stage_costs.linear[:, columns], stage_costs.quadratic[:, columns] = (
            shares * steady_target.multipliers[pinned],
            shares * tracking_weights,
        )
        stage_costs.centre[:, rows] = steady_target.rows[:constrained]
    # The terminal cost. Its linear term is right only near the target, so a quadratic one keeps the end near it.
    scales = dynamics.scales[dynamics.positions[:n]] / dynamics.sizes[:n]
    costate_sizes = (
        np.abs(formulation.target_optimizer.costate(curvature_from)) * scales * formulation.cost_scale * cost_weight
    )
    stage_costs.linear[-1, collocation.state_rows] = (
        formulation.target_optimizer.costate(steady_target) * formulation.cost_scale * cost_weight
    )
    stage_costs.quadratic[-1, collocation.state_rows] = (
        TERMINAL_WEIGHT * (costate_sizes + (costate_sizes.sum() + TERMINAL_FLOOR) / n) / scales**2
    )
    stage_costs.centre[-1, collocation.state_rows] = steady_target.w[:n]
