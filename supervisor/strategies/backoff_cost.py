"""What each margin costs: the gain at the steady optimum if that margin alone were given up."""

from dataclasses import dataclass, field, replace
from math import inf

from supervisor.errors import NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.search import search
from supervisor.numerics.steady.sqp import SqpStep
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.interface import Proposal
from supervisor.strategies.steady_problem import SteadyProblem, WarmStart

BACKOFF = Event("backoff", "info", ("limit", "margin", "cost", "spread"))
WARM_START = Slot("backoff_cost.warm_start", WarmStart)
EVERY = 10  # cycles between pricings
EXACT = 5  # margins that get an optimisation of their own, dearest first, so that a cycle stays short
NEWS = 0.25  # the change in a margin or its cost, as a share, that is worth a line in the log


@dataclass(frozen=True)
class Pricing:
    """The last costs, the cycle in which they are next worked out, and the figures that were last logged."""

    due: int = 0
    costs: dict[str, float] = field(default_factory=dict)
    logged: dict[str, list[float]] = field(default_factory=dict)


PRICING = Slot("backoff_cost.pricing", Pricing)


class BackoffCost:
    """Its own optimisation serves every strategy alike: not all have shadow prices, or have them in each cycle.

    A margin times its shadow price would also overstate one whose first part only uses up idle room.
    """

    def __init__(self, plant: OperatedPlant) -> None:
        self._plant = plant
        self._configured = {*plant.setup.settings.backoff.fixed, *plant.setup.settings.backoff.adapted}
        self._limits = {limit.name: limit for limit in plant.model.limits}

    def add_to(self, proposal: Proposal, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> None:
        """The total as the figure `backoff_cost`, and a note for each margin that is news."""
        if not corrected.backoff or proposal.hold:
            return
        pricing = PRICING.read(memory) or Pricing()
        if cycle_input.cycle >= pricing.due:
            costs, logged = self._costs(proposal, cycle_input, corrected, memory), dict(pricing.logged)
            for name, margin in corrected.backoff.items():
                figures = [margin, costs.get(name, 0.0), float(name in costs)]
                # A margin that the user did not ask for is news only once it costs something.
                wanted = name in logged or name in self._configured or costs.get(name)
                last = logged.get(name, [inf] * len(figures))
                if wanted and any(
                    abs(now - then) > NEWS * min(now, then) for now, then in zip(figures, last, strict=True)
                ):
                    logged[name] = figures
                    proposal.notes = [
                        *proposal.notes,
                        self._note(name, margin, costs.get(name), corrected.spread.get(name)),
                    ]
            pricing = Pricing(cycle_input.cycle + EVERY, costs, logged)
            PRICING.write(memory, pricing)
        proposal.backoff_costs = {name: cost for name, cost in pricing.costs.items() if name in corrected.backoff}
        proposal.figures = proposal.figures | {"backoff_cost": sum(pricing.costs.values()) if pricing.costs else None}

    def _costs(
        self, proposal: Proposal, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory
    ) -> dict[str, float]:
        """By limit; empty if unknown. With no steady optimum, as in a batch, the strategy's prices must do."""
        unconfined = replace(corrected, trust_region={}, probe=None)
        try:
            problem = SteadyProblem(self._plant, cycle_input, unconfined, memory, WARM_START)
            best = problem.optimum()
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
            if costs[name] and (gain := self._gain_without(name, corrected.backoff[name], problem, best)) is not None:
                costs[name] = gain
        return costs

    def _gain_without(self, name: str, margin: float, problem: SteadyProblem, best: SqpStep) -> float | None:
        bounds = problem.nlp.bounds.copy()
        bounds[list(self._limits).index(name)] += self._limits[name].sign * margin
        nlp = replace(problem.nlp, bounds=bounds)
        freer = search(nlp, best.steady, problem.bounds, best.multipliers)
        return max(nlp.evaluate(best.steady)[0] - nlp.evaluate(freer.steady)[0], 0.0) if not freer.failed else None

    def _note(self, name: str, margin: float, cost: float | None, spread: float | None) -> Note:
        model = self._plant.model
        size = f"{margin:.3g} {model.variables[self._limits[name].variable].unit}".rstrip()
        if cost is None:
            price = "has no known cost now: the model has no steady optimum within the margins"
        else:
            price = f"costs {cost:.4g} {model.objective_unit}".rstrip() if cost else "costs nothing now"
        return BACKOFF(f"staying {size} inside {name} {price}", limit=name, margin=margin, cost=cost, spread=spread)
