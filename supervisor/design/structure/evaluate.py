"""Evaluate one control structure: the multiperiod problem of Kookos 2005 with the controlled variables given.

    min over x_k and A of  sum_k weight_k * cost(x_k, d_k)
    subject to  the steady model and the limits in each period k,  and  y(x_k, d_k) = A terms(d_k)

x_k is the plant's steady state under the disturbances d_k, y are the controlled variables, and A are the coefficients
of their laws. With nothing controlled this is the bound that no structure can beat.

The paper keeps the limits in the periods only. Here the laws' flexibility index is found as well, and with `cover` its
worst cases are added as periods until the laws keep the limits over the whole range.
"""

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
from supervisor.errors import InputError, NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.multiperiod.full_space import FullSolver, Multiperiod, Solution
from supervisor.numerics.multiperiod.reduced_space import on_one_branch, solve_reduced
from supervisor.numerics.multiperiod.scenarios import ScenarioModel, ScenarioSteadyMap
from supervisor.numerics.solvers.batched_lu import Indices
from supervisor.numerics.solvers.nlp import EXPLANATIONS
from supervisor.numerics.steady.optimum import SteadyOptimizer
from supervisor.text import listing

Controlled = tuple[str, ...]
MOST_COEFFICIENTS = 300
MOST_CUTS = 40  # worst cases added to the periods, for one structure
BEYOND = np.array([1 / 16, 1 / 4, 1])  # shares of the way from a worst case to the edge of the box
GAIN_PERIODS = 4  # in which the controlled variables' independence is tested
SOLVER_NOISE = 2e-8  # a scaled coefficient this close to zero or to a limit is put exactly there
CURE = "design.cover = true looks for laws that keep the limits between the grid's points too"
REASONS = {
    **{str(status): words for status, words in EXPLANATIONS.items()},
    "infeasible": "no laws were found that keep every limit in every period",
    "singular": "these variables do not determine the plant: one of them follows from the others, or nothing moves it",
    "fold": "these variables do not determine the plant: its gain changes sign within the range",
}


