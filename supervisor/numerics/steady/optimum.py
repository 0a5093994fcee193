"""The economic steady state: its active limits and their shadow prices, or the limits in conflict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from supervisor.errors import listing
from supervisor.model.compiled import Array, CompiledModel, Limit
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.nlp import EXPLANATIONS, Nlp, NlpResult, Status
from supervisor.numerics.solvers.scaling import domains, typical_sizes

MOST_PRUNED = 12  # limits of a conflict; each costs a solve
RUNAWAY = 1e10  # times its typical size: a variable out there has no limit that stops it


@dataclass(frozen=True)
class Optimum:
    """A shadow price is what the objective gains for each unit by which the limit is eased."""

    status: Status
    message: str
    values: Array  # meaningful only if `solved`
    objective: float = np.nan
    active: dict[str, float] = field(default_factory=dict)
    conflict: tuple[str, ...] = ()

    @property
    def solved(self) -> bool:
        return self.status == "optimal"


@dataclass(frozen=True)
class _Bounds:
    """Bounds on the unknowns, then on the watched outputs."""

    lower: Array
    upper: Array


class SteadyOptimizer:
    """Best objective subject to rates = 0, residuals = 0 and limits, over states, algebraics and `free`.

    `free` are the inputs (and perhaps parameters) to choose. `constrained` are outputs that a solve may pin
    or limit, besides those that the model limits.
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

        point = ca.SX.sym("point", model.point_size)
        rates, residuals, values, objective = model.function(point)
        rows = ca.vertcat(rates, residuals, pick(values, model.positions(self._outputs)), model.sense * objective)
        jacobian = ca.jacobian(rows, pick(point, self._positions))
        self._pattern, self._jacobian = Pattern(jacobian), BufferedFunction.of([point], [jacobian])

        # The scales are parameters, so one solver serves a rough first pass and a well-scaled second one.
        self._x, sizes = ca.SX.sym("x", len(self._unknowns)), ca.SX.sym("sizes", len(self._unknowns))
        row_sizes = ca.SX.sym("row_sizes", rows.numel())
        self._p = ca.vertcat(point, sizes, row_sizes)
        chosen = ca.SX(point)
        if self._positions:
            chosen[self._positions] = self._x * sizes
        self._rows = ca.Function("rows", [point], [rows])(chosen) / row_sizes
        self._nlp = Nlp(self._x, self._p, self._rows[-1], self._rows[:-1, 0], mu_init=1e-4, tol=1e-10)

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
        limits = [limit for limit in (self.model.limits if limits is None else limits) if limit.variable in self._slots]
        if clash := self._clash(limits, pins):
            return self._infeasible(point, clash)
        bounds = self._bounds(limits, pins)
        found = self._optimise(point, bounds, limits, pins)
        if found.solved or found.status == "unbounded" or not diagnose:
            return found
        nearest = self._nearest_feasible(point, limits, pins)
        if not nearest.solved:
            return self._fewest(nearest, point, limits, pins)
        return self._optimise(self.model.point({}, nearest.values), bounds, limits, pins)

    def _optimise(self, point: Array, bounds: _Bounds, limits: Sequence[Limit], pins: Mapping[str, float]) -> Optimum:
        count = len(self._unknowns)
        sizes, best = self._typical[:count], None
        for _ in range(4):
            rows = self._row_sizes(point, sizes)
            result = self._nlp.solve(
                point[self._positions] / sizes,
                np.concatenate([point, sizes, rows]),
                (bounds.lower[:count] / sizes, bounds.upper[:count] / sizes),
                self._row_bounds(bounds, rows),
            )
            far = np.abs(result.x * sizes) > RUNAWAY * self._typical[:count]
            if result.status == "unbounded" or (far.any() and result.status != "optimal"):
                names = listing(name for name, gone in zip(self._unknowns, far, strict=True) if gone)
                return Optimum("unbounded", f"{EXPLANATIONS['unbounded']}: no limit stops {names}", point)
            if result.status != "optimal":
                return best or Optimum(result.status, EXPLANATIONS[result.status], point)
            point = point.copy()
            point[self._positions] = result.x * sizes
            first, best = best is None, self._describe(point, result, sizes, rows, limits, pins)
            resized = np.maximum(np.abs(point[self._positions]), 1e-2 * self._typical[:count])
            drift = np.concatenate([resized / sizes, self._row_sizes(point, resized) / rows])
            if np.abs(np.log10(drift)).max() < (1 if first else 2):
                break
            sizes = resized
        assert best is not None
        return best

    def _row_sizes(self, point: Array, sizes: Array) -> Array:
        entries = self._jacobian(point)[0]
        rows = self._pattern.row_sizes(entries, sizes)
        # At an unconstrained optimum the objective's slope may vanish; its value keeps the scale sane.
        rows[-1] = max(rows[-1], 1e-4 * abs(np.nan_to_num(self._values(point)[3][0])))
        return rows

    def _row_bounds(self, bounds: _Bounds, rows: Array) -> tuple[Array, Array]:
        zeros, count = np.zeros(self._equations), len(self._unknowns)
        lower, upper = (np.concatenate([zeros, ends[count:]]) / rows[:-1] for ends in (bounds.lower, bounds.upper))
        return lower, upper

    def _bounds(self, limits: Sequence[Limit], pins: Mapping[str, float]) -> _Bounds:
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
        return _Bounds(lower, upper)

    def _clash(self, limits: Sequence[Limit], pins: Mapping[str, float]) -> list[str]:
        """Bounds that contradict each other on one variable."""
        bounds = self._bounds(limits, {})
        for name, slot in self._slots.items():
            low, high = bounds.lower[slot], bounds.upper[slot]
            own = [limit for limit in limits if limit.variable == name] if low > high or name in pins else []
            if low > high:
                return [limit.name for limit in own] + [f"the domain of {name}"] * (len(own) < 2)
            if name in pins and not low <= pins[name] <= high:
                broken = [limit.name for limit in own if limit.sign * (pins[name] - limit.value) > 0]
                return [*(broken or [f"the domain of {name}"]), f"{name} = {pins[name]:g}"]
        return []

    def _describe(
        self,
        point: Array,
        result: NlpResult,
        sizes: Array,
        rows: Array,
        limits: Sequence[Limit],
        pins: Mapping[str, float],
    ) -> Optimum:
        _, _, values, objective = self._values(point)
        multipliers = np.concatenate([result.x_multipliers, result.multipliers[self._equations :]])
        scales = np.concatenate([sizes, rows[self._equations : -1]])
        active = {}
        for limit in limits:
            slot = self._slots[limit.variable]
            pull = limit.sign * multipliers[slot]
            room = limit.sign * (limit.value - values[self.model.index[limit.variable]]) / scales[slot]
            if limit.variable not in pins and pull > max(room, 1e-8) and room < 1e-5:
                active[limit.name] = float(pull * rows[-1] / scales[slot])
        return Optimum("optimal", EXPLANATIONS["optimal"], values, float(objective[0]), active)

    @cached_property
    def _elastic(self) -> Nlp:
        """The least weighted excess, with every unknown and output free to pass its bounds by a slack."""
        slack = ca.SX.sym("slack", len(self._slots), 2)
        constrained = ca.vertcat(self._x, self._rows[self._equations : -1, 0]) + slack[:, 0] - slack[:, 1]
        rows = ca.vertcat(self._rows[: self._equations, 0], constrained)
        return Nlp(ca.vertcat(self._x, ca.vec(slack)), self._p, ca.sum1(ca.vec(slack)), rows)

    def _nearest_feasible(self, point: Array, limits: Sequence[Limit], pins: Mapping[str, float]) -> Optimum:
        """A feasible point, or else the limits whose multipliers prove that there is none nearby."""
        count, equations = len(self._unknowns), self._equations
        # The inputs keep their limits: beyond them the model may mean nothing.
        chosen = set(self._unknowns) - set(self.model.names("state", "algebraic"))
        hard = self._bounds([one for one in limits if one.variable in chosen], {n: pins[n] for n in chosen & set(pins)})
        soft = self._bounds(
            [one for one in limits if one.variable not in chosen], {n: pins[n] for n in set(pins) - chosen}
        )
        sizes = self._typical[:count]
        rows = self._row_sizes(point, sizes)
        scales = np.concatenate([sizes, rows[equations:-1]])
        slacks, zeros = np.zeros(2 * len(scales)), np.zeros(equations)
        result = self._elastic.solve(
            np.concatenate([point[self._positions] / sizes, slacks]),
            np.concatenate([point, sizes, rows]),
            (np.append(hard.lower[:count] / sizes, slacks), np.append(hard.upper[:count] / sizes, slacks + np.inf)),
            (np.append(zeros, soft.lower / scales), np.append(zeros, soft.upper / scales)),
        )
        if result.status != "optimal":
            worst = (
                self.model.equation_names[int(np.argmax(np.abs(result.constraints[:equations])))] if equations else ""
            )
            reason = "no steady state was found within the inputs' limits and the domains"
            status: Status = "infeasible" if result.status == "infeasible" else result.status
            tail = f"{worst} stays furthest from zero" if status == "infeasible" else EXPLANATIONS[status]
            return Optimum(status, f"{reason}: {tail}. Check the equations and first guesses", point)
        point = point.copy()
        point[self._positions] = result.x[:count] * sizes
        if result.cost < 1e-6:
            return Optimum("optimal", "", point)
        pulls = result.multipliers[equations:].copy()
        pulls[:count] += result.x_multipliers[:count]
        names = [
            one.name
            for one in limits
            if one.variable not in pins and one.sign * pulls[self._slots[one.variable]] > 1e-4
        ]
        names += [f"{name} = {value:g}" for name, value in pins.items() if abs(pulls[self._slots[name]]) > 1e-4]
        return self._infeasible(point, names)

    def _fewest(self, found: Optimum, point: Array, limits: Sequence[Limit], pins: Mapping[str, float]) -> Optimum:
        """Leave out of a conflict each limit without which there still is one."""
        for name in found.conflict[:MOST_PRUNED]:
            rest = [limit for limit in limits if limit.name != name]
            if name in found.conflict and len(rest) < len(limits):
                without = self._nearest_feasible(point, rest, pins)
                if without.conflict and set(without.conflict) < set(found.conflict):
                    found, limits = without, rest
        return found

    def _infeasible(self, point: Array, names: Sequence[str]) -> Optimum:
        cause = f"{listing(names)} cannot {'all ' if len(names) > 1 else ''}be kept"
        return replace(Optimum("infeasible", f"no feasible steady state: {cause}", point), conflict=tuple(names))
