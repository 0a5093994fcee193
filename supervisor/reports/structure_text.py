"""The structure studies' results in words and rows, for the terminal and the report alike."""

from typing import Any

from supervisor.design.structure.evaluate import CURE, EvaluatedStructure
from supervisor.design.structure.flexibility import Flexibility
from supervisor.design.structure.study import Ranking
from supervisor.reports.toml_snippet import fragment
from supervisor.settings.setup import Setup
from supervisor.text import listing, quantity, with_unit


def label(structure: EvaluatedStructure) -> str:
    return ", ".join(structure.controlled)


def scope(setup: Setup, ranking: Ranking) -> str:
    periods, model = ranking.periods, setup.model
    weighted = f", weighted by {periods.records:,} records" if periods.records else ""
    lines = [
        f"{model.name}: a {periods.kind} of {len(periods.d):,} periods over {listing(periods.names)}{weighted}.",
        f"With every disturbance known and the inputs always at their best, the mean {_money(setup)} would be "
        f"{quantity(ranking.bound, model.objective_unit, 7)}. Losses are against this bound.",
    ]
    if periods.outside:
        lines.append(f"{periods.outside:.1%} of the records lie outside the deviations, and count as at their edge.")
    if ranking.pruned:
        lines.append(
            f"Only the best of {ranking.possible:,} structures are listed; {ranking.solves:,} solves found them."
        )
    if not ranking.form.scales:
        lines.append("No disturbance with a deviation is under [measurements], so the set-points are constant.")
    return "\n".join(lines)


def headings(setup: Setup) -> list[str]:
    return ["Held", f"Mean {_money(setup)}", "Loss", "Flexibility", "Pairing (relative gain)", "Note"]


def rows(setup: Setup, ranking: Ranking) -> list[list[Any]]:
    """One for each structure that has laws."""
    lines = []
    for structure in ranking.structures:
        if structure.flexibility:
            notes = {
                "recommended": structure is ranking.recommended,
                "as configured": structure is ranking.controlling(setup.manipulated),
                f"breaks {structure.flexibility.limit}"
                if structure.flexibility.limit
                else "loses its steady state": not structure.usable,
            }
            note = ", ".join(text for text, applies in notes.items() if applies)
            lines.append(
                [
                    label(structure),
                    structure.objective,
                    float(f"{structure.loss:.4g}"),
                    round(structure.flexibility.index, 4),
                    _pairs(structure),
                    note,
                ]
            )
    return lines


def refusals(ranking: Ranking) -> list[str]:
    """A sentence for each reason why structures have no laws."""
    reasons: dict[str, list[str]] = {}
    for structure in ranking.structures:
        if structure.laws is None:
            reasons.setdefault(structure.message, []).append(f"({label(structure)})")
    return [f"Refused: {listing(names)}: {reason}." for reason, names in reasons.items()]


def gaps(ranking: Ranking) -> list[str]:
    """A sentence, if any structure fails only for want of more periods."""
    count = sum(structure.laws is not None and not structure.usable for structure in ranking.structures)
    if ranking.covered or not count:
        return []
    which = "1 structure fails" if count == 1 else f"{count} structures fail"
    return [f"{which} only between the periods. Setting {CURE}."]


def verdict(setup: Setup, ranking: Ranking) -> str:
    best = ranking.recommended
    if best is None or best.laws is None or best.flexibility is None:
        cure = "design.cover = true, " if gaps(ranking) else ""
        return f"No structure keeps every limit over the whole range. Try {cure}a higher --order, or more candidates."
    ranges = setup.settings.design.ranges
    laws = [
        with_unit(f"  {words}{f' +- {ranges[name]:g}' if name in ranges else ''}", setup.model.variables[name].unit)
        for name, words in zip(best.controlled, best.laws.in_words(), strict=True)
    ]
    scales = [
        f"  d({name}) = ({name} {'-+'[scale.nominal < 0]} {abs(scale.nominal):g}) / {scale.deviation:g}"
        for name, scale in ranking.form.scales.items()
        if ranking.form.order
    ]
    return "\n".join([f"Recommended: hold {label(best)}.", *laws, *scales, index(best.flexibility)])


def fragments(setup: Setup, ranking: Ranking) -> dict[str, str]:
    """Settings to paste, by title."""
    best, present = ranking.recommended, ranking.present
    choices = {"Settings for the recommended structure": best}
    if present and present is not best:
        title = f"{'Or, to' if best else 'To'} keep the loops as they are configured"
        if present is not ranking.controlling(present.controlled):
            title += f", with laws that cover the whole range at a loss of {present.loss:.4g}"
        choices[title] = present
    return {
        f"{title} ({label(structure)}):": text
        for title, structure in choices.items()
        if structure and (text := fragment(setup, structure))
    }


def index(flexibility: Flexibility) -> str:
    meaning = (
        "The whole expected range is covered" if flexibility.enough else "Part of the expected range is not covered"
    )
    return f"Flexibility index {round(flexibility.index, 4):g}: {flexibility.in_words()}. {meaning}."


def worst_case(setup: Setup, flexibility: Flexibility) -> tuple[list[str], list[list[Any]]]:
    variables = setup.model.variables
    return ["Disturbance", "Nominal", "Deviation", "Worst case", "Unit"], [
        [name, variables[name].value, variables[name].deviation, value, variables[name].unit]
        for name, value in flexibility.worst_case.items()
    ]


def _money(setup: Setup) -> str:
    return "cost" if setup.model.sense > 0 else "profit"


def _pairs(structure: EvaluatedStructure) -> str:
    return ", ".join(
        f"{name} by {pair.manipulates} ({_gain(pair.relative_gain)})" for name, pair in structure.pairing.items()
    )


def _gain(relative: float) -> str:
    """Where loops share an integrator it is infinite, and the digits would be those of the leak."""
    return f"{relative:.3g}" if abs(relative) < 1000 else f"{'over ' if relative > 0 else 'below -'}1000"
