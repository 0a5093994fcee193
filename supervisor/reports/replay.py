"""The report of `replay`: the recorded data, the advice beside them, and how the file was read."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from supervisor.presentation.document import Abnormal, Document, Line, Panel
from supervisor.replay.result import Point
from supervisor.reports.replay_text import ReplayText


def replay_report(account: ReplayText, file: Path) -> Document:
    result, model, first = account.result, account.setup.model, account.export.first
    document = Document("Replay", f"{model.name}, {file.name}, {account.span}")
    recorded = account.export.recorded.values()
    document.facts(
        [
            ("Mean gain, by the model", result.mean_gain, model.objective_unit),
            ("Cycles", result.cycles, ""),
            ("Held", round(100 * result.holds / result.cycles, 1), "% of cycles"),
            ("Good samples", sum(column.good for column in recorded), ""),
            ("Bad samples", sum(column.bad for column in recorded), ""),
        ]
    )
    for warning in account.warnings:
        document.text(Abnormal(f"Warning: {warning}."))
    document.heading("Advice")
    document.text(f"{account.cycles()} {account.gain()}")
    for headings, rows in (account.advice(), account.limits(), account.holds()):
        if rows:
            document.table(headings, rows)
    document.heading("Trends")
    if result.holds:
        document.text("Holds are shaded.")
    held = [(first + start, first + end) for start, end in result.spans]
    document.trends(list(_panels(account)), clock=True, shaded=held)
    document.heading("The file")
    for sentence in account.reading():
        document.text(sentence)
    document.table(*account.samples())
    return document


def _panels(account: ReplayText) -> Iterator[Panel]:
    model, result = account.setup.operated, account.result
    points = list(result.plotted())
    times = [account.export.first + point.time for point in points]

    def line(name: str, value: Callable[[Point], float | None], faint: bool = False) -> Line:
        return Line(name, times, np.array([value(point) for point in points], float), steps=True, faint=faint)

    def panel(title: str, name: str, *lines: Line) -> Panel:
        limits = {limit.name: limit.value for limit in model.limits if limit.variable == name}
        return Panel(title, model.variables[name].unit if name in model.variables else "", lines, limits)

    def setpoint(name: str) -> Panel:
        target = line("target", lambda point: point.target.get(name), faint=name in result.start)
        if name in result.start:
            return panel(
                f"{name}, set-point",
                name,
                line("advice", lambda point: (point.advice or point.setpoints).get(name)),
                target,
            )
        advice = line("advice", lambda point: point.target.get(name, point.advice.get(name)))
        return panel(
            f"{name}, set-point and the advice's target",
            name,
            advice,
            line("recorded", lambda point: point.setpoints.get(name)),
        )

    def measurement(name: str) -> Panel:
        return panel(name, name, line("recorded", lambda point: point.measured.get(name)))

    if result.mean_gain is not None:
        gain = line("advice", lambda point: model.sense * (point.baseline - point.advised))
        yield Panel("Gain over the baseline, by the model", model.objective_unit, [gain])
    yield from map(setpoint, account.setup.manipulated)
    yield from map(measurement, dict.fromkeys(name for point in points for name in point.measured))
