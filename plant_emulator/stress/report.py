"""The report of `stress`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from plant_emulator.stress import text
from plant_emulator.stress.study import Sample, Study
from plant_emulator.stress.summary import Summary, excesses, gains
from supervisor.model.compiled import Array
from supervisor.presentation.document import Abnormal, Document
from supervisor.presentation.plots import MUTED, PALETTE
from supervisor.text import rounded

MOST_PLOTS = 6  # of limits, and again of traits
HOVER = Markup("sample %{customdata}: %{y:.4g}")


def stress_report(
    study: Study,
    samples: Sequence[Sample],
    summaries: Mapping[str, Summary],
    subtitle: str,
    repeat: Callable[[int], str],
) -> Document:
    """`repeat` gives the command that repeats a sample."""
    model, document = study.population.setup.model, Document("Stress test", subtitle)
    document.text("Each strategy ran on each of the drawn plants. The figures are those plants' own.")
    document.table(*text.overview_table(model, summaries))
    for sentence in text.failures(samples):
        document.text(Abnormal(sentence))
    plots = _Plots(document, study, samples)
    if len(study.strategies) > 1:
        document.heading("Gain")
        plots.ranked("gain", study.strategies[1:])
    document.heading("Limits")
    if passed := list(dict.fromkeys(limit for summary in summaries.values() for limit in summary.limits)):
        document.table(*text.limits_table(model, summaries))
    else:
        document.text("No limit was passed in a run that came to its end.")
    for limit in passed[:MOST_PLOTS]:
        plots.ranked(limit, study.strategies)
    document.heading("The worst cases")
    for sentence in text.worst_cases(summaries):
        document.text(sentence)
    strongest = [
        (outcome, strategy, traits[0].factor)
        for strategy in study.strategies[1:]
        for outcome, traits in summaries[strategy].in_common.items()
        if traits and outcome != "failed"
    ]
    for outcome, strategy, factor in strongest[:MOST_PLOTS]:
        plots.against(outcome, strategy, study.population.factors.index(factor))
    document.heading("What was drawn")
    ranges = ([f.name, f.unit, rounded(f.low, 4), rounded(f.high, 4)] for f in study.population.factors)
    document.table(["Factor", "Unit", "From", "To"], ranges)
    document.heading("The plants")
    document.text("To repeat one, give its number to --sample:")
    document.text(repeat(summaries[study.strategies[-1]].worst_sample or 1))
    document.table(*_plants_table(study, samples, passed[:MOST_PLOTS]))
    return document


def _plants_table(study: Study, samples: Sequence[Sample], limits: list[str]) -> text.Table:
    """The least gain first."""
    shown = study.strategies[1:] or study.strategies
    columns = {f"Gain, {strategy}": gains(samples, strategy) for strategy in shown}
    columns |= {f"{limit}, {name}": excesses(samples, name, limit) for limit in limits for name in shown}
    order = np.argsort(np.nan_to_num(gains(samples, shown[-1]), nan=-np.inf), kind="stable")
    rows = [[samples[row].number, *(rounded(column[row], 4) for column in columns.values())] for row in order]
    return ["Sample", *columns], rows


class _Plots:
    """Plots with a point for each plant. An `outcome` is "gain" or the name of a limit."""

    def __init__(self, document: Document, study: Study, samples: Sequence[Sample]) -> None:
        self._document, self._study, self._samples = document, study, samples
        self._numbers = np.array([sample.number for sample in samples])

    def ranked(self, outcome: str, strategies: Sequence[str]) -> None:
        """The empirical distribution, with the worst plant on the left."""
        traces = []
        for strategy in strategies:
            values = self._values(outcome, strategy)
            order = np.argsort(values if outcome == "gain" else -values)
            traces.append(self._points(strategy, np.arange(1, len(order) + 1), values[order], self._numbers[order]))
        self._draw(traces, "Plants, from the worst to the best", outcome)

    def against(self, outcome: str, strategy: str, slot: int) -> None:
        population = self._study.population
        drawn = np.array([population.values(sample.number)[slot] for sample in self._samples])
        trace = self._points(strategy, drawn, self._values(outcome, strategy), self._numbers)
        self._draw([trace], _title(population.factors[slot].name, population.factors[slot].unit), outcome)

    def _values(self, outcome: str, strategy: str) -> Array:
        return gains(self._samples, strategy) if outcome == "gain" else excesses(self._samples, strategy, outcome)

    def _points(self, strategy: str, x: Any, y: Array, numbers: Any) -> dict[str, Any]:
        colour = PALETTE[(self._study.strategies.index(strategy) - 1) % len(PALETTE)]
        marker = {"color": MUTED, "symbol": "circle-open"} if strategy == "none" else {"color": colour}
        hover = {"customdata": numbers, "hovertemplate": HOVER}
        return {"name": strategy, "x": x, "y": y, "mode": "markers", "marker": marker, **hover}

    def _draw(self, traces: list[dict[str, Any]], across: str, outcome: str) -> None:
        model = self._study.population.setup.model
        if outcome == "gain":
            title = _title("Gain over none", model.objective_unit)
        else:
            title = _title(f"Worst excess over {outcome}", text.limit_unit(model, outcome))
        upright = {"title": {"text": title}, "zeroline": True, "zerolinecolor": MUTED, "rangemode": "tozero"}
        layout = {"height": 320, "showlegend": True, "xaxis": {"title": {"text": across}}, "yaxis": upright}
        self._document.figure(traces, layout)


def _title(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
