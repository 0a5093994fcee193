"""One cycle of the journal in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from supervisor.journal.reader import Entry
from supervisor.journal.recompute import Recomputed
from supervisor.journal.status import utc
from supervisor.monitor.cycle_log import OUTCOMES
from supervisor.presentation.formats import (
    CORRECTION_HEADINGS,
    PRICE_HEADINGS,
    correction_rows,
    local_time,
    noticeable,
    price_rows,
    printable,
)
from supervisor.registry import STRATEGIES
from supervisor.strategies.interface import strategy_class
from supervisor.text import duration, listing, number

Rows = tuple[Sequence[str], list[list[Any]]]  # a table's headings and rows
MOST_READINGS = 60

MODES = {
    "active": "The supervisor was in control",
    "advising": "The supervisor was only advising",
    "standby": "The supervisor was standing by",
    "off": "The supervisor was switched off",
    "holding": "The supervisor was holding the set-points",
    "shed": "The supervisor had handed over to the DCS",
}


@dataclass(frozen=True)
class Explanation:
    """One journalled cycle, explained for `explain`."""

    entry: Entry
    run: dict[str, Any]
    writes: list[dict[str, Any]]
    last_write: float | None  # of an earlier cycle
    changed: list[str]

    def public(self, recomputed: Recomputed | None) -> dict[str, Any]:
        entry, proposal = self.entry, self.entry.proposal
        return {
            "time": utc(entry.wall),
            "cycle": entry.record["cycle"],
            "mode": entry.mode,
            "reason": entry.reason,
            "cause": entry.cause,
            "read": entry.record["measured"],
            "setpoints": entry.setpoints,
            "forecasts": {
                name: {"times": then["times"], "values": then["values"]} for name, then in self._forecasts.items()
            },
            **{key: proposal.get(key, {}) for key in ("active", "moves", "target", "figures")},
            **{key: proposal.get(key, {}) for key in ("predicted", "backoff", "backoff_costs")},
            "corrections": proposal.get("corrections", []),
            "writes": [{key: write[key] for key in ("name", "before", "value", "outcome")} for write in self.writes],
            **{key: proposal.get(key) for key in ("gain", "target_gain")},
            "unit": self.run["objective_unit"],
            "changed": self.changed,
            "recomputed": recomputed and asdict(recomputed),
        }

    def parts(self) -> Iterator[str | Rows]:
        entry, run = self.entry, self.run
        yield (
            f"Cycle {entry.record['cycle']} of {run['model']}, at {local_time(entry.wall, precise=True)}, "
            f"under the strategy {run['strategy']}.\n{MODES[entry.mode]}: {printable(entry.reason)}."
        )
        if entry.mode == "shed" and entry.cause:
            yield f"There was still a fault, with the cause {entry.cause}."
        yield from self._read()
        yield from self._foreseen()
        if corrections := entry.proposal.get("corrections"):
            yield "These were the largest corrections to the model."
            yield CORRECTION_HEADINGS, correction_rows(corrections)
        yield from self._limits()
        yield "\n".join(self._moves())
        if notes := [f"Noted: {printable(note['message'])}." for note in entry.record["notes"]]:
            yield "\n".join(notes)
        changed = " and the ".join(self.changed)
        yield (
            f"Changed since this cycle: the {changed}."
            if changed
            else "The model and the settings are unchanged since."
        )

    def verdict(self, recomputed: Recomputed | None) -> Iterator[str | Rows]:
        if recomputed is None:
            yield "There is nothing to recompute: the strategy was not asked in this cycle."
        elif recomputed.agrees:
            yield "Recomputed from the journal, the decision is the same."
        else:
            action = "a hold" if recomputed.hold else "a move" if recomputed.moves else "no move"
            yield f"Recomputed from the journal, the decision differs. It would now be {action}: {recomputed.reason}."
            then = self.entry.proposal["moves"]
            rows = [
                [name, value, then.get(name, value), recomputed.moves.get(name, value), self._unit(name)]
                for name, value in self.entry.setpoints.items()
            ]
            yield ("Set-point", "Read", "Proposed then", "Proposed now", "Unit"), rows

    def _optimised(self) -> bool:
        name = self.run["strategy"]
        return name in STRATEGIES and strategy_class(name).optimises

    def _unit(self, name: str) -> str:
        return str(self.run["units"].get(name, ""))

    def _read(self) -> Iterator[str | Rows]:
        record, known, rows = self.entry.record, self.entry.proposal.get("known", {}), []
        for key, (raw, status) in record["readings"].items():
            role, _, name = key.partition(":")
            if role == "measurement":
                value = record["measured"].get(name)
                remark = "" if value is not None else printable(f"not used: it read {number(raw)}, {status}")
                if name in known and number(known[name], digits=4) != number(value, digits=4):
                    remark = (f"{remark}; " if remark else "") + f"taken as {number(known[name])}"
                rows.append([name, value, self._unit(name), remark])
        listed = {row[0] for row in rows}
        rows += [
            [name, value, self._unit(name), "forecast" if name in self._forecasts else "estimated"]
            for name, value in known.items()
            if name not in listed
        ]
        shown = sorted(rows, key=lambda row: not row[3])[:MOST_READINGS]
        if not record["readings"]:
            yield "Nothing could be read."
        elif predicted := self.entry.proposal.get("predicted"):
            compared = [[name, value, predicted.get(name, ""), *rest] for name, value, *rest in shown]
            yield ("Read", "Value", "Predicted", "Unit", ""), compared
        elif rows:
            yield ("Read", "Value", "Unit", ""), shown
        if len(rows) > MOST_READINGS:
            yield f"{len(rows) - MOST_READINGS} more readings are given by --json."

    @property
    def _forecasts(self) -> dict[str, dict[str, Any]]:
        return dict(self.entry.record.get("forecasts", {}))

    def _foreseen(self) -> Iterator[str]:
        for name, then in self._forecasts.items():
            steps = zip(then["times"], then["values"], strict=True)
            if changes := [
                f"{number(value, self._unit(name))} in {duration(time)}" for time, value in steps if time > 0
            ]:
                yield f"By its forecast, {printable(name)} would be {listing(changes, most=6)}."

    def _limits(self) -> Iterator[str | Rows]:
        proposal = self.entry.proposal
        if active := proposal.get("active"):
            yield "These limits were active. A shadow price is what easing the limit by one unit would gain."
            yield PRICE_HEADINGS, price_rows(active, self.run)
        elif proposal and not proposal["hold"] and proposal["target"] and self._optimised():
            # With no target nothing was optimised, and the limits that hold a law back are named in its reason.
            yield "No limit was active."
        costs = proposal.get("backoff_costs", {})
        if margins := [
            [
                limit,
                number(margin, self._unit(limit.rpartition(".")[0]), 4),
                number(costs.get(limit), self.run["objective_unit"], 4),
            ]
            for limit, margin in proposal.get("backoff", {}).items()
            if margin
        ]:
            yield "It backed off from these limits. A margin's cost is what giving it up alone would gain."
            yield ("Limit", "Margin", "Cost"), margins

    def _moves(self) -> Iterator[str]:
        proposal, loops = self.entry.proposal, self.entry.record["loops"]
        written = {write["name"]: write for write in self.writes}
        for name, loop in loops.items():
            yield self._move(name, loop, written.get(name))
        if not written:
            earlier = f" The last write was at {local_time(self.last_write, precise=True)}." if self.last_write else ""
            yield f"Nothing was written.{earlier}"
        if proposal and not proposal["hold"]:
            if proposal["reason"] != self.entry.reason:
                yield f"The strategy's own reason: {printable(proposal['reason'])}."
            yield from self._gains(proposal)

    def _move(self, name: str, loop: dict[str, Any], write: dict[str, Any] | None) -> str:
        proposal, unit, before = self.entry.proposal, self._unit(name), loop["value"]
        wanted, target = proposal.get("moves", {}).get(name), proposal.get("target", {}).get(name)
        value = write["value"] if write else wanted
        if value is None or number(value, "", 7) == number(before, "", 7):
            words = f"{name} stayed at {number(before, unit, 7)}"
        else:
            verb = f"{'was' if write else 'would have been'} {'raised' if value > before else 'lowered'}"
            words = f"{name} {verb} from {number(before, '', 7)} to {number(value, unit, 7)}"
            edge, end = (loop["high"], loop["max"]) if value > before else (loop["low"], loop["min"])
            if abs(value - edge) <= 1e-3 * abs(edge - before):
                words += ", the end of its range" if edge == end else ", as far as one cycle may move it"
        if target is not None:
            words += f"; its target was {number(target, unit, 7)}"
        return f"{words}." + (f" The write {OUTCOMES[write['outcome']]}." if write else "")

    def _gains(self, proposal: dict[str, Any]) -> Iterator[str]:
        unit, word = self.run["objective_unit"], "cost" if self.run["sense"] > 0 else "profit"
        if proposal["objective"] is not None:
            yield f"With the set-points left alone, the model's {word} was {number(proposal['objective'], unit)}."
        gains = [
            f"{number(noticeable(proposal[key], proposal['objective']), unit, 4)} {where}"
            for key, where in (("gain", "from this move"), ("target_gain", "at the target"))
            if proposal[key] is not None and (key != "gain" or proposal["moves"])
        ]
        yield f"It expected a gain of {', and '.join(gains)}." if gains else "It put no figure on the gain."
        if figures := [f"{key} = {number(value)}" for key, value in proposal["figures"].items() if value is not None]:
            yield printable(f"The strategy's own figures: {', '.join(figures)}.")
