"""A model's linear dynamics about given values."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from supervisor.errors import NoResult
from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.solvers.casadi_calls import BufferedFunction, Pattern, pick
from supervisor.numerics.solvers.newton import Factors, Singular
from supervisor.numerics.solvers.scaling import typical_sizes


class StateSpace(NamedTuple):
    """dx/dt = a x + b u and y = c x + d u, per second, in deviations from the point of linearisation."""

    a: Array
    b: Array
    c: Array
    d: Array


def linearise(model: CompiledModel, values: Array, inputs: Sequence[str], outputs: Sequence[str]) -> StateSpace:
    """From `inputs` (inputs, disturbances or parameters) to `outputs` (any variables), about a point or values.

    x holds the model's states, in its own order and units. The algebraic variables are eliminated by a
    sparse solve; the result is dense in the states.
    """
    point, at = ca.SX.sym("point", model.point_size), values[: model.point_size]
    rates, residuals, everything, _ = model.function(point)
    rows = ca.vertcat(rates, pick(everything, model.positions(outputs)))
    kept = pick(point, model.positions([*model.names("state"), *inputs]))

    def slopes(of: ca.SX, by: ca.SX) -> tuple[Pattern, Array]:
        jacobian = ca.jacobian(of, by)
        return Pattern(jacobian), BufferedFunction.of([point], [jacobian])(at)[0]

    whole = Pattern.dense(*slopes(rows, kept))
    if algebraic := model.positions(model.names("algebraic")):
        hidden = pick(point, algebraic)
        try:
            factors = Factors(*slopes(residuals, hidden), typical_sizes(model)[algebraic])
        except Singular:
            raise NoResult(
                "the model cannot be linearised: with its states given, its equations do not determine "
                "its algebraic variables"
            ) from None
        whole -= Pattern.times(*slopes(rows, hidden), factors.solve(Pattern.dense(*slopes(residuals, kept))))
    if not np.isfinite(whole).all():
        raise NoResult("the model cannot be linearised: some of its derivatives are not finite at this point")
    n = rates.numel()
    return StateSpace(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:])
