"""A model as the user wrote it, and the checks that turn it into a compiled one."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from math import inf, isfinite

import casadi as ca
import numpy as np

from supervisor.errors import InputError
from supervisor.model.arguments import Domain, as_interval, as_label, as_number
from supervisor.model.compiled import KINDS, CompiledModel, DeadTime, Expression, Kind, Variable
from supervisor.model.portable import require_portable
from supervisor.text import SECONDS, assignments, listing


@dataclass(frozen=True)
class Objective:
    """The economic objective, as declared."""

    expression: Expression
    sense: float
    unit: str
    seconds: float
    imported: bool = False  # it came with a Pyomo model, and gives way to one that is declared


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
    dead_times: dict[tuple[str, ...], tuple[Expression, Expression]] = field(default_factory=dict)  # see `DeadTime`

    def declare(
        self,
        kind: Kind,
        name: str,
        value: float,
        unit: str = "",
        limits: Domain = (None, None),
        domain: Domain | None = None,
        deviation: float = 0.0,
        scale: float | None = None,
    ) -> Expression:
        """Add a variable, and return its symbol."""
        if not isinstance(name, str) or not name or name != name.strip() or "=" in name or not name.isprintable():
            raise InputError(f"{name!r} cannot name a variable: use printable text with no '=' or outer spaces")
        if name in self.variables:
            raise InputError(f"the name {name} is used twice: it is already a {self.variables[name].kind}")
        value = as_number(value, f"the value of {name}")
        deviation = as_number(deviation, f"the deviation of {name}")
        if not isfinite(value) or not 0 <= deviation < inf:
            raise InputError(f"{name} needs a finite value, and any deviation must be finite and not negative")
        if scale is not None and not 0 < (scale := as_number(scale, f"the scale of {name}")) < inf:
            raise InputError(f"the scale of {name} must be positive and finite, not {scale:g}")
        low, high = as_interval(limits, f"the limits of {name}")
        valid = as_interval((None, None) if domain is None else domain, f"the domain of {name}")
        if not valid[0] <= value <= valid[1]:
            raise InputError(f"the first guess of {name}, {value:g}, is outside its domain {valid}")
        unit = as_label(unit, f"the unit of {name}")
        self.variables[name] = Variable(name, kind, value, unit, low, high, valid, deviation, scale=scale)
        # CasADi takes a name that starts with "[" for a list of names. A space hides it, and no name starts with one.
        self.expressions[name] = ca.SX.sym(f" {name}" if name.startswith("[") else name)
        return self.expressions[name]

    def output(
        self, name: str, formula: Expression, unit: str = "", limits: Domain = (None, None), scale: float | None = None
    ) -> Expression:
        self.declare("output", name, 0.0, unit, limits, scale=scale)
        self.expressions[name] = formula
        return formula

    def inner_state(self, name: str, value: float) -> Expression:
        symbol = self.declare("state", name, value)
        self.variables[name] = replace(self.variables[name], inner=True)
        return symbol

    def substitute(self, symbols: Expression, formulas: Expression) -> None:
        """Put the formulas in place of the symbols, all at once, so that what was shared stays so."""
        tables = self.expressions, self.derivatives, self.equations
        objective = [self.objective.expression] if self.objective else []
        old = _column([*(expression for table in tables for expression in table.values()), *objective])
        new = iter(ca.vertsplit(ca.densify(ca.substitute(old, symbols, formulas))))
        for table in tables:
            table.update({key: next(new) for key in table})
        if self.objective:
            self.objective = replace(self.objective, expression=next(new))

    def first_guess(self, expression: Expression, what: str) -> float:
        """The expression's value with each variable at its first guess."""
        symbols = ca.symvar(expression)
        if strangers := [symbol_name(symbol) for symbol in symbols if symbol_name(symbol) not in self.variables]:
            raise InputError(f"{what} uses symbols that this model did not declare: {listing(strangers)}")
        guesses = {symbol_name(symbol): self.variables[symbol_name(symbol)].value for symbol in symbols}
        value = float(ca.Function("guess", [_column(symbols)], [expression])(list(guesses.values())))
        if not isfinite(value):
            where = f", where {assignments(guesses)}" if guesses else ""
            raise InputError(f"{what} is {'NaN' if np.isnan(value) else value} at the first guess{where}")
        return value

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
        require_portable(function)
        return CompiledModel(
            name=self.name,
            variables={name: self.variables[name] for name in self.names(*KINDS)},
            function=function,
            equation_names=(*(f"the derivative of {name}" for name in states), *self.equations),
            time_unit=self.time_unit,
            sense=self.objective.sense,
            objective_unit=self.objective.unit,
            objective_seconds=self.objective.seconds,
            dead_times=tuple(
                DeadTime(states, ca.Function("inlet", [point], [inlet, time * SECONDS[self.time_unit]]))
                for states, (inlet, time) in self.dead_times.items()
            ),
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
        used = {
            symbol_name(symbol) for symbol in ca.symvar(_column([*self.equations.values(), *self.derivatives.values()]))
        }
        for name in algebraics:
            if name not in used:
                yield f"algebraic variable {name} appears in no equation"
        if not self.names("input"):
            yield "the model has no input, so there is nothing to optimise: add m.input(...)"
        if self.objective is None:
            yield "the model has no objective: add m.maximize(...) or m.minimize(...)"


def symbol_name(symbol: Expression) -> str:
    """The name of the variable that a symbol stands for."""
    return str(symbol.name()).lstrip()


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
