"""How a campaign ended on the emulated plant: what `simulate` and `demo` show of it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from supervisor.benefit.estimate import amount_unit
from supervisor.events import Note
from supervisor.registry import STRATEGIES
from supervisor.settings.setup import Setup
from supervisor.settings.tables.drto import Campaign
from supervisor.strategies.drto.campaign import TARGET_CHANGED
from supervisor.strategies.interface import strategy_class

ROUND_OFF = 1e-7  # of a limit: a smaller excess over it is not shown


class RunEnding:
    """How runs on the true plant ended, against the campaign's last target and the limits.

    Give it each cycle's notes, so that it knows which target was the last. Only `drto` runs a campaign.
    """

    def __init__(self, setup: Setup, strategies: Iterable[str]) -> None:
        self._setup = setup
        planned = any(strategy_class(name).needs.dynamics for name in strategies if name in STRATEGIES)
        self._campaign = campaign = (planned and setup.settings.drto.campaign) or Campaign()
        self._number = campaign.target
        named = (name for target in (campaign, *campaign.targets.values()) for name in (*target.spec, *target.end))
        # Set-points are shown anyway.
        self.aims = [name for name in dict.fromkeys([*named, *campaign.end_value]) if name not in setup.manipulated]
        self.objective_counts = campaign.running_weight > 0

    def note(self, notes: Iterable[Note]) -> None:
        for note in notes:
            if note.event == TARGET_CHANGED.name:
                self._number = note.fields["target"]

    def end_value(self, values: Mapping[str, float]) -> float:
        return sum(values[name] * worth for name, worth in self._campaign.end_value.items())

    def off_spec(self, values: Mapping[str, float]) -> dict[str, float]:
        """Each variable of the last target's spec to its excess over it."""
        spec = (self._campaign.chosen(self._number) or self._campaign).spec
        return {
            name: max(allowed.ends[0] - values[name], values[name] - allowed.ends[1], 0.0)
            for name, allowed in spec.items()
        }

    def rows(self, finals: Sequence[Mapping[str, float]], violations: Sequence[Mapping[str, float]]) -> list[list[Any]]:
        """[title, unit, a figure for each run]: how the campaign ended, and the worst excess over each broken limit."""
        variables = self._setup.model.variables
        rows = [[f"Final {name}", variables[name].unit, *(final[name] for final in finals)] for name in self.aims]
        if self._campaign.end_value:
            rows.insert(0, ["End value", amount_unit(self._setup.model), *map(self.end_value, finals)])
        off_spec = [self.off_spec(final) for final in finals]
        for name in off_spec[0]:
            rows.append([f"Final {name} off spec by", variables[name].unit, *(run[name] for run in off_spec)])
        for limit in self._setup.operated.limits:
            excess = [violation.get(limit.name, 0.0) for violation in violations]
            if max(excess) > ROUND_OFF * abs(limit.value):
                rows.append([f"Worst excess over {limit.name}", variables[limit.variable].unit, *excess])
        return rows
