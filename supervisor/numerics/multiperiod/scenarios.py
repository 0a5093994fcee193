"""A plant's steady states at many values of its disturbances at once. Arrays have a row for each period."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.batched_lu import BatchedLu, Indices
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Mapped, Pattern, pick
from supervisor.numerics.solvers.newton import fraction_to_boundary
from supervisor.numerics.solvers.scaling import domains, typical_sizes

LONGEST_STEP = 0.5  # of Newton's method, as a share of a variable's size; a longer one may change branch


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
        stays = set(model.names("input")) - set(free)
        self.limits = [limit for limit in model.limits if limit.variable not in stays]
        self.constrained = list(dict.fromkeys([*named, *free, *(limit.variable for limit in self.limits)]))
        self.equations = len(model.equation_names)
        self.nominal = model.nominal[model.positions(disturbances)]
        self.deviations = np.array([model.variables[name].deviation for name in disturbances])

        self._positions = positions = model.positions(self.unknowns)
        self.x_sizes = np.maximum(np.abs(reference[positions]), 0.1 * typical_sizes(model)[positions])
        self.reference = reference[positions] / self.x_sizes
        self.lower, self.upper = (ends[positions] / self.x_sizes for ends in domains(model))
        self._x, self._d = ca.SX.sym("x", len(positions)), ca.SX.sym("d", len(disturbances))
        point = ca.SX(ca.DM(model.nominal))
        point[positions] = self._x * self.x_sizes
        point[model.positions(disturbances)] = self.nominal + self._d * self.deviations
        rates, residuals, values, objective = model.function(point)
        rows = ca.vertcat(rates, residuals, pick(values, model.positions(self.constrained)), model.sense * objective)
        sizes = self._row_sizes(rows)
        self.sizes, self.cost_size = sizes[self.equations : -1], float(sizes[-1])
        states = len(model.names("state"))
        self.storage = np.zeros(self.equations)  # equation i is storage[i] * dx[i]/dt
        self.storage[:states] = self.x_sizes[:states] / sizes[:states]

        self._rows = ca.densify(rows / sizes)
        self.function = ca.Function("rows", [self._x, self._d], [self._rows])
        jacobian = ca.jacobian(self._rows, ca.vertcat(self._x, self._d))
        self.pattern = Pattern(jacobian)
        self.evaluate = Mapped([self._x, self._d], [self._rows, jacobian], shared=False, padded=True)
        self.limit_slots = self.slots([limit.variable for limit in self.limits])
        self.signs = np.array([limit.sign for limit in self.limits])
        self.bounds = np.array([limit.value for limit in self.limits]) / self.sizes[self.limit_slots]

    def _row_sizes(self, rows: ca.SX) -> Array:
        """Each row's largest term. A value that dwarfs its terms sets a floor, or rounding error would count."""
        jacobian = ca.jacobian(rows, ca.vertcat(self._x, self._d))
        at = self.reference, np.zeros(len(self.disturbances))
        values, entries = BufferedFunction.of([self._x, self._d], [ca.densify(rows), jacobian])(*at)
        floors = 1e-3 * np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0))
        # At an optimum slopes may vanish, so a point a little aside has its say too.
        aside = np.clip(self.reference + 0.01 * np.cos(np.arange(len(self.reference))), self.lower, self.upper)
        (nearby,) = BufferedFunction.of([self._x, self._d], [jacobian])(aside, at[1])
        terms = np.fmax(np.abs(entries), np.abs(nearby))
        return np.maximum(Pattern(jacobian).row_sizes(terms, np.ones(jacobian.shape[1])), floors)

    def slots(self, names: Sequence[str]) -> Indices:
        """Where these variables are among the watched ones."""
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
    """The square systems equations(x, d) = 0, held(x, d) = s. `s` is scaled like the watched variables."""

    def __init__(self, ensemble: ScenarioModel, held: Sequence[str]) -> None:
        self.ensemble, self.slots = ensemble, ensemble.slots(held)
        self.size, pattern = len(ensemble.unknowns), ensemble.pattern
        self.rows = np.concatenate([np.arange(ensemble.equations), ensemble.equations + self.slots])
        places = np.full(pattern.shape[0], -1)
        places[self.rows] = np.arange(self.size)
        self._inside = np.flatnonzero((places[pattern.rows] >= 0) & (pattern.columns < self.size))
        self._square = places[pattern.rows[self._inside]], pattern.columns[self._inside].astype(np.intp)

    def batch(self, entries: Array) -> BatchedLu:
        return BatchedLu(self.size, *self._square, entries[:, self._inside])

    def settle(self, start: Array, d: Array, s: Array) -> "ScenarioStates":
        """Newton's method in every period. Where it does not converge, the answer is NaN."""
        ensemble = self.ensemble
        x, last = np.array(np.broadcast_to(start, (len(d), self.size))), np.full(len(d), np.inf)
        rows = np.full((len(d), ensemble.pattern.shape[0]), np.nan)
        entries = np.full((len(d), len(ensemble.pattern.rows)), np.nan)
        going = np.arange(len(d))
        with np.errstate(all="ignore"):
            for iteration in range(30):
                now = x[going]
                values, slopes = ensemble.evaluate(now, d[going])
                misfit = values[:, self.rows]
                misfit[:, ensemble.equations :] -= s[going]
                step = self.batch(slopes).solve(misfit[:, :, None])[:, :, 0]
                size = (np.abs(step) / np.maximum(np.abs(now), 1.0)).max(axis=1)
                stalled = size >= last[going]
                done = (size < 1e-11) | (stalled & (size < 1e-8))
                rows[going[done]], entries[going[done]] = values[done], slopes[done]
                trial = now - step * np.minimum(1.0, LONGEST_STEP / size)[:, None]
                x[going] = fraction_to_boundary(now, trial, ensemble.lower, ensemble.upper)
                last[going] = size
                going = going[~done & np.isfinite(size) & ~(stalled & (iteration > 5))]
                if not len(going):
                    break
        return ScenarioStates(self, x, d, rows, entries)


