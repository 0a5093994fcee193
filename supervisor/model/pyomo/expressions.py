"""Pyomo's expression trees, rewritten as CasADi's."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi as ca
from pyomo.core import expr as nodes
from pyomo.core.expr import numeric_expr
from pyomo.dae import Integral

from supervisor.model.compiled import Expression

OPERATORS: dict[type, Callable[[Expression, Expression], Expression]] = {
    nodes.SumExpression: operator.add,
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.EqualityExpression: operator.eq,
    numeric_expr.MaxExpression: ca.fmax,
    numeric_expr.MinExpression: ca.fmin,
}
SAME_NAMED = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil"
FUNCTIONS = {name: getattr(ca, name) for name in SAME_NAMED.split()} | {"abs": ca.fabs}


class Unsupported(Exception):
    """A part of an expression that has no counterpart here. The message is a noun phrase that names it."""


class Translator:
    """`leaf(item, any_time)` gives the expression of a variable or a mutable parameter. Units count as 1.

    An `Integral` over `time` becomes its integrand: every instant is taken as the same, and the sum is divided by
    the horizon. That is the only place where `any_time` is true.
    """

    def __init__(self, leaf: Callable[[Any, bool], Expression], time: Any = None) -> None:
        self._leaf, self._time = leaf, time
        self._named: dict[tuple[int, bool], Expression] = {}

    def __call__(self, node: Any, any_time: bool = False) -> Expression:
        if type(node) in nodes.native_types:
            return ca.SX(math.nan if node is None else float(node))
        if node.is_named_expression_type():
            if (id(node), any_time) not in self._named:
                self._named[id(node), any_time] = self._named_expression(node, any_time)
            return self._named[id(node), any_time]
        if node.is_expression_type():
            return _operation(node, lambda: [self(argument, any_time) for argument in node.args])
        if node.is_variable_type() or (node.is_parameter_type() and not node.is_constant()):
            return self._leaf(node, any_time)
        return ca.SX(float(nodes.value(node)))

    def _named_expression(self, node: Any, any_time: bool) -> Expression:
        owner = node.parent_component()
        if isinstance(owner, Integral) and owner.get_continuousset() is self._time:
            return self(node.expr, True) / (self._time.last() - self._time.first())
        return self(node.expr, any_time)


def _operation(node: Any, operands: Callable[[], list[Expression]]) -> Expression:
    for kind, operation in OPERATORS.items():
        if isinstance(node, kind):
            return reduce(operation, operands() or [ca.SX(0)])
    if isinstance(node, nodes.NegationExpression):
        return -operands()[0]
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in FUNCTIONS:
        return FUNCTIONS[node.getname()](*operands())
    if isinstance(node, nodes.Expr_ifExpression):
        return ca.if_else(*operands())
    if isinstance(node, nodes.InequalityExpression | nodes.RangedExpression):
        terms, strict = operands(), node.strict if isinstance(node.strict, tuple) else (node.strict,)
        return math.prod(a < b if sharp else a <= b for a, b, sharp in zip(terms, terms[1:], strict, strict=False))
    if isinstance(node, nodes.ExternalFunctionExpression):
        raise Unsupported(f"the external function {node.getname()}; write it out, or tabulate it with m.table()")
    raise Unsupported(f"the operation {node.getname()}")
