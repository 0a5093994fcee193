"""Tables on a grid of one or more dimensions: vendor curves and tabulated properties.

A smooth table is the tensor-product cubic spline through its points, with not-a-knot ends; along an axis of two or
three points it is a line or a parabola. Any other table is multilinear.

A solver may try a point beyond the grid, so a table goes on from its edge in a straight line. No result may rest on
that, so the grid's ends are limits on the arguments.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from supervisor.errors import InputError
from supervisor.model.arguments import as_scalar
from supervisor.model.compiled import Array, Expression
from supervisor.model.draft import Draft

CUBIC = 3
REACH = 1e3  # widths of the grid: how far a spline's straight ends go. Beyond its last knot CasADi gives zero


def lookup(draft: Draft, name: str, arguments: Any, points: Any, values: Any, smooth: bool) -> Expression:
    """The table's value at the arguments, which this limits to its range."""
    if isinstance(arguments, ca.SX) and arguments.numel() > 1:
        arguments = ca.vertsplit(ca.vec(arguments))
    if not isinstance(arguments, list | tuple):
        arguments, points = [arguments], [points]
    arguments = [as_scalar(argument, f"an argument of table {name}") for argument in arguments]
    if not arguments or not hasattr(points, "__len__") or len(points) != len(arguments):
        raise InputError(f"table {name} has {len(arguments)} arguments, and needs one list of points for each")
    axes = [f" along axis {axis + 1}" if len(arguments) > 1 else "" for axis in range(len(arguments))]
    grids = [_grid(grid, f"the points of table {name}{axis}") for grid, axis in zip(points, axes, strict=True)]
    heights = _numbers(values, f"the values of table {name}")
    if heights.shape != (shape := tuple(len(grid) for grid in grids)):
        found, wanted = (" x ".join(map(str, sizes or [1])) for sizes in (heights.shape, shape))
        hint = "; give one row for each point of the first argument" if len(grids) > 1 else ""
        raise InputError(f"table {name} has {found} values for {wanted} points{hint}")
    for axis, (argument, grid) in enumerate(zip(arguments, grids, strict=True)):
        _limit(draft, name, f"argument{axis + 1}", argument, float(grid[0]), float(grid[-1]))
    return (_spline if smooth else multilinear)(arguments, grids, heights)


def _numbers(given: Any, what: str) -> Array:
    try:
        numbers = np.array(given, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{what} must be numbers, with equally many in each row") from None
    if len(gaps := np.argwhere(~np.isfinite(numbers))):
        place = ", ".join(str(index + 1) for index in gaps[0]) or "1"
        raise InputError(f"{what} have a gap: entry {place} is missing, or is not a finite number")
    return numbers


def _grid(given: Any, what: str) -> Array:
    grid = _numbers(given, what)
    if grid.ndim != 1 or len(grid) < 2:
        raise InputError(f"{what} must be a list of at least two numbers")
    if len(falls := np.flatnonzero(np.diff(grid) <= 0)):
        before, after = grid[falls[0] : falls[0] + 2]
        fault = f"{after:g} is repeated" if after == before else f"{after:g} comes after {before:g}"
        raise InputError(f"{what} must rise, but {fault}")
    return grid


def _limit(draft: Draft, table: str, label: str, argument: Expression, low: float, high: float) -> None:
    """Narrow the limits of the variable that is the argument. If none can have limits, add an output that can."""
    if argument.is_constant():
        if not low <= float(argument) <= high:
            raise InputError(f"table {table} runs from {low:g} to {high:g}, but is read at {float(argument):g}")
        return
    same = [
        variable
        for name, variable in draft.variables.items()
        if not variable.inner and ca.is_equal(draft.expressions[name], argument)
    ]
    variable = next((variable for variable in same if variable.kind not in ("disturbance", "parameter")), None)
    if variable is None:
        name = f"{table}.{same[0].name if same else label}"
        draft.output(name, argument, same[0].unit if same else "")
        variable = draft.variables[name]
        same.append(variable)
    least, most = max(variable.min, low), min(variable.max, high)
    if least > most:
        raise InputError(
            f"table {table} runs from {low:g} to {high:g}, but {variable.name} is limited to "
            f"{variable.min:g} to {variable.max:g}"
        )
    draft.variables[variable.name] = replace(variable, min=least, max=most)
    for name in {variable.name, same[0].name}:
        before = draft.variables[name].tabulated
        draft.variables[name] = replace(draft.variables[name], tabulated=(max(before[0], low), min(before[1], high)))


def multilinear(arguments: Sequence[Expression], grids: Sequence[Array], heights: Array) -> Expression:
    """Along the first axis, the first segment's line plus a hinge at each inner point; likewise along the rest."""
    if not arguments:
        return ca.SX(float(heights))
    x, grid = arguments[0], grids[0]
    slopes = (np.diff(heights, axis=0).T / np.diff(grid)).T
    weights = [heights[0], slopes[0], *np.diff(slopes, axis=0)]
    basis = [1.0, x - grid[0], *(ca.fmax(x - point, 0) for point in grid[1:-1].tolist())]
    return sum(part * multilinear(arguments[1:], grids[1:], row) for part, row in zip(basis, weights, strict=True))


def _spline(arguments: Sequence[Expression], grids: Sequence[Array], heights: Array) -> Expression:
    """One call of a B-spline, whose cost does not grow with the table."""
    from scipy.interpolate import make_interp_spline  # here, since it is slow to import and most models need none

    knots, degrees, coefficients = [], [], heights
    for grid in grids:
        degree, reach = min(CUBIC, len(grid) - 1), REACH * (grid[-1] - grid[0])
        spline = make_interp_spline(grid, coefficients, degree)
        # A straight piece has evenly spaced coefficients. One is added at each end, with the slope that is there.
        spacing = reach * np.arange(1, degree + 1) / degree
        before = spline.c[0] - np.multiply.outer(spacing[::-1], spline(grid[0], 1))
        after = spline.c[-1] + np.multiply.outer(spacing, spline(grid[-1], 1))
        coefficients = np.moveaxis(np.concatenate([before, spline.c, after]), 0, -1)  # the next axis comes first
        knots.append([*[grid[0] - reach] * (degree + 1), *spline.t[1:-1], *[grid[-1] + reach] * (degree + 1)])
        degrees.append(degree)
    flat = coefficients.ravel(order="F").tolist()
    return ca.Function.bspline("table", knots, flat, degrees, 1, {"never_inline": True})(ca.vertcat(*arguments))
