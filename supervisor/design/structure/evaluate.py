"""What it costs to hold a set of variables: their best laws, flexibility and pairing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf, nan

import numpy as np
from scipy.spatial.distance import cdist

from supervisor.design.structure.flexibility import Flexibility, flexibility, worst_in_range
from supervisor.design.structure.flexibility_ranges import flexibility_in_ranges
from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.pairing import Pair, freedoms, independent, pairing
from supervisor.design.structure.periods import Periods
from supervisor.errors import InputError, NoResult, listing
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.multiperiod.full_space import FullSolver, Multiperiod, Solution
from supervisor.numerics.multiperiod.reduced_space import on_one_branch, solve_reduced
from supervisor.numerics.multiperiod.scenarios import ScenarioModel, ScenarioSteadyMap
from supervisor.numerics.solvers.batched_lu import Indices
from supervisor.numerics.solvers.nlp import EXPLANATIONS
from supervisor.numerics.steady.optimum import SteadyOptimizer

Held = tuple[str, ...]
MOST_COEFFICIENTS = 300
MOST_CUTS = 40  # worst cases added to the periods, for one structure
BEYOND = np.array([1 / 16, 1 / 4, 1])  # shares of the way from a worst case to the edge of the box
CURE = "design.cover = true looks for laws that keep the limits between the grid's points too"
REASONS = {
    **{str(status): words for status, words in EXPLANATIONS.items()},
    "infeasible": "no laws were found that keep every limit in every period",
    "singular": "these variables do not determine the plant: one of them follows from the others, or nothing moves it",
    "fold": "these variables do not determine the plant: its gain changes sign within the range",
}


@dataclass(frozen=True)
class Structure:
    held: Held
    status: str
    message: str = ""
    cost: float = inf  # scaled, and least for the best
    objective: float = nan
    loss: float = nan  # against the bound, in the objective's unit
    laws: Laws | None = None
    flexibility: Flexibility | None = None
    pairing: dict[str, Pair] = field(default_factory=dict)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)  # each law's least and greatest value

    @property
    def usable(self) -> bool:
        return self.flexibility is not None and self.flexibility.enough


class StructureEvaluator:
    """Solves the multiperiod bound, and then any structure from it. No answer depends on an earlier one.

    With `cover`, and always for a sample, laws must keep the limits between the periods too.
    """

    def __init__(
        self,
        model: CompiledModel,
        free: Sequence[str],
        candidates: Sequence[str],
        periods: Periods,
        form: Form,
        ranges: Mapping[str, float],
        cover: bool = False,
    ) -> None:
        self.periods, self.form, self._ranges = periods, form, ranges
        self.covers = cover or periods.kind == "sample"
        if len(free) * form.size > MOST_COEFFICIENTS:
            raise InputError(
                f"{len(free)} laws of {form.size} coefficients are more than the limit of {MOST_COEFFICIENTS}; "
                "lower --order"
            )
        self._optimizer = SteadyOptimizer(model, free)
        optimum = self._optimizer.solve(model.nominal)
        if not optimum.solved:
            raise NoResult(f"at the nominal disturbances, {optimum.message}")
        self.ensemble = ensemble = ScenarioModel(model, free, periods.names, candidates, optimum.values)
        if np.linalg.matrix_rank(self._terms(periods.d)) < form.size:
            cure = f"--points above {form.order}" if periods.kind == "grid" else "more design.samples"
            raise InputError(f"these periods cannot determine laws of order {form.order}: use {cure}, or a lower order")
        self._uniform = np.tile(ensemble.reference, (len(periods.d), 1))
        # Most of what is infeasible is so at the extremes already, which is far quicker to show.
        levels = np.unique(periods.d)
        levels = levels[np.linspace(0, len(levels) - 1, max(3, form.order + 2)).round().astype(int)]
        corners = np.flatnonzero(np.isin(periods.d, levels).all(axis=1))
        self._extremes = corners if periods.kind == "grid" and 2 * len(corners) < len(periods.d) else corners[:0]
        self.bound = self._bound()
        # One point may be singular by chance, so a structure is refused at once only if all of these agree.
        some = np.unique(np.linspace(0, len(periods.d) - 1, 4).astype(int))
        gains = (freedoms(ensemble, self.bound.x[period], periods.d[period]) for period in some)
        self._gains = [one for one in gains if one is not None]

    def independent(self, held: Held) -> bool:
        return not self._gains or any(independent(self.ensemble, gains, held) for gains in self._gains)

    def least_cost(self, held: Held) -> float:
        """A bound on every structure that holds at least these: infinite if none can work, -inf if unknown."""
        if not self.independent(held):
            return inf
        solution = self._solve(self._problem(held), self.bound.x)
        return {"optimal": solution.cost, "infeasible": inf}.get(solution.status, -inf)

    def appraise(self, held: Held, cutoff: float = inf, cover: bool = False) -> Structure:
        """A structure that costs more than `cutoff` gets its cost only. `cover` is as above, for this one alone."""
        if not self.independent(held):
            return Structure(held, "singular", REASONS["singular"])
        problem, start, cover = self._problem(held), self.bound.x, cover or self.covers
        for _ in range(1 + MOST_CUTS):
            solution = self._solve(problem, start)
            structure = self._describe(problem, solution, cutoff)
            found = structure.flexibility
            if found is None or found.enough:
                break
            if not cover:
                return replace(structure, message=f"{structure.message}; {CURE}")
            # Where the laws fail joins the periods, with no weight, until they cover the box.
            cuts = np.outer(found.index + (1 - found.index) * BEYOND, found.ray)
            assert structure.laws is not None
            worst = worst_in_range(self.ensemble, structure.laws, _central(problem, solution))
            cuts = np.unique(cuts if worst is None else np.vstack([cuts, worst]), axis=0)
            start, d = np.vstack([solution.x, solution.x[_nearest(cuts, problem.d)]]), np.vstack([problem.d, cuts])
            problem = replace(
                problem, d=d, weights=np.append(problem.weights, np.zeros(len(cuts))), terms=self._terms(d)
            )
        return structure

    def mean_cost(self, laws: Laws) -> float:
        """Under given laws, whatever limits they break. NaN if some period has no steady state."""
        ensemble, d = self.ensemble, self.periods.d
        holding = ScenarioSteadyMap(ensemble, laws.held)
        s = laws.values(ensemble.disturbances, ensemble.nominal + d * ensemble.deviations)
        return float(
            self.periods.weights @ holding.settle(self.bound.x, d, s / ensemble.sizes[holding.slots]).rows[:, -1]
        )

    def _terms(self, d: Array) -> Array:
        ensemble = self.ensemble
        return self.form.terms(self.form.scaled(ensemble.disturbances, ensemble.nominal + d * ensemble.deviations))

    def _problem(self, held: Held) -> Multiperiod:
        ranges = (
            np.array([self._ranges.get(name, 0.0) for name in held]) / self.ensemble.sizes[self.ensemble.slots(held)]
        )
        return Multiperiod(
            self.ensemble, held, self.periods.d, self.periods.weights, self._terms(self.periods.d), ranges
        )

    def _bound(self) -> Solution:
        problem = self._problem(())
        solution = FullSolver(problem).solve(self._uniform)
        if solution.status == "optimal":
            return solution
        # One period at a time is slower, but finds the one at fault and says why.
        x, ensemble = self._uniform.copy(), self.ensemble
        for period in np.argsort(-np.abs(problem.d).sum(axis=1), kind="stable"):
            disturbed = ensemble.disturbed(problem.d[period])
            optimum = self._optimizer.solve(ensemble.model.point(disturbed, ensemble.point(ensemble.reference)))
            if not optimum.solved:
                place = listing(f"{name} = {value:.6g}" for name, value in disturbed.items())
                raise NoResult(f"no structure can cover the disturbances' range: at {place}, {optimum.message}")
            x[period] = ensemble.scaled(optimum.values)
        return replace(solution, status="optimal", x=x, cost=problem.mean_cost(x))

    def _determines(self, problem: Multiperiod) -> bool:
        return len(problem.held) == len(self.ensemble.free) and not problem.ranges.any()

    def _solve(self, problem: Multiperiod, start: Array) -> Solution:
        if self._determines(problem) and (quick := solve_reduced(problem, start)).status == "optimal":
            return quick
        if len(few := self._extremes):
            weights = np.full(len(few), 1 / len(few))
            rough = self._persist(
                replace(problem, d=problem.d[few], weights=weights, terms=problem.terms[few]), start[few]
            )
            if rough.status == "infeasible":
                return rough
            if rough.status == "optimal" and self._determines(problem):
                guess = rough.x[_nearest(problem.d, problem.d[few])]
                if (quick := solve_reduced(problem, guess, rough.coefficients)).status == "optimal":
                    return quick
        return self._persist(problem, start)

    def _persist(self, problem: Multiperiod, start: Array) -> Solution:
        """The solver's verdicts are local, so a bad one gets a second opinion, from the nominal optimum."""
        solver = FullSolver(problem)
        first = solver.solve(start)
        if first.status == "optimal" and not self._folded(problem, first):
            return first
        second = solver.solve(np.tile(self.ensemble.reference, (len(start), 1)))
        return second if second.status == "optimal" or first.status not in ("optimal", "infeasible") else first

    def _folded(self, problem: Multiperiod, solution: Solution) -> bool:
        """Whether the optimiser chose among several steady states, as no controller could."""
        if len(problem.held) < len(self.ensemble.free):
            return False
        holding = ScenarioSteadyMap(self.ensemble, problem.held)
        s = self.ensemble.evaluate(solution.x, problem.d)[0][:, holding.rows[self.ensemble.equations :]]
        return not on_one_branch(holding.settle(solution.x, problem.d, s))

    def _describe(self, problem: Multiperiod, solution: Solution, cutoff: float) -> Structure:
        held, ensemble = tuple(problem.held), self.ensemble
        if solution.status != "optimal":
            return Structure(held, solution.status, REASONS[solution.status])
        if self._folded(problem, solution):
            return Structure(held, "singular", REASONS["fold"])
        loss = max(solution.cost - self.bound.cost, 0.0) * ensemble.cost_size
        structure = Structure(held, "optimal", "", solution.cost, ensemble.objective(solution.cost), loss)
        if solution.cost > cutoff:
            return structure
        laws = self._laws(held, solution.coefficients)
        centre = _central(problem, solution)
        if problem.ranges.any():
            found: Flexibility | None = flexibility_in_ranges(ensemble, laws, problem.ranges, centre)
        else:
            found = flexibility(ensemble, laws, centre)
            s = self._terms(0 * problem.d[:1]) @ solution.coefficients.T
            centre = ScenarioSteadyMap(ensemble, held).settle(centre, 0 * problem.d[:1], s).x[0]
        found = found or Flexibility.at(ensemble, 0.0, 0 * problem.d[0], None)
        values = problem.terms @ laws.coefficients.T
        return replace(
            structure,
            message="" if found.enough else f"not recommended: within the range, {found.in_words()}",
            laws=laws,
            flexibility=found,
            pairing=pairing(ensemble, held, centre),
            spans={name: (float(one.min()), float(one.max())) for name, one in zip(held, values.T, strict=True)},
        )

    def _laws(self, held: Held, scaled: Array) -> Laws:
        """In the variables' units, without the solver's last digits: 35 + 0 d, not 35.000000001 + 1e-10 d."""
        sizes = self.ensemble.sizes[self.ensemble.slots(held)]
        coefficients = np.where(np.abs(scaled) < 2e-8, 0.0, scaled) * sizes[:, None]
        for limit in self.ensemble.limits:
            if limit.variable in held:
                row = held.index(limit.variable)
                if abs(coefficients[row, 0] - limit.value) < 2e-8 * sizes[row]:
                    coefficients[row, 0] = limit.value
        return Laws(self.form, held, coefficients)


def _nearest(points: Array, among: Array) -> Indices:
    return np.asarray(cdist(points, among, "cityblock").argmin(axis=1))


def _central(problem: Multiperiod, solution: Solution) -> Array:
    """The x of the period nearest to the nominal disturbances."""
    return np.asarray(solution.x[np.abs(problem.d).sum(axis=1).argmin()])
