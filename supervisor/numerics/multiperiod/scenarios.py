"""A plant's steady states in many scenarios at once, by a batched Newton method.

    equations(x[p], d[p]) = 0,   held(x[p], d[p]) = s[p]   for each period p

A period is one scenario: a value d of the disturbances. x are its unknowns and s the values of its held
variables. Arrays have a row for each period. All periods iterate together, and each leaves the batch when it
converges or fails. The step's length is capped, in place of a line search, which would not vectorise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.batched_lu import BatchedLu, Indices
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Mapped, Pattern, pick
from supervisor.numerics.solvers.kinks import rounded
from supervisor.numerics.solvers.newton import fraction_to_boundary
from supervisor.numerics.solvers.scaling import domains, typical_sizes

LONGEST_STEP = 0.5  # of Newton's method, as a share of a variable's size; a longer one may change branch
ITERATIONS = 30
TOLERANCE = 1e-11  # on the relative correction
ROUNDING = 1e-8  # a correction below this that has stopped shrinking is rounding error
PATIENCE = 5  # iterations, after which a period whose correction grows is given up


class ScenarioModel:
    """The steady-state model in numbers of order one, scaled at the values `reference`.

    x are the states, algebraic variables and `free` inputs over their sizes, and d the `disturbances` as
    (value - nominal) / deviation. The *rows* are the equations, then the `constrained` variables (the named
    ones, the free inputs and all that have limits) over their sizes, and last the cost.
    """

    def __init__(
        self,
        model: CompiledModel,
        free: Sequence[str],
        disturbances: Sequence[str],
        named: Sequence[str],
        reference: Array,
    ) -> None:
        self.model, self.free, self.disturbances = model, list(free), list(disturbances)
        self.unknowns = [*model.names("state", "algebraic"), *free]
        fixed = set(model.names("input")) - set(free)
        self.limits = [limit for limit in model.limits if limit.variable not in fixed]
        self.constrained = list(dict.fromkeys([*named, *free, *(limit.variable for limit in self.limits)]))
        self.equations = len(model.equation_names)
        self.nominal = model.nominal[model.positions(disturbances)]
        self.deviations = np.array([model.variables[name].deviation for name in disturbances])

        self._positions = positions = model.positions(self.unknowns)
        self.x_sizes = np.maximum(np.abs(reference[positions]), 0.1 * typical_sizes(model)[positions])
        self.reference = reference[positions] / self.x_sizes
        self.lower, self.upper = (ends[positions] / self.x_sizes for ends in domains(model))
        self._x, self._d = ca.SX.sym("x", len(positions)), ca.SX.sym("d", len(disturbances))
        self._point = point = ca.SX(ca.DM(model.nominal))
        point[positions] = self._x * self.x_sizes
        point[model.positions(disturbances)] = self.nominal + self._d * self.deviations
        rows = self._unscaled_rows(model, point)
        self._scales = sizes = self._row_sizes(rows)
        self.sizes, self.cost_size = sizes[self.equations : -1], float(sizes[-1])
        count = len(model.names("state"))
        self.storage = np.zeros(self.equations)  # equation i is storage[i] * dx[i]/dt
        self.storage[:count] = self.x_sizes[:count] / sizes[:count]

        self._rows = ca.densify(rows / sizes)
        self.function = ca.Function("rows", [self._x, self._d], [self._rows])
        jacobian = ca.jacobian(self._rows, ca.vertcat(self._x, self._d))
        self.pattern = Pattern(jacobian)
        self.evaluate = Mapped([self._x, self._d], [self._rows, jacobian], shared=False, padded=True)
        self.limit_slots = self.slots([limit.variable for limit in self.limits])
        self.signs = np.array([limit.sign for limit in self.limits])
        self.bounds = np.array([limit.value for limit in self.limits]) / self.sizes[self.limit_slots]

    def _unscaled_rows(self, model: CompiledModel, point: ca.SX) -> ca.SX:
        rates, residuals, values, objective = model.function(point)
        return ca.vertcat(rates, residuals, pick(values, model.positions(self.constrained)), model.sense * objective)

    @cached_property
    def rounded_function(self) -> ca.Function | None:
        """The rows as a function of (x, d, the width to which the kinks are rounded), if the model has kinks."""
        if (smooth := rounded(self.model)) is None:
            return None
        width = ca.SX.sym("width")
        rows = self._unscaled_rows(smooth, ca.vertcat(self._point, width)) / self._scales
        return ca.Function("rounded_rows", [self._x, self._d, width], [ca.densify(rows)])

    def _row_sizes(self, rows: ca.SX) -> Array:
        """Each row's largest term. A value that dwarfs its terms sets a floor, or rounding error would count."""
        jacobian = ca.jacobian(rows, ca.vertcat(self._x, self._d))
        at = self.reference, np.zeros(len(self.disturbances))
        values, entries = BufferedFunction.of([self._x, self._d], [ca.densify(rows), jacobian])(*at)
        floors = 1e-3 * np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
        # Derivatives may vanish at an optimum, so those at a point a little aside count too.
        aside = np.clip(self.reference + 0.01 * np.cos(np.arange(len(self.reference))), self.lower, self.upper)
        (entries_aside,) = BufferedFunction.of([self._x, self._d], [jacobian])(aside, at[1])
        terms = np.fmax(np.abs(entries), np.abs(entries_aside))
        return np.maximum(Pattern(jacobian).row_sizes(terms, np.ones(jacobian.shape[1])), floors)

    def slots(self, names: Sequence[str]) -> Indices:
        """Where these variables are among the constrained ones."""
        places = {name: slot for slot, name in enumerate(self.constrained)}
        return np.array([places[name] for name in names], dtype=np.intp)

    def scaled(self, values: Array) -> Array:
        """The x in a model's values."""
        return np.asarray(values[self._positions] / self.x_sizes)

    def point(self, x: Array) -> Array:
        """The model's point for one x, at the nominal disturbances."""
        return self.model.point(dict(zip(self.unknowns, (x * self.x_sizes).tolist(), strict=True)))

    def disturbed(self, d: Array) -> dict[str, float]:
        return dict(zip(self.disturbances, (self.nominal + d * self.deviations).tolist(), strict=True))

    def objective(self, cost: float) -> float:
        return self.model.sense * cost * self.cost_size

    @cached_property
    def hessian(self) -> tuple[Pattern, Mapped]:
        """Of multipliers . rows with respect to x, as a function of (x, d, multipliers)."""
        multipliers = ca.SX.sym("multipliers", self._rows.numel())
        hessian, _ = ca.hessian(ca.dot(multipliers, self._rows), self._x)
        return Pattern(hessian), Mapped([self._x, self._d, multipliers], [hessian], shared=False, padded=True)


