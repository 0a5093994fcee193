"""Steady-state economic optimisation: the optimum with its active limits, or else the limits in conflict.

    best objective(x, z, u, d)  subject to  rates(x, z, u, d) = 0,  residuals(x, z, u, d) = 0  and the limits

over the states x, the algebraic variables z and the free inputs u, for given d. This poses a `SteadyProgramme` in the
model's own names and units, and scales it. If that fails, the elastic mode gives either a feasible start or a conflict,
which a deletion filter (Chinneck 1991; recalled) reduces. Both the optimum and the conflict are local.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel, Expression, Limit
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.kinks import NARROWEST, rounded
from supervisor.numerics.solvers.nlp import EXPLANATIONS, Status
from supervisor.numerics.solvers.scaling import domains, typical_sizes
from supervisor.numerics.steady.programme import KktPoint, SteadyProgramme
from supervisor.text import listing

MOST_PRUNED = 12  # limits of a conflict; each costs a solve
RUNAWAY = 1e10  # times its typical size: a variable out there has no limit that stops it
PASSES = 4  # of solving and scaling again at the answer, at most
LEAST_SIZE = 1e-2  # of its typical size: the scale of a variable that ends near zero
LEAST_OBJECTIVE_SIZE = 1e-4  # of its value: the objective's scale where its gradient vanishes
FEASIBLE = 1e-6  # the least violation, scaled, that counts as none
IN_CONFLICT = 1e-4  # a limit with a larger multiplier at the least violation is part of the conflict


@dataclass(frozen=True)
class Optimum:
    """The outcome of a steady optimisation.

    `active` has each active limit's multiplier: what the objective gains for each unit by which the limit is eased.
    `conflict` names limits that cannot all be kept.
    """

    status: Status
    message: str
    values: Array  # meaningful only if `solved`
    objective: float = np.nan
    active: dict[str, float] = field(default_factory=dict)
    conflict: tuple[str, ...] = ()

    @property
    def solved(self) -> bool:
        return self.status == "optimal"


class SteadyOptimizer:
    """Finds a model's steady optimum, for any limits and disturbances.

    `free` are the inputs (and perhaps parameters) to choose. `constrained` are outputs that a solve may pin or limit,
    besides those that the model limits.
    """

    def __init__(self, model: CompiledModel, free: Sequence[str], constrained: Sequence[str] = ()) -> None:
        self.model = model
        self._unknowns = [*model.names("state", "algebraic"), *free]
        wanted = {*constrained, *(limit.variable for limit in model.limits)}
        self._outputs = [name for name in model.names("output") if name in wanted]
        self._slots = {name: slot for slot, name in enumerate([*self._unknowns, *self._outputs])}
        self._positions = model.positions(self._unknowns)
        self._typical = typical_sizes(model)[model.positions(self._slots)]
        self._equations = len(model.equation_names)
        self._values = BufferedFunction(model.function)

        point, width, smooth = ca.SX.sym("point", model.point_size), ca.SX.sym("width"), rounded(model)
        rows = self._all_rows(model, point)
        jacobian = ca.jacobian(rows, pick(point, self._positions))
        self._pattern, self._jacobian = Pattern(jacobian), BufferedFunction.of([point], [jacobian])

        # The scales are parameters, so one solver serves a rough first pass and a well-scaled second one.
        self._x, sizes = ca.SX.sym("x", len(self._unknowns)), ca.SX.sym("sizes", len(self._unknowns))
        row_sizes = ca.SX.sym("row_sizes", rows.numel())
        self._p = ca.vertcat(width, point, sizes, row_sizes)
        self._width_slot = 0 if smooth else None
        chosen = ca.SX(point)
        if self._positions:
            chosen[self._positions] = self._x * sizes
        scaled = (
            self._all_rows(smooth, ca.vertcat(chosen, width)) if smooth else self._all_rows(model, chosen)
        ) / row_sizes
        self._residuals, self._rows = scaled[: self._equations, 0], scaled[self._equations : -1, 0]
        self._programme = SteadyProgramme(
            self._x, self._p, scaled[-1], self._residuals, self._rows, 0.0, self._width_slot, mu_init=1e-4, tol=1e-10
        )

    def _all_rows(self, model: CompiledModel, point: Expression) -> Expression:
        """The equations, the constrained outputs and the cost."""
        rates, residuals, values, objective = model.function(point)
        return ca.vertcat(rates, residuals, pick(values, model.positions(self._outputs)), model.sense * objective)

    def solve(
        self,
        start: Array,
        limits: Sequence[Limit] | None = None,
        pins: Mapping[str, float] | None = None,
        diagnose: bool = True,
    ) -> Optimum:
        """`start` is a point (or values): it gives the first guess, and whatever is not chosen.

        `limits` replace the model's; those of variables that are not chosen do not apply. `pins` hold
        variables at given values. Without `diagnose`, a failed solve is neither retried nor explained.
        """
        point, pins = self.model.point({}, start), pins or {}
        limits = self.applicable(self.model.limits if limits is None else limits)
        if clash := self._clash(limits, pins):
            return self._infeasible(point, clash)
        optimum = self._optimise(point, limits, pins)
        if optimum.solved or optimum.status == "unbounded" or not diagnose:
            return optimum
        nearest = self._nearest_feasible(point, limits, pins)
        if not nearest.solved:
            return self._smallest_conflict(nearest, point, limits, pins)
        return self._optimise(self.model.point({}, nearest.values), limits, pins)

    def applicable(self, limits: Sequence[Limit]) -> list[Limit]:
        """Those that are not on a variable whose value is given."""
        return [limit for limit in limits if limit.variable in self._slots]

    def _optimise(self, point: Array, limits: Sequence[Limit], pins: Mapping[str, float]) -> Optimum:
        """Solve, and solve again with the answer's own scales if those differ by a decade (later by two)."""
        count, bounds = len(self._unknowns), self._bounds(limits, pins)
        sizes, best = self._typical[:count], None
        for _ in range(PASSES):
            rows = self._row_sizes(point, sizes)
            scales = np.append(sizes, rows[self._equations : -1])
            result = self._programme.solve(
                point[self._positions] / sizes, np.concatenate([[NARROWEST], point, sizes, rows]), *bounds / scales
            )
            x = result.levels[:count] * sizes
            far = np.abs(x) > RUNAWAY * self._typical[:count]
            if result.status == "unbounded" or (far.any() and result.status != "optimal"):
                names = listing(name for name, gone in zip(self._unknowns, far, strict=True) if gone)
                return Optimum("unbounded", f"{EXPLANATIONS['unbounded']}: no limit stops {names}", point)
            if result.status != "optimal":
                return best or Optimum(result.status, EXPLANATIONS[result.status], point)
            point = point.copy()
            point[self._positions] = x
            _, _, values, objective = self._values(point)
            active = self._active(result.multipliers * rows[-1] / scales, bounds, limits, pins)
            first, best = best is None, Optimum("optimal", EXPLANATIONS["optimal"], values, float(objective[0]), active)
            resized = np.maximum(np.abs(x), LEAST_SIZE * self._typical[:count])
            drift = np.concatenate([resized / sizes, self._row_sizes(point, resized) / rows])
            if np.abs(np.log10(drift)).max() < (1 if first else 2):
                break
            sizes = resized
        assert best is not None
        return best

    def _row_sizes(self, point: Array, sizes: Array) -> Array:
        entries = self._jacobian(point)[0]
        rows = self._pattern.row_sizes(entries, sizes)
        rows[-1] = max(rows[-1], LEAST_OBJECTIVE_SIZE * abs(np.nan_to_num(self._values(point)[3][0])))
        return rows

    def _bounds(self, limits: Sequence[Limit], pins: Mapping[str, float]) -> Array:
        """The lower and the upper bounds, as two rows: on the unknowns, then on the constrained outputs."""
        endless = np.full(len(self._outputs), np.inf)
        low, high = domains(self.model)
        lower, upper = np.append(low[self._positions], -endless), np.append(high[self._positions], endless)
        for limit in limits:
            slot = self._slots[limit.variable]
            if limit.side == "max":
                upper[slot] = min(upper[slot], limit.value)
            else:
                lower[slot] = max(lower[slot], limit.value)
        for name, value in pins.items():
            lower[self._slots[name]] = upper[self._slots[name]] = value
        return np.array([lower, upper])

    def _clash(self, limits: Sequence[Limit], pins: Mapping[str, float]) -> list[str]:
        """Bounds that contradict each other on one variable."""
        bounds = self._bounds(limits, {})
        for name, slot in self._slots.items():
            low, high = bounds[:, slot]
            own = [limit for limit in limits if limit.variable == name] if low > high or name in pins else []
            if low > high:
                return [limit.name for limit in own] + [f"the domain of {name}"] * (len(own) < 2)
            if name in pins and not low <= pins[name] <= high:
                broken = [limit.name for limit in own if limit.sign * (pins[name] - limit.value) > 0]
                return [*(broken or [f"the domain of {name}"]), f"{name} = {pins[name]:g}"]
        return []

    def _active(
        self, multipliers: Array, bounds: Array, limits: Sequence[Limit], pins: Mapping[str, float]
    ) -> dict[str, float]:
        """Each active limit's multiplier. Of several bounds on one side of a variable, only the tightest has it."""
        active = {}
        for limit in limits:
            slot = self._slots[limit.variable]
            multiplier = float(limit.sign * multipliers[slot])
            if multiplier > 0 and limit.variable not in pins and limit.value in bounds[:, slot]:
                active[limit.name] = multiplier
        return active

    @cached_property
    def _elastic(self) -> SteadyProgramme:
        """The least violation. The unknowns are rows too, so that their limits can be soft and their domains hard."""
        return SteadyProgramme(
            self._x, self._p, ca.SX(0), self._residuals, ca.vertcat(self._x, self._rows), 1.0, self._width_slot
        )

    def least_violation(
        self, point: Array, limits: Sequence[Limit], pins: Mapping[str, float], hard: Collection[str] = ()
    ) -> tuple[KktPoint, Array]:
        """(The elastic programme's solution, the model's values there). The variables in `hard` keep their bounds."""
        count, equations = len(self._unknowns), self._equations
        # The inputs keep their limits: beyond them the model may mean nothing.
        chosen = set(self._unknowns) - set(self.model.names("state", "algebraic"))
        of_inputs = self._bounds(
            [limit for limit in limits if limit.variable in chosen], {n: pins[n] for n in chosen & set(pins)}
        )
        of_others = self._bounds(
            [limit for limit in limits if limit.variable not in chosen], {n: pins[n] for n in set(pins) - chosen}
        )
        sizes = self._typical[:count]
        rows = self._row_sizes(point, sizes)
        # An output may have no slope here, as at the middle of the region that it bounds.
        rows[equations:-1] = np.maximum(rows[equations:-1], LEAST_SIZE * self._typical[count:])
        scales = np.concatenate([sizes, rows[equations:-1]])
        lower, upper = np.hstack([of_inputs[:, :count] / sizes, of_others / scales])
        p, is_hard = np.concatenate([[NARROWEST], point, sizes, rows]), np.array([name in hard for name in self._slots])
        result = self._elastic.solve(point[self._positions] / sizes, p, lower, upper, hard=is_hard)
        point = point.copy()
        point[self._positions] = result.levels[:count] * sizes
        return result, self._values(point)[2]

    def _nearest_feasible(self, point: Array, limits: Sequence[Limit], pins: Mapping[str, float]) -> Optimum:
        """A feasible point, or else the limits whose multipliers prove that there is none nearby."""
        count, equations = len(self._unknowns), self._equations
        result, values = self.least_violation(point, limits, pins)
        if result.status != "optimal":
            worst = self.model.equation_names[int(np.argmax(np.abs(result.residuals)))] if equations else ""
            reason = "no steady state was found within the inputs' limits and the domains"
            tail = f"{worst} stays furthest from zero" if result.status == "infeasible" else EXPLANATIONS[result.status]
            return Optimum(result.status, f"{reason}: {tail}. Check the equations and first guesses", point)
        point = self.model.point({}, values)
        if result.violations.sum() < FEASIBLE:
            return Optimum("optimal", "", point)
        multipliers = result.multipliers[count:].copy()
        multipliers[:count] += result.multipliers[:count]
        multipliers[np.abs(multipliers) <= IN_CONFLICT] = 0.0
        names = list(self._active(multipliers, self._bounds(limits, {}), limits, pins))
        names += [f"{name} = {value:g}" for name, value in pins.items() if multipliers[self._slots[name]]]
        return self._infeasible(point, names)

    def _smallest_conflict(
        self, infeasible: Optimum, point: Array, limits: Sequence[Limit], pins: Mapping[str, float]
    ) -> Optimum:
        """Leave out of a conflict each limit without which there still is one."""
        for name in infeasible.conflict[:MOST_PRUNED]:
            rest = [limit for limit in limits if limit.name != name]
            if name in infeasible.conflict and len(rest) < len(limits):
                without = self._nearest_feasible(point, rest, pins)
                if without.conflict and set(without.conflict) < set(infeasible.conflict):
                    infeasible, limits = without, rest
        return infeasible

    def _infeasible(self, point: Array, names: Sequence[str]) -> Optimum:
        cause = f"{listing(names)} cannot {'all ' if len(names) > 1 else ''}be kept"
        return Optimum("infeasible", f"no feasible steady state: {cause}", point, conflict=tuple(names))
