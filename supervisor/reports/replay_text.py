"""A replay as the sentences and tables that the terminal and the report both show."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from supervisor.historian.clock import iso
from supervisor.historian.export import Export, Recorded
from supervisor.presentation.formats import duration, printable
from supervisor.replay import tags
from supervisor.replay.result import Outcome, Reason
from supervisor.settings.setup import Setup
from supervisor.text import assignments, listing, quantity

Rows = tuple[list[str], list[list[Any]]]  # headings, and rows
IDLE = 0.25  # the share of cycles with no target that is worth a warning


@dataclass(frozen=True)
class Account:
    setup: Setup
    export: Export
    outcome: Outcome

    @cached_property
    def warnings(self) -> list[str]:
        return [*tags.warnings(self.setup, self.export), *self.findings]

    @cached_property
    def findings(self) -> list[str]:
        """What the daemon would have logged as warnings, and what kept it idle. Both bear on the gain."""
        outcome = self.outcome
        found = [
            f"at {iso(self.export.first + one.first)}, {one.text} ({event}, in {one.cycles:,} of the cycles)"
            for (event, _), one in outcome.warned.items()
        ]
        if (waited := outcome.waits.total()) > IDLE * outcome.cycles:
            reason = max(outcome.waits, key=lambda text: outcome.waits[text] if text else 0)
            found.append(f"{waited / outcome.cycles:.0%} of the cycles had no target, most often because: {reason}")
        return [printable(text) for text in found]

    @cached_property
    def reasons(self) -> list[Reason]:
        return sorted(self.outcome.reasons.values(), key=lambda reason: -reason.seconds)

    @property
    def span(self) -> str:
        return f"{iso(self.export.first)} to {iso(self.export.last)}"

    def as_json(self) -> dict[str, Any]:
        export, outcome, last = self.export, self.outcome, self.outcome.last_advice
        return {
            "samples": {label: {"good": one.good, "bad": one.bad} for label, one in export.recorded.items()},
            "first": iso(export.first),
            "last": iso(export.last),
            "cycles": outcome.cycles,
            "holds": outcome.holds,
            "hold_reasons": {reason.text: reason.cycles for reason in self.reasons},
            "setpoints": {name: last.advice[name] if last else None for name in self.setup.manipulated},
            "target": {name: last.target.get(name) if last else None for name in self.setup.manipulated},
            "mean_gain": outcome.mean_gain,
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
            *(f"Skipped: {one}." for one in self.export.skipped),
            *(f"Not in the file: {listing(labels)} ({instead})." for instead, labels in absent.items()),
        ]

    def samples(self) -> Rows:
        headings = ["Tag", "In the file", "Good", "Bad", "Least", "Greatest", "Unit", "Logged", "Faults"]
        return headings, [self._samples_of(label, one) for label, one in self.export.recorded.items()]

    def _samples_of(self, label: str, one: Recorded) -> list[Any]:
        ends = sorted(map(tags.scaling(self.setup, label).from_raw, (one.least, one.greatest)))
        logged = f"{'every' if one.even else 'about every'} {duration(one.interval)}" if one.interval else "once"
        faults = listing((f"{fault} ({count:,})" for fault, count in one.faults.most_common()), 3)
        if one.empty and not one.empty_is_bad:
            logged += f"; {one.empty:,} empty cells taken as unchanged"
        return [label, printable(one.heading), one.good, one.bad, *ends, one.channel.unit, logged, printable(faults)]

    def cycles(self) -> str:
        outcome, supervisor = self.outcome, self.setup.settings.supervisor
        said = (
            f"{outcome.cycles:,} cycles of {supervisor.strategy}, {duration(self.setup.period)} apart: "
            f"{outcome.moves:,} advised a move, and {outcome.holds:,} held."
        )
        if outcome.sheds:
            said += f" In closed loop, {outcome.sheds:,} of the holds would have outlasted shed_after, and shed."
        known = outcome.last_advice.known if outcome.last_advice else {}
        if estimated := [name for name in self.setup.settings.estimation.parameters if name in known]:
            said += f" The last estimates: {assignments({name: known[name] for name in estimated})}."
        return said

    def holds(self) -> Rows:
        rows = [
            [one.text, one.cycles, duration(one.seconds), iso(self.export.first + one.first)] for one in self.reasons
        ]
        return ["Held because", "Cycles", "Time", "First at"], rows

    def limits(self) -> Rows:
        advised = self.outcome.cycles - self.outcome.holds
        rows = [[name, round(100 * cycles / advised, 1)] for name, cycles in self.outcome.active.most_common()]
        return ["Active limit", "% of the advice"], rows

    def advice(self) -> Rows:
        last, start, rows = self.outcome.last_advice, self.outcome.start, []
        if last is None:
            return [], []
        for name in self.setup.manipulated:
            baseline = (start[name], "its start") if name in start else (last.setpoints[name], "as recorded")
            rows.append(
                [name, *baseline, last.advice[name], last.target.get(name), self.setup.model.variables[name].unit]
            )
        return ["Set-point", "Baseline", "", "Last advice", "Its target", "Unit"], rows

    def gain(self) -> str:
        if self.outcome.last_advice is None:
            return "Every cycle held, so there is no advice."
        if self.outcome.mean_gain is None:
            return "The model has no steady state at the baseline, so there is no estimate of the gain."
        figure = quantity(self.outcome.mean_gain, self.setup.model.objective_unit)
        return (
            f"The model estimates a mean gain of {figure} over the baseline, at steady state. "
            "Keeping a limit that the baseline breaks counts as a loss."
        )
