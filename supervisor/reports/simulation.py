"""The report of `simulate`: strategies side by side, on the true plant."""

from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from supervisor.benefit.estimate import amount_unit
from supervisor.presentation import trends
from supervisor.presentation.document import MOST_PANELS, Abnormal, Document, Line, Panel
from supervisor.settings.setup import Setup


@dataclass
class Trace:
    """One strategy's run. `earned` is the objective's integral over seconds."""

    time: "array[float]" = field(default_factory=lambda: array("d"))
    objective: "array[float]" = field(default_factory=lambda: array("d"))
    earned: "array[float]" = field(default_factory=lambda: array("d"))
    troubled: list[bool] = field(default_factory=list)
    values: dict[str, "array[float]"] = field(default_factory=dict)

    def add(self, time: float, objective: float, earned: float, troubled: bool, values: Mapping[str, float]) -> None:
        self.time.append(time)
        self.objective.append(objective)
        self.earned.append(earned)
        self.troubled.append(troubled)
        for name, value in values.items():
            self.values.setdefault(name, array("d")).append(value)


def shown(setup: Setup, changing: Sequence[str]) -> list[str]:
    """The variables worth a plot: what the scenario changes, what is moved, and what has a limit."""
    names = [
        *changing,
        *setup.manipulated,
        *setup.manipulated.values(),
        *(limit.variable for limit in setup.model.limits),
    ]
    return list(dict.fromkeys(names))[:MOST_PANELS]


def simulation_report(
    setup: Setup, subtitle: str, traces: Mapping[str, Trace], rows: list[list[Any]], holds: list[str]
) -> Document:
    model, document = setup.operated, Document("Simulation", subtitle)
    document.text("These are the figures of the emulated plant, not the model's predictions.")
    document.table(["", "Unit", *traces], rows)
    for sentence in holds:
        document.text(Abnormal(sentence))
    shaded = sorted({span for trace in traces.values() for span in trends.troubled_spans(trace.time, trace.troubled)})[
        :200
    ]

    def lines(series: Mapping[str, Any]) -> list[Line]:
        return [Line(name, traces[name].time, values, faint=name == "none") for name, values in series.items()]

    word = trends.objective_word(model).capitalize()
    panels = [Panel(word, model.objective_unit, lines({name: trace.objective for name, trace in traces.items()}))]
    if "none" in traces and len(traces) > 1:
        alone, scale = traces["none"], model.sense / model.objective_seconds
        gains = {
            name: scale * (np.interp(trace.time, alone.time, alone.earned) - trace.earned)
            for name, trace in traces.items()
        }
        panels.append(Panel("Gain over none so far", amount_unit(model), lines(gains)))
    document.heading(word)
    document.trends(panels, shaded=shaded)
    document.heading("Variables")
    panels = []
    for name in next(iter(traces.values())).values:
        series = lines({strategy: trace.values[name] for strategy, trace in traces.items()})
        panels.append(
            trends.variable_panel(model, name, series) if name in model.variables else Panel(name, "", series)
        )
    document.trends(panels, shaded=shaded)
    return document
