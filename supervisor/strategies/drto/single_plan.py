"""One plan from a given start, with its sensitivities: what `plan` prints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.exact_penalty import raise_penalties
from supervisor.numerics.optimal_control.problem import ACTIVE, ControlProblem
from supervisor.numerics.optimal_control.solve import Solution, optimise
from supervisor.numerics.optimal_control.terminal_cost import NoSteadyTarget, SteadyTarget
from supervisor.numerics.solvers.newton import Singular
from supervisor.numerics.solvers.nlp import EXPLANATIONS, Status
from supervisor.numerics.solvers.switches import jump_warnings
from supervisor.numerics.steady.operated_plant import OperatedPlant, find_optimum
from supervisor.settings.setup import Setup
from supervisor.signals.forecast import Forecast, shortcomings, too_short
from supervisor.strategies.drto.diagnostics import PlanDiagnostics
from supervisor.strategies.drto.formulation import Formulation, is_limit
from supervisor.strategies.drto.planner import first_guess, posed
from supervisor.strategies.drto.problems import with_true_bounds
from supervisor.strategies.drto.records import HorizonSpec, PlanRequest
from supervisor.strategies.drto.start import first_request
from supervisor.text import listing

Progress = Callable[[str, float], None]  # the stage, and the share of the work that is done

MOST_RETIMINGS = 8
MOST_GAIN = 1e4  # of `CondensedQp.gain`; beyond it rounding errors spoil the parametric sensitivities
AT_REST = 0.02  # of a state's size, in the time of a transition
FEASIBLE = 1e-6  # of a variable's scale: a smaller violation is the solver's own error
PERTURBATION = 1e-5  # of a disturbance's typical size, for central differences


@dataclass(frozen=True)
class Planned:
    """The result of `plan`, in the model's units.

    `objective` is the model's, integrated up to `duration`: the transition's end, or else the horizon's. If the
    status is "infeasible", any trajectory is that of least excess, and `missed` gives each broken bound's worst.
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
    missed: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def plan_once(
    setup: Setup,
    at: Mapping[str, float],
    forecasts: Mapping[str, Forecast] | None = None,
    progress: Progress = lambda *_: None,
) -> Planned:
    """The optimal plan from the start that `at` describes; or the nearest to one, or the reason why there is none."""
    progress("Finding the start", 0.0)
    formulation = Formulation(OperatedPlant(setup), closed_loop=False)
    plan_request = first_request(formulation, at, forecasts)
    planned = _plan(formulation, plan_request, at, progress)
    forecasts = plan_request.initial.forecasts
    notes = [*shortcomings(forecasts), *too_short(forecasts, planned.time[-1] if planned.time else 0.0)]
    return replace(planned, warnings=[*jump_warnings(setup.operated), *(note.message for note in notes)])


def _plan(formulation: Formulation, plan_request: PlanRequest, at: Mapping[str, float], progress: Progress) -> Planned:
    progress("Finding the steady optimum", 0.1)
    try:
        problem, steady_target = posed(formulation, plan_request)
        fault = _no_steady_end(formulation, plan_request, steady_target, at)
    except NoSteadyTarget as error:
        return Planned(error.status, f'{error}. For a batch, set terminal = "free"')
    guess = first_guess(formulation, plan_request, problem, steady_target)
    problem, solution = _solve(formulation, plan_request, problem, guess, progress)
    if solution.status != "optimal":
        cause = "the equations have no solution" if solution.status == "infeasible" else EXPLANATIONS[solution.status]
        return Planned("infeasible", fault) if fault else Planned(solution.status, cause)
    progress("Keeping the limits", 0.7)
    problem, solution = raise_penalties(formulation.collocation, problem, solution, FEASIBLE)
    # The problem's own bounds are eased where no steady state keeps them.
    asked = with_true_bounds(formulation, problem, plan_request)
    if missed := formulation.broken(asked, solution.results, FEASIBLE):
        amounts = listing(f"{name} by {excess:.4g}" for name, excess in missed.items())
        fault = f"{fault or 'no plan keeps every bound'}; the nearest {'plan ' * bool(fault)}misses {amounts}"
    fault = fault or _not_at_rest(formulation, plan_request, solution)
    with np.errstate(all="ignore"):
        planned = _describe(formulation, plan_request, problem, solution)
        if fault:
            return replace(planned, status="infeasible", message=fault, total_cost=np.nan, missed=missed)
        progress("Finding the sensitivities", 0.9)
        return replace(
            planned, sensitivities=_sensitivities(formulation, plan_request, problem, steady_target, solution)
        )


