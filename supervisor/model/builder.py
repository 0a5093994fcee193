"""`Model`: the calls with which a user writes down a plant."""

import inspect
from math import inf, isfinite, isnan
from pathlib import Path
from typing import Any

import casadi as ca

from supervisor.errors import InputError, suggestion
from supervisor.model.compiled import SECONDS, Expression, Kind, Variable
from supervisor.model.draft import Draft, Objective

Domain = tuple[float | None, float | None]


class Model:
    """A plant's equations, operating limits and economics.

    Each call that declares a variable returns a CasADi symbol to write equations with. `min` and `max`
    are operating limits. `domain` is the range in which the equations make sense. Units are labels.
    """

    def __init__(self, name: str, time_unit: str = "s") -> None:
        if time_unit not in ("s", "min", "h"):
            raise InputError(f"time_unit must be 's', 'min' or 'h', not {time_unit!r}")
        self._draft = Draft(str(name), time_unit)

    def parameter(self, name: str, value: float, *, unit: str = "") -> Expression:
        """A constant, unless the settings measure it (a live price) or estimate it."""
        return self._declare("parameter", name, value, unit)

    def disturbance(self, name: str, value: float, *, deviation: float = 0.0, unit: str = "") -> Expression:
        """Something that the plant's surroundings set, expected within `value` +- `deviation`."""
        return self._declare("disturbance", name, value, unit, deviation=deviation)

    def input(
        self, name: str, value: float, *, min: float | None = None, max: float | None = None, unit: str = ""
    ) -> Expression:
        """Something that the control system can set."""
        return self._declare("input", name, value, unit, (min, max))

    def state(
        self,
        name: str,
        value: float,
        *,
        min: float | None = None,
        max: float | None = None,
        domain: Domain | None = None,
        unit: str = "",
    ) -> Expression:
        """A variable with a `derivative`. `value` is the solvers' first guess."""
        return self._declare("state", name, value, unit, (min, max), domain)

    def algebraic(
        self,
        name: str,
        value: float,
        *,
        min: float | None = None,
        max: float | None = None,
        domain: Domain | None = None,
        unit: str = "",
    ) -> Expression:
        """A variable that the `equation`s determine. `value` is the solvers' first guess."""
        return self._declare("algebraic", name, value, unit, (min, max), domain)

    def output(
        self,
        name: str,
        expression: Expression,
        *,
        min: float | None = None,
        max: float | None = None,
        unit: str = "",
    ) -> Expression:
        """Name an expression, so that it can be limited, measured, held or shown."""
        formula = _scalar(expression, f"output {name!r}")
        self._declare("output", name, 0.0, unit, (min, max))
        self._draft.expressions[name] = formula
        return formula

    def derivative(self, state: Expression, expression: Expression) -> None:
        """The rate of change of a state, per the model's `time_unit`."""
        draft = self._draft
        name = state.name() if isinstance(state, ca.SX) and state.is_scalar() and state.is_symbolic() else None
        if name not in draft.variables or not ca.is_equal(state, draft.expressions[name]):
            raise InputError("derivative() takes first the symbol that this model's state() returned")
        if (kind := draft.variables[name].kind) != "state":
            raise InputError(f"{name} has a derivative, but is declared with {kind}(), not state()")
        if name in draft.derivatives:
            raise InputError(f"state {name} is given two derivatives")
        draft.derivatives[name] = _scalar(expression, f"the derivative of {name}")

    def equation(self, expression: Expression) -> None:
        """An expression that equals zero. There is one for each algebraic variable."""
        residual = _scalar(expression, "an equation")
        if residual.is_constant():
            raise InputError("this equation holds no variable")
        if residual.op() in (ca.OP_EQ, ca.OP_NE, ca.OP_LE, ca.OP_LT):
            raise InputError("equation() takes an expression that equals zero: write a - b, not a comparison")
        frame = inspect.currentframe()
        caller = frame.f_back if frame else None
        place = f" ({Path(caller.f_code.co_filename).name}, line {caller.f_lineno})" if caller else ""
        self._draft.equations[f"equation {len(self._draft.equations) + 1}{place}"] = residual

    def maximize(self, expression: Expression, *, unit: str = "", per: str | None = None) -> None:
        """The profit: a rate per `time_unit`, or `per` "s", "min", "h", "day" or "year"."""
        self._aim(-1.0, expression, unit, per)

    def minimize(self, expression: Expression, *, unit: str = "", per: str | None = None) -> None:
        """The cost: a rate per `time_unit`, or `per` "s", "min", "h", "day" or "year"."""
        self._aim(1.0, expression, unit, per)

    def _aim(self, sense: float, expression: Expression, unit: str, per: str | None) -> None:
        if self._draft.objective is not None:
            raise InputError("the model has two objectives: call maximize() or minimize() once")
        per = self._draft.time_unit if per is None else per
        if per not in SECONDS:
            raise InputError(f"per={per!r} is not a unit of time{suggestion(str(per), SECONDS)}")
        self._draft.objective = Objective(_scalar(expression, "the objective"), sense, str(unit), SECONDS[per])

    def _declare(
        self,
        kind: Kind,
        name: str,
        value: float,
        unit: str,
        limits: Domain = (None, None),
        domain: Domain | None = None,
        deviation: float = 0.0,
    ) -> Expression:
        if not isinstance(name, str) or not name or name != name.strip() or "=" in name or not name.isprintable():
            raise InputError(f"{name!r} cannot name a variable: use printable text with no '=' or outer spaces")
        if name in self._draft.variables:
            raise InputError(f"the name {name} is used twice: it is already a {self._draft.variables[name].kind}")
        value = _number(value, f"the value of {name}")
        deviation = _number(deviation, f"the deviation of {name}")
        if not isfinite(value) or not 0 <= deviation < inf:
            raise InputError(f"{name} needs a finite value, and any deviation must be finite and not negative")
        low, high = _interval(limits, f"the limits of {name}")
        valid = _interval((None, None) if domain is None else domain, f"the domain of {name}")
        if not valid[0] <= value <= valid[1]:
            raise InputError(f"the first guess of {name}, {value:g}, is outside its domain {valid}")
        self._draft.variables[name] = Variable(name, kind, value, str(unit), low, high, valid, deviation)
        self._draft.expressions[name] = ca.SX.sym(name)
        return self._draft.expressions[name]


def _number(value: Any, what: str) -> float:
    try:
        number = float("nan") if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = float("nan")
    if isnan(number):
        hint = "; to limit one variable by another, limit an output that is their difference"
        raise InputError(f"{what} must be a number, not {value!r}{hint if isinstance(value, ca.SX) else ''}")
    return number


def _interval(ends: Any, what: str) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {ends!r}")
    low = -inf if ends[0] is None else _number(ends[0], what)
    high = inf if ends[1] is None else _number(ends[1], what)
    if low > high or low == inf or high == -inf:
        raise InputError(f"{what}: no value lies from {low:g} up to {high:g}")
    return low, high


def _scalar(expression: Any, what: str) -> Expression:
    try:
        formula = ca.SX(expression)
    except Exception:  # CasADi refuses a type with its own unrelated exceptions
        raise InputError(
            f"{what} must be a number or an expression of the model's variables, not {type(expression).__name__}"
        ) from None
    if not formula.is_scalar():
        raise InputError(f"{what} must be one expression, not a {formula.shape} matrix")
    return ca.densify(formula)