@dataclass(frozen=True)
class ScenarioStates:
    """Steady states under a `ScenarioSteadyMap`, and their derivatives."""

    holding: ScenarioSteadyMap
    x: Array
    d: Array
    rows: Array
    entries: Array

    @cached_property
    def batch(self) -> BatchedLu:
        return self.holding.batch(self.entries)

    @cached_property
    def branches(self) -> Array:
        """The sign of the Jacobian's determinant, which changes only at a fold; zero with no steady state."""
        return np.where(np.isfinite(self.rows).all(axis=1), self.batch.signs(), 0.0)

    @property
    def excess(self) -> Array:
        """Over each limit, scaled; negative inside it."""
        ensemble = self.holding.ensemble
        return np.asarray(ensemble.signs * (self.rows[:, ensemble.equations + ensemble.limit_slots] - ensemble.bounds))

    @cached_property
    def tangents(self) -> Array:
        """dx/ds = inv(F_x) [0; I]."""
        size, count = self.holding.size, len(self.holding.slots)
        return self.batch.solve(np.broadcast_to(np.eye(size, count, count - size), (len(self.x), size, count)))

    def along(self, dx: Array, dd: Array) -> Array:
        """The change of every row for each column of (dx, dd)."""
        pattern, count = self.holding.ensemble.pattern, len(self.x)
        height, width = pattern.shape
        offsets = np.arange(count)[:, None]
        places = (pattern.rows + height * offsets).ravel(), (pattern.columns + width * offsets).ravel()
        jacobian = sparse.coo_matrix((self.entries.ravel(), places), shape=(count * height, count * width))
        change = np.concatenate([dx, np.broadcast_to(dd, (count, *dd.shape))], axis=1)
        return np.asarray(jacobian @ change.reshape(count * width, -1)).reshape(count, height, -1)

    def limit_part(self, changes: Array) -> Array:
        """From changes of the rows, those of the excesses."""
        ensemble = self.holding.ensemble
        return np.asarray(ensemble.signs[:, None] * changes[:, ensemble.equations + ensemble.limit_slots])

    def drift(self, law_slopes: Array) -> Array:
        """d excess / d d, when the held values follow the disturbances with ds/dd = `law_slopes`."""
        holding, dd = self.holding, np.eye(self.d.shape[1])
        right = -self.along(np.zeros((len(self.x), holding.size, len(dd))), dd)[:, holding.rows]
        right[:, holding.ensemble.equations :] += law_slopes
        return self.limit_part(self.along(self.batch.solve(right), dd))

    def curvature(self, weights: Array) -> Array:
        """The Hessian in s of weights . rows: Z' L_xx Z, with the adjoint multipliers in L."""
        holding, ensemble = self.holding, self.holding.ensemble
        pattern, count = ensemble.pattern, len(self.x)
        pull = np.zeros((count, pattern.shape[1]))
        np.add.at(pull.T, pattern.columns, (self.entries * weights[:, pattern.rows]).T)
        multipliers = weights.copy()
        multipliers[:, holding.rows] -= self.batch.solve(pull[:, : holding.size, None], transposed=True)[:, :, 0]
        places, hessian = ensemble.hessian
        (entries,) = hessian(self.x, self.d, multipliers)
        left = self.tangents[:, places.rows] * entries[:, :, None]
        return np.asarray(left.transpose(0, 2, 1) @ self.tangents[:, places.columns])
