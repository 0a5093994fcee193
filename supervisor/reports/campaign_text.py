"""How a campaign ended on the emulated plant: what `simulate` and `demo` show of it."""

from collections.abc import Iterable, Mapping, Sequence

from supervisor.benefit.estimate import amount_unit
from supervisor.events import Note
from supervisor.registry import STRATEGIES
from supervisor.settings.setup import Setup
from supervisor.settings.tables.drto import Campaign
from supervisor.strategies.drto.campaign import TARGET_CHANGED
from supervisor.strategies.interface import strategy_class


class Outcome:
    """Give it each cycle's notes, so that it knows which target was the last. It is empty unless `drto` was run."""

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

    def off_spec(self, values: Mapping[str, float]) -> dict[str, float]:
        """Each variable of the last target's spec to its excess over it."""
        spec = (self._campaign.chosen(self._number) or self._campaign).spec
        return {name: max(one.ends[0] - values[name], values[name] - one.ends[1], 0.0) for name, one in spec.items()}

    def rows(self, finals: Sequence[Mapping[str, float]]) -> list[tuple[str, str, list[float]]]:
        """(Title, unit, a figure for each run's final values)."""
        variables, worth = self._setup.model.variables, self._campaign.end_value
        rows = [(f"Final {name}", variables[name].unit, [one[name] for one in finals]) for name in self.aims]
        if worth:
            earned = [sum(one[name] * worth[name] for name in worth) for one in finals]
            rows.insert(0, ("End value", amount_unit(self._setup.model), earned))
        excesses = [self.off_spec(one) for one in finals]
        return rows + [
            (f"Final {name} off spec by", variables[name].unit, [one[name] for one in excesses]) for name in excesses[0]
        ]
