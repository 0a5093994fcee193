"""One plan from a given start, with its sensitivities: what `plan` prints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from supervisor.errors import InputError, NoResult, listing
from supervisor.model.compiled import Array
from supervisor.numerics.optimal_control.condensed_qp import CondensedQp
from supervisor.numerics.optimal_control.exact_penalty import raise_penalties
from supervisor.numerics.optimal_control.problem import ControlProblem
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

CAREFUL_UP_TO = 20_000  # unknowns; a larger plan tries Newton's method first
MOST_GAIN = 1e4
AT_REST = 0.02  # of a state's size, in the time of a transition
KEPT = 1e-6  # of a variable's scale


@dataclass(frozen=True)
class Planned:
    """`objective` is the model's, integrated up to `duration`: the transition's end, or else the horizon's."""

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
    formulation = Formulation(OperatedPlant(setup), closed_loop=False)
    brief = first_brief(formulation, at)
    try:
        problem, anchor = posed(formulation, brief)
        end = None if formulation.batch else anchor or formulation.anchor(brief.task, brief.conditions, None)
    except NoSteadyTarget as error:
        return Planned(error.status, f'{error}. For a batch, set terminal = "free"')
    if end and (end.eased > KEPT).any():
        given = {name: value for name, value in at.items() if name in formulation.dynamics.given}
        steady = find_optimum(setup, given | formulation.target(brief.task.target).end)
        return Planned(
            "infeasible",
            "no steady state keeps the spec" if steady.solved else steady.message,
        )
    collocation, guess = formulation.collocation, first_guess(formulation, brief, problem, anchor)
    found = optimise(collocation, problem, guess, careful=guess.w.size <= CAREFUL_UP_TO)
    if found.status != "optimal":
        return Planned(
            found.status,
            "the equations have no solution" if found.status == "infeasible" else EXPLANATIONS[found.status],
        )
    problem, found = raise_penalties(collocation, problem, found, KEPT)
    if broken := formulation.broken(problem.aims, found.results, KEPT):
        missed = listing(f"{name} by {excess:.4g}" for name, excess in broken.items())
        return Planned("infeasible", f"no plan keeps every bound; the nearest misses {missed}")
    drift = np.abs(found.results[-1, collocation.rate_rows]) * formulation.duration
    if brief.task.transition and (drift > AT_REST).any():
        states = [*formulation.model.names("state"), *formulation.dynamics.loops.values()]
        moving = listing(name for name, one in zip(states, drift, strict=True) if one > AT_REST)
        return Planned("infeasible", f"no plan brings {moving} to rest in time; allow a longer horizon or settle")
    with np.errstate(all="ignore"):
        return _describe(formulation, brief, problem, anchor, found)


def first_brief(formulation: Formulation, at: Mapping[str, float]) -> PlanRequest:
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
    values = _steady_start(formulation, at) if steady else np.array([one.value for one in model.variables.values()])
    u = values[model.positions(dynamics.controls)] if steady else np.full(len(dynamics.controls), np.nan)
    values[model.positions(at)] = list(at.values())
    u = np.array([at.get(name, one) for name, one in zip(dynamics.controls, u, strict=True)]) / dynamics.spans
    p, level = dynamics.p(at), formulation.first_guess(values)
    w = dynamics.consistent(level[: dynamics.size], level[dynamics.size :], p)
    if w is None:
        raise NoResult("the algebraic equations have no solution at the starting states")
    task = HorizonSpec()
    if campaign is not None:
        signal = formulation.plant.setup.settings.signals.get(campaign.signal or "")
        number = int(signal.value) if campaign.target is None and signal else campaign.target
        if campaign.chosen(number) is None:
            raise InputError(f"drto.campaign.target: missing; say which of {listing(campaign.targets)} to plan for")
        task = HorizonSpec(number, transition=formulation.settings.intervals)
    return PlanRequest(0.0, task, InitialCondition(w, u, p, *formulation.bounds(lambda limit: limit.value, {})))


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
    found = formulation.plant.optimum
    if pins:
        free = [name for name in model.names("input") if name not in setup.fixed_inputs]
        pins = {name: value for name, value in pins.items() if name not in setup.fixed_inputs}
        optimizer = SteadyOptimizer(model, free, list(pins))
        found = optimizer.solve(model.nominal, pins=pins)
        if not found.solved:  # a plan may well have to start outside the limits
            limits = [one for one in model.limits if one.variable in free and one.variable not in pins]
            found = optimizer.solve(model.nominal, limits, pins)
    if not found.solved or (formulation.batch and _finished(formulation, found.values)):
        cause = "it comes to rest only when it is finished" if found.solved else found.message
        missing = listing(name for name in states if name not in at)
        raise NoResult(f"there is no steady state to start from ({cause}); give {missing} with --at or drto.start")
    return found.values.copy()


