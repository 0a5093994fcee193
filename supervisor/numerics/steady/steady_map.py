"""The steady state as an implicit function of the specified variables, and its derivatives.

    F(w, s) = [rates(w); residuals(w); specified(w) - s] = 0,   Z = dw/ds = inv(F_w) [0; I]

w are the states, algebraic variables and inputs, and s the specified values. F is solved by Newton's method,
with natural-parameter continuation from a known steady state so as to stay on its branch. First derivatives
come from the implicit function theorem, and second derivatives from one adjoint solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.kinks import rounded
from supervisor.numerics.solvers.newton import Factors, Singular, SquareSystem
from supervisor.numerics.solvers.scaling import domains, typical_sizes
from supervisor.numerics.steady.optimum import SteadyOptimizer

SAME_BRANCH = 0.3  # of each unknown's size: a steady state further from the last one may be on another branch
NEARBY = 0.05  # of each unknown's size: sensitivities from this close are a good predictor
CONTINUATION_STEPS = 60
SURE_STRIDE = 0.02  # of the continuation's path: after so short a step, even a large change is believed
LEAST_STRIDE = 1e-3  # if a shorter step is needed, the branch has ended at a fold
NUDGE = 0.01  # of each variable's size: enough to leave a point that is singular by chance


@dataclass(frozen=True)
class SteadyState:
    """The model's values and objective at a solution of its equations."""

    values: Array  # the point, then the outputs
    objective: float


@dataclass(frozen=True)
class Sensitivities:
    """Total derivatives with respect to the specified values, at one steady state."""

    at: SteadyState
    objective: Array
    constrained: Array  # a row for each constrained variable
    unknowns: Array  # a row for each state, algebraic variable and input
    factors: Factors
    partials: Array  # of the objective and the constrained variables, with respect to the unknowns