class ScenarioSteadyMap:
    """The square systems equations(x, d) = 0, held(x, d) = s. `s` is scaled like the constrained variables."""

    def __init__(self, scenarios: ScenarioModel, held: Sequence[str]) -> None:
        self.scenarios, self.slots = scenarios, scenarios.slots(held)
        self.size, pattern = len(scenarios.unknowns), scenarios.pattern
        self.rows = np.concatenate([np.arange(scenarios.equations), scenarios.equations + self.slots])
        places = np.full(pattern.shape[0], -1)
        places[self.rows] = np.arange(self.size)
        self._inside = np.flatnonzero((places[pattern.rows] >= 0) & (pattern.columns < self.size))
        self._square = places[pattern.rows[self._inside]], pattern.columns[self._inside].astype(np.intp)

    def batch(self, entries: Array) -> BatchedLu:
        """The square systems' Jacobians, from the non-zeros of all the rows' Jacobians."""
        return BatchedLu(self.size, *self._square, entries[:, self._inside])

    def solve(self, start: Array, d: Array, s: Array) -> "ScenarioStates":
        """Newton's method in every period. Where it does not converge, the answer is NaN."""
        scenarios = self.scenarios
        x, last = np.array(np.broadcast_to(start, (len(d), self.size))), np.full(len(d), np.inf)
        rows = np.full((len(d), scenarios.pattern.shape[0]), np.nan)
        entries = np.full((len(d), len(scenarios.pattern.rows)), np.nan)
        active = np.arange(len(d))
        with np.errstate(all="ignore"):
            for iteration in range(ITERATIONS):
                now = x[active]
                values, jacobian = scenarios.evaluate(now, d[active])
                residuals = values[:, self.rows]
                residuals[:, scenarios.equations :] -= s[active]
                step = self.batch(jacobian).solve(residuals[:, :, None])[:, :, 0]
                size = (np.abs(step) / np.maximum(np.abs(now), 1.0)).max(axis=1)
                stalled = size >= last[active]
                done = (size < TOLERANCE) | (stalled & (size < ROUNDING))
                rows[active[done]], entries[active[done]] = values[done], jacobian[done]
                trial = now - step * np.minimum(1.0, LONGEST_STEP / size)[:, None]
                x[active] = fraction_to_boundary(now, trial, scenarios.lower, scenarios.upper)
                last[active] = size
                active = active[~done & np.isfinite(size) & ~(stalled & (iteration > PATIENCE))]
                if not len(active):
                    break
        return ScenarioStates(self, x, d, rows, entries)


