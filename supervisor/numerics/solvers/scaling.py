"""Typical sizes of a model's variables, so that no solver depends on the user's units."""

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel, Variable
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.newton import SquareSystem

LIMIT_SHARE = 0.01  # of a variable's largest limit: its size, where the first guess says too little
REMOTE_LIMIT = 1e6  # first guesses: a limit beyond this stands for "none", and says nothing of the size
OUTPUT_SHARE = 1e-3  # of an output's largest term: its least size, since the terms may cancel
TRACE = 1e-4  # an unknown that is guessed below this may be a trace; so may a term below this share of the largest
SETTLING = 86400.0  # seconds: long enough for a trace to settle, but finite, since it may only accumulate


def typical_sizes(model: CompiledModel) -> Array:
    """A positive size for each of the model's values (its point, then its outputs).

    It is the `scale`, or else the first guess. Where that is zero it is the size of the limits, or else the least
    change that matters in some equation. An output that is zero takes the size of its largest term.

    The guess of a trace says little of where it will end. Its size is at least what the equations make of it, and is
    then raised towards `TRACE` until it matters in one of its equations and is not lost in any.
    """
    variables, count = list(model.variables.values()), model.point_size
    sizes = np.array([variable.scale or _declared_size(variable) for variable in variables])
    point = ca.SX.sym("point", count)
    rates, residuals, values, _ = model.function(point)
    equations = ca.vertcat(rates, residuals)
    jacobian = ca.jacobian(ca.vertcat(equations, values[count:, 0]), point)
    imbalance, entries = BufferedFunction.of([point], [equations, jacobian])(model.nominal)
    pattern, entries = Pattern(jacobian), np.abs(np.nan_to_num(entries, posinf=0.0, neginf=0.0))
    used = (entries > 0) & (pattern.rows < len(imbalance))
    rows, columns, slopes = pattern.rows[used], pattern.columns[used], entries[used]
    ceilings = np.array([_trace_ceiling(variable) for variable in variables[:count]])
    if traces := [at for at in range(count) if ceilings[at] and 0 < abs(model.nominal[at]) < TRACE]:
        sizes[traces] = np.maximum(sizes[traces], np.abs(_settled(model, traces)[traces]))

    # Each pass hands sizes on by one equation, as along a chain of lags that all start at zero.
    for _ in range(count):
        terms = np.abs(imbalance)
        np.maximum.at(terms, rows, slopes * sizes[columns])
        # For each variable, the least and the greatest change that matches the largest term of one of its equations.
        changes, least, most = terms[rows] / slopes, np.full(count, np.inf), np.zeros(count)
        np.minimum.at(least, columns[changes > 0], changes[changes > 0])
        np.fmax.at(most, columns, changes)
        before = sizes[:count].copy()
        least[np.isinf(least)] = 0.0
        raised = np.maximum(before, np.minimum(np.maximum(least, TRACE * most), ceilings))
        sizes[:count] = np.where(before > 0, raised, least)
        if (sizes[:count] <= 2 * before).all():
            break
    sizes[:count] = np.where(sizes[:count] > 0, sizes[:count], 1.0)
    terms = OUTPUT_SHARE * pattern.row_sizes(entries, sizes)[len(imbalance) :]
    sizes[count:] = [
        v.scale or max(size, term) for v, size, term in zip(variables[count:], sizes[count:], terms, strict=True)
    ]
    return sizes


def _declared_size(variable: Variable) -> float:
    size = abs(variable.value)
    if size and variable.kind != "input":  # an input may start far from where it ends up
        return size
    ends = [abs(end) for end in (variable.min, variable.max, variable.deviation) if np.isfinite(end)]
    return max(size, LIMIT_SHARE * min(max(ends, default=0), REMOTE_LIMIT * (size or np.inf)))


def _settled(model: CompiledModel, traces: list[int]) -> Array:
    """The first guess, after one long implicit Euler step of the traces and the algebraic variables, if that works."""
    point, guess, states = ca.SX.sym("point", model.point_size), model.point({}), len(model.names("state"))
    rates, residuals, _, _ = model.function(point)
    moving = [at for at in traces if at < states]
    unknowns = [*moving, *model.positions(model.names("algebraic"))]
    held = sorted(set(range(model.point_size)) - set(unknowns))
    equations = ca.vertcat(*(rates[at] - (point[at] - guess[at]) / SETTLING for at in moving), residuals)
    lower, upper = (end[unknowns] for end in domains(model))
    sizes = np.maximum(np.abs(guess[unknowns]), 1.0)
    system = SquareSystem(equations, pick(point, unknowns), pick(point, held), sizes, (lower, upper))
    if (settled := system.solve(guess[unknowns], guess[held])) is not None:
        guess[unknowns] = settled
    return guess


def _trace_ceiling(variable: Variable) -> float:
    """How far a size may be raised. A limit of a few parts per million must still be kept to a small part of itself."""
    if variable.scale or variable.kind not in ("state", "algebraic"):
        return 0.0
    return min([TRACE, *(abs(end) for end in (variable.min, variable.max) if end)])


def domains(model: CompiledModel) -> tuple[Array, Array]:
    """The lower and upper ends of the domain of each entry of a point."""
    ends = np.array([variable.domain for variable in model.variables.values()][: model.point_size], dtype=float)
    return ends[:, 0].copy(), ends[:, 1].copy()
