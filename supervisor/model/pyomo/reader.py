"""A Pyomo block as a model's declarations.

Only what the active constraints and the objective use is taken. A fixed variable or a mutable `Param` becomes a
parameter, a variable with a derivative in time a state, and any other an algebraic variable. Pyomo does not tell a
limit from a domain: an input's bounds are its limits, and the others' are their domains. An inequality becomes an
output with a limit.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from math import inf
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr import identify_variables
from scipy.sparse.csgraph import maximum_bipartite_matching

from supervisor.errors import InputError, suggestion
from supervisor.model.compiled import Expression, Kind
from supervisor.model.draft import Draft, Objective, symbol_name
from supervisor.model.pyomo.expressions import Translator, Unsupported
from supervisor.model.pyomo.instant import Instant
from supervisor.text import SECONDS, listing

UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)  # of the components that can be active
MOST_PROBLEMS = 10

Deviations = Sequence[tuple[Any, float]]


def read_pyomo(
    draft: Draft, block: Any, inputs: Sequence[Any], disturbances: Deviations, aliases: Mapping[str, Any]
) -> None:
    """Declare the block's variables and equations in the draft. The block is left as it was."""
    if not isinstance(block, BlockData) or not block.is_constructed():
        raise InputError("from_pyomo() takes a ConcreteModel or a block of one; call create_instance() if abstract")
    _Reader(draft, block, inputs, disturbances, aliases).read()


