"""Plots in one calm style, as the plain dictionaries that plotly's script reads.

Reports reach these through `Document`. Colour is kept for the abnormal: series differ by shade and dash.
"""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from supervisor.model.compiled import Array
from supervisor.presentation.formats import plain

INK, MUTED, FAINT, GRID, PAPER = "#22282e", "#6b747d", "#aab1b8", "#e3e6e9", "#fbfbfc"
ACCENT = "#2f5d8a"  # what the reader should look at first
ALARM = "#c2570c"  # only for the abnormal: a hold, a broken limit
PALETTE = (ACCENT, INK, "#5f9ea0", "#8a7aa8", "#8c8454", "#86a9cc")
MOST_POINTS = 2000  # of one line; more are thinned, keeping the peaks

Figure = dict[str, Any]


@dataclass(frozen=True)
class Line:
    """One curve of a plot.

    `y` against `x`; NaN or None leaves a gap. Lines of the same name share a colour and a legend entry.
    """

    name: str
    x: ArrayLike
    y: ArrayLike
    steps: bool = False  # each value holds until the next, as a set-point does
    faint: bool = False  # grey and dashed: a baseline or a target


@dataclass(frozen=True)
class Panel:
    """One variable's plot. `limits` are labelled levels; one far from the data does not stretch the axis."""

    title: str
    unit: str
    lines: Sequence[Line]
    limits: Mapping[str, float] = field(default_factory=dict)


def figure(traces: Sequence[Mapping[str, Any]], layout: Mapping[str, Any] | None = None) -> Figure:
    """Any plotly figure. Every string in it stays text, unless it is a `Markup` (a hover template, say)."""
    axis = {"gridcolor": GRID, "linecolor": FAINT, "zeroline": False, "automargin": True}
    axis |= {"exponentformat": "none", "ticklabelstandoff": 4}
    style = {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "colorway": PALETTE,
        "paper_bgcolor": "rgba(0,0,0,0)",
        "plot_bgcolor": PAPER,
        "margin": {"l": 64, "r": 24, "t": 36, "b": 44},
        "legend": {"orientation": "h", "x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom"},
        "hoverlabel": {"namelength": -1},
        "xaxis": axis,
        "yaxis": axis,
    }
    whole = {"height": 420, **(layout or {}), "template": {"layout": style}}
    return {"data": _as_text(plain([dict(trace) for trace in traces])), "layout": _as_text(plain(whole))}


def trends(
    panels: Sequence[Panel], axis: str, clock: bool, shaded: Sequence[tuple[float, float]], height: int = 150
) -> Figure:
    """Panels one above the other, on one time axis."""
    ends = [float(np.max(line.x)) for panel in panels for line in panel.lines if np.size(line.x)]
    place = _Axis(axis, max(ends, default=0.0) if clock else None)
    names = list(dict.fromkeys(line.name for panel in panels for line in panel.lines if not line.faint))
    layout: dict[str, Any] = {
        "height": height * len(panels) + 90,
        "margin": {
            "t": 46,
            "r": 16 + 6 * min(max((len(name) for panel in panels for name in panel.limits), default=0), 25),
        },
        "hovermode": "x",
        "showlegend": len({line.name for panel in panels for line in panel.lines}) > 1,
        "legend": {"y": 1 + 22 / (height * len(panels))},
        "xaxis": place.layout | {"anchor": _y(len(panels) - 1)},
        "annotations": [],
        "shapes": [_band(*place([start, end])) for start, end in shaded],
    }
    traces, listed = [], set()
    for row, panel in enumerate(panels):
        y = _y(row)
        top, bottom = 1 - row / len(panels), 1 - (row + 1 - 32 / height * (row + 1 < len(panels))) / len(panels)
        layout[y.replace("y", "yaxis")] = {"domain": [max(bottom, 0.0), top], "anchor": "x", "nticks": 5}
        _label(layout, panel, y, top)
        for line in panel.lines:
            times, values = _thinned(np.asarray(line.x, float), np.asarray(line.y, float))
            if not np.isfinite(values).any():
                continue
            colour = MUTED if line.faint else PALETTE[names.index(line.name) % len(PALETTE)]
            traces.append(
                {
                    "name": line.name,
                    "legendgroup": line.name,
                    "showlegend": line.name not in listed,
                    "x": place(times),
                    "y": values,
                    "yaxis": y,
                    "mode": "lines" if np.isfinite(values).sum() > 1 else "markers",
                    "marker": {"color": colour},
                    "line": {
                        "color": colour,
                        "width": 1.2 if line.faint else 1.6,
                        "dash": "dash" if line.faint else "solid",
                        "shape": "hv" if line.steps else "linear",
                    },
                }
            )
            listed.add(line.name)
    return figure(traces, layout)


