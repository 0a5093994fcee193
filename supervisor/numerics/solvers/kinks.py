"""Kinks, rounded off for the optimisers: a smoothing method with continuation in the width.

Each kink is a multiple of the ramp max(z, 0), where z is its switching function. Within a band |z| < e the ramp is
raised by a cubic, which gives it two continuous derivatives and keeps it convex:

    max(z, 0) + e (1 - |z| / e)^3 / 6,     e = width * the size of z

This is the smoothing of Chen and Mangasarian (1996; recalled) with a triangular density. Outside the bands the model
is exact. The width is a parameter, so one solver follows the optimum from wide bands, in which Newton's method
converges from afar, to narrow ones, in which the error is negligible. The emulator and the estimator are not rounded.

`fmax`, `fmin`, `fabs` and linear interpolants are kinks. So is a comparison that switches on a term D which is zero
where it switches, as in `pw_lin` or an `if_else` whose branches meet: near z = 0 that term is dD/dz times the ramp.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TypeVar

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel, Expression, Variable
from supervisor.model.tables import multilinear
from supervisor.numerics.solvers.casadi_calls import Rewrite, Rule, nodes, rewritten
from supervisor.numerics.solvers.switches import COMPARISONS, NEAREST, Surfaces, switching_function, uses

WIDTH = "rounding="  # the parameter's name; no name of the user's holds an equals sign
NARROWEST = 1e-6  # the error is then about that of the solvers; in a narrower band, rounding error would stop them
EXACT = 1e-13  # a width that leaves the values as they are
CORNERS = frozenset({ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS})
Result = TypeVar("Result")


@dataclass(frozen=True)
class Switched:
    """A node of the model's graph that is `factor` times `step`, where `step` changes by `height` at a `comparison`."""

    node: Expression
    step: Expression
    factor: Expression
    comparison: Expression
    height: Expression


def rounded(model: CompiledModel, width: float = NARROWEST) -> CompiledModel | None:
    """The model with its kinks rounded, and `WIDTH` as its last parameter. None if no move affects a kink."""
    if not (uses(model, CORNERS | COMPARISONS) or any(map(_is_linear_interpolant, model.function.find_functions(1)))):
        return None
    point, symbol = ca.SX.sym("point", model.point_size), ca.SX.sym("width")
    results = [ca.densify(result) for result in model.function(point)]
    entries = ca.vertcat(*results).nonzeros()
    if tables := dict(_table_rules(entries)):
        entries = rewritten(entries, tables)
    if not (rules := _rounding_rules(model, point, entries, symbol)):
        return None
    ends = np.cumsum([0, *(result.numel() for result in results)]).tolist()
    rates, residuals, values, objective = ca.vertsplit(ca.vertcat(*rewritten(entries, rules)), ends)
    count, variables = model.point_size, list(model.variables.items())
    point = ca.vertcat(point, symbol)
    function = ca.Function("rounded", [point], [rates, residuals, ca.vertcat(point, values[count:, 0]), objective])
    parameter = Variable(WIDTH, "parameter", width, exact=True, inner=True)
    return replace(
        model, variables=dict([*variables[:count], (WIDTH, parameter), *variables[count:]]), function=function
    )


def narrowing(
    solve: Callable[[float, Array], tuple[Result, Array | None]], start: Array, first: float, last: float, ratio: float
) -> Result:
    """Continuation from the `first` width to the `last`, dividing it by about `ratio` each time.

    `solve(width, guess)` gives a result and, if it is solved, its unknowns. A failure ends the continuation, unless it
    is one between two successes. The optimum in a band moves in proportion to the width, so a secant through the last
    two predicts the next. The last optimum itself would lie outside the narrower band, where the kink cannot be seen.
    """
    solved: list[tuple[float, Array]] = []
    may_fail = False
    for width in np.geomspace(first, last, 1 + round(np.log(first / last) / np.log(ratio))).tolist():
        guess = solved[-1][1] if solved else start
        if len(solved) > 1:
            (wider, before), (wide, _) = solved[-2:]
            guess = guess + (guess - before) * (width - wide) / (wide - wider)
        result, unknowns = solve(width, guess)
        if unknowns is not None:
            solved.append((width, unknowns))
        elif not may_fail:
            break
        may_fail = unknowns is not None
    return result


def _rounding_rules(
    model: CompiledModel, point: Expression, entries: Sequence[Expression], width: Expression
) -> dict[int, Rule]:
    graph = list(nodes(entries))
    corners = [node for node in graph if node.op() in CORNERS]
    switched = [term for node in graph if (term := _switched(node))]
    functions = [_corner_function(node, lambda operand: operand) for node in corners]
    functions += [switching_function(term.comparison) for term in switched]
    surfaces = Surfaces(model, point, functions, len(model.names("state", "algebraic", "input")))
    rules: dict[int, Rule] = {
        node.element_hash(): partial(_rounded_corner, node, width * size)
        for node, size in zip(corners, surfaces.sizes.tolist(), strict=False)
        if size
    }
    for row, term in enumerate(switched, len(corners)):
        if (size := float(surfaces.sizes[row])) and all(crossing.is_kink for crossing in surfaces.crossings(row)):
            # dD/dz is the slope along the steepest way across the surface, with each variable counted in its span.
            spans = ca.DM(surfaces.spans)
            normal = ca.gradient(functions[row], point) * spans
            slope = ca.dot(ca.gradient(term.factor, point) * spans, normal) / (
                ca.sumsqr(normal) + (NEAREST * size) ** 2
            )
            if not slope.is_zero():
                rules[term.node.element_hash()] = partial(_rounded_term, term, term.height * slope, width * size)
    return rules


