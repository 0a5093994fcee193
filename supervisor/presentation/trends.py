"""The trends of a run of cycles, for the status page and the reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from math import nan

from supervisor.model.compiled import CompiledModel
from supervisor.presentation.document import Line, Panel
from supervisor.settings.setup import Setup

MOST_SETPOINTS = 12
MOST_MEASUREMENTS = 8


@dataclass(frozen=True)
class Point:
    """What is trended of one cycle."""

    wall: float
    time: float
    values: dict[tuple[str, str], float]  # from `Trended.values`
    troubled: bool = False
    objective: float | None = None


class Trended:
    """Which variables are trended. Only those are kept of a cycle, since a plant may have thousands of tags."""

    def __init__(self, setup: Setup) -> None:
        self._model, self._setpoints = setup.operated, list(setup.manipulated)[:MOST_SETPOINTS]
        # Those that tell the story: what upsets the plant, then what has a limit.
        upsets = set(setup.model.names("disturbance", "parameter"))
        limited = {limit.variable for limit in setup.model.limits} - upsets - setup.manipulated.keys()
        measured = [name for group in (upsets, limited) for name in setup.settings.measurements if name in group]
        self._measured = measured[:MOST_MEASUREMENTS]

    def values(
        self, setpoints: Mapping[str, float], target: Mapping[str, float], measured: Mapping[str, float]
    ) -> dict[tuple[str, str], float]:
        groups = {
            "setpoint": (self._setpoints, setpoints),
            "target": (self._setpoints, target),
            "measured": (self._measured, measured),
        }
        return {
            (role, name): values[name] for role, (names, values) in groups.items() for name in names if name in values
        }

    def panels(self, points: Sequence[Point], x: Sequence[float]) -> list[Panel]:
        def series(role: str, name: str) -> list[float]:
            return [point.values.get((role, name), nan) for point in points]

        spans = []
        for name in self._setpoints:
            target = Line("target", x, series("target", name), steps=True, faint=True)
            read = Line("read", x, series("setpoint", name), steps=True)
            spans.append(variable_panel(self._model, name, [target, read], f"{name}, set-point"))
        for name in self._measured:
            spans.append(variable_panel(self._model, name, [Line("read", x, series("measured", name))]))
        return spans


def variable_panel(model: CompiledModel, name: str, lines: Sequence[Line], title: str = "") -> Panel:
    limits = {limit.name: limit.value for limit in model.limits if limit.variable == name}
    return Panel(title or name, model.variables[name].unit, lines, limits)


def objective_word(model: CompiledModel) -> str:
    return "cost" if model.sense > 0 else "profit"


def troubled_spans(x: Sequence[float], troubled: Sequence[bool]) -> list[tuple[float, float]]:
    """From each first troubled cycle to the next one that is not."""
    spans = []
    for bad, group in groupby(range(len(x)), troubled.__getitem__):
        if bad:
            rows = list(group)
            spans.append((x[rows[0]], x[min(rows[-1] + 1, len(x) - 1)]))
    return spans
