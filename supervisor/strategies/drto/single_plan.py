"""One plan from a given start, with its sensitivities: what `plan` prints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.exact_penalty import raise_penalties
from supervisor.numerics.optimal_control.problem import ACTIVE, ControlProblem
from supervisor.numerics.optimal_control.solve import Solution, optimise
from supervisor.numerics.optimal_control.terminal_cost import NoSteadyTarget, SteadyTarget
from supervisor.numerics.solvers.newton import Singular
from supervisor.numerics.solvers.nlp import EXPLANATIONS, Status
from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
from supervisor.numerics.steady.optimum import SteadyOptimizer
from supervisor.settings.setup import Setup
from supervisor.strategies.drto.diagnostics import PlanDiagnostics
from supervisor.strategies.drto.formulation import Formulation
from supervisor.strategies.drto.planner import first_guess, posed
from supervisor.strategies.drto.records import HorizonSpec, InitialCondition, PlanRequest
from supervisor.text import listing

IPOPT_FIRST_UP_TO = 20_000  # unknowns; a larger plan tries SQP first
MOST_GAIN = 1e4  # of `CondensedQp.gain`; beyond it rounding errors spoil the parametric sensitivities
AT_REST = 0.02  # of a state's size, in the time of a transition
FEASIBLE = 1e-6  # of a variable's scale: a smaller violation is the solver's own error
PERTURBATION = 1e-5  # of a disturbance's typical size, for central differences


@dataclass(frozen=True)
class Planned:
    """The result of `plan`, in the model's units.

    `objective` is the model's, integrated up to `duration`: the transition's end, or else the horizon's.
    """

    status: Status
    message: str
    objective: float = np.nan
    total_cost: float = np.nan
    duration: float = np.nan
    time: list[float] = field(default_factory=list)
    values: dict[str, list[float]] = field(default_factory=dict)
    setpoints: dict[str, list[float]] = field(default_factory=dict)
    sensitivities: dict[str, dict[str, float]] = field(default_factory=dict)
    active: list[str] = field(default_factory=list)


def plan_once(setup: Setup, at: Mapping[str, float]) -> Planned:
    """The optimal plan from the start that `at` describes, or the reason why there is none."""
    formulation = Formulation(OperatedPlant(setup), closed_loop=False)
    plan_request = first_request(formulation, at)
    try:
        problem, steady_target = posed(formulation, plan_request)
        end = (
            None
            if formulation.batch
            else steady_target or formulation.steady_target(plan_request.horizon_spec, plan_request.initial, None)
        )
    except NoSteadyTarget as error:
        return Planned(error.status, f'{error}. For a batch, set terminal = "free"')
    if end and (end.relaxation > FEASIBLE).any():
        given = {name: value for name, value in at.items() if name in formulation.dynamics.given}
        steady = find_optimum(setup, given | formulation.target(plan_request.horizon_spec.target).end)
        return Planned(
            "infeasible",
            "no steady state keeps the spec" if steady.solved else steady.message,
        )
    collocation, guess = formulation.collocation, first_guess(formulation, plan_request, problem, steady_target)
    solution = optimise(collocation, problem, guess, ipopt_first=guess.w.size <= IPOPT_FIRST_UP_TO)
    if solution.status != "optimal":
        return Planned(
            solution.status,
            "the equations have no solution" if solution.status == "infeasible" else EXPLANATIONS[solution.status],
        )
    problem, solution = raise_penalties(collocation, problem, solution, FEASIBLE)
    if broken := formulation.broken(problem.stage_costs, solution.results, FEASIBLE):
        missed = listing(f"{name} by {excess:.4g}" for name, excess in broken.items())
        return Planned("infeasible", f"no plan keeps every bound; the nearest misses {missed}")
    drift = np.abs(solution.results[-1, collocation.rate_rows]) * formulation.duration
    if plan_request.horizon_spec.transition and (drift > AT_REST).any():
        states = [*formulation.model.names("state"), *formulation.dynamics.loops.values()]
        moving = listing(name for name, change in zip(states, drift, strict=True) if change > AT_REST)
        return Planned("infeasible", f"no plan brings {moving} to rest in time; allow a longer horizon or settle")
    with np.errstate(all="ignore"):
        return _describe(formulation, plan_request, problem, steady_target, solution)


def first_request(formulation: Formulation, at: Mapping[str, float]) -> PlanRequest:
    """The plant starts at a steady state for the nominal disturbances; `at` then changes states and disturbances."""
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
    p, level = dynamics.p(at), formulation.first_guess(values)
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
    return PlanRequest(0.0, horizon_spec, InitialCondition(w, u, p, *formulation.bounds(lambda limit: limit.value, {})))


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


def _describe(
    formulation: Formulation,
    plan_request: PlanRequest,
    problem: ControlProblem,
    steady_target: SteadyTarget | None,
    solution: Solution,
) -> Planned:
    dynamics, model, path = formulation.dynamics, formulation.model, solution.path
    counted = plan_request.horizon_spec.transition or len(path.lengths)
    # Each row has the set-points that hold from its time on, and the algebraic variables that go with them.
    timed = int(np.flatnonzero(path.lengths)[-1]) + 1
    u = np.concatenate([path.u, path.u[-1:]])[: timed + 1]
    rows = []
    for w, setpoints in zip([plan_request.initial.w, *path.w[:timed, -dynamics.size :]], u, strict=True):
        solved = dynamics.consistent(w, setpoints, path.p)
        rows.append(dynamics.values(w if solved is None else solved, setpoints, path.p))
    constant = set(model.names("parameter")) - set(formulation.varying)
    values = {
        name: row for name, row in zip(model.variables, np.array(rows).T.tolist(), strict=True) if name not in constant
    }
    diagnostics = PlanDiagnostics(formulation)
    multipliers = diagnostics.plan_multipliers(path, solution.duals, plan_request.horizon_spec)
    return Planned(
        "optimal",
        EXPLANATIONS["optimal"],
        objective=model.sense * float(solution.results[:counted, 0].sum()),
        total_cost=_total_cost(formulation, problem, solution),
        duration=float(path.edges[counted]),
        time=path.edges[: timed + 1].tolist(),
        values=values,
        setpoints=dict(zip(dynamics.controls, (u * dynamics.spans).T.tolist(), strict=True)),
        sensitivities=_sensitivities(formulation, plan_request, problem, steady_target, solution),
        active=[
            *diagnostics.shadow_prices(multipliers, plan_request.horizon_spec),
            *_active_in_spec(formulation, plan_request.horizon_spec, problem, solution),
        ],
    )


def _active_in_spec(
    formulation: Formulation, horizon_spec: HorizonSpec, problem: ControlProblem, solution: Solution
) -> list[str]:
    """The active bounds of the variables that have a spec: NAME.spec, or NAME.min and NAME.max for their own limits."""
    target, names = formulation.target(horizon_spec.target), []
    for name, slot in zip(target.spec, formulation.slots(target.spec), strict=True):
        row = formulation.collocation.constrained_rows.start + slot
        multipliers, penalty_weights = (
            solution.duals.results[: -1 if name in target.end else None, row],
            problem.stage_costs.penalty_weights[:, row],
        )
        for interval in np.flatnonzero(np.abs(multipliers) > ACTIVE):
            side = "max" if multipliers[interval] > 0 else "min"
            names.append(
                f"{name}.{side if penalty_weights[interval] == problem.stage_costs.penalty_weights.max() else 'spec'}"
            )
    return list(dict.fromkeys(names))


def _total_cost(formulation: Formulation, problem: ControlProblem, solution: Solution) -> float:
    """In the objective's unit. The end state is valued from the steady optimum, where its value is zero."""
    rows = formulation.collocation.state_rows
    origin = problem.stage_costs.linear[-1, rows] @ problem.stage_costs.centre[-1, rows]
    return float(problem.cost(solution.path, solution.results) - origin) * formulation.plan_cost_scale


