"""The steady state that a set of held variables leads to, and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.function import Fast, Pattern, pick
from supervisor.numerics.newton import Factors, Singular, SquareSystem
from supervisor.numerics.optimum import SteadyOptimizer
from supervisor.numerics.scaling import domains, typical_sizes


@dataclass(frozen=True)
class Steady:
    values: Array  # the point, then the outputs
    objective: float


@dataclass(frozen=True)
class Slopes:
    """Total derivatives with respect to the held values, at one steady state."""

    at: Steady
    objective: Array
    watched: Array  # a row for each watched variable
    unknowns: Array  # a row for each state, algebraic variable and input
    factors: Factors
    partials: Array  # of the objective and the watched variables, with respect to the unknowns


class SteadyMap:
    """Solves rates = 0, residuals = 0 and held variables = s for the states, algebraics and inputs.

    `held` names as many variables as there are inputs: the set-points, and each input that stays put.
    `watched` are the variables whose derivatives are wanted.
    """

    def __init__(self, model: CompiledModel, held: Sequence[str], watched: Sequence[str] = ()) -> None:
        self.model, self.held, self.watched = model, tuple(held), tuple(watched)
        self.size = size = len(model.names("state", "algebraic", "input"))
        self.sizes = typical_sizes(model)
        self._held = model.positions(held)
        self._watched = model.positions(watched)
        self._direct = [(slot, position) for slot, position in enumerate(self._held) if position < size]
        self._values = Fast(model.function)
        self._recent: Slopes | None = None  # only ever a head start for Newton: answers do not depend on it

        w, given = ca.SX.sym("w", size), ca.SX.sym("given", model.point_size - size)
        s = ca.SX.sym("s", len(held))
        self._w, self._point = w, ca.vertcat(w, given)
        rates, residuals, values, objective = model.function(self._point)
        self._equations = ca.vertcat(rates, residuals, pick(values, self._held))
        self._results = ca.vertcat(objective, pick(values, self._watched))
        lower, upper = domains(model)
        target = ca.vertcat(ca.SX(len(model.equation_names), 1), s)
        self._system = SquareSystem(
            self._equations - target, w, ca.vertcat(given, s), self.sizes[:size], (lower[:size], upper[:size])
        )
        self._selector = np.eye(size, len(held), -len(model.equation_names))

    def held_values(self, values: Array) -> Array:
        return values[self._held]

    def near(self, point: Array, s: Array, slopes: Slopes | None = None) -> Steady | None:
        """Newton's method from `point`, which also gives the disturbances and parameters."""
        start, given = point[: self.size].copy(), point[self.size : self.model.point_size]
        for slot, position in self._direct:
            start[position] = s[slot]
        w = self._system.solve(start, np.concatenate([given, s]), near=slopes.factors if slopes else None)
        if w is None:
            return None
        _, _, values, objective = self._values(np.concatenate([w, given]))
        if not (np.isfinite(objective[0]) and np.isfinite(values[self._watched]).all()):
            return None
        return Steady(values, float(objective[0]))

    def moved(self, slopes: Slopes, s: Array, given: Array | None = None) -> Steady | None:
        """The steady state for other held values (and disturbances and parameters), from a first-order prediction."""
        point = slopes.at.values[: self.model.point_size].copy()
        point[: self.size] += slopes.unknowns @ (s - self.held_values(slopes.at.values))
        if given is not None:
            point[self.size :] = given
        return self.near(point, s, slopes)

    def solve(self, point: Array, s: Array, known: Array | None = None) -> Steady | None:
        """As `near`, but persistent. `known` are the values of another steady state, whose branch is followed.

        A plant can have several steady states for the same set-points; continuation finds the one that
        the plant would drift to.
        """
        found = None if known is None else self._follow(known, point, s)
        found = found or self.near(point, s)
        if found is None:
            pins = dict(zip(self.held, s.tolist(), strict=True))
            rough = self._optimizer.solve(point, limits=(), pins=pins, diagnose=False)
            found = self.near(rough.values, s) if rough.solved else None
        return found

    def _follow(self, known: Array, point: Array, s: Array) -> Steady | None:
        given = slice(self.size, self.model.point_size)
        trial, origin = known[: self.model.point_size].copy(), self.held_values(known)
        done, stride = 0.0, 1.0
        if self._recent is not None and self._close(known, self._recent.at.values, 0.05):
            found = self.moved(self._recent, s, point[given])
            if found and self._close(found.values, known, 0.3):
                return found
        for _ in range(60):
            share = min(done + stride, 1.0)
            trial[given] = point[given] + (1 - share) * (known[given] - point[given])
            found = self.near(trial, s + (1 - share) * (origin - s))
            # A long jump may have landed on another branch.
            if found and (stride < 0.02 or self._close(found.values, trial, 0.3)):
                if share == 1.0:
                    return found
                trial[: self.size], done, stride = found.values[: self.size], share, 1.5 * stride
            elif (stride := stride / 2) < 1e-3:
                break
        return None

    def _close(self, values: Array, other: Array, share: float) -> bool:
        size = self.size
        return bool(
            (np.abs(values[:size] - other[:size]) <= share * np.maximum(np.abs(other[:size]), self.sizes[:size])).all()
        )

    def slopes(self, at: Steady) -> Slopes | None:
        """dw/ds = inv(F_w) [0; I], and the chain rule. None where the steady state is singular."""
        point = at.values[: self.model.point_size]
        try:
            factors = self._system.factors(point[: self.size], np.append(point[self.size :], np.zeros(len(self.held))))
        except Singular:
            return None
        unknowns = factors.solve(self._selector)
        pattern, jacobian = self._partials
        (partials,) = jacobian(point)
        total = pattern.times(partials, unknowns)
        self._recent = (
            Slopes(at, total[0], total[1:], unknowns, factors, partials) if np.isfinite(total).all() else None
        )
        return self._recent

    def curvature(self, slopes: Slopes, weights: Array) -> Array:
        """The Hessian in s of weights . (objective, watched): Z' L_ww Z, with adjoint multipliers in L."""
        pattern, _ = self._partials
        pull = np.bincount(pattern.columns, slopes.partials * weights[pattern.rows], self.size).astype(float)
        adjoint = -slopes.factors.solve_transposed(pull)
        pattern, hessian = self._hessian
        (entries,) = hessian(slopes.at.values[: self.model.point_size], weights, adjoint)
        return slopes.unknowns.T @ pattern.times(entries, slopes.unknowns)

    def undetermined(self, values: Array) -> list[str]:
        """The variables that the held ones leave free near these values; none if they determine the plant."""
        given = np.append(values[self.size : self.model.point_size], np.zeros(len(self.held)))
        names = list(self.model.variables)
        return [names[position] for position in self._system.loose_unknowns(values[: self.size], given)]

    @cached_property
    def _optimizer(self) -> SteadyOptimizer:
        return SteadyOptimizer(self.model, self.model.names("input"), self.held)

    @cached_property
    def _partials(self) -> tuple[Pattern, Fast]:
        jacobian = ca.jacobian(self._results, self._w)
        return Pattern(jacobian), Fast.of([self._point], [jacobian])

    @cached_property
    def _hessian(self) -> tuple[Pattern, Fast]:
        weights, adjoint = ca.SX.sym("weights", self._results.numel()), ca.SX.sym("adjoint", self.size)
        hessian, _ = ca.hessian(ca.dot(weights, self._results) + ca.dot(adjoint, self._equations), self._w)
        return Pattern(hessian), Fast.of([self._point, weights, adjoint], [hessian])
