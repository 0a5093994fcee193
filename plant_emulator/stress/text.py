"""A study's results in tables and sentences, for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from plant_emulator.stress.population import Population
from plant_emulator.stress.study import Sample
from plant_emulator.stress.summary import Summary
from plant_emulator.stress.traits import Trait
from supervisor.model.compiled import CompiledModel
from supervisor.presentation.formats import printable
from supervisor.text import listing, quantity, rounded

Table = tuple[list[str], list[list[Any]]]  # headings and rows
DIGITS = 4  # a spread over some hundred plants is known to fewer


def what_was_drawn(population: Population) -> str:
    subjects: dict[str, list[str]] = {}
    for factor in population.factors:
        subjects.setdefault(factor.kind, []).append(factor.subject)
    kinds = "; ".join(f"the {kind} of {listing(names)}" for kind, names in subjects.items())
    return (
        f"The plants differ in {kinds}."
        if kinds
        else "No spread applies: the plants differ only in the seed of any noise."
    )


def differences_table(population: Population, number: int) -> Table:
    pairs = zip(population.factors, population.values(number), strict=True)
    rows = [[f.name, f.unit, *(rounded(value, DIGITS) for value in (drawn, f.low, f.high))] for f, drawn in pairs]
    return ["Drawn", "Unit", "This plant", "From", "To"], rows


def overview_table(model: CompiledModel, summaries: Mapping[str, Summary]) -> Table:
    def row(title: str, key: str) -> list[Any]:
        return [title, "plants", *(getattr(summary, key) for summary in summaries.values())]

    def gain_row(key: str) -> list[Any]:
        gains = (rounded(getattr(summary.gain, key), DIGITS) for summary in summaries.values())
        return [f"Gain over none, {key}", model.objective_unit, *gains]

    return ["", "Unit", *summaries], [
        *map(gain_row, ("least", "median", "most")),
        row("Worse than none", "worse_than_none"),
        row("Worse, though none kept the limits", "worse_than_none_within_limits"),
        row("Over a limit", "over_limit"),
        row("Held at some time", "held"),
        row("Failed to run", "failed"),
    ]


def limit_unit(model: CompiledModel, limit: str) -> str:
    return model.variables[limit.rpartition(".")[0]].unit


def limits_table(model: CompiledModel, summaries: Mapping[str, Summary]) -> Table:
    rows = [
        [
            limit,
            strategy,
            passing.samples,
            None if strategy == "none" else passing.further_than_none,
            rounded(passing.excess.median, DIGITS),
            rounded(passing.excess.most, DIGITS),
            limit_unit(model, limit),
            rounded(passing.time_beyond.most, DIGITS),
            passing.worst_sample,
        ]
        for strategy, summary in summaries.items()
        for limit, passing in summary.limits.items()
    ]
    counts, sizes = ["Plants", "Further than none"], ["Median excess", "Worst excess", "Unit", "Most time (s)"]
    return ["Limit", "Strategy", *counts, *sizes, "Worst sample"], sorted(rows, key=lambda row: str(row[0]))


def worst_cases(summaries: Mapping[str, Summary]) -> Iterator[str]:
    """For each strategy, a sentence on each way in which it did badly. None is told of only if it is alone."""
    for strategy, summary in summaries.items():
        leads = {limit: f"passes {limit} furthest on sample {at.worst_sample}" for limit, at in summary.limits.items()}
        if strategy == "none" and len(summaries) > 1:
            leads = {}
        if strategy != "none" and summary.worst_sample:
            leads = {"gain": f"gains least on sample {summary.worst_sample}", **leads}
        if summary.failed:
            leads["failed"] = f"fails to run on {summary.failed} of {summary.samples} plants"
        for outcome, lead in leads.items():
            yield f"{strategy} {lead}.{_in_common(summary.in_common[outcome])}"


def _in_common(traits: list[Trait]) -> str:
    if not traits:
        return ""
    where = "; ".join(map(_in_words, traits))
    return (
        f" It is worse where {where}."
        if traits[0].significant
        else f" It seems worse where {where}, but that may be chance."
    )


def _in_words(trait: Trait) -> str:
    factor, (least, most) = trait.factor, trait.worst
    whole = f"{factor.low:.4g} to {quantity(factor.high, factor.unit)}"
    name = factor.name if factor.kind == "value" else f"the {factor.name}"
    return f"{name} is {trait.side} (the worst cases have {least:.4g} to {most:.4g}, of {whole})"


def failures(samples: Sequence[Sample]) -> Iterator[str]:
    for sample in samples:
        strategies: dict[str, list[str]] = {}
        for strategy, outcome in sample.outcomes.items():
            if outcome.failure:
                strategies.setdefault(outcome.failure, []).append(strategy)
        for reason, names in strategies.items():
            yield f"Sample {sample.number} failed under {listing(names)}: {printable(reason)}"
