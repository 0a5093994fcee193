"""The reports of `design structure` and `design flexibility`."""

import numpy as np

from supervisor.design.structure.flexibility_of_laws import LawsFlexibility
from supervisor.design.structure.laws import Laws
from supervisor.design.structure.study import Ranking
from supervisor.model.compiled import CompiledModel
from supervisor.presentation.document import Abnormal, Document, Line, Panel
from supervisor.reports import structure_text
from supervisor.settings.setup import Setup

MOST_BARS = 20


def structure_report(setup: Setup, ranking: Ranking) -> Document:
    model, best = setup.model, ranking.recommended
    unit = model.objective_unit
    document = Document("Control structure", model.name)
    if best and best.flexibility:
        document.facts(
            [
                ("Recommended", structure_text.label(best), ""),
                ("Bound", ranking.bound, unit),
                ("Loss against it", float(f"{best.loss:.4g}"), unit),
                ("Flexibility index", round(best.flexibility.index, 4), ""),
            ]
        )
    else:
        document.text(Abnormal(structure_text.verdict(setup, ranking)))
    document.text(structure_text.scope(setup, ranking))
    solved = [structure for structure in ranking.structures if structure.laws]
    document.heading("Ranking")
    shown = solved[:MOST_BARS]
    document.bars(
        [structure_text.label(structure) for structure in shown],
        {"Loss": [structure.loss for structure in shown]},
        f"Loss {unit}",
    )
    rows = zip(structure_text.rows(setup, ranking), solved, strict=True)
    document.table(
        structure_text.headings(setup),
        [row if structure.usable else [*row[:-1], Abnormal(row[-1])] for row, structure in rows],
    )
    for sentence in (*structure_text.gaps(ranking), *structure_text.refusals(ranking)):
        document.text(sentence)
    if best and best.laws:
        document.heading("The recommended laws")
        document.text("Each d is a disturbance's distance from its nominal value, over its deviation.")
        _plot_laws(document, model, best.laws)
    document.heading("Every structure's laws")
    document.table(
        ["Held", "Laws"],
        [
            [structure_text.label(structure), "; ".join(structure.laws.in_words())]
            for structure in solved
            if structure.laws
        ],
    )
    return document


def flexibility_report(setup: Setup, trial: LawsFlexibility) -> Document:
    model, flexibility = setup.model, trial.flexibility
    document = Document("Flexibility", f"{model.name} with {'; '.join(trial.laws.in_words())}")
    index = f"{round(flexibility.index, 4):g}"
    document.facts(
        [
            ("Flexibility index", index if flexibility.enough else Abnormal(index), ""),
            ("First limit", flexibility.limit, ""),
        ]
    )
    document.text(structure_text.index(flexibility))
    if flexibility.worst_case:
        document.table(*structure_text.worst_case(setup, flexibility))
    document.heading("On the way to the worst case")
    if setup.settings.design.ranges.keys() & set(trial.laws.controlled):
        document.text("The plots hold each variable at the middle of its range.")
    indices, values = trial.path()
    names = sorted(values, key=lambda name: flexibility.limit not in _limits(model, name))
    document.trends(
        [
            Panel(name, model.variables[name].unit, [Line("steady state", indices, values[name])], _limits(model, name))
            for name in names
        ],
        "Multiple of the deviations",
        shaded=[(flexibility.index, float(indices[-1]))] if flexibility.worst_case else (),
    )
    return document


def _plot_laws(document: Document, model: CompiledModel, laws: Laws) -> None:
    """Along each measured disturbance, with the others at their nominal values."""
    names, scales = list(laws.form.scales), laws.form.scales.values()
    d = np.linspace(-1, 1, 41)
    curves = {
        name: laws.values(
            names,
            np.array(
                [
                    scale.nominal + (d * scale.deviation if other == name else 0.0)
                    for other, scale in zip(names, scales, strict=True)
                ]
            ).T,
        )
        for name in names
    }
    panels = [
        Panel(
            held,
            model.variables[held].unit,
            [Line(name, d, curve[:, slot]) for name, curve in curves.items()],
            _limits(model, held),
        )
        for slot, held in enumerate(laws.controlled)
    ]
    document.trends(panels if names else [], f"d({names[0]})" if len(names) == 1 else "d")


def _limits(model: CompiledModel, name: str) -> dict[str, float]:
    return {limit.name: limit.value for limit in model.limits if limit.variable == name}
