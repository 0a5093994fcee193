"""The reports of `design backoff` and `design operating-point`."""

from math import isfinite
from typing import Any

import numpy as np

from supervisor.design.backoff.operating_point import OperatingPoint, OperatingPointStudy
from supervisor.design.backoff.ranking import Assessment, BackoffStudy, recommended
from supervisor.model.compiled import Array, Variable
from supervisor.presentation.document import Document
from supervisor.presentation.plots import ACCENT, INK, MUTED
from supervisor.reports.backoff_text import Part, label

MOST_BARS = 15
MOST_PLOTS = 6


def ranking_report(study: BackoffStudy, ranking: list[Assessment], parts: list[Part]) -> Document:
    penalty, best = study.penalty, recommended(ranking)
    unit = penalty.model.objective_unit
    document = Document("Back-off of each control structure", penalty.model.name)
    document.facts(
        [
            ("With no back-off", penalty.optimum.objective, unit),
            ("Best structure", label(best) if best else "none", ""),
            ("Its penalty", best.nonlinear if best else None, unit),
            ("Structures", len(ranking), ""),
        ]
    )
    solved = [assessment for assessment in ranking if assessment.status == "optimal"][:MOST_BARS]
    document.bars(
        [label(assessment) + (" (unstable)" if assessment.unstable else "") for assessment in solved],
        {
            "nonlinear": [assessment.nonlinear for assessment in solved],
            "linear": [assessment.linear for assessment in solved],
        },
        _titled("Penalty", unit),
    )
    document.heading("Ranking")
    _write(document, parts)
    if best:
        document.heading(f"Margins: {label(best)}")
        document.table(("Limit", "Margin"), penalty.named(best.margins).items())
        _swings(document, study, best)
    return document


def point_report(study: OperatingPointStudy, point: OperatingPoint, parts: list[Part]) -> Document:
    model = study.penalty.model
    document = Document("Backed-off operating point", model.name)
    document.facts(
        [
            ("With no back-off", study.penalty.optimum.objective, model.objective_unit),
            ("Loss", point.loss, model.objective_unit),
            ("Loss with no feedback", study.open_loop_loss, model.objective_unit),
            ("Each limit holds", 100 * study.confidence, "% of the time"),
        ]
    )
    document.heading("Operating region")
    document.text(
        f"Each ellipse reaches {study.alpha:.3g} standard deviations from the operating point. "
        "The dashed lines are limits."
    )
    touched = [name.rpartition(".")[0] for name in [*study.penalty.optimum.active, *point.active]]
    first, *others = dict.fromkeys([*(name for name in touched if name in study.constrained), *study.constrained])
    for other in others[:MOST_PLOTS] or [first]:
        document.figure(*_region(study, point, (first, other)))
    document.heading("Figures")
    _write(document, parts)
    return document


def ellipse(centre: Array, covariance: Array, alpha: float) -> Array:
    """Points of {centre + alpha sqrt(covariance) e : |e| = 1}, as a row for each of the two variables."""
    spreads = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    phase = np.arccos(np.clip(covariance[0, 1] / (spreads.prod() or np.inf), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 181)
    return np.asarray(centre[:, None] + alpha * spreads[:, None] * np.cos([angles, angles + phase]))


def _region(
    study: OperatingPointStudy, point: OperatingPoint, pair: tuple[str, str]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    model, slots = study.penalty.model, [study.constrained.index(name) for name in pair]
    centre, optimum = (values[model.positions(pair)] for values in (point.values, study.penalty.optimum.values))
    edge = ellipse(centre, point.covariance[np.ix_(slots, slots)], study.alpha)
    traces = [
        {"name": "operating region", "x": edge[0], "y": edge[1], "mode": "lines", "fill": "toself"},
        _mark("backed-off point", centre, ACCENT, "circle"),
        _mark("optimum", optimum, INK, "x"),
    ]
    layout: dict[str, Any] = {"height": 380, "shapes": [], "annotations": []}
    for axis, name, along, nominal in zip("xy", pair, edge, optimum, strict=True):
        size = study.penalty.sizes[model.index[name]]
        _limited_axis(layout, axis, model.variables[name], np.append(along, nominal), size)
    return traces, layout


def _limited_axis(layout: dict[str, Any], axis: str, variable: Variable, shown: Array, size: float) -> None:
    """An axis with its variable's limits, unless they are so far off that the ellipse would shrink to a dot."""
    name, across = variable.name, "y" if axis == "x" else "x"
    # A variable that the feedback holds exactly must not have its rounding error drawn as a region.
    width = float(np.ptp(shown)) if np.ptp(shown) > 1e-5 * size else 1e-2 * size
    limits = {
        f"{name}.{side}": level
        for side, level in (("min", variable.min), ("max", variable.max))
        if isfinite(level) and np.abs(shown - level).min() < 3 * width
    }
    low, high = min([shown.min(), *limits.values()]), max([shown.max(), *limits.values()])
    pad = 0.12 * width + max(width - (high - low), 0.1 * (high - low)) / 2
    layout[f"{axis}axis"] = {"title": {"text": _titled(name, variable.unit)}, "range": [low - pad, high + pad]}
    for text, level in limits.items():
        line = {f"{axis}0": level, f"{axis}1": level, f"{across}ref": "paper", f"{across}0": 0, f"{across}1": 1}
        layout["shapes"].append({"type": "line", **line, "line": {"color": INK, "width": 1, "dash": "dash"}})
        place = {axis: level, across: 1, f"{across}ref": "paper", "xanchor": "right", "yanchor": "top"}
        layout["annotations"].append({"text": text, "showarrow": False, "font": {"color": MUTED}, **place})


def _mark(name: str, at: Array, colour: str, symbol: str) -> dict[str, Any]:
    marker = {"color": colour, "symbol": symbol, "size": 9}
    return {"name": name, "x": at[:1], "y": at[1:], "mode": "markers", "marker": marker}


def _swings(document: Document, study: BackoffStudy, best: Assessment) -> None:
    """Where in the band each margin comes from; the dearest limits first."""
    penalty, band = study.penalty, study.response.band
    (swings,) = study.response.swings([best.structure])
    order = sorted(np.flatnonzero(best.margins), key=lambda slot: -penalty.multipliers[slot] * best.margins[slot])
    slots = {penalty.limits[slot].variable: slot for slot in order} if len(band) > 1 else {}
    for name, slot in list(slots.items())[:MOST_PLOTS]:
        document.figure(
            [
                {"name": f"from {source}", "x": 2 * np.pi / band[1:], "y": swings[1:, slot, column], "mode": "lines"}
                for column, source in enumerate(study.amplitudes)
            ],
            {
                "height": 260,
                "showlegend": True,
                "xaxis": {"type": "log", "title": {"text": "Period of the disturbance (s)"}},
                "yaxis": {
                    "rangemode": "tozero",
                    "title": {"text": _titled(f"Swing of {name}", penalty.model.variables[name].unit)},
                },
            },
        )


def _write(document: Document, parts: list[Part]) -> None:
    for part in parts:
        if isinstance(part, str):
            document.text(part)
        else:
            document.table(*part)


def _titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