class _Reader:
    """Pyomo's items overload `==`, so they are looked up by `id`."""

    def __init__(
        self,
        draft: Draft,
        block: Any,
        inputs: Sequence[Any],
        disturbances: Deviations,
        aliases: Mapping[str, Any],
    ) -> None:
        self._draft, self._block, self._aliases = draft, block, aliases
        self._instant = Instant.of(block, [item for given in inputs for item in self._items(given)])
        self._translate = Translator(self._leaf, self._instant.time)
        self._symbols: dict[int, Expression] = {}
        self._names: dict[int, str] = {}
        self._states: dict[str, str] = {}  # from the name of each derivative to that of its state
        self._problems = list(_other_components(block))
        for given in [*inputs, *(given for given, _ in disturbances)]:
            if isinstance(given, str) and len(items := self._present(given)) == 1:
                self._names[id(items[0])] = given
        for alias in aliases:
            if len(items := self._present(alias)) != 1:
                raise InputError(f"the alias {alias} must stand for one variable or expression, not {len(items)}")
            self._names[id(items[0])] = alias
        for given in inputs:
            self._declare_all(given, "input")
        for given, deviation in disturbances:
            self._declare_all(given, "disturbance", deviation)

    def read(self) -> None:
        for constraint in self._instant.constraints(self._block):
            self._attempt("constraint", constraint, self._constraint)
        objectives = list(self._block.component_data_objects(pyo.Objective, active=True))
        if len(objectives) > 1:
            self._problems.append(f"{listing(objective.name for objective in objectives)} are all active objectives")
        for objective in objectives[:1]:
            self._attempt("objective", objective, self._objective)
        if not self._problems:
            self._match_equations()
            self._outputs()
        if self._problems:
            raise InputError(*self._problems[:MOST_PROBLEMS])
        self._solve_for_derivatives()

    def _items(self, given: Any) -> list[Any]:
        """What a name, an alias or a component stands for."""
        component = given = self._aliases.get(given, given) if isinstance(given, str) else given
        if isinstance(given, str):
            component = None
            for root in (self._block, self._block.model()):
                with suppress(Exception):  # Pyomo's parser of names has no one type of error
                    component = root.find_component(given) if component is None else component
        if not hasattr(component, "parent_component"):
            known = (part.name for part in self._block.component_objects((pyo.Var, pyo.Param, pyo.Expression)))
            raise InputError(f"the Pyomo model has no component {given!r}{suggestion(str(given), known)}")
        if component.ctype is pyo.Param and not component.parent_component().mutable:
            raise InputError(f"{component.name} is already a number in the equations: declare it with mutable=True")
        return list(component.values()) if component.is_indexed() else [component]

    def _present(self, given: Any) -> list[Any]:
        items = {id(now): now for item in self._items(given) if (now := self._instant.now(item)) is not None}
        return list(items.values())

    def _name(self, item: Any) -> str:
        return self._names.get(id(item)) or self._instant.name(item)

    def _declare_all(self, given: Any, kind: Kind, deviation: float = 0.0) -> None:
        for item in self._present(given):
            if item.ctype not in (pyo.Var, pyo.Param):
                raise InputError(f"{item.name} is listed under {kind}s, but is neither a Var nor a Param")
            self._attempt(kind, item, lambda item: self._declare(item, kind, deviation))

    def _declare(self, item: Any, kind: Kind, deviation: float = 0.0) -> Expression:
        bounds, chosen = (None, None), kind not in ("parameter", "disturbance")
        if chosen and item.is_variable_type():
            if not item.is_continuous():
                raise Unsupported(f"the integer variable {item.name}; fix it")
            bounds = item.bounds
        value, start = (pyo.value(at, exception=False) for at in (item, self._instant.initial(item)))
        if (value := start if value is None else value) is None and not chosen:
            raise Unsupported(f"{item.name}, which has no value")
        low, high = (end if bound is None else bound for bound, end in zip(bounds, (-inf, inf), strict=True))
        usual = 0.0 if id(item) in self._instant.state_of else 1.0  # at rest; or else with a logarithm and an inverse
        guess = min(max(usual if value is None else value, low), high)
        limits, domain = (bounds, None) if kind == "input" else ((None, None), bounds)
        unit = item.parent_component().get_units()
        symbol = self._draft.declare(
            kind, self._name(item), guess, "" if unit is None else str(unit), limits, domain, deviation
        )
        self._symbols[id(item)] = symbol
        return symbol

    def _leaf(self, item: Any, any_time: bool) -> Expression:
        if not (any_time or self._instant.has(item)):
            raise Unsupported(f"{item.name}, a value at another time")
        item = self._instant.now(item)
        if id(item) in self._symbols:
            return self._symbols[id(item)]
        if not item.is_variable_type() or item.fixed:
            return self._declare(item, "parameter")
        if (state := self._instant.state_of.get(id(item))) is not None:
            name = symbol_name(self._leaf(state, False))
            if self._draft.variables[name].kind != "algebraic":
                raise Unsupported(f"the derivative of {name}, which is given and not solved for")
            self._draft.variables[name] = replace(self._draft.variables[name], kind="state")
            self._states[self._name(item)] = name
        return self._declare(item, "algebraic")

    def _attempt(self, what: str, item: Any, read: Callable[[Any], object]) -> None:
        try:
            read(item)
        except Unsupported as part:
            self._problems.append(f"{what} {item.name} cannot be imported: it has {part}")

    def _constraint(self, constraint: Any) -> None:
        name = self._name(constraint)
        if points := self._instant.points_in(constraint):
            raise Unsupported(f"{points[0].name}, at one time alone; deactivate it")
        lower, body, upper = constraint.to_bounded_expression()
        formula = self._translate(body)
        ends = [None if end is None else self._translate(end) for end in (lower, upper)]
        if constraint.equality:
            residual = formula - ends[0]
            kinds = {self._draft.variables[symbol_name(symbol)].kind for symbol in ca.symvar(residual)}
            if kinds - {"parameter"}:  # one among fixed values alone determines nothing
                self._draft.equations[f"constraint {name}"] = residual
        elif all(end is None or end.is_constant() for end in ends):
            low, high = (None if end is None else float(end) for end in ends)
            self._draft.output(name, formula, limits=(low, high))
        else:  # an end is a parameter, so the difference is limited
            for side, end, limits in zip(("lower", "upper"), ends, ((0.0, None), (None, 0.0)), strict=True):
                if end is not None:
                    label = name if lower is None or upper is None else f"{name}.{side}"
                    self._draft.output(label, formula - end, limits=limits)

    def _objective(self, objective: Any) -> None:
        def outside_integrals(item: Any, any_time: bool) -> Expression:
            if self._instant.varies(item) and not any_time:
                raise Unsupported(f"{item.name} outside an Integral, and so is not a rate")
            return self._leaf(item, any_time)

        try:
            formula = Translator(outside_integrals, self._instant.time)(objective.expr)
        except Unsupported as part:
            raise Unsupported(f"{part}; deactivate it, and call m.minimize() or m.maximize()") from None
        self._draft.output(self._name(objective), formula)
        seconds = SECONDS[self._draft.time_unit]
        self._draft.objective = Objective(formula, float(int(objective.sense)), "", seconds, imported=True)

    def _match_equations(self) -> None:
        """Name some of what is left over, if the equations and the unknowns are not equally many."""
        unknowns, equations = self._draft.names("algebraic"), list(self._draft.equations)
        if len(unknowns) == len(equations):
            return
        rows, columns = (
            ca.vertcat(ca.SX(0, 1), *part)
            for part in (self._draft.equations.values(), [self._draft.expressions[name] for name in unknowns])
        )
        pattern = ca.DM(ca.jacobian_sparsity(rows, columns), 1).sparse().tocsr()
        if len(unknowns) > len(equations):
            spare = compress(unknowns, maximum_bipartite_matching(pattern, perm_type="row") < 0)
            advice = f"fix a variable or make it an input for each, such as {listing(spare)}"
        else:
            spare = compress(equations, maximum_bipartite_matching(pattern, perm_type="column") < 0)
            advice = f"free a variable or deactivate a constraint for each, such as {listing(spare)}"
        self._problems.append(
            f"with its inputs given, the Pyomo model has {len(unknowns) - len(equations)} degrees of freedom: {advice}"
        )

    def _outputs(self) -> None:
        """The named expressions that have an alias, and those of the block or a block directly in it."""
        for alias in self._aliases:
            (item,) = self._present(alias)
            if alias not in self._draft.variables:
                self._attempt("expression", item, self._output)
        for block in (self._block, *self._block.component_data_objects(pyo.Block, active=True, descend_into=False)):
            for item in block.component_data_objects(pyo.Expression, descend_into=False):
                if self._instant.has(item) and self._name(item) not in self._draft.variables:
                    with suppress(Unsupported, InputError):  # nothing asked for it
                        self._output(item)

    def _output(self, item: Any) -> None:
        for variable in identify_variables(item):
            if not variable.fixed and id(self._instant.now(variable)) not in self._symbols:
                raise Unsupported(f"{variable.name}, which is in no active constraint")
        formula = self._translate(item)
        if self._name(item) not in self._draft.variables:  # as a fixed variable is by now
            self._draft.first_guess(formula, item.name)
            self._draft.output(self._name(item), formula)

    def _solve_for_derivatives(self) -> None:
        """An equation that is linear in one derivative gives its formula. Any other derivative stays algebraic."""
        draft = self._draft
        solved: dict[str, Expression] = {}
        for label, residual in list(draft.equations.items()):
            derivatives = [symbol for symbol in ca.symvar(residual) if symbol_name(symbol) in self._states]
            if len(derivatives) == 1 and (name := symbol_name(derivatives[0])) not in solved:
                slope = ca.jacobian(residual, derivatives[0])
                if not ca.depends_on(slope, derivatives[0]):
                    solved[name] = -ca.substitute(residual, derivatives[0], 0) / slope
                    del draft.equations[label]
        draft.derivatives.update({state: draft.expressions[name] for name, state in self._states.items()})
        if solved:
            symbols = ca.vertcat(*(draft.expressions[name] for name in solved))
            draft.substitute(symbols, ca.vertcat(*solved.values()))
        for name in solved:
            if name in self._aliases:
                draft.variables[name] = replace(draft.variables[name], kind="output")
            else:
                del draft.variables[name], draft.expressions[name]


def _other_components(block: Any) -> Iterator[str]:
    for component in block.component_objects(active=True):
        if isinstance(component, ActiveComponent) and component.ctype not in UNDERSTOOD:
            kind = component.ctype.__name__
            advice = "apply network.expand_arcs first" if kind == "Arc" else "only continuous equations can be"
            yield f"{kind} {component.name} cannot be imported: {advice}"
