"""Where a model's comparisons switch, and what happens there: a kink, or a jump.

A comparison switches on a surface z = 0, where z is the difference of its two sides. Newton's method finds points on
that surface, and the model f is evaluated on either side of them:

    gap(h) = |f(z = h) - f(z = -h)|

As h shrinks, the gap of a kink shrinks in proportion, and that of a jump stays. Between the two lies a cusp, such as
a square root has. Only a few points of each surface are tried, so a jump that shows nowhere near them is missed.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel, Expression
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, nodes
from supervisor.numerics.solvers.scaling import domains, typical_sizes
from supervisor.text import assignments, listing

COMPARISONS = frozenset({ca.OP_LT, ca.OP_LE, ca.OP_SIGN})
STAIRS = frozenset({ca.OP_FLOOR, ca.OP_CEIL})
FAR, NEAR, NEAREST = 0.1, 1e-6, 1e-9  # the values of h, as shares of the size of z
JUMP, KINK = 0.5, 0.01  # gap(NEAREST) / gap(NEAR) is above the first at a jump, and below the second at a kink
NOISE = 1e-10  # of a result's size: a smaller gap is rounding error
STARTS, SCATTER = 4, 0.3  # points from which each surface is sought, and their spread about the first guess, in sizes
NEWTON_STEPS = 20


def uses(model: CompiledModel, operations: frozenset[int]) -> bool:
    """Whether the model has any of these CasADi operations. It is much quicker than a walk of its graph."""
    function = model.function
    return not operations.isdisjoint(map(function.instruction_id, range(function.n_instructions())))


def switching_function(node: Expression) -> Expression:
    """The z of a comparison, which is true where z is positive; or of `sign`, `floor` or `ceil`."""
    if node.op() in STAIRS:
        return node.dep(0) - ca.floor(node.dep(0) + 0.5)
    return node.dep(0) if node.op() == ca.OP_SIGN else node.dep(1) - node.dep(0)


@dataclass(frozen=True)
class Crossing:
    """What the model's results do across a surface, at the point `at` on it."""

    at: Array
    jumps: np.ndarray  # for each of the rates, the residuals, the values and the objective
    is_kink: bool  # every result is continuous there, with a finite slope on either side


class Surfaces:
    """The surfaces on which these switching functions of `point` are zero.

    `sizes` has the size of each function: the largest change in it that one variable's span makes. That is zero for
    a function that depends on none of the first `moving` entries of the point.
    """

    def __init__(self, model: CompiledModel, point: Expression, functions: Sequence[Expression], moving: int) -> None:
        self._model, self._results = model, BufferedFunction(model.function)
        variables = list(model.variables.values())[: model.point_size]
        ranges = np.array([variable.max - variable.min or np.inf for variable in variables])
        self.spans = np.minimum(typical_sizes(model)[: len(variables)], ranges) * (np.arange(len(variables)) < moving)
        self._lower, self._upper = domains(model)
        for at in model.positions(model.names("input")):
            self._lower[at], self._upper[at] = variables[at].min, variables[at].max
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *functions))
        jacobian = ca.jacobian(column, point)
        self._pattern, self._functions = Pattern(jacobian), BufferedFunction.of([point], [column, jacobian])
        scatter = np.random.default_rng(0).uniform(-SCATTER, SCATTER, (STARTS, len(variables)))
        scatter[0] = 0.0
        self._starts = (model.nominal + scatter * self.spans).clip(self._lower, self._upper)
        self.sizes = np.array([self._size(row) for row in range(len(functions))])

    def variables(self, row: int) -> list[int]:
        """The positions of the moving variables on which a function depends."""
        return [column for column in self._pattern.columns[self._pattern.rows == row].tolist() if self.spans[column]]

    def crossings(self, row: int) -> Iterator[Crossing]:
        for start in self._starts if self.sizes[row] else ():
            if (on_surface := self._project(row, start)) is not None:
                yield self._cross(*on_surface)

    def _linearised(self, row: int, point: Array) -> tuple[float, Array]:
        """(z, its change for one span of each variable)."""
        values, entries = self._functions(point)
        in_row, slopes = self._pattern.rows == row, np.zeros(len(point))
        slopes[self._pattern.columns[in_row]] = np.nan_to_num(entries[in_row], posinf=0.0, neginf=0.0)
        return float(values[row]), slopes * self.spans

    def _size(self, row: int) -> float:
        if not self.variables(row):
            return 0.0
        for start in self._starts:
            value, slopes = self._linearised(row, start)
            if slopes.any():
                return float(np.abs(slopes).max())
        return abs(value) if np.isfinite(value) and value else 1.0

    def _project(self, row: int, point: Array) -> tuple[Array, Array] | None:
        """(a point on the surface, the move that raises z by its size), by Newton steps of least length."""
        for _ in range(NEWTON_STEPS):
            value, slopes = self._linearised(row, point)
            if not (np.isfinite(value) and slopes @ slopes > 0):
                break
            move = self.spans * slopes / (slopes @ slopes)
            if abs(value) <= NEAREST / 100 * self.sizes[row]:
                return point, move * self.sizes[row]
            point = (point - value * move).clip(self._lower, self._upper)
        return None

    def _cross(self, at: Array, move: Array) -> Crossing:
        sides = np.array(
            [[np.concatenate(self._results(at + side * h * move)) for side in (1, -1)] for h in (FAR, NEAR, NEAREST)]
        )
        with np.errstate(invalid="ignore"):
            _, near, nearest = np.abs(sides[:, 0] - sides[:, 1])
            noise = NOISE * np.abs(np.where(np.isfinite(sides), sides, 0.0)).max(axis=(0, 1))
            return Crossing(at, nearest > JUMP * near + noise, not (nearest > KINK * near + noise).any())


def jump_warnings(model: CompiledModel) -> list[str]:
    """A sentence for each place where the model jumps as a variable or a disturbance changes."""
    if not uses(model, COMPARISONS | STAIRS):
        return []
    point = ca.SX.sym("point", model.point_size)
    graph = nodes(ca.vertcat(*model.function(point)).nonzeros())
    functions = [switching_function(node) for node in graph if node.op() in COMPARISONS | STAIRS]
    surfaces = Surfaces(model, point, functions, model.point_size - len(model.names("parameter")))
    names, equations = list(model.variables), len(model.equation_names)
    labels = [*model.equation_names, *names, "the objective"]
    warnings = []
    for row in range(len(functions)):
        if crossing := next((crossing for crossing in surfaces.crossings(row) if crossing.jumps.any()), None):
            # An output is nearer to the cause than whatever is made of it, and the user has named it.
            rows = np.flatnonzero(crossing.jumps).tolist()
            results = [labels[at] for at in rows if equations <= at < len(labels) - 1] or [labels[at] for at in rows]
            place = {
                names[at]: 0.0 if abs(crossing.at[at]) < NEAREST * surfaces.spans[at] else float(crossing.at[at])
                for at in surfaces.variables(row)
            }
            warnings.append(
                f"the model has a jump in {listing(results, most=3)}, "
                f"{'at' if len(place) == 1 else 'along a line through'} {assignments(place)}. The optimisers cannot "
                "see across it, so they may stop there or miss a better point; join its two sides with a ramp"
            )
    return list(dict.fromkeys(warnings))
