"""A model as the user wrote it, and the checks that turn it into a compiled one."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import isfinite

import casadi as ca
import numpy as np

from supervisor.errors import InputError
from supervisor.model.compiled import KINDS, SECONDS, CompiledModel, Expression, Variable
from supervisor.text import assignments, listing


@dataclass(frozen=True)
class Objective:
    """The economic objective, as declared."""

    expression: Expression
    sense: float
    unit: str
    seconds: float


@dataclass
class Draft:
    """A model's declarations, before they are checked and compiled."""

    name: str
    time_unit: str
    variables: dict[str, Variable] = field(default_factory=dict)
    expressions: dict[str, Expression] = field(default_factory=dict)  # a symbol, or an output's formula
    derivatives: dict[str, Expression] = field(default_factory=dict)
    equations: dict[str, Expression] = field(default_factory=dict)
    objective: Objective | None = None

    def names(self, *kinds: str) -> list[str]:
        return [name for kind in kinds for name, variable in self.variables.items() if variable.kind == kind]

    def compile(self) -> CompiledModel:
        problems = list(self._gaps())
        if problems or self.objective is None:
            raise InputError(*problems)
        states = self.names("state")
        point = _column([self.expressions[name] for name in self.names(*KINDS[:-1])])
        results = [
            _column([self.derivatives[name] / SECONDS[self.time_unit] for name in states]),
            _column(list(self.equations.values())),
            _column([self.expressions[name] for name in self.names(*KINDS)]),
            self.objective.expression,
        ]
        function = ca.Function("model", [point], results, {"allow_free": True, "cse": True})
        if function.has_free():
            strangers = listing(str(symbol) for symbol in function.free_sx())
            raise InputError(f"the equations use symbols that this model did not declare: {strangers}")
        return CompiledModel(
            name=self.name,
            variables={name: self.variables[name] for name in self.names(*KINDS)},
            function=function,
            equation_names=(*(f"the derivative of {name}" for name in states), *self.equations),
            time_unit=self.time_unit,
            sense=self.objective.sense,
            objective_unit=self.objective.unit,
            objective_seconds=self.objective.seconds,
        )

    def _gaps(self) -> Iterator[str]:
        for name in self.names("state"):
            if name not in self.derivatives:
                yield f"state {name} has no derivative: add m.derivative({name}, ...)"
        algebraics = self.names("algebraic")
        if len(algebraics) != len(self.equations):
            yield (
                f"too {'few' if len(self.equations) < len(algebraics) else 'many'} equations: "
                f"{len(self.equations)} for {len(algebraics)} algebraic variables ({listing(algebraics) or 'none'}); "
                "each m.algebraic() needs one m.equation()"
            )
        used = {symbol.name() for symbol in ca.symvar(_column([*self.equations.values(), *self.derivatives.values()]))}
        for name in algebraics:
            if name not in used:
                yield f"algebraic variable {name} appears in no equation"
        if not self.names("input"):
            yield "the model has no input, so there is nothing to optimise: add m.input(...)"
        if self.objective is None:
            yield "the model has no objective: add m.maximize(...) or m.minimize(...)"


def at_first_guess(model: CompiledModel) -> CompiledModel:
    """The model with its outputs' values filled in; an error if anything is not finite at the first guess."""
    point = ca.SX.sym("point", model.point_size)
    rates, residuals, values, objective = model.function(point)
    outputs = model.names("output")
    formulas = ca.vertcat(rates, residuals, values[model.point_size :, 0], objective)
    labels = [*model.equation_names, *(f"output {name}" for name in outputs), "the objective"]
    numbers = ca.Function("first_guess", [point], [formulas])(model.nominal).full().ravel().tolist()
    variables = list(model.variables.values())
    problems = []
    for row, number in enumerate(numbers):
        if not isfinite(number):
            used = [variables[column] for column in ca.jacobian_sparsity(formulas[row], point).get_col()]
            cause = (
                "where " + assignments({variable.name: variable.value for variable in used})
                if used
                else "and depends on no variable: use casadi's exp, log and sqrt, not those of math"
            )
            hint = "; check the guesses, and that no function of math is given a symbol" if used else ""
            problems.append(
                f"{labels[row]} is {'NaN' if np.isnan(number) else number} at the first guess, {cause}{hint}"
            )
    if problems:
        raise InputError(*problems[:10])
    at_guess = numbers[len(model.equation_names) : -1]
    return model.altered({name: {"value": value} for name, value in zip(outputs, at_guess, strict=True)})


def _column(expressions: list[Expression]) -> Expression:
    return ca.vertcat(ca.SX(0, 1), *expressions)