@dataclass(frozen=True)
class ScenarioStates:
    """Steady states under a `ScenarioSteadyMap`, and their derivatives."""

    steady_map: ScenarioSteadyMap
    x: Array
    d: Array
    rows: Array
    entries: Array

    @cached_property
    def batch(self) -> BatchedLu:
        return self.steady_map.batch(self.entries)

    @cached_property
    def branches(self) -> Array:
        """The sign of the Jacobian's determinant, which changes only at a fold; zero with no steady state."""
        return np.where(np.isfinite(self.rows).all(axis=1), self.batch.signs(), 0.0)

    @property
    def excess(self) -> Array:
        """Over each limit, scaled; negative inside it."""
        scenarios = self.steady_map.scenarios
        return np.asarray(
            scenarios.signs * (self.rows[:, scenarios.equations + scenarios.limit_slots] - scenarios.bounds)
        )

    @cached_property
    def tangents(self) -> Array:
        """dx/ds = inv(F_x) [0; I]."""
        size, count = self.steady_map.size, len(self.steady_map.slots)
        return self.batch.solve(np.broadcast_to(np.eye(size, count, count - size), (len(self.x), size, count)))

    def along(self, dx: Array, dd: Array) -> Array:
        """The change of every row for each column of (dx, dd)."""
        pattern, count = self.steady_map.scenarios.pattern, len(self.x)
        height, width = pattern.shape
        offsets = np.arange(count)[:, None]
        places = (pattern.rows + height * offsets).ravel(), (pattern.columns + width * offsets).ravel()
        jacobian = sparse.coo_matrix((self.entries.ravel(), places), shape=(count * height, count * width))
        change = np.concatenate([dx, np.broadcast_to(dd, (count, *dd.shape))], axis=1)
        return np.asarray(jacobian @ change.reshape(count * width, -1)).reshape(count, height, -1)

    def limit_part(self, changes: Array) -> Array:
        """From changes of the rows, those of the excesses."""
        scenarios = self.steady_map.scenarios
        return np.asarray(scenarios.signs[:, None] * changes[:, scenarios.equations + scenarios.limit_slots])

    def drift(self, law_gradients: Array) -> Array:
        """d excess / d d, when the held values follow the disturbances with ds/dd = `law_gradients`."""
        steady_map, dd = self.steady_map, np.eye(self.d.shape[1])
        right = -self.along(np.zeros((len(self.x), steady_map.size, len(dd))), dd)[:, steady_map.rows]
        right[:, steady_map.scenarios.equations :] += law_gradients
        return self.limit_part(self.along(self.batch.solve(right), dd))

    def hessian(self, weights: Array) -> Array:
        """The Hessian in s of weights . rows: Z' L_xx Z, with the adjoint multipliers in L."""
        steady_map, scenarios = self.steady_map, self.steady_map.scenarios
        pattern, count = scenarios.pattern, len(self.x)
        gradient = np.zeros((count, pattern.shape[1]))
        np.add.at(gradient.T, pattern.columns, (self.entries * weights[:, pattern.rows]).T)
        multipliers = weights.copy()
        multipliers[:, steady_map.rows] -= self.batch.solve(gradient[:, : steady_map.size, None], transposed=True)[
            :, :, 0
        ]
        places, hessian = scenarios.hessian
        (entries,) = hessian(self.x, self.d, multipliers)
        left = self.tangents[:, places.rows] * entries[:, :, None]
        return np.asarray(left.transpose(0, 2, 1) @ self.tangents[:, places.columns])
