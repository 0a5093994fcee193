"""A replay as the sentences and tables that the terminal and the report both show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from supervisor.historian.clock import iso
from supervisor.historian.export import Export, Recorded
from supervisor.presentation.formats import printable
from supervisor.replay import tags
from supervisor.replay.result import Reason, ReplayResult
from supervisor.settings.setup import Setup
from supervisor.text import assignments, duration, listing, quantity

Rows = tuple[list[str], list[list[Any]]]  # headings, and rows
IDLE = 0.25  # the share of cycles with no target that is worth a warning


@dataclass(frozen=True)
class ReplayText:
    """A replay's result as sentences, tables and JSON."""

    setup: Setup
    export: Export
    result: ReplayResult

    @cached_property
    def warnings(self) -> list[str]:
        return [*tags.warnings(self.setup, self.export), *self.findings]

    @cached_property
    def findings(self) -> list[str]:
        """What the daemon would have logged as warnings, and what kept it idle. Both bear on the gain."""
        result = self.result
        sentences = [
            f"at {iso(self.export.first + warning.first)}, {warning.text} "
            f"({event}, in {warning.cycles:,} of the cycles)"
            for (event, _), warning in result.warned.items()
        ]
        if (waited := result.waits.total()) > IDLE * result.cycles:
            reason = max(result.waits, key=lambda text: result.waits[text] if text else 0)
            sentences.append(f"{waited / result.cycles:.0%} of the cycles had no target, most often because: {reason}")
        return [printable(text) for text in sentences]

    @cached_property
    def reasons(self) -> list[Reason]:
        return sorted(self.result.reasons.values(), key=lambda reason: -reason.seconds)

    @property
    def span(self) -> str:
        return f"{iso(self.export.first)} to {iso(self.export.last)}"

    def as_json(self) -> dict[str, Any]:
        export, result, last = self.export, self.result, self.result.last_advice
        return {
            "samples": {label: {"good": column.good, "bad": column.bad} for label, column in export.recorded.items()},
            "first": iso(export.first),
            "last": iso(export.last),
            "cycles": result.cycles,
            "holds": result.holds,
            "hold_reasons": {reason.text: reason.cycles for reason in self.reasons},
            "setpoints": {name: last.advice[name] if last else None for name in self.setup.manipulated},
            "target": {name: last.target.get(name) if last else None for name in self.setup.manipulated},
            "mean_gain": result.mean_gain,
            "unit": self.setup.model.objective_unit,
            "missing": list(tags.missing(self.setup, export)),
            "read": export.read,
            "skipped": export.skipped,
            "warnings": self.warnings,
        }

    def reading(self) -> list[str]:
        """What was read, what was skipped, and what was not there."""
        absent: dict[str, list[str]] = {}
        for label, instead in tags.missing(self.setup, self.export).items():
            absent.setdefault(instead, []).append(label)
        return [
            f"Read: {'; '.join(self.export.read)}.",
            *(f"Skipped: {remark}." for remark in self.export.skipped),
            *(f"Not in the file: {listing(labels)} ({instead})." for instead, labels in absent.items()),
        ]

    def samples(self) -> Rows:
        headings = ["Tag", "In the file", "Good", "Bad", "Least", "Greatest", "Unit", "Logged", "Faults"]
        return headings, [self._samples_of(label, column) for label, column in self.export.recorded.items()]

    def _samples_of(self, label: str, column: Recorded) -> list[Any]:
        ends = sorted(map(tags.scaling(self.setup, label).from_raw, (column.least, column.greatest)))
        logged = (
            f"{'every' if column.even else 'about every'} {duration(column.interval)}" if column.interval else "once"
        )
        faults = listing((f"{fault} ({count:,})" for fault, count in column.faults.most_common()), 3)
        if column.empty and not column.empty_is_bad:
            logged += f"; {column.empty:,} empty cells taken as unchanged"
        return [
            label,
            printable(column.heading),
            column.good,
            column.bad,
            *ends,
            column.channel.unit,
            logged,
            printable(faults),
        ]

    def cycles(self) -> str:
        result, supervisor = self.result, self.setup.settings.supervisor
        said = (
            f"{result.cycles:,} cycles of {supervisor.strategy}, {duration(self.setup.period)} apart: "
            f"{result.moves:,} advised a move, and {result.holds:,} held."
        )
        if result.sheds:
            said += f" In closed loop, {result.sheds:,} of the holds would have outlasted shed_after, and shed."
        known = result.last_advice.known if result.last_advice else {}
        if estimated := [name for name in self.setup.settings.estimation.parameters if name in known]:
            said += f" The last estimates: {assignments({name: known[name] for name in estimated})}."
        return said

    def holds(self) -> Rows:
        rows = [
            [reason.text, reason.cycles, duration(reason.seconds), iso(self.export.first + reason.first)]
            for reason in self.reasons
        ]
        return ["Held because", "Cycles", "Time", "First at"], rows

    def limits(self) -> Rows:
        advised = self.result.cycles - self.result.holds
        rows = [[name, round(100 * cycles / advised, 1)] for name, cycles in self.result.active.most_common()]
        return ["Active limit", "% of the advice"], rows

    def advice(self) -> Rows:
        last, start, rows = self.result.last_advice, self.result.start, []
        if last is None:
            return [], []
        for name in self.setup.manipulated:
            baseline = (start[name], "its start") if name in start else (last.setpoints[name], "as recorded")
            rows.append(
                [name, *baseline, last.advice[name], last.target.get(name), self.setup.model.variables[name].unit]
            )
        return ["Set-point", "Baseline", "", "Last advice", "Its target", "Unit"], rows

    def gain(self) -> str:
        if self.result.last_advice is None:
            return "Every cycle held, so there is no advice."
        if self.result.mean_gain is None:
            return "The model has no steady state at the baseline, so there is no estimate of the gain."
        figure = quantity(self.result.mean_gain, self.setup.model.objective_unit)
        return (
            f"The model estimates a mean gain of {figure} over the baseline, at steady state. "
            "Keeping a limit that the baseline breaks counts as a loss."
        )
