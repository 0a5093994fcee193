"""The report of a period of the journal."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from supervisor.benefit.estimate import STOPPED, Benefit, intervals
from supervisor.cycle.statistics import troubled
from supervisor.journal.reader import Entry, Reader
from supervisor.journal.status import utc
from supervisor.presentation import trends
from supervisor.presentation.document import Abnormal, Document, Line, Panel
from supervisor.presentation.formats import local_time
from supervisor.reports.model_fit import ModelFit
from supervisor.settings.setup import Setup
from supervisor.text import duration, listing, number

MOST_POINTS = 2000  # cycles that are trended, and that the active limits are counted over
MOST_HOLDS = 50  # the longest are listed and shaded


@dataclass
class Hold:
    """An unbroken series of cycles that held."""

    first: Entry
    last: Entry  # the cycle that ended it, or else its own last
    seconds: float = 0.0


class PeriodReport:
    """The report on a period of the journal: benefit, time in each mode, holds and trends."""

    def __init__(self, setup: Setup, reader: Reader, since: float, until: float, benefit: Benefit) -> None:
        self._setup, self._model, self._benefit, self._ends = setup, setup.model, benefit, (since, until)
        self.subtitle = f"{self._model.name}, {local_time(since)} to {local_time(until)}"
        self._trended = trends.Trended(setup)
        self._points: list[trends.Point] = []
        self._fit = ModelFit(setup.model)
        self._prices: dict[str, list[float]] = {}
        self._holds: list[Hold] = []
        self._runs: list[tuple[float, dict[str, Any]]] = []
        self._writes = Counter((write["name"], write["outcome"]) for write in reader.writes(since, until))
        self._sampled, self._stride = 0, ceil(benefit.cycles / MOST_POINTS)
        self._scan(reader)
        self._clock = all(run["speed"] == 1 for _, run in self._runs)

    @property
    def _mean_gain(self) -> float | None:
        benefit = self._benefit
        return benefit.gain * self._model.objective_seconds / benefit.estimated if benefit.estimated else None

    def public(self) -> dict[str, Any]:
        benefit, modes = self._benefit, self._benefit.tally.modes
        return {
            "since": utc(self._ends[0]),
            "until": utc(self._ends[1]),
            "cycles": benefit.cycles,
            "writes": self._writes.total(),
            "seconds": benefit.tally.seconds,
            "in_service": modes.get("active", 0.0),
            "modes": modes,
            "held": benefit.tally.held,
            "baseline": benefit.baseline,
            "method": benefit.method if benefit.estimated else None,
            "gain": benefit.gain if benefit.estimated else None,
            "gain_unit": benefit.unit,
            "mean_gain": self._mean_gain,
            "estimated_seconds": benefit.estimated,
            "advised_gain": benefit.advised_gain if "advising" in modes else None,
        }

    def times(self) -> tuple[list[str], list[list[Any]]]:
        tally, names = self._benefit.tally, {"active": "active (in service)", STOPPED: "not running"}
        spent = [(names.get(mode, mode), seconds) for mode, seconds in tally.modes.items()]
        spent.sort(key=lambda share: -share[1])
        spent += [(f"held, by cause: {cause}", seconds) for cause, seconds in tally.held.items()]
        rows = [[what, duration(seconds), self._percent(seconds)] for what, seconds in spent]
        return ["State", "Time", "%"], rows

    def findings(self) -> Iterator[str]:
        benefit = self._benefit
        if benefit.method is None:
            yield "There is no estimate of the gain: with its set-points left alone, the model would run away."
        elif not benefit.estimated:
            yield "There is no estimate of the gain: too few cycles read the plant, or the model cannot follow them."
        else:
            yield from self._estimate()
        if "advising" in benefit.tally.modes:
            worth = number(benefit.advised_gain, benefit.unit, 4)
            why = " Keeping a limit that the plant breaks counts as a loss." * ((benefit.advised_gain or 0.0) < 0)
            yield f"Its advice, at the targets, was worth a further {worth}.{why}"
        if benefit.other_model:
            yield "The model has changed since some of these cycles; the estimate uses today's."

    def _estimate(self) -> Iterator[str]:
        benefit, unit = self._benefit, self._model.objective_unit
        yield (
            f"The model's estimate, not a measurement: a {'gain' if benefit.gain >= 0 else 'loss'} of "
            f"{number(abs(benefit.gain), benefit.unit, 4)} over {duration(benefit.estimated)}, "
            f"or {number(abs(self._mean_gain or 0.0), unit, 4)} on average."
        )
        start = listing(
            f"{name} = {number(value, self._model.variables[name].unit)}" for name, value in benefit.baseline.items()
        )
        moves = (
            f" It follows the changes made by others, {benefit.outside_moves} in all." if benefit.outside_moves else ""
        )
        yield f"The baseline is the set-points left alone, as they were when the period began: {start}.{moves}"
        if benefit.method == "steady" and self._model.names("state"):
            yield "It compares steady states only, because a loop of the model has an inverse response."
        if (missed := benefit.tally.seconds - benefit.estimated) > 0.01 * benefit.tally.seconds:
            yield f"It leaves out {duration(missed)} in which the plant was not read or the model had no solution."
        for limit, (actual, alone) in benefit.over_limit.items():
            yield f"The model is beyond {limit} for {duration(actual)} as run, and for {duration(alone)} left alone."

    def document(self) -> Document:
        benefit, document = self._benefit, Document("Supervisor's report", self.subtitle)
        held = sum(benefit.tally.held.values())
        document.facts(
            [
                ("In service", self._percent(benefit.tally.modes.get("active", 0.0)), "%"),
                ("Held", Abnormal(duration(held)) if held else "never", ""),
                ("Gain, as the model estimates it", number(self.public()["gain"], digits=4), benefit.unit),
                ("On average", number(self._mean_gain, digits=4), self._model.objective_unit),
                ("Writes", self._writes.total(), ""),
            ]
        )
        document.heading("Benefit")
        for sentence in self.findings():
            document.text(sentence)
        self._plot(document)
        document.heading("Time")
        document.table(*self.times())
        for title, headings, rows in self._tables():
            document.heading(title)
            if rows:
                document.table(headings, rows)
            else:
                document.text("None.")
        return document

    def _percent(self, seconds: float) -> float | None:
        return round(100 * seconds / self._benefit.tally.seconds, 1) if self._benefit.tally.seconds else None

    def _scan(self, reader: Reader) -> None:
        last: Entry | None = None
        for position, (entry, run, ran, stopped) in enumerate(intervals(self._setup, reader, *self._ends)):
            if last is None or entry.run != last.run:
                self._runs.append((entry.wall, run))
            held = last is not None and troubled(last.mode, last.cause)
            if held:
                self._holds[-1].seconds += ran
                self._holds[-1].last = self._holds[-1].last if stopped else entry
            if troubled(entry.mode, entry.cause) and (stopped or not held):
                self._holds.append(Hold(entry, entry))
            if stopped:
                self._points.append(replace(self._points[-1], values={}))
                self._fit.add(None)
            if position % self._stride == 0:
                self._sample(entry)
            last = entry

    def _sample(self, entry: Entry) -> None:
        proposal = entry.proposal
        values = self._trended.values(entry.setpoints, proposal.get("target", {}), entry.record["measured"])
        self._points.append(trends.Point(entry.wall, entry.time, values))
        self._fit.add(entry)
        self._sampled += 1
        for limit, price in proposal.get("active", {}).items():
            self._prices.setdefault(limit, []).append(price)

    def _longest_holds(self) -> list[Hold]:
        return sorted(sorted(self._holds, key=lambda hold: -hold.seconds)[:MOST_HOLDS], key=lambda hold: hold.first.id)

    def _plot(self, document: Document) -> None:
        def place(moment: Entry | trends.Point) -> float:
            return moment.wall if self._clock else moment.time

        shaded = [(place(hold.first), place(hold.last)) for hold in self._longest_holds()]
        if self._benefit.estimated:
            wall, time, actual, alone, gain = np.array(self._benefit.curve).T
            x, word = wall if self._clock else time, trends.objective_word(self._model)
            lines = [Line("left alone", x, alone, faint=True), Line("as run", x, actual)]
            panels = [
                Panel(f"Model's {word}", self._model.objective_unit, lines),
                Panel("Gain so far", self._benefit.unit, [Line("as run", x, gain)]),
            ]
            document.trends(panels, "Plant time (s)", self._clock, shaded)
        document.heading("Trends")
        panels = self._trended.panels(self._points, list(map(place, self._points)))
        document.trends(panels, "Plant time (s)", self._clock, shaded)
        self._fit.write(document, list(map(place, self._points)), self._clock)

    def _tables(self) -> Iterator[tuple[str, list[str], list[list[Any]]]]:
        unit = self._model.objective_unit
        prices = [
            [
                limit,
                round(100 * len(prices) / self._sampled, 1),
                float(np.mean(prices)),
                f"{unit} per {self._unit(limit)}",
            ]
            for limit, prices in sorted(self._prices.items(), key=lambda item: -len(item[1]))
        ]
        yield "Active limits", ["Limit", "% of cycles", "Mean shadow price", "Unit"], prices
        holds = [
            [
                local_time(hold.first.wall),
                duration(hold.seconds),
                Abnormal(hold.first.cause or "shed"),
                hold.first.reason,
            ]
            for hold in self._longest_holds()
        ]
        title = "Holds" if len(self._holds) <= MOST_HOLDS else f"The {MOST_HOLDS} longest of {len(self._holds)} holds"
        yield title, ["Began", "Lasted", "Cause", "Reason"], holds
        writes = [
            [name, outcome if outcome in ("confirmed", "rounded", "accepted") else Abnormal(outcome), count]
            for (name, outcome), count in sorted(self._writes.items())
        ]
        yield "Writes", ["Set-point", "Outcome", "Count"], writes
        runs = [
            [
                local_time(wall),
                *(run[key] for key in ("mode", "strategy", "version", "model_digest", "settings_digest")),
            ]
            for wall, run in self._runs
        ]
        yield "Starts and reloads", ["From", "Mode", "Strategy", "Version", "Model", "Settings"], runs

    def _unit(self, limit: str) -> str:
        variable = self._model.variables.get(limit.rpartition(".")[0])
        return variable.unit if variable and variable.unit else "unit"
