"""One self-contained HTML file that works offline: sentences, key figures, tables and plots.

    document = Document("Plan", "heater, 900 s")
    document.facts([("Profit", 12.3, "$"), ("Status", "optimal", "")])
    document.heading("Trajectory")
    document.trends([Panel("T", "degC", [Line("plan", times, values)], {"T.max": 120})])
    document.table(["Name", "Value"], [["duty", 40.0]])
    document.write(path)

Give every string as it is: all are escaped here, in the plots too.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from supervisor.errors import InputError
from supervisor.presentation import plots
from supervisor.presentation.formats import plain
from supervisor.presentation.plots import Line, Panel
from supervisor.text import number

__all__ = ["Abnormal", "Document", "Gauge", "Line", "Panel"]

MOST_PANELS = 24
MOST_ROWS = 500

TEMPLATES = Environment(
    loader=PackageLoader("supervisor.presentation", "assets"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters["number"] = number


class Abnormal(str):
    """A sentence, a cell or a key figure to be shown in colour."""


@dataclass(frozen=True)
class Gauge:
    """A cell that shows where a value, and the target that it is heading for, lie in a range."""

    low: float
    high: float
    value: float
    target: float | None = None

    def percent(self, value: float) -> str:
        return f"{100 * min(max((value - self.low) / (self.high - self.low or 1.0), 0.0), 1.0):.1f}"


TEMPLATES.tests["abnormal"] = lambda value: isinstance(value, Abnormal)
TEMPLATES.tests["gauge"] = lambda value: isinstance(value, Gauge)


class Document:
    """An HTML page, built from blocks of text, tables and plots.

    Blocks appear in the order in which they are added. None and NaN are shown as a dash, or as a gap.
    """

    def __init__(self, title: str, subtitle: str = "") -> None:
        self.title, self.subtitle = title, subtitle
        self.blocks: list[dict[str, Any]] = []  # each has "html" or "figure"

    def heading(self, text: str) -> None:
        self._add("heading", text)

    def text(self, sentences: str) -> None:
        self._add("paragraph", sentences)

    def facts(self, facts: Iterable[tuple[str, Any, str]]) -> None:
        """A row of key figures, each (label, number or word, unit)."""
        self._add("facts", list(facts))

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """Columns of numbers are set to the right. It says so if rows beyond `MOST_ROWS` are left out."""
        cells = [list(row) for row in rows]
        numeric = [any(isinstance(plain(row[column]), int | float) for row in cells) for column in range(len(headings))]
        self._add("table", headings, cells[:MOST_ROWS], numeric)
        if len(cells) > MOST_ROWS:
            self.text(f"The first {MOST_ROWS} of {len(cells):,} rows are shown.")

    def trends(
        self,
        panels: Sequence[Panel],
        axis: str = "Time (s)",
        clock: bool = False,
        shaded: Sequence[tuple[float, float]] = (),
    ) -> None:
        """Panels on one time axis. With `clock`, x is seconds since 1970. `shaded` spans are abnormal times."""
        if panels:
            self.blocks.append({"figure": plots.trends(panels[:MOST_PANELS], axis, clock, shaded)})
        if len(panels) > MOST_PANELS:
            self.text(f"The first {MOST_PANELS} of {len(panels):,} variables are shown.")

    def bars(self, labels: Sequence[str], series: Mapping[str, Sequence[float | None]], axis: str = "") -> None:
        """A ranking: for each label, one horizontal bar from each series."""
        if labels:
            self.blocks.append({"figure": plots.bars(labels, series, axis)})

    def figure(self, traces: Sequence[Mapping[str, Any]], layout: Mapping[str, Any] | None = None) -> None:
        """Any other plot, as plotly.js's dictionaries; arrays are welcome. Take colours from `figures`."""
        self.blocks.append({"figure": plots.figure(traces, layout)})

    def html(self) -> str:
        plotted = any("figure" in block for block in self.blocks)
        return TEMPLATES.get_template("document.html").render(
            document=self,
            style=_inline("style.css"),
            scripts=[_inline(name) for name in ("plotly.js", "plots.js") if plotted],
            footer=f"rto-supervisor {version('rto-supervisor')}, {datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        )

    def write(self, path: Path) -> None:
        text = self.html()
        try:
            path.write_text(text, encoding="utf-8", errors="replace")
        except OSError as error:
            raise InputError(f"cannot write the report to {path}: {error.strerror}") from None

    def _add(self, macro: str, *arguments: Any) -> None:
        self.blocks.append({"html": getattr(TEMPLATES.get_template("blocks.html").module, macro)(*arguments)})


def asset_path(name: str) -> Path:
    """Plotly's script comes from its installed package, since plant networks are offline."""
    if name == "plotly.js":
        return Path(str(files("plotly"))) / "package_data" / "plotly.min.js"
    return Path(__file__).parent / "assets" / name


def _inline(name: str) -> Markup:
    return Markup(asset_path(name).read_text(encoding="utf-8"))