@dataclass(frozen=True)
class EvaluatedStructure:
    """A set of controlled variables with its cost, best laws, flexibility and pairing, or the reason why it has
    none.
    """

    controlled: Controlled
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
        self._arguments = model, free, candidates, periods, form, ranges, cover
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
        self.scenarios = scenarios = ScenarioModel(model, free, periods.names, candidates, optimum.values)
        if np.linalg.matrix_rank(self._terms(periods.d)) < form.size:
            cure = f"--points above {form.order}" if periods.kind == "grid" else "more design.samples"
            raise InputError(f"these periods cannot determine laws of order {form.order}: use {cure}, or a lower order")
        self._uniform = np.tile(scenarios.reference, (len(periods.d), 1))
        # Most infeasible structures already fail on a coarse grid with the corners, which is far quicker to solve.
        levels = np.unique(periods.d)
        levels = levels[np.linspace(0, len(levels) - 1, max(3, form.order + 2)).round().astype(int)]
        corners = np.flatnonzero(np.isin(periods.d, levels).all(axis=1))
        self._extremes = corners if periods.kind == "grid" and 2 * len(corners) < len(periods.d) else corners[:0]
        self.bound = self._bound()
        # One point may be singular by chance, so a structure is refused at once only if all of these agree.
        some = np.unique(np.linspace(0, len(periods.d) - 1, GAIN_PERIODS).astype(int))
        gains = (freedoms(scenarios, self.bound.x[period], periods.d[period]) for period in some)
        self._gains = [gain for gain in gains if gain is not None]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Solvers cannot be pickled, so a cluster's worker builds its own."""
        return type(self), self._arguments

    def independent(self, controlled: Controlled) -> bool:
        return not self._gains or any(independent(self.scenarios, gains, controlled) for gains in self._gains)

    def least_cost(self, controlled: Controlled) -> float:
        """A lower bound for every structure that controls at least these: inf if none can work, -inf if unknown."""
        if not self.independent(controlled):
            return inf
        solution = self._solve(self._problem(controlled), self.bound.x)
        return {"optimal": solution.cost, "infeasible": inf}.get(solution.status, -inf)

    def evaluate(self, controlled: Controlled, cutoff: float = inf, cover: bool = False) -> EvaluatedStructure:
        """A structure that costs more than `cutoff` gets its cost only. `cover` is as above, for this one alone."""
        if not self.independent(controlled):
            return EvaluatedStructure(controlled, "singular", REASONS["singular"])
        problem, start, cover = self._problem(controlled), self.bound.x, cover or self.covers
        for _ in range(1 + MOST_CUTS):
            solution = self._solve(problem, start)
            structure = self._describe(problem, solution, cutoff)
            flexible = structure.flexibility
            if flexible is None or flexible.enough:
                break
            if not cover:
                return replace(structure, message=f"{structure.message}; {CURE}")
            # Constraint generation: the points at which the laws fail are added as periods of weight zero.
            cuts = np.outer(flexible.index + (1 - flexible.index) * BEYOND, flexible.ray)
            assert structure.laws is not None
            worst = worst_in_range(self.scenarios, structure.laws, _central(problem, solution))
            cuts = np.unique(cuts if worst is None else np.vstack([cuts, worst]), axis=0)
            start, d = np.vstack([solution.x, solution.x[_nearest(cuts, problem.d)]]), np.vstack([problem.d, cuts])
            problem = replace(
                problem, d=d, weights=np.append(problem.weights, np.zeros(len(cuts))), terms=self._terms(d)
            )
        return structure

    def mean_cost(self, laws: Laws) -> float:
        """Under given laws, whatever limits they break. NaN if some period has no steady state."""
        scenarios, d = self.scenarios, self.periods.d
        steady_map = ScenarioSteadyMap(scenarios, laws.controlled)
        s = laws.values(scenarios.disturbances, scenarios.nominal + d * scenarios.deviations)
        return float(
            self.periods.weights @ steady_map.solve(self.bound.x, d, s / scenarios.sizes[steady_map.slots]).rows[:, -1]
        )

    def _terms(self, d: Array) -> Array:
        scenarios = self.scenarios
        return self.form.terms(self.form.scaled(scenarios.disturbances, scenarios.nominal + d * scenarios.deviations))

    def _problem(self, controlled: Controlled) -> Multiperiod:
        ranges = (
            np.array([self._ranges.get(name, 0.0) for name in controlled])
            / self.scenarios.sizes[self.scenarios.slots(controlled)]
        )
        return Multiperiod(
            self.scenarios, controlled, self.periods.d, self.periods.weights, self._terms(self.periods.d), ranges
        )

    def _bound(self) -> Solution:
        problem = self._problem(())
        solution = FullSolver(problem).solve(self._uniform)
        if solution.status == "optimal":
            return solution
        # One period at a time is slower, but finds the one at fault and says why.
        x, scenarios = self._uniform.copy(), self.scenarios
        for period in np.argsort(-np.abs(problem.d).sum(axis=1), kind="stable"):
            disturbed = scenarios.disturbed(problem.d[period])
            optimum = self._optimizer.solve(scenarios.model.point(disturbed, scenarios.point(scenarios.reference)))
            if not optimum.solved:
                place = listing(f"{name} = {value:.6g}" for name, value in disturbed.items())
                raise NoResult(f"no structure can cover the disturbances' range: at {place}, {optimum.message}")
            x[period] = scenarios.scaled(optimum.values)
        return replace(solution, status="optimal", x=x, cost=problem.mean_cost(x))

    def _determines(self, problem: Multiperiod) -> bool:
        return len(problem.held) == len(self.scenarios.free) and not problem.ranges.any()

    def _solve(self, problem: Multiperiod, start: Array) -> Solution:
        if self._determines(problem) and (reduced := solve_reduced(problem, start)).status == "optimal":
            return reduced
        if len(few := self._extremes):
            weights = np.full(len(few), 1 / len(few))
            rough = self._solve_full(
                replace(problem, d=problem.d[few], weights=weights, terms=problem.terms[few]), start[few]
            )
            if rough.status == "infeasible":
                return rough
            if rough.status == "optimal" and self._determines(problem):
                guess = rough.x[_nearest(problem.d, problem.d[few])]
                if (reduced := solve_reduced(problem, guess, rough.coefficients)).status == "optimal":
                    return reduced
        return self._solve_full(problem, start)

    def _solve_full(self, problem: Multiperiod, start: Array) -> Solution:
        """Solve in the full space. IPOPT's answers are local, so a failure is tried again from the nominal optimum."""
        solver = FullSolver(problem)
        first = solver.solve(start)
        if first.status == "optimal" and not self._folded(problem, first):
            return first
        second = solver.solve(np.tile(self.scenarios.reference, (len(start), 1)))
        return second if second.status == "optimal" or first.status not in ("optimal", "infeasible") else first

    def _folded(self, problem: Multiperiod, solution: Solution) -> bool:
        """Whether the optimiser chose among several steady states, as no controller could."""
        if len(problem.held) < len(self.scenarios.free):
            return False
        steady_map = ScenarioSteadyMap(self.scenarios, problem.held)
        s = self.scenarios.evaluate(solution.x, problem.d)[0][:, steady_map.rows[self.scenarios.equations :]]
        return not on_one_branch(steady_map.solve(solution.x, problem.d, s))

    def _describe(self, problem: Multiperiod, solution: Solution, cutoff: float) -> EvaluatedStructure:
        controlled, scenarios = tuple(problem.held), self.scenarios
        if solution.status != "optimal":
            return EvaluatedStructure(controlled, solution.status, REASONS[solution.status])
        if self._folded(problem, solution):
            return EvaluatedStructure(controlled, "singular", REASONS["fold"])
        loss = max(solution.cost - self.bound.cost, 0.0) * scenarios.cost_size
        structure = EvaluatedStructure(
            controlled, "optimal", "", solution.cost, scenarios.objective(solution.cost), loss
        )
        if solution.cost > cutoff:
            return structure
        laws = self._laws(controlled, solution.coefficients)
        centre = _central(problem, solution)
        if problem.ranges.any():
            flexible: Flexibility | None = flexibility_in_ranges(scenarios, laws, problem.ranges, centre)
        else:
            flexible = flexibility(scenarios, laws, centre)
            s = self._terms(0 * problem.d[:1]) @ solution.coefficients.T
            centre = ScenarioSteadyMap(scenarios, controlled).solve(centre, 0 * problem.d[:1], s).x[0]
        flexible = flexible or Flexibility.at(scenarios, 0.0, 0 * problem.d[0], None)
        values = problem.terms @ laws.coefficients.T
        return replace(
            structure,
            message="" if flexible.enough else f"not recommended: within the range, {flexible.in_words()}",
            laws=laws,
            flexibility=flexible,
            pairing=pairing(scenarios, controlled, centre),
            spans={
                name: (float(series.min()), float(series.max()))
                for name, series in zip(controlled, values.T, strict=True)
            },
        )

    def _laws(self, controlled: Controlled, scaled: Array) -> Laws:
        """In the variables' units, without the solver's last digits: 35 + 0 d, not 35.000000001 + 1e-10 d."""
        sizes = self.scenarios.sizes[self.scenarios.slots(controlled)]
        coefficients = np.where(np.abs(scaled) < SOLVER_NOISE, 0.0, scaled) * sizes[:, None]
        for limit in self.scenarios.limits:
            if limit.variable in controlled:
                row = controlled.index(limit.variable)
                if abs(coefficients[row, 0] - limit.value) < SOLVER_NOISE * sizes[row]:
                    coefficients[row, 0] = limit.value
        return Laws(self.form, controlled, coefficients)


def _nearest(points: Array, among: Array) -> Indices:
    return np.asarray(cdist(points, among, "cityblock").argmin(axis=1))


def _central(problem: Multiperiod, solution: Solution) -> Array:
    """The x of the period nearest to the nominal disturbances."""
    return np.asarray(solution.x[np.abs(problem.d).sum(axis=1).argmin()])