def _bump(z: Expression, side: Expression, band: Expression, slope: Expression) -> Expression:
    """What rounds `slope` times the ramp. `side` is the sign of z, by the same comparison that chooses the branch."""
    depth = 1 - side * z / band
    return ca.if_else(depth > 0, slope * band * depth**3 / 6, 0)


def _corner_function(node: Expression, new: Rewrite) -> Expression:
    return new(node.dep(0)) if node.op() == ca.OP_FABS else new(node.dep(0)) - new(node.dep(1))


def _rounded_corner(node: Expression, band: Expression, new: Rewrite) -> Expression:
    z, first = _corner_function(node, new), new(node.dep(0))
    if node.op() == ca.OP_FABS:
        above, below, slope = first, -first, 2
    elif node.op() == ca.OP_FMAX:
        above, below, slope = first, new(node.dep(1)), 1
    else:
        above, below, slope = new(node.dep(1)), first, -1
    positive = z > 0
    return ca.if_else(positive, above, below) + _bump(z, 2 * positive - 1, band, slope)


def _rounded_term(term: Switched, slope: Expression, band: Expression, new: Rewrite) -> Expression:
    operands = [new(term.comparison.dep(k)) for k in range(term.comparison.n_dep())]
    if term.comparison.op() == ca.OP_SIGN:
        z, side = operands[0], new(term.comparison)
    else:
        z, side = operands[1] - operands[0], 2 * new(term.comparison) - 1
    return ca.SX.binary(term.node.op(), new(term.step), new(term.factor)) + _bump(z, side, band, slope)


def _switched(node: Expression) -> Switched | None:
    """The node as a term that a comparison switches, if it is one."""
    orders = {ca.OP_MUL: [(0, 1), (1, 0)], ca.OP_IF_ELSE_ZERO: [(0, 1)]}.get(node.op(), [])
    for first, second in orders:
        step, factor = node.dep(first), node.dep(second)
        if not factor.is_constant() and (rise := _rise(step)):
            return Switched(node, step, factor, *rise)
    return None


def _rise(node: Expression, depth: int = 3) -> tuple[Expression, Expression] | None:
    """(a comparison, the node's change where it turns true), if the node is that comparison shifted or scaled."""
    operation = node.op()
    if operation in COMPARISONS:
        return node, 2.0 if operation == ca.OP_SIGN else 1.0
    if not depth or operation not in (ca.OP_NOT, ca.OP_NEG, ca.OP_TWICE, ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV):
        return None
    if node.n_dep() == 1:
        rise = _rise(node.dep(0), depth - 1)
        return rise and (rise[0], rise[1] * (2 if operation == ca.OP_TWICE else -1))
    for place in (0,) if operation == ca.OP_DIV else (0, 1):
        if (other := node.dep(1 - place)).is_leaf() and (rise := _rise(node.dep(place), depth - 1)):
            scales = {ca.OP_ADD: 1, ca.OP_SUB: -1 if place else 1, ca.OP_MUL: other, ca.OP_DIV: 1 / other}
            return rise[0], rise[1] * scales[operation]
    return None


def _is_linear_interpolant(function: ca.Function) -> bool:
    return bool(function.class_name() == "LinearInterpolant" and function.n_in() == 1)


def _table_rules(entries: Sequence[Expression]) -> Iterator[tuple[int, Rule]]:
    """Rules that write each call of a linear interpolant out as a sum of ramps."""
    for node in nodes(entries):
        if node.is_call() and _is_linear_interpolant(node.which_function()):
            yield node.element_hash(), partial(_written_out, node)


def _written_out(call: Expression, new: Rewrite) -> Expression:
    table = call.which_function()
    grids, arguments = _grids(table), [new(call.dep(k)) for k in range(call.n_dep())]
    corners = np.array(list(product(*grids))).T
    heights = table.map(corners.shape[1])(corners).full().reshape(-1, *map(len, grids))
    return ca.vertcat(*(multilinear(arguments, grids, result) for result in heights))


def _grids(table: ca.Function) -> list[Array]:
    """A linear interpolant's points along each axis. CasADi shows them only in the C code that it generates."""
    generator = ca.CodeGenerator("table")
    generator.add(table)
    code = generator.dump()
    arrays = dict(re.findall(r"static const \w+ (\w+)\[\d+\] =\s*\{([^}]*)\}", code))
    (names,) = re.findall(r"casadi_interpn\(res\[0\], \d+, (\w+), (\w+),", code)
    points, offsets = (np.array(arrays[name].split(","), dtype=float) for name in names)
    return np.split(points, offsets[1:-1].astype(int))
