"""Condensing: a control problem's quadratic subproblem, with the states eliminated.

The collocation equations, linearised along a trajectory, give the change of all variables v as

    dv = V dq + s

where V = dv/dq are the forward sensitivities, and the shift s removes the defects and carries any change of the
starting states and of p. With H the Lagrangian's Hessian by v and J the results' Jacobian, what remains is

    min over dq of  dq' (V'HV + C) dq / 2 + (c + V'Hs)' dq
    subject to the bounds on q, on its moves, and (softly) on r + J (V dq + s)

C and c are the Hessian and gradient by q of the problem's own quadratic cost. The programme is dense in q only, and the
work grows linearly with the number of equations.

The one programme is the step of SQP, the parametric sensitivity update of a plan, and (without H) linear MPC. The
condensed Hessian may be indefinite at a strict optimum. It is then convexified by a penalty on leaving the active
constraints, which does not change the solution while they stay active.

References: Bock and Plitt 1984 for condensing (recalled); Kadam and others 2003 for optimal and feasible updates. They
take the Hessian by finite differences; here it is exact.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.collocation import Collocation, Trajectory
from supervisor.numerics.optimal_control.problem import ControlProblem, Duals
from supervisor.numerics.solvers.qp import QpResult, SoftQp

StepKind = Literal["optimal", "descent", "feasible"]

SIMULATION_TOLERANCE = 3e-5  # on the scaled unknowns: well below any change that would set the trigger off
ACTIVE_SET_ROUNDS = 4  # of convexifying again for a new active set; the limit stops two sets from alternating


@dataclass(frozen=True)
class Shift:
    """`v` is s, the change that satisfies the linearised equations for new data, and `results` are those after it.

    The programme has derivatives only by the varying p. The rest of p, such as an estimator's corrections, adds
    `gradient` to the cost's gradient by q, and `lagrangian` to the Lagrangian.
    """

    v: Array
    results: Array
    gradient: Array | float
    lagrangian: float


@dataclass(frozen=True)
class QpUpdate:
    """The programme's solution. `path` and `results` are predictions, exact to first order.

    `status` is "optimal" if the exact Hessian was used, "descent" for a step that only lowers the cost, and "feasible"
    for the least change that keeps the bounds. If it is "infeasible" there is no step, and the rest is unchanged.
    """

    path: Trajectory
    results: Array
    duals: Duals
    status: StepKind | Literal["infeasible"]


@dataclass(frozen=True)
class LagrangianChange:
    """How the Lagrangian and its sensitivities change for new data, with set-points and multipliers frozen.

    "diverged" means that the model runs away under the frozen set-points; there are then no figures.
    """

    status: Literal["evaluated", "diverged"]
    lagrangian: float = np.nan
    unexplained: float = np.nan  # the part of that which the old sensitivities do not predict
    sensitivities: Array = field(default_factory=lambda: np.zeros(0))  # of dL/d(varying p)


class CondensedQp:
    """The condensed programme along `path`. Raises `Singular` where the model has no derivatives.

    With no `duals` the equations' second derivatives are left out, which gives the Gauss-Newton Hessian.
    """

    def __init__(
        self, collocation: Collocation, problem: ControlProblem, path: Trajectory, duals: Duals | None
    ) -> None:
        self.collocation, self.path, self.duals = collocation, path, duals or problem.no_duals()
        self.linear = linear = collocation.linearise(path)
        intervals, controls = path.u.shape
        count = intervals * controls
        rest = np.zeros((intervals, controls + 1 + len(collocation.varying), count + 1))
        moves = np.arange(count)
        rest[moves // controls, moves % controls, moves] = 1.0
        rest[:, controls, count] = problem.mesh.stretch
        self._v_by_q = collocation.respond(linear, rest, np.zeros((len(path.start), count + 1)))
        self._results_by_q = linear.result_jacobian.times(self._v_by_q).reshape(-1, count + 1)
        squared = np.flatnonzero(problem.stage_costs.quadratic)
        rows = self._results_by_q[squared]
        self._hessian = (rows.T * problem.stage_costs.quadratic.flat[squared]) @ rows + problem.control_hessian()
        self._hessian_times_v = None
        self._adjoint: Array | None = None
        if duals is not None:
            self._adjoint, self.by_start, self.by_ahead = collocation.adjoint(linear, duals.result_weights)
            self.by_varying = self.by_ahead.sum(axis=0)
            self._hessian_times_v = (
                collocation.hessian(path, self._adjoint, duals.result_weights)
                .times(self._v_by_q)
                .reshape(-1, count + 1)
            )
            self._hessian += self._v_by_q.reshape(-1, count + 1).T @ self._hessian_times_v

    @property
    def gain(self) -> float:
        """The most that a move across its range changes any state. An unstable plant's grows with the horizon."""
        return float(np.abs(self._v_by_q[:, self.collocation.ends, :-1]).max())

    def shift(self, start: Array, p: Array, ahead: Array | float | None = None) -> Shift:
        """For another start and p, and if it is given another `ahead`, at the same q."""
        varying, change = self.collocation.varying, p - self.path.p
        rest = np.zeros((len(self.path.u), self.path.u.shape[1] + 1 + len(varying), 1))
        rest[:, rest.shape[1] - len(varying) :, 0] = change[varying] + (
            0.0 if ahead is None else ahead - self.path.ahead
        )
        defects, results, gradient, lagrangian = self.linear.defects, self.linear.results, np.zeros(1), 0.0
        if np.delete(change, varying).any():
            effects = self.collocation.parameter_effects(self.path, p, self._adjoint, self.duals.result_weights)
            defects, results = defects + effects[0], results + effects[1]
            if self._adjoint is not None:
                gradient = effects[2].ravel() @ self._v_by_q.reshape(-1, self._v_by_q.shape[2])
                lagrangian = (self._adjoint * effects[0]).sum() + (self.duals.result_weights * effects[1]).sum()
        v = self.collocation.respond(self.linear, rest, (start - self.path.start)[:, None], defects)
        return Shift(v, results + self.linear.result_jacobian.times(v)[:, :, 0], gradient, float(lagrangian))

    def moved(self, problem: ControlProblem, shift: Shift, q: Array) -> Trajectory:
        """The predicted trajectory for these set-points and this tau."""
        size = self.collocation.size
        w = self.path.w + shift.v[:, :size, 0] + (self._v_by_q @ (q - problem.q(self.path)))[:, :size]
        return Trajectory(
            problem.start, problem.p, problem.mesh.lengths(q[-1]), q[:-1].reshape(len(w), -1), w, problem.ahead
        )

    def change(self, problem: ControlProblem, shift: Shift) -> LagrangianChange:
        """The change of the Lagrangian for the start and p of `problem`.

        The states are simulated again. If they were frozen too, the sensitivity to a parameter that enters linearly,
        such as a rate constant, would never change.
        """
        assert self._adjoint is not None
        collocation = self.collocation
        guess = self.moved(problem, shift, problem.q(self.path))
        simulated = collocation.simulate(
            guess.along(collocation.defined(self.path, guess.w)), self.linear.chain, SIMULATION_TOLERANCE
        )
        if simulated is None:
            return LagrangianChange("diverged")
        path, results = simulated
        lagrangian = float((self.duals.result_weights * (results - self.linear.results)).sum())
        expected = self.by_start @ (path.start - self.path.start)
        expected += self.by_varying @ (path.p - self.path.p)[collocation.varying]
        expected += (self.by_ahead * (path.ahead - self.path.ahead)).sum() + shift.lagrangian
        sensitivities: Array | None = self.by_varying
        if len(collocation.varying):
            sensitivities = collocation.sensitivities(path, self.duals.result_weights, self.linear, self._adjoint)
        if sensitivities is None:
            return LagrangianChange("diverged")
        return LagrangianChange("evaluated", lagrangian, float(lagrangian - expected), sensitivities - self.by_varying)

    def step(
        self, problem: ControlProblem, shift: Shift, wanted: StepKind = "optimal", fallback: StepKind = "feasible"
    ) -> QpUpdate:
        """Solve the programme for `problem`, whose start, p and bounds may differ from those it was built for.

        The `fallback` is used if another kind than "optimal" is `wanted`, or if the exact Hessian cannot be
        convexified.
        """
        variables = _FreeVariables(self, problem, shift.results)
        gradient = problem.stage_costs.gradient(
            variables.results
        ).ravel() @ self._results_by_q + problem.control_gradient(variables.q)
        if self._hessian_times_v is not None:
            gradient += shift.v.ravel() @ self._hessian_times_v + shift.gradient
        qp = variables.programme(self._hessian, gradient, self._results_by_q)
        solution, kind = (variables.solve_exact(qp) if wanted == "optimal" else None), wanted
        if solution is None:
            kind = fallback
            least = replace(qp, hessian=np.eye(len(qp.gradient)), gradient=0 * qp.gradient)
            solution = variables.solve(qp.mirrored() if fallback == "descent" and len(qp.gradient) else least)
        if solution is None:
            return QpUpdate(self.path, self.linear.results, self.duals, "infeasible")
        q = variables.q + variables.forced
        q[variables.free] += solution.x
        q = np.minimum(np.maximum(q, problem.bounds[0]), problem.bounds[1])
        results = variables.results + (self._results_by_q @ (q - variables.q)).reshape(variables.results.shape)
        return QpUpdate(self.moved(problem, shift, q), results, variables.duals(solution, results), kind)


