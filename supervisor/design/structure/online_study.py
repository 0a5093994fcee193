"""The structure study as the daemon runs it: laws for the loops that exist, and whether others would pay."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan

from supervisor.design.structure.branch_and_bound import TIE
from supervisor.design.structure.evaluate import EvaluatedStructure, StructureEvaluator
from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.periods import History, make_periods
from supervisor.design.structure.study import holdable, rank
from supervisor.model.compiled import CompiledModel
from supervisor.settings.setup import Setup


@dataclass(frozen=True)
class OnlineStudy:
    """The result of a study on line: new laws for the present structure, and a better structure if there is one.

    Gains are in the objective's unit, and NaN where there is nothing to compare with.
    """

    records: int
    present: EvaluatedStructure
    refresh_gain: float  # of its new laws over the old
    better: EvaluatedStructure | None
    change_gain: float


def free_inputs(setup: Setup) -> list[str]:
    return [name for name in setup.model.names("input") if name not in setup.fixed_inputs]


def first_laws(setup: Setup, form: Form) -> EvaluatedStructure:
    """The best laws for the configured set-points, with the disturbances spread evenly over their ranges."""
    model, controlled = _current_model(setup, {}, setup.settings.backoff.fixed), tuple(setup.manipulated)
    periods = make_periods(model, setup.settings.design.model_copy(update={"order": form.order}))
    return StructureEvaluator(model, free_inputs(setup), controlled, periods, form, {}, cover=True).evaluate(controlled)


def review(
    setup: Setup, form: Form, laws: Laws, history: History, known: Mapping[str, float], backoff: Mapping[str, float]
) -> OnlineStudy:
    """Repeat the study on the recorded `history`, and compare its result with the `laws` in force."""
    model, free, controlled = _current_model(setup, known, backoff), free_inputs(setup), tuple(setup.manipulated)
    design = setup.settings.design.model_copy(update={"order": form.order, "keep": 1})
    candidates = holdable(model, setup.settings, free)
    evaluator = StructureEvaluator(
        model, free, [*candidates, *controlled], make_periods(model, design, history), form, {}, cover=True
    )
    present, best = evaluator.evaluate(controlled), rank(evaluator, candidates, design).recommended
    size, records = evaluator.scenarios.cost_size, evaluator.periods.records
    refresh_gain = (evaluator.mean_cost(laws) - present.cost) * size if present.usable else nan
    if best is None or set(best.controlled) == set(controlled):
        return OnlineStudy(records, present, refresh_gain, None, nan)
    if not present.usable:
        return OnlineStudy(records, present, refresh_gain, best, nan)
    gain = (present.cost - best.cost) * size
    return OnlineStudy(
        records, present, refresh_gain, best if gain > max(setup.settings.policy.min_gain, TIE * size) else None, gain
    )


def _current_model(setup: Setup, known: Mapping[str, float], backoff: Mapping[str, float]) -> CompiledModel:
    """The model with today's prices and parameters, inside the set-points' ranges and the back-offs."""
    model = setup.operated
    changes = {
        name: {"value": value}
        for name, value in known.items()
        if name in setup.fixed_inputs
        or (model.variables[name].kind in ("parameter", "disturbance") and not model.variables[name].deviation)
    }
    for limit in model.limits:
        changes.setdefault(limit.variable, {})[limit.side] = limit.value - limit.sign * backoff.get(limit.name, 0.0)
    return model.altered(changes)
