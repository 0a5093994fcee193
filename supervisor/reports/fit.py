"""The result of `fit`: as tables, as JSON, as the lines to paste, and as a report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from supervisor.fitting.parameters.fit import Fit, Parameter
from supervisor.fitting.parameters.records import Records
from supervisor.model.compiled import Array
from supervisor.presentation.document import Abnormal, Document, Line, Panel
from supervisor.presentation.formats import time_scale
from supervisor.reports.toml_snippet import toml_key, toml_text
from supervisor.settings.setup import Setup
from supervisor.text import duration, listing, rounded

Rows = tuple[list[str], list[list[Any]]]


class FitReport:
    def __init__(self, setup: Setup, records: Records, fit: Fit) -> None:
        self._model, self._records, self._fit = setup.model, records, fit

    @property
    def status(self) -> str:
        if not self._fit.converged:
            return "iteration-limit"
        return "unidentified" if all(parameter.held for parameter in self._fit.parameters) else "fitted"

    @property
    def heading(self) -> str:
        runs = self._records.runs
        span = duration(sum(run.end - run.start for run in runs))
        return f"{self._model.name}: {span} in {len(runs)} run{'s' * (len(runs) > 1)}, by {self._fit.method}"

    def parameters(self) -> Rows:
        headings = ["Parameter", "Unit", "Before", "Fitted", "Standard error", "First half", "Second half", "Verdict"]
        return headings, [
            [
                parameter.name,
                self._model.variables[parameter.name].unit,
                parameter.before,
                None if parameter.held else rounded(parameter.value),
                rounded(parameter.error, 2) if parameter.identified else None,
                *(rounded(half, 4) for half in parameter.halves),
                Abnormal(verdict) if (verdict := _verdict(parameter)) else "trusted",
            ]
            for parameter in self._fit.parameters
        ]

    def responses(self) -> Rows:
        rows = []
        for name, rms in self._fit.rms.items():
            outliers = np.concatenate([one.outliers for one in self._fit.comparisons if one.observed.name == name])
            misfits = rounded(rms, 3), rounded(self._fit.held_out_rms[name], 3)
            rows.append([name, self._model.variables[name].unit, len(outliers), int(outliers.sum()), *misfits])
        return ["Measurement", "Unit", "Samples", "Outliers", "RMS misfit", "On data not fitted"], rows

    def warnings(self) -> list[str]:
        unfinished = ["the solver ran out of iterations, so these values are not the best fit"]
        return [*([] if self._fit.converged else unfinished), *self._fit.warnings]

    def fragment(self) -> str:
        """TOML. A value that is in doubt is there as a comment."""
        lines = ["[plant.values]", *map(_assignment, self._fit.parameters)]
        if self._fit.delays:
            lines += ["", "[estimation.filter.delay]  # seconds"]
            lines += [
                f"{toml_key(name)} = {rounded(delay, 3)!r}" for name, delay in self._fit.delays.items() if delay >= 1
            ]
        return "\n".join(lines) + "\n"

    def declarations(self) -> Iterator[str]:
        """The same for the model's file, where each error reaches the estimator as a deviation."""
        for parameter in self._fit.parameters:
            variable = self._model.variables[parameter.name]
            if variable.kind == "parameter" and not _verdict(parameter):
                unit = f", unit={toml_text(variable.unit)}" if variable.unit else ""
                numbers = f"{rounded(parameter.value)!r}, deviation={rounded(parameter.error, 2)!r}"
                yield f"m.parameter({toml_text(parameter.name)}, {numbers}{unit})"

    def as_json(self) -> dict[str, Any]:
        fit = self._fit
        return {
            "status": self.status,
            "values": {parameter.name: parameter.value for parameter in fit.parameters},
            "errors": {parameter.name: parameter.error for parameter in fit.parameters},
            "rms": fit.rms,
            "held_out_rms": fit.held_out_rms,
            "unidentified": [parameter.name for parameter in fit.parameters if not parameter.identified],
            "doubts": {parameter.name: verdict for parameter in fit.parameters if (verdict := _verdict(parameter))},
            "delays": fit.delays,
            "warnings": self.warnings(),
            "fragment": self.fragment(),
        }

    def document(self) -> Document:
        document = Document("Fit", self.heading)
        for warning in self.warnings():
            document.text(Abnormal(f"Warning: {warning}."))
        document.table(*self.parameters())
        document.table(*self.responses())
        runs = self._records.runs
        starts = np.cumsum([0.0, *(run.end - run.start for run in runs)])
        axis, seconds = time_scale(starts[-1])
        compared, residuals = [], []
        for name in self._fit.rms:
            parts = [one for one in self._fit.comparisons if one.observed.name == name]
            shifts = (starts[one.observed.run] - runs[one.observed.run].start for one in parts)
            times = np.concatenate(
                [one.observed.samples.times[[*range(len(one.fitted)), -1]] + next(shifts) for one in parts]
            )
            measured = _joined([np.where(one.outliers, np.nan, one.observed.samples.values) for one in parts])
            fitted, unit = _joined([one.fitted for one in parts]), self._model.variables[name].unit
            times = times / seconds
            compared.append(Panel(name, unit, [Line("measured", times, measured), Line("fitted", times, fitted)]))
            residuals.append(Panel(name, unit, [Line("residual", times, measured - fitted)]))
        document.heading("Measured against fitted")
        document.text("Outliers are left out." + " The runs are drawn end to end." * (len(runs) > 1))
        document.trends(compared, axis)
        document.heading("Residuals")
        document.trends(residuals, axis)
        document.heading("What was read")
        for remark in self._records.read:
            document.text(remark)
        return document


def _joined(parts: list[Array]) -> Array:
    """With a gap after each."""
    return np.concatenate([np.append(part, np.nan) for part in parts])


def _verdict(parameter: Parameter) -> str:
    """Empty if there is no doubt."""
    if parameter.confounded_with:
        return "; ".join([f"cannot be told from {listing(parameter.confounded_with)}", *parameter.doubts])
    return "; ".join(parameter.doubts if parameter.identified else ["the data say too little of it"])


def _assignment(parameter: Parameter) -> str:
    key, verdict = toml_key(parameter.name), _verdict(parameter)
    if parameter.held:
        return f"# {key} is left as it is: {verdict}"
    line = f"{key} = {rounded(parameter.value)!r}"
    if parameter.doubts:
        return f"# {line}  # {verdict}"
    return f"{line}  # {verdict}" if verdict else f"{line}  # standard error {rounded(parameter.error, 2)!r}"