class _FreeVariables:
    """The programme in those entries of q that their bounds do not fix, and the way back from its solution."""

    def __init__(self, condensed: CondensedQp, problem: ControlProblem, results: Array) -> None:
        self._condensed, self._problem, self.results = condensed, problem, results
        self.q = problem.q(condensed.path)
        lower, upper = problem.bounds
        free = np.flatnonzero(upper > lower)
        # A slice where it will do, because that copies nothing.
        self.free = slice(len(free)) if not len(free) or free[-1] < len(free) else free
        self.forced = np.where(upper > lower, 0.0, lower - self.q)
        self._bounded = np.flatnonzero(np.isfinite(problem.stage_costs.lower) | np.isfinite(problem.stage_costs.upper))

    def programme(self, hessian: Array, gradient: Array, result_jacobian: Array) -> SoftQp:
        stage_costs, free, bounded = self._problem.stage_costs, self.free, self._bounded
        _, moves, floor, ceiling = self._problem.move_rows
        rows = np.concatenate([moves, result_jacobian[bounded]])
        reached = np.append(moves @ self.q, self.results.flat[bounded]) + rows @ self.forced
        return SoftQp(
            hessian[free][:, free],
            (gradient + hessian @ self.forced)[free],
            (self._problem.bounds[0] - self.q)[free],
            (self._problem.bounds[1] - self.q)[free],
            rows[:, free],
            np.append(floor, stage_costs.lower.flat[bounded]) - reached,
            np.append(ceiling, stage_costs.upper.flat[bounded]) - reached,
            np.append(np.full(len(moves), np.inf), stage_costs.penalty_weights.flat[bounded]),
        )

    def solve_exact(self, qp: SoftQp) -> QpResult | None:
        """Solve with the exact Hessian, convexified if need be.

        Convexifying penalises leaving the old active set. So if a constraint leaves it nevertheless, the programme is
        convexified for the new active set and solved again.
        """
        if convex := qp.convex():
            return self.solve(convex)
        duals = self._condensed.duals
        bounds = np.sign(np.append(duals.u, duals.tau)[self.free])
        rows = np.sign(np.append(duals.moves.flat[self._problem.move_rows[0]], duals.results.flat[self._bounded]))
        rows[~np.isfinite(np.where(rows > 0, qp.ceiling, qp.floor))] = 0
        best = None
        for _ in range(ACTIVE_SET_ROUNDS):
            convex = qp.convexified(bounds, rows)
            solution = self.solve(convex) if convex else None
            if solution is None:
                break
            best, signs = solution, (np.sign(solution.x_multipliers), np.sign(solution.multipliers))
            two_sided = qp.floor < qp.ceiling
            unchanged = (signs[0] == bounds)[bounds != 0].all() and (signs[1] == rows)[(rows != 0) & two_sided].all()
            if unchanged:
                break
            bounds, rows = signs
        return best

    def solve(self, qp: SoftQp) -> QpResult | None:
        return qp.strict() or (qp.elastic(self._safe) if len(self._bounded) else None)

    @cached_property
    def _safe(self) -> Array:
        """A step that keeps all the hard constraints."""
        problem = self._problem
        tau = min(max(self.q[-1], problem.mesh.span[0]), problem.mesh.span[1])
        u = problem.moves.nearest(self._condensed.path.u, problem.mesh.lengths(tau))
        return np.asarray((np.append(u, tau) - self.q)[self.free])

    def duals(self, solution: QpResult, results: Array) -> Duals:
        which, shape = self._problem.move_rows[0], self._condensed.path.u.shape
        of_q, of_results = np.zeros(len(self.q)), np.zeros(results.shape)
        of_q[self.free], of_results.flat[self._bounded] = solution.x_multipliers, solution.multipliers[len(which) :]
        moves = np.bincount(which, solution.multipliers[: len(which)], len(self.q) - 1).astype(float).reshape(shape)
        weights = self._problem.stage_costs.gradient(results) + of_results
        return Duals(weights, of_results, of_q[:-1].reshape(shape), moves, float(of_q[-1]))
