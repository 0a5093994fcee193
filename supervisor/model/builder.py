"""`Model`: the calls with which a user writes down a plant."""

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import casadi as ca
from numpy.typing import ArrayLike

from supervisor.errors import InputError, suggestion
from supervisor.model.arguments import Domain, as_deviations, as_label, as_list, as_scalar
from supervisor.model.compiled import Expression
from supervisor.model.draft import Draft, Objective, symbol_name
from supervisor.model.fmu.archive import Archive
from supervisor.model.fmu.reader import read_fmu
from supervisor.model.tables import lookup
from supervisor.model.transfer import dead_time, transfer_function
from supervisor.text import SECONDS


class Model:
    """A plant's equations, operating limits and economics.

    Each call that declares a variable returns a CasADi symbol to write equations with. `min` and `max`
    are operating limits. `domain` is the range in which the equations make sense. `scale` is a variable's
    typical size, for when its value says nothing of that. Units are labels.
    """

    def __init__(self, name: str, time_unit: str = "s") -> None:
        if time_unit not in ("s", "min", "h"):
            raise InputError(f"time_unit must be 's', 'min' or 'h', not {time_unit!r}")
        self._draft = Draft(as_label(name, "the model's name"), time_unit)

    @classmethod
    def from_fmu(
        cls,
        path: str | Path,
        inputs: Sequence[str],
        disturbances: Sequence[str] | Mapping[str, float] = (),
        *,
        outputs: Sequence[str] = (),
        values: Mapping[str, float] | None = None,
        differences: bool = False,
        time_unit: str = "s",
    ) -> Self:
        """A model-exchange FMU of FMI 2 or 3. A relative `path` starts from the folder of the calling file.

        Its other inputs become disturbances, to which a mapping gives deviations. `outputs` are local variables to
        expose, and `values` replace start values. With `differences`, its own derivatives are not used.
        """
        archive = Archive(Path(_caller().filename).parent / path)
        model = cls(archive.name, time_unit)
        deviations = dict(as_deviations(disturbances))
        read_fmu(model._draft, archive, as_list(inputs), deviations, as_list(outputs), values or {}, differences)
        return model

    @classmethod
    def from_pyomo(
        cls,
        block: Any,
        inputs: Sequence[Any],
        disturbances: Sequence[Any] | Mapping[str, float] = (),
        *,
        aliases: Mapping[str, Any] | None = None,
        time_unit: str = "s",
    ) -> Self:
        """A Pyomo model's equations, inequalities and objective, with its present values as the first guesses.

        `inputs` and `disturbances` are components or their names; a mapping gives each disturbance's deviation.
        `aliases` maps short names to the components that they rename.
        """
        from supervisor.model.pyomo.reader import read_pyomo

        model = cls(getattr(block, "name", ""), time_unit)
        read_pyomo(model._draft, block, as_list(inputs), as_deviations(disturbances), aliases or {})
        return model

    def __getitem__(self, name: str) -> Expression:
        """Any variable's expression."""
        if name not in self._draft.expressions:
            raise InputError(f"the model has no variable {name!r}{suggestion(str(name), self._draft.expressions)}")
        return self._draft.expressions[name]

    def __contains__(self, name: str) -> bool:
        return name in self._draft.expressions

    def parameter(
        self, name: str, value: float, *, deviation: float | None = None, scale: float | None = None, unit: str = ""
    ) -> Expression:
        """A constant or a price, known to within about `deviation`: 0 for a true constant, by default 25 %."""
        symbol = self._draft.declare("parameter", name, value, unit, deviation=deviation or 0.0, scale=scale)
        self._draft.variables[name] = replace(self._draft.variables[name], exact=deviation == 0)
        return symbol

    def disturbance(
        self, name: str, value: float, *, deviation: float = 0.0, scale: float | None = None, unit: str = ""
    ) -> Expression:
        """Something that the plant's surroundings set, expected within `value` +- `deviation`."""
        return self._draft.declare("disturbance", name, value, unit, deviation=deviation, scale=scale)

    def input(
        self,
        name: str,
        value: float,
        *,
        min: float | None = None,
        max: float | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """Something that the control system can set."""
        return self._draft.declare("input", name, value, unit, (min, max), scale=scale)

    def state(
        self,
        name: str,
        value: float,
        *,
        min: float | None = None,
        max: float | None = None,
        domain: Domain | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """A variable with a `derivative`. `value` is the solvers' first guess."""
        return self._draft.declare("state", name, value, unit, (min, max), domain, scale=scale)

    def algebraic(
        self,
        name: str,
        value: float,
        *,
        min: float | None = None,
        max: float | None = None,
        domain: Domain | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """A variable that the `equation`s determine. `value` is the solvers' first guess."""
        return self._draft.declare("algebraic", name, value, unit, (min, max), domain, scale=scale)

    def output(
        self,
        name: str,
        expression: Expression,
        *,
        min: float | None = None,
        max: float | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """Name an expression, so that it can be limited, measured, held or shown."""
        return self._draft.output(name, as_scalar(expression, f"output {name!r}"), unit, (min, max), scale)

    def delay(
        self,
        name: str,
        expression: Expression,
        time: Expression,
        *,
        min: float | None = None,
        max: float | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """An output that is the expression as it was `time` ago, in the model's `time_unit`."""
        late = dead_time(self._draft, name, as_scalar(expression, f"the input of {name}"), time)
        return self.output(name, late, min=min, max=max, scale=scale, unit=unit)

    def transfer(
        self,
        name: str,
        expression: Expression,
        *,
        gain: Expression = 1.0,
        lags: Sequence[Expression] | Expression = (),
        lead: Sequence[Expression] | Expression = (),
        delay: Expression = 0.0,
        integrating: bool = False,
        min: float | None = None,
        max: float | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """An output that is the expression through gain (lead s + 1) exp(-delay s) / ((lag s + 1) ...).

        It is divided by s as well if `integrating`. Times are in the model's `time_unit`.
        """
        late = dead_time(self._draft, name, as_scalar(expression, f"the input of {name}"), delay)
        response = transfer_function(self._draft, name, late, gain, lags, lead, integrating)
        return self.output(name, response, min=min, max=max, scale=scale, unit=unit)

    def table(
        self,
        name: str,
        arguments: Sequence[Expression] | Expression,
        points: ArrayLike | Sequence[ArrayLike],
        values: ArrayLike,
        *,
        smooth: bool = True,
        min: float | None = None,
        max: float | None = None,
        scale: float | None = None,
        unit: str = "",
    ) -> Expression:
        """An output that is read from a table: by a spline, or else by straight lines. Its range limits the arguments.

        With a list of arguments, `points` has a list for each, and `values` has a row for each point of the first.
        """
        reading = lookup(self._draft, name, arguments, points, values, smooth)
        return self.output(name, reading, min=min, max=max, scale=scale, unit=unit)

    def derivative(self, state: Expression, expression: Expression) -> None:
        """The rate of change of a state, per the model's `time_unit`."""
        draft = self._draft
        name = symbol_name(state) if isinstance(state, ca.SX) and state.is_scalar() and state.is_symbolic() else None
        if name not in draft.variables or not ca.is_equal(state, draft.expressions[name]):
            raise InputError("derivative() takes first the symbol that this model's state() returned")
        if (kind := draft.variables[name].kind) != "state":
            raise InputError(f"{name} has a derivative, but is declared with {kind}(), not state()")
        if name in draft.derivatives:
            raise InputError(f"state {name} is given two derivatives")
        draft.derivatives[name] = as_scalar(expression, f"the derivative of {name}")

    def equation(self, expression: Expression) -> None:
        """An expression that equals zero. There is one for each algebraic variable."""
        residual = as_scalar(expression, "an equation")
        if residual.is_constant():
            raise InputError("this equation holds no variable")
        if residual.op() in (ca.OP_EQ, ca.OP_NE, ca.OP_LE, ca.OP_LT):
            raise InputError("equation() takes an expression that equals zero: write a - b, not a comparison")
        caller = _caller()
        place = f" ({Path(caller.filename).name}, line {caller.lineno})"
        self._draft.equations[f"equation {len(self._draft.equations) + 1}{place}"] = residual

    def maximize(self, expression: Expression, *, unit: str = "", per: str | None = None) -> None:
        """The profit: a rate per `time_unit`, or `per` "s", "min", "h", "day" or "year"."""
        self._aim(-1.0, expression, unit, per)

    def minimize(self, expression: Expression, *, unit: str = "", per: str | None = None) -> None:
        """The cost: a rate per `time_unit`, or `per` "s", "min", "h", "day" or "year"."""
        self._aim(1.0, expression, unit, per)

    def _aim(self, sense: float, expression: Expression, unit: str, per: str | None) -> None:
        if self._draft.objective is not None and not self._draft.objective.imported:
            raise InputError("the model has two objectives: call maximize() or minimize() once")
        per = self._draft.time_unit if per is None else per
        if per not in SECONDS:
            raise InputError(f"per={per!r} is not a unit of time{suggestion(str(per), SECONDS)}")
        unit = as_label(unit, "the objective's unit")
        self._draft.objective = Objective(as_scalar(expression, "the objective"), sense, unit, SECONDS[per])


def _caller() -> traceback.FrameSummary:
    """The user's line that called the method that calls this."""
    return traceback.extract_stack(limit=3)[0]
