"""What each margin costs: the gain at the steady optimum if that margin alone were given up."""

from dataclasses import replace

from supervisor.errors import NoResult
from supervisor.estimation.adaptive_backoff import spread
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import SqpStep, solve_sqp
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.interface import Proposal
from supervisor.strategies.steady_problem import SteadyProblem, WarmStart

BACKOFF = Event("backoff", "info", ("limit", "margin", "cost", "spread"))
WARM_START = Slot("backoff_cost.warm_start", WarmStart)
EVERY = 10  # cycles between pricings
EXACT = 5  # margins that get an optimisation of their own, dearest first, so that a cycle stays short
NEWS = 0.2  # the change in a margin or its cost, as a share, that is worth a line in the log


class BackoffCost:
    """Its own optimisation serves every strategy alike: not all have shadow prices, or have them in each cycle.

    A margin times its shadow price would also overstate one whose first part only uses up idle room.
    """

    def __init__(self, plant: OperatedPlant) -> None:
        self._plant = plant
        self._limits = {limit.name: limit for limit in plant.model.limits}

    def add_to(self, proposal: Proposal, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> None:
        """The total as the figure `backoff_cost`, and a note for each margin that is news."""
        if not corrected.backoff or proposal.hold:
            return
        if cycle_input.cycle >= memory.working.get("margin_costs.due", 0):
            costs = self._costs(proposal, cycle_input, corrected, memory)
            memory.working["margin_costs.due"] = cycle_input.cycle + EVERY
            memory.working["margin_costs.total"] = sum(costs.values()) if costs else None
            proposal.notes = [*proposal.notes, *self._news(corrected, costs, memory)]
        proposal.figures = proposal.figures | {"backoff_cost": memory.working["margin_costs.total"]}

    def _costs(
        self, proposal: Proposal, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory
    ) -> dict[str, float]:
        """By limit; empty if unknown. With no steady optimum, as in a batch, the strategy's prices must do."""
        unconfined = replace(corrected, trust_region={}, probe=None)
        try:
            outlook = SteadyProblem(self._plant, cycle_input, unconfined, memory, WARM_START)
            best = outlook.optimum()
        except NoResult:
            best = None
        if best is None or best.violated.any():
            multipliers = proposal.active
            return (
                {name: size * multipliers.get(name, 0.0) for name, size in corrected.backoff.items()}
                if multipliers
                else {}
            )
        multipliers = dict(zip(self._limits, best.multipliers.tolist(), strict=True))
        costs = {name: size * max(multipliers[name], 0.0) for name, size in corrected.backoff.items()}
        for name in sorted(costs, key=costs.__getitem__, reverse=True)[:EXACT]:
            if costs[name] and (gain := self._gain_without(name, corrected.backoff[name], outlook, best)) is not None:
                costs[name] = gain
        return costs

    def _gain_without(self, name: str, margin: float, outlook: SteadyProblem, best: SqpStep) -> float | None:
        bounds = outlook.nlp.bounds.copy()
        bounds[list(self._limits).index(name)] += self._limits[name].sign * margin
        nlp = replace(outlook.nlp, bounds=bounds)
        freer = solve_sqp(nlp, best.steady, outlook.bounds, best.multipliers)
        return max(nlp.evaluate(best.steady)[0] - nlp.evaluate(freer.steady)[0], 0.0) if not freer.failed else None

    def _news(self, corrected: CorrectedModel, costs: dict[str, float], memory: Memory) -> list[Note]:
        told, notes = dict(memory.working.get("margin_costs.told", {})), []
        for name, margin in corrected.backoff.items():
            now = [margin, costs.get(name, 0.0), float(name in costs)]
            if name not in told or any(abs(a - b) > NEWS * max(a, b) for a, b in zip(now, told[name], strict=True)):
                told[name] = now
                notes.append(self._note(name, margin, costs.get(name), memory))
        memory.working["margin_costs.told"] = told
        return notes

    def _note(self, name: str, margin: float, cost: float | None, memory: Memory) -> Note:
        model = self._plant.model
        size = f"{margin:.3g} {model.variables[self._limits[name].variable].unit}".rstrip()
        if cost is None:
            price = "has no known cost now: the model has no steady optimum within the margins"
        else:
            price = f"costs {cost:.4g} {model.objective_unit}".rstrip() if cost else "costs nothing now"
        measured = spread(name, memory) if name in self._plant.setup.settings.backoff.adapted else None
        return BACKOFF(f"staying {size} inside {name} {price}", limit=name, margin=margin, cost=cost, spread=measured)
