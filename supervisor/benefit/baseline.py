"""From the journal's cycles: what drove the plant, and what would have with the set-points left alone."""

from collections.abc import Iterable, Mapping
from typing import Any

from supervisor.cycle.readback import tolerance
from supervisor.journal.reader import Entry
from supervisor.numerics.dynamic.simulator import SimulatorInput
from supervisor.settings.setup import Setup


class Baseline:
    """The set-points without the supervisor: the first that were read, with every change that was not our write."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._given = {*setup.model.names("disturbance", "parameter"), *setup.fixed_inputs}
        self._known: dict[str, float] = {}
        self._read: dict[str, float] = {}
        self._written: dict[str, float] = {}  # since each set-point was last read
        self.first: dict[str, float] = {}
        self.setpoints: dict[str, float] = {}
        self.outside_moves = 0

    def follow(self, entry: Entry, writes: Iterable[Mapping[str, Any]]) -> tuple[SimulatorInput, SimulatorInput] | None:
        """The inputs up to this cycle, (as they were, left alone); None if not every set-point could be read."""
        valves, read = self._setup.manipulated, entry.setpoints
        for name in valves.keys() & read.keys():
            self._take(name, read[name])
        self._written |= {write["name"]: write["value"] for write in writes if write["outcome"] != "not-sent"}
        measured = entry.record["measured"]
        fresh = entry.proposal.get("known") or measured
        self._known = self._known | {name: fresh[name] for name in self._given & fresh.keys()}
        if not valves.keys() <= read.keys():
            return None
        self.first = self.first or {name: read[name] for name in valves}
        loops = entry.record["loops"]
        by_hand = [name for name, valve in valves.items() if loops[name]["mode"] == "manual" and valve != name]
        if any(valves[name] not in measured for name in by_hand):
            return None
        positions = {name: measured[valves[name]] for name in by_hand}
        actual, alone = (
            SimulatorInput({name: values[name] for name in valves}, self._known).with_valves(positions, valves)
            for values in (read, self.setpoints)
        )
        return actual, alone

    def _take(self, name: str, value: float) -> None:
        """Note a reading. One that our own write cannot explain is an outside move, which the baseline follows."""
        before = self._read.get(name)
        self._read[name] = value
        if before is None:
            self.setpoints[name] = value
            return
        # Our write may have been refused or cut short, or kept by the DCS in 32 bits.
        low, high = sorted((before, self._written.pop(name, before)))
        slack = tolerance(value, high - low)
        if not low - slack <= value <= high + slack:
            self.setpoints[name] = value
            self.outside_moves += 1
