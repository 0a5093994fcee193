"""The structure study as the daemon runs it: laws for the loops that exist, and whether others would pay."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import nan

from supervisor.design.structure.branch_and_bound import TIE
from supervisor.design.structure.evaluate import Structure, StructureEvaluator
from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.periods import History, make_periods
from supervisor.design.structure.study import holdable, rank
from supervisor.model.compiled import CompiledModel
from supervisor.settings.setup import Setup


@dataclass(frozen=True)
class OnlineStudy:
    """Gains are in the objective's unit, and NaN where there is nothing to compare with."""

    records: int
    present: Structure
    refresh_gain: float  # of its new laws over the old
    better: Structure | None
    change_gain: float


def free_inputs(setup: Setup) -> list[str]:
    return [name for name in setup.model.names("input") if name not in setup.fixed_inputs]


def first_laws(setup: Setup, form: Form) -> Structure:
    """The best laws for the configured set-points, with the disturbances spread evenly over their ranges."""
    model, held = _believed(setup, {}, setup.settings.backoff.fixed), tuple(setup.manipulated)
    periods = make_periods(model, setup.settings.design.model_copy(update={"order": form.order}))
    return StructureEvaluator(model, free_inputs(setup), held, periods, form, {}, cover=True).appraise(held)


def review(
    setup: Setup, form: Form, laws: Laws, history: History, known: Mapping[str, float], backoff: Mapping[str, float]
) -> OnlineStudy:
    model, free, held = _believed(setup, known, backoff), free_inputs(setup), tuple(setup.manipulated)
    design = setup.settings.design.model_copy(update={"order": form.order, "keep": 1})
    candidates = holdable(model, setup.settings, free)
    appraiser = StructureEvaluator(
        model, free, [*candidates, *held], make_periods(model, design, history), form, {}, cover=True
    )
    present, best = appraiser.appraise(held), rank(appraiser, candidates, design).recommended
    size, records = appraiser.ensemble.cost_size, appraiser.periods.records
    refresh_gain = (appraiser.mean_cost(laws) - present.cost) * size if present.usable else nan
    if best is None or set(best.held) == set(held):
        return OnlineStudy(records, present, refresh_gain, None, nan)
    if not present.usable:
        return OnlineStudy(records, present, refresh_gain, best, nan)
    gain = (present.cost - best.cost) * size
    return OnlineStudy(
        records, present, refresh_gain, best if gain > max(setup.settings.policy.min_gain, TIE * size) else None, gain
    )


def _believed(setup: Setup, known: Mapping[str, float], backoff: Mapping[str, float]) -> CompiledModel:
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