def _finished(formulation: Formulation, values: Array) -> bool:
    """A batch is steady wherever it stops, or where its set-points no longer matter."""
    dynamics = formulation.dynamics
    w, u = np.split(formulation.first_guess(values), [dynamics.size])
    rates, residuals, *_ = dynamics.function(w, u + 0.1, dynamics.p({}))
    effect = np.abs(np.append(rates.full() * formulation.horizon, residuals.full())).max()
    return bool(effect < 1e-6 or formulation.plant.steady_map().undetermined(values))


def _describe(
    formulation: Formulation, brief: PlanRequest, problem: ControlProblem, anchor: SteadyTarget | None, found: Solution
) -> Planned:
    dynamics, model, path = formulation.dynamics, formulation.model, found.path
    counted = brief.task.transition or len(path.lengths)
    # Each row has the set-points that hold from its time on, and the algebraic variables that go with them.
    timed = int(np.flatnonzero(path.lengths)[-1]) + 1
    u = np.concatenate([path.u, path.u[-1:]])[: timed + 1]
    rows = []
    for w, setpoints in zip([brief.conditions.w, *path.w[:timed, -dynamics.size :]], u, strict=True):
        solved = dynamics.consistent(w, setpoints, path.p)
        rows.append(dynamics.values(w if solved is None else solved, setpoints, path.p))
    constant = set(model.names("parameter")) - set(formulation.varying)
    values = {
        name: row for name, row in zip(model.variables, np.array(rows).T.tolist(), strict=True) if name not in constant
    }
    account = PlanDiagnostics(formulation)
    pulls = account.pulls(path, found.duals, brief.task)
    return Planned(
        "optimal",
        EXPLANATIONS["optimal"],
        objective=model.sense * float(found.results[:counted, 0].sum()),
        total_cost=_total_cost(formulation, problem, found),
        duration=float(path.edges[counted]),
        time=path.edges[: timed + 1].tolist(),
        values=values,
        setpoints=dict(zip(dynamics.controls, (u * dynamics.spans).T.tolist(), strict=True)),
        sensitivities=_sensitivities(formulation, brief, problem, anchor, found),
        active=[*account.shadow_prices(pulls, brief.task), *_active_in_spec(formulation, brief.task, problem, found)],
    )


def _active_in_spec(formulation: Formulation, task: HorizonSpec, problem: ControlProblem, found: Solution) -> list[str]:
    """What binds the variables that have a spec: that, or their own limits."""
    target, names = formulation.target(task.target), []
    for name, slot in zip(target.spec, formulation.slots(target.spec), strict=True):
        row = formulation.collocation.constrained_rows.start + slot
        pulls, prices = found.duals.results[: -1 if name in target.end else None, row], problem.aims.prices[:, row]
        for interval in np.flatnonzero(np.abs(pulls) > 1e-7):
            side = "max" if pulls[interval] > 0 else "min"
            names.append(f"{name}.{side if prices[interval] == problem.aims.prices.max() else 'spec'}")
    return list(dict.fromkeys(names))


def _total_cost(formulation: Formulation, problem: ControlProblem, found: Solution) -> float:
    """In the objective's unit. The end state is valued from the steady optimum, where its value is zero."""
    rows = formulation.collocation.state_rows
    origin = problem.aims.linear[-1, rows] @ problem.aims.centre[-1, rows]
    return float(problem.cost(found.path, found.results) - origin) * formulation.scale


def _sensitivities(
    formulation: Formulation, brief: PlanRequest, problem: ControlProblem, anchor: SteadyTarget | None, found: Solution
) -> dict[str, dict[str, float]]:
    """Of the total cost, by the envelope theorem; of the objective alone, along the optimum's own change.

    Where the plant is too unstable for that, or the optimum too flat, they come from solving again.
    """
    collocation, now, counted = formulation.collocation, brief.conditions, brief.task.transition or None
    try:
        expansion = CondensedQp(collocation, problem, found.path, found.duals)
    except Singular:
        return {}

    def figures(slot: int, nudge: float) -> Array:
        p = now.p + nudge * (np.arange(len(now.p)) == collocation.varying[slot])
        nudged, _ = posed(formulation, replace(brief, conditions=replace(now, p=p), anchor=anchor))
        nudged = nudged.priced(problem.aims.prices)
        step = expansion.step(nudged, expansion.shift(nudged.start, p)) if expansion.gain < MOST_GAIN else None
        if step and step.order == "optimal":
            cost = _total_cost(formulation, nudged, found) + expansion.by_varying[slot] * nudge * formulation.scale
            return np.array([step.results[:counted, 0].sum(), cost])
        again = optimise(collocation, nudged, found.path, found.duals)
        solved = np.array([again.results[:counted, 0].sum(), _total_cost(formulation, nudged, again)])
        return solved if again.status == "optimal" else np.nan * solved

    sensitivities = {}
    for slot, name in enumerate(formulation.varying):
        nudge = 1e-5 * formulation.dynamics.typical[formulation.model.index[name]]
        objective, total = ((figures(slot, nudge) - figures(slot, -nudge)) / (2 * nudge)).tolist()
        sensitivities[name] = {"objective": formulation.model.sense * objective, "total_cost": total}
    return sensitivities
