"""Typical sizes of a model's variables, so that no solver depends on the user's units."""

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern

LIMIT_SHARE = 0.01  # of a variable's largest limit: its size, where the first guess says too little
REMOTE_LIMIT = 1e6  # first guesses: a limit beyond this stands for "none", and says nothing of the size
OUTPUT_SHARE = 1e-3  # of an output's largest term: its least size, since the terms may cancel


def typical_sizes(model: CompiledModel) -> Array:
    """A positive size for each of the model's values (its point, then its outputs).

    It is the first guess. Where that is zero it is the size of the limits, or else the least change
    that matters in some equation. An output that is zero takes the size of its largest term.
    """
    variables = list(model.variables.values())
    sizes = np.array([abs(variable.value) for variable in variables])
    for position, variable in enumerate(variables):
        if sizes[position] == 0 or variable.kind == "input":
            ends = [abs(end) for end in (variable.min, variable.max, variable.deviation) if np.isfinite(end)]
            # An input may start far from where it ends up.
            largest = min(max(ends, default=0), REMOTE_LIMIT * (sizes[position] or np.inf))
            sizes[position] = max(sizes[position], LIMIT_SHARE * largest)
    given = np.array([variable.scale or 0.0 for variable in variables])
    sizes = np.where(given > 0, given, sizes)
    count = model.point_size
    point = ca.SX.sym("point", count)
    rates, residuals, values, _ = model.function(point)
    equations = ca.vertcat(rates, residuals)
    jacobian = ca.jacobian(ca.vertcat(equations, values[count:, 0]), point)
    imbalance, entries = BufferedFunction.of([point], [equations, jacobian])(model.nominal)
    pattern = Pattern(jacobian)
    entries = np.abs(np.nan_to_num(entries, posinf=0.0, neginf=0.0))
    terms = np.zeros(pattern.shape[0])
    terms[: len(imbalance)] = np.abs(imbalance)
    np.maximum.at(terms, pattern.rows, entries * sizes[pattern.columns])

    # The change of a variable that matches an equation's largest term, in the equation where that is least.
    informative = (entries > 0) & (terms[pattern.rows] > 0) & (pattern.rows < len(imbalance))
    least = np.full(count, np.inf)
    np.minimum.at(least, pattern.columns[informative], terms[pattern.rows[informative]] / entries[informative])
    sizes[:count] = np.where(sizes[:count] > 0, sizes[:count], np.where(np.isfinite(least), least, 1.0))
    sizes[count:] = np.maximum(sizes[count:], OUTPUT_SHARE * pattern.row_sizes(entries, sizes)[len(imbalance) :])
    return np.where(given > 0, given, sizes)


def domains(model: CompiledModel) -> tuple[Array, Array]:
    """The lower and upper ends of the domain of each entry of a point."""
    ends = np.array([variable.domain for variable in model.variables.values()][: model.point_size], dtype=float)
    return ends[:, 0].copy(), ends[:, 1].copy()
