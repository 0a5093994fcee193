"""Typical sizes of a model's variables, so that no solver depends on the user's units."""

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern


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
            sizes[position] = max(sizes[position], 0.01 * min(max(ends, default=0), 1e6 * (sizes[position] or np.inf)))
    count = model.point_size
    point = ca.SX.sym("point", count)
    rates, residuals, values, _ = model.function(point)
    equations = ca.vertcat(rates, residuals)
    jacobian = ca.jacobian(ca.vertcat(equations, values[count:, 0]), point)
    misfit, entries = BufferedFunction.of([point], [equations, jacobian])(model.nominal)
    pattern = Pattern(jacobian)
    entries = np.abs(np.nan_to_num(entries, posinf=0.0, neginf=0.0))
    terms = np.zeros(pattern.shape[0])
    terms[: len(misfit)] = np.abs(misfit)
    np.maximum.at(terms, pattern.rows, entries * sizes[pattern.columns])

    telling = (entries > 0) & (terms[pattern.rows] > 0) & (pattern.rows < len(misfit))
    least = np.full(count, np.inf)
    np.minimum.at(least, pattern.columns[telling], terms[pattern.rows[telling]] / entries[telling])
    sizes[:count] = np.where(sizes[:count] > 0, sizes[:count], np.where(np.isfinite(least), least, 1.0))
    sizes[count:] = np.maximum(sizes[count:], 1e-3 * pattern.row_sizes(entries, sizes)[len(misfit) :])
    return sizes


def domains(model: CompiledModel) -> tuple[Array, Array]:
    """The lower and upper ends of the domain of each entry of a point."""
    ends = np.array([variable.domain for variable in model.variables.values()][: model.point_size], dtype=float)
    return ends[:, 0].copy(), ends[:, 1].copy()