def _sensitivities(
    formulation: Formulation,
    plan_request: PlanRequest,
    problem: ControlProblem,
    steady_target: SteadyTarget | None,
    solution: Solution,
) -> dict[str, dict[str, float]]:
    """The derivatives of the total cost and of the objective by each disturbance.

    The first follows from the envelope theorem, and the second from the parametric sensitivity of the optimum. Where
    the plant is too unstable for that, or the optimum too flat, both come from solving again.
    """
    collocation, initial, counted = (
        formulation.collocation,
        plan_request.initial,
        plan_request.horizon_spec.transition or None,
    )
    try:
        condensed = CondensedQp(collocation, problem, solution.path, solution.duals)
    except Singular:
        return {}

    def figures(slot: int, nudge: float) -> Array:
        p = initial.p.copy()
        p[collocation.varying[slot]] += nudge
        nudged, _ = posed(
            formulation, replace(plan_request, initial=replace(initial, p=p), steady_target=steady_target)
        )
        nudged = nudged.with_penalties(problem.stage_costs.penalty_weights)
        step = condensed.step(nudged, condensed.shift(nudged.start, p)) if condensed.gain < MOST_GAIN else None
        if step and step.status == "optimal":
            cost = (
                _total_cost(formulation, nudged, solution)
                + condensed.by_varying[slot] * nudge * formulation.plan_cost_scale
            )
            return np.array([step.results[:counted, 0].sum(), cost])
        resolved = optimise(collocation, nudged, solution.path, solution.duals)
        solved = np.array([resolved.results[:counted, 0].sum(), _total_cost(formulation, nudged, resolved)])
        return solved if resolved.status == "optimal" else np.nan * solved

    sensitivities = {}
    for slot, name in enumerate(formulation.varying):
        nudge = PERTURBATION * formulation.dynamics.typical[formulation.model.index[name]]
        objective, total = ((figures(slot, nudge) - figures(slot, -nudge)) / (2 * nudge)).tolist()
        sensitivities[name] = {"objective": formulation.model.sense * objective, "total_cost": total}
    return sensitivities