def _solve(
    formulation: Formulation, plan_request: PlanRequest, problem: ControlProblem, guess: Trajectory, progress: Progress
) -> tuple[ControlProblem, Solution]:
    """With a free end time the intervals move along the forecasts, which are then read again until that settles."""
    collocation, initial = formulation.collocation, plan_request.initial
    solution = optimise(collocation, problem, guess, watch=lambda stage: progress(stage, 0.2))
    for _ in range(MOST_RETIMINGS):
        ahead = formulation.preview.ahead(initial.forecasts, initial.p, solution.path.edges)
        if solution.status != "optimal" or np.allclose(ahead, problem.ahead, rtol=1e-4, atol=0):
            break
        problem = replace(problem, ahead=ahead)
        solution = optimise(collocation, problem, solution.path, solution.duals)
    return problem, solution


def _no_steady_end(
    formulation: Formulation, plan_request: PlanRequest, steady_target: SteadyTarget | None, at: Mapping[str, float]
) -> str:
    """Why no steady state that the plan could end in keeps the bounds; empty if one does, or none is needed."""
    horizon_spec, initial = plan_request.horizon_spec, plan_request.initial
    if formulation.batch or initial.forecasts:
        return ""
    if (steady_target or formulation.steady_target(horizon_spec, initial, None)).relaxation.max() <= FEASIBLE:
        return ""
    given = {name: value for name, value in at.items() if name in formulation.dynamics.given}
    steady = find_optimum(formulation.plant.setup, given | formulation.target(horizon_spec.target).end)
    return "no steady state keeps the spec" if steady.solved else steady.message


def _not_at_rest(formulation: Formulation, plan_request: PlanRequest, solution: Solution) -> str:
    drift = np.abs(solution.results[-1, formulation.collocation.rate_rows]) * formulation.duration
    if not (plan_request.horizon_spec.transition and (drift > AT_REST).any()):
        return ""
    states = [*formulation.model.names("state"), *formulation.dynamics.loops.values()]
    moving = listing(name for name, change in zip(states, drift, strict=True) if change > AT_REST)
    return f"no plan brings {moving} to rest in time; allow a longer horizon or settle"


def _describe(
    formulation: Formulation, plan_request: PlanRequest, problem: ControlProblem, solution: Solution
) -> Planned:
    dynamics, model, path = formulation.dynamics, formulation.model, solution.path
    counted = plan_request.horizon_spec.transition or len(path.lengths)
    # Each row has the set-points that hold from its time on, and the algebraic variables that go with them.
    timed = int(np.flatnonzero(path.lengths)[-1]) + 1
    u = np.concatenate([path.u, path.u[-1:]])[: timed + 1]
    p = np.tile(path.p, (len(path.lengths), 1))
    p[:, formulation.collocation.varying] += path.ahead
    rows = []
    for w, setpoints, given in zip(
        [plan_request.initial.w, *path.w[:timed, -dynamics.size :]], u, [*p, p[-1]], strict=False
    ):
        solved = dynamics.consistent(w, setpoints, given)
        rows.append(dynamics.values(w if solved is None else solved, setpoints, given))
    hidden = set(model.names("parameter")) - set(formulation.varying)
    hidden |= {name for name, variable in model.variables.items() if variable.inner}
    values = {
        name: row for name, row in zip(model.variables, np.array(rows).T.tolist(), strict=True) if name not in hidden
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
        multipliers = solution.duals.results[: -1 if name in target.end else None, row]
        for interval in np.flatnonzero(np.abs(multipliers) > ACTIVE):
            side = "max" if multipliers[interval] > 0 else "min"
            names.append(f"{name}.{side if is_limit(problem.stage_costs)[interval, row] else 'spec'}")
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
        forecasts, name = dict(initial.forecasts), formulation.varying[slot]
        if name in forecasts:  # one unit more at all times
            forecasts[name] = replace(forecasts[name], values=[value + nudge for value in forecasts[name].values])
        moved = replace(initial, p=p, forecasts=forecasts)
        nudged, _ = posed(formulation, replace(plan_request, initial=moved, steady_target=steady_target))
        nudged = replace(nudged, ahead=problem.ahead).with_penalties(problem.stage_costs.penalty_weights)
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
