"""The trends of a run of cycles, for the status page and the reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from math import nan

from supervisor.model.compiled import CompiledModel
from supervisor.monitor.document import Line, Panel
from supervisor.settings.setup import Setup

MOST_MEASUREMENTS = 8


@dataclass(frozen=True)
class Point:
    """What is trended of one cycle."""

    wall: float
    time: float
    troubled: bool
    setpoints: dict[str, float]
    target: dict[str, float]
    measured: dict[str, float]
    objective: float | None


def trended(setup: Setup) -> list[str]:
    """The measurements that tell the story: what upsets the plant, then what has a limit."""
    measured = [name for name in setup.settings.measurements if name not in setup.valves]
    upsets = set(setup.model.names("disturbance", "parameter"))
    limited = {limit.variable for limit in setup.model.limits} - upsets
    return [name for group in (upsets, limited) for name in measured if name in group][:MOST_MEASUREMENTS]


def variable_panel(model: CompiledModel, name: str, lines: Sequence[Line], title: str = "") -> Panel:
    limits = {limit.name: limit.value for limit in model.limits if limit.variable == name}
    return Panel(title or name, model.variables[name].unit, lines, limits)


def objective_word(model: CompiledModel) -> str:
    return "cost" if model.sense > 0 else "profit"


def panels(setup: Setup, points: Sequence[Point], x: Sequence[float], most_setpoints: int) -> list[Panel]:
    model, found = setup.operated, []
    for name in list(setup.valves)[:most_setpoints]:
        lines = [
            Line("target", x, [point.target.get(name, nan) for point in points], steps=True, faint=True),
            Line("read", x, [point.setpoints.get(name, nan) for point in points], steps=True),
        ]
        found.append(variable_panel(model, name, lines, f"{name}, set-point"))
    for name in trended(setup):
        found.append(
            variable_panel(model, name, [Line("read", x, [point.measured.get(name, nan) for point in points])])
        )
    return found


def troubled_spans(x: Sequence[float], troubled: Sequence[bool]) -> list[tuple[float, float]]:
    """From each first troubled cycle to the next one that is not."""
    spans = []
    for bad, group in groupby(range(len(x)), troubled.__getitem__):
        if bad:
            rows = list(group)
            spans.append((x[rows[0]], x[min(rows[-1] + 1, len(x) - 1)]))
    return spans