class SteadyMap:
    """Solves rates = 0, residuals = 0 and specified variables = s for the states, algebraics and inputs.

    `specified` names as many variables as there are inputs: the set-points, and each input that stays put.
    `constrained` are the variables whose derivatives are wanted.
    """

    def __init__(self, model: CompiledModel, specified: Sequence[str], constrained: Sequence[str] = ()) -> None:
        self.model, self.specified, self.constrained = model, tuple(specified), tuple(constrained)
        self.size = size = len(model.names("state", "algebraic", "input"))
        self.sizes = typical_sizes(model)
        self._specified = model.positions(specified)
        self._constrained = model.positions(constrained)
        self._direct = [(slot, position) for slot, position in enumerate(self._specified) if position < size]
        self._values = BufferedFunction(model.function)
        self._recent: Sensitivities | None = None  # only ever a head start for Newton: answers do not depend on it

        w, given = ca.SX.sym("w", size), ca.SX.sym("given", model.point_size - size)
        s = ca.SX.sym("s", len(specified))
        self._w, self._point = w, ca.vertcat(w, given)
        rates, residuals, values, objective = model.function(self._point)
        self._equations = ca.vertcat(rates, residuals, pick(values, self._specified))
        self._results = ca.vertcat(objective, pick(values, self._constrained))
        lower, upper = domains(model)
        target = ca.vertcat(ca.SX(len(model.equation_names), 1), s)
        self._system = SquareSystem(
            self._equations - target, w, ca.vertcat(given, s), self.sizes[:size], (lower[:size], upper[:size])
        )
        self._selector = np.eye(size, len(specified), -len(model.equation_names))

    def specified_values(self, values: Array) -> Array:
        return values[self._specified]

    def results(self, point: Array) -> Array:
        """The equations, the constrained variables and the objective, at any point."""
        rates, residuals, values, objective = self._values(point)
        return np.concatenate([rates, residuals, values[self._constrained], objective])

    def near(self, point: Array, s: Array, sensitivities: Sensitivities | None = None) -> SteadyState | None:
        """Newton's method from `point`, which also gives the disturbances and parameters."""
        start, given = point[: self.size].copy(), point[self.size : self.model.point_size]
        for slot, position in self._direct:
            start[position] = s[slot]
        w = self._system.solve(start, np.concatenate([given, s]), near=sensitivities.factors if sensitivities else None)
        if w is None:
            return None
        _, _, values, objective = self._values(np.concatenate([w, given]))
        if not (np.isfinite(objective[0]) and np.isfinite(values[self._constrained]).all()):
            return None
        return SteadyState(values, float(objective[0]))

    def moved(self, sensitivities: Sensitivities, s: Array, given: Array | None = None) -> SteadyState | None:
        """The steady state for another s (and other disturbances and parameters), from a first-order predictor."""
        point = sensitivities.at.values[: self.model.point_size].copy()
        point[: self.size] += sensitivities.unknowns @ (s - self.specified_values(sensitivities.at.values))
        if given is not None:
            point[self.size :] = given
        return self.near(point, s, sensitivities)

    def solve(self, point: Array, s: Array, known: Array | None = None) -> SteadyState | None:
        """As `near`, but by continuation from the values `known` first, and by IPOPT as a last resort.

        A plant can have several steady states for the same set-points; continuation finds the one that
        the plant would drift to from `known`.
        """
        steady = None if known is None else self.continued(known, point, s)
        steady = steady or self.near(point, s)
        if steady is None:
            pins = dict(zip(self.specified, s.tolist(), strict=True))
            rough = self._optimizer.solve(point, limits=(), pins=pins, diagnose=False)
            steady = self.near(rough.values, s) if rough.solved else None
        return steady

    def continued(self, known: Array, point: Array, s: Array) -> SteadyState | None:
        """Move s, the disturbances and the parameters in steps, from those of `known` to the wanted ones."""
        given = slice(self.size, self.model.point_size)
        trial, origin = known[: self.model.point_size].copy(), self.specified_values(known)
        done, stride = 0.0, 1.0
        if self._recent is not None and self._close(known, self._recent.at.values, NEARBY):
            steady = self.moved(self._recent, s, point[given])
            if steady and self._close(steady.values, known, SAME_BRANCH):
                return steady
        for _ in range(CONTINUATION_STEPS):
            share = min(done + stride, 1.0)
            trial[given] = point[given] + (1 - share) * (known[given] - point[given])
            steady = self.near(trial, s + (1 - share) * (origin - s))
            # A long jump may have landed on another branch.
            if steady and (stride < SURE_STRIDE or self._close(steady.values, trial, SAME_BRANCH)):
                if share == 1.0:
                    return steady
                trial[: self.size], done, stride = steady.values[: self.size], share, 1.5 * stride
            elif (stride := stride / 2) < LEAST_STRIDE:
                break
        return None

    def _close(self, values: Array, other: Array, share: float) -> bool:
        size = self.size
        return bool(
            (np.abs(values[:size] - other[:size]) <= share * np.maximum(np.abs(other[:size]), self.sizes[:size])).all()
        )

    def sensitivities(self, at: SteadyState) -> Sensitivities | None:
        """dw/ds = inv(F_w) [0; I], and the chain rule. None where the steady state is singular."""
        point = at.values[: self.model.point_size]
        try:
            factors = self._system.factors(
                point[: self.size], np.append(point[self.size :], np.zeros(len(self.specified)))
            )
        except Singular:
            return None
        unknowns = factors.solve(self._selector)
        pattern, jacobian = self._partials
        (partials,) = jacobian(point)
        with np.errstate(invalid="ignore"):
            total = pattern.times(partials, unknowns)
        self._recent = (
            Sensitivities(at, total[0], total[1:], unknowns, factors, partials) if np.isfinite(total).all() else None
        )
        return self._recent

    def hessian(self, sensitivities: Sensitivities, weights: Array) -> Array:
        """The Hessian in s of weights . (objective, constrained): Z' L_ww Z, with adjoint multipliers in L."""
        pattern, _ = self._partials
        gradient = np.bincount(pattern.columns, sensitivities.partials * weights[pattern.rows], self.size).astype(float)
        adjoint = -sensitivities.factors.solve_transposed(gradient)
        pattern, hessian = self._hessian
        (entries,) = hessian(sensitivities.at.values[: self.model.point_size], weights, adjoint)
        return sensitivities.unknowns.T @ pattern.times(entries, sensitivities.unknowns)

    def undetermined(self, values: Array) -> list[str]:
        """The variables that the specified ones leave free near these values; none if they determine the plant."""
        given = np.append(values[self.size : self.model.point_size], np.zeros(len(self.specified)))
        names = list(self.model.variables)
        return [names[position] for position in self._system.loose_unknowns(values[: self.size], given)]

    def undetermined_around(self, values: Array) -> list[str]:
        """As `undetermined`, but none if only this point is singular, as a first guess of zero flow may be."""
        nudged = values + NUDGE * self.sizes * np.random.default_rng(0).uniform(size=len(values))
        loose = self.undetermined(values)
        return loose if loose and self.undetermined(nudged) else []

    @cached_property
    def rounded(self) -> "SteadyMap | None":
        """The same map on the model with its kinks rounded, if it has any."""
        model = rounded(self.model)
        return SteadyMap(model, self.specified, self.constrained) if model else None

    @cached_property
    def _optimizer(self) -> SteadyOptimizer:
        return SteadyOptimizer(self.model, self.model.names("input"), self.specified)

    @cached_property
    def _partials(self) -> tuple[Pattern, BufferedFunction]:
        jacobian = ca.jacobian(self._results, self._w)
        return Pattern(jacobian), BufferedFunction.of([self._point], [jacobian])

    @cached_property
    def _hessian(self) -> tuple[Pattern, BufferedFunction]:
        weights, adjoint = ca.SX.sym("weights", self._results.numel()), ca.SX.sym("adjoint", self.size)
        hessian, _ = ca.hessian(ca.dot(weights, self._results) + ca.dot(adjoint, self._equations), self._w)
        return Pattern(hessian), BufferedFunction.of([self._point, weights, adjoint], [hessian])