def bars(labels: Sequence[str], series: Mapping[str, Sequence[float | None]], axis: str) -> Figure:
    """Horizontal bars, the first label on top. Labels need not differ."""
    rows = list(range(len(labels)))
    traces = [
        {
            "type": "bar",
            "orientation": "h",
            "name": name,
            "x": list(values),
            "y": rows,
            "text": ["" if value is None else f"{value:.5g}" for value in plain(list(values))],
            "textposition": "outside",
            "cliponaxis": False,
            "hoverinfo": "x+name",
        }
        for name, values in series.items()
    ]
    layout = {
        "height": 100 + len(labels) * (10 + 18 * len(series)),
        "margin": {"r": 64},
        "showlegend": len(series) > 1,
        "xaxis": {"title": {"text": axis}, "zeroline": True, "zerolinecolor": MUTED},
        "yaxis": {"tickvals": rows, "ticktext": list(labels), "range": [len(rows) - 0.5, -0.5], "showgrid": False},
    }
    return figure(traces, layout)


class _Axis:
    """The time axis. Clock times use the local zone's offset at `end` throughout, so no hour repeats."""

    def __init__(self, title: str, end: float | None) -> None:
        self._offset = None
        self.layout: dict[str, Any] = {"title": {"text": title}}
        if end is not None:
            local = datetime.fromtimestamp(end).astimezone()
            self._offset = (local.utcoffset() or timedelta()).total_seconds()
            self.layout = {"type": "date", "title": {"text": f"Time (UTC{local.isoformat()[-6:]})"}}

    def __call__(self, times: ArrayLike) -> Any:
        if self._offset is None:
            return plain(np.asarray(times, float))
        moments = np.round((np.asarray(times, float) + self._offset) * 1000).astype("datetime64[ms]")
        return np.datetime_as_string(moments).tolist()


def _y(row: int) -> str:
    return f"y{row + 1}" if row else "y"


def _band(start: Any, end: Any) -> dict[str, Any]:
    place = {"xref": "x", "x0": start, "x1": end, "yref": "paper", "y0": 0, "y1": 1}
    return {"type": "rect", **place, "fillcolor": ALARM, "opacity": 0.16, "line": {"width": 0}}


def _label(layout: dict[str, Any], panel: Panel, y: str, top: float) -> None:
    """The panel's title, and those of its limits that lie near enough to the data to be drawn."""
    caption = {"xref": "paper", "yanchor": "bottom", "showarrow": False}
    title = f"{panel.title} ({panel.unit})" if panel.unit else panel.title
    layout["annotations"].append(caption | {"text": title, "x": 0, "xanchor": "left", "yref": "paper", "y": top})
    values = np.concatenate([np.asarray(line.y, float).ravel() for line in panel.lines] or [np.empty(0)])
    if not (values := values[np.isfinite(values)]).size:
        return
    low, high = float(values.min()), float(values.max())
    reach = max(high - low, 0.02 * max(abs(low), abs(high)))
    for name, level in panel.limits.items():
        if low - reach <= level <= high + reach:
            across = {"xref": "paper", "x0": 0, "x1": 1, "yref": y, "y0": level, "y1": level}
            layout["shapes"].append({"type": "line", **across, "line": {"color": MUTED, "width": 1, "dash": "dot"}})
            beside = {"x": 1, "xanchor": "left", "yref": y, "y": level, "yanchor": "middle"}
            layout["annotations"].append(caption | beside | {"text": name, "font": {"size": 10, "color": MUTED}})
    # Round-off in a constant would otherwise be drawn as large swings.
    if high - low <= 1e-6 * max(abs(low), abs(high)) and reach:
        layout[y.replace("y", "yaxis")]["range"] = [low - 1.5 * reach, high + 1.5 * reach]


def _thinned(x: Array, y: Array) -> tuple[Array, Array]:
    """The ends, and the lowest, the highest and the first gap of each stretch."""
    if len(x) <= MOST_POINTS:
        return x, y
    keep = {0, len(x) - 1}
    for rows in np.array_split(np.arange(len(x)), MOST_POINTS // 2):
        known = np.isfinite(y[rows])
        if known.any():
            keep.update(rows[known][[y[rows[known]].argmin(), y[rows[known]].argmax()]])
        keep.update(rows[~known][:1])
    order = sorted(keep)
    return x[order], y[order]


def _as_text(value: Any) -> Any:
    """Plotly reads tags and entities in its strings."""
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return html.escape(value, quote=False) if isinstance(value, str) and not isinstance(value, Markup) else value
