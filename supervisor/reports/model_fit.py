"""The part of a period's report that says how well the model predicted the plant, and what was corrected."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from supervisor.journal.reader import Entry
from supervisor.model.compiled import CompiledModel
from supervisor.presentation import trends
from supervisor.presentation.document import MOST_PANELS, Abnormal, Document, Line
from supervisor.presentation.formats import CORRECTION_HEADINGS, correction_rows


class ModelFit:
    """Collects a sample of the cycles."""

    def __init__(self, model: CompiledModel) -> None:
        self._model, self._count = model, 0
        self._pairs: dict[str, dict[int, tuple[float, float]]] = {}  # (measured, predicted) by name and sample
        self._corrections: list[dict[str, Any]] = []
        self._unfit: dict[str, str] = {}

    def add(self, entry: Entry | None) -> None:
        """None stands for a gap in the journal."""
        if entry and (predicted := entry.proposal.get("predicted")):
            for name in predicted.keys() & entry.record["measured"].keys() & self._model.variables.keys():
                self._pairs.setdefault(name, {})[self._count] = entry.record["measured"][name], predicted[name]
            self._corrections = entry.proposal["corrections"]
            unfit = (note for note in entry.record["notes"] if note["event"] == "model_unfit")
            self._unfit |= {note["fields"]["name"]: note["message"] for note in unfit}
        self._count += 1

    def write(self, document: Document, x: Sequence[float], clock: bool) -> None:
        """`x` has the time of each sample."""
        if not self._pairs:
            return
        document.heading("The model against the plant")
        for message in self._unfit.values():
            document.text(Abnormal(f"In this period {message}."))
        document.text("Each prediction was made one cycle ahead, by the corrected model.")
        rows, panels = [], []
        for name in filter(self._pairs.__contains__, self._model.variables):
            measured, predicted = np.array([self._pairs[name].get(at, (np.nan,) * 2) for at in range(len(x))], float).T
            error = (measured - predicted)[list(self._pairs[name])]
            rows.append(
                [name, float(error.mean()), float(np.sqrt(np.mean(error**2))), self._model.variables[name].unit]
            )
            lines = [Line("measured", x, measured, faint=True), Line("predicted", x, predicted)]
            panels.append(trends.variable_panel(self._model, name, lines))
        document.table(["Measured less predicted", "Mean", "Root mean square", "Unit"], rows)
        document.trends(panels[:MOST_PANELS], "Plant time (s)", clock)
        if self._corrections:
            document.text("These were the largest corrections at the end of the period.")
            document.table(CORRECTION_HEADINGS, correction_rows(self._corrections))
