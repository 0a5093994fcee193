"""A checked model: its variables in one fixed order, and one function of them."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf, isfinite
from typing import Any, Literal, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from supervisor.errors import suggestion

Array: TypeAlias = NDArray[np.float64]
Expression: TypeAlias = Any  # a CasADi SX
Kind = Literal["state", "algebraic", "input", "disturbance", "parameter", "output"]
KINDS: tuple[Kind, ...] = ("state", "algebraic", "input", "disturbance", "parameter", "output")

# Unpickling a model with an FMU unpacks it, by default into the working directory, where a service cannot write.
ca.GlobalOptions.setTempWorkDir(os.environ.get("TMPDIR") or "/tmp")


@dataclass(frozen=True)
class Variable:
    """A named quantity of the model.

    `value` is the first guess or the nominal value; for an output, its value at the first guess.
    """

    name: str
    kind: Kind
    value: float
    unit: str = ""
    min: float = -inf
    max: float = inf
    domain: tuple[float, float] = (-inf, inf)
    deviation: float = 0.0
    # The fields below stay out of the repr, and so out of the model's digest.
    scale: float | None = field(default=None, repr=False)  # its typical size, if the user gave one
    exact: bool = field(default=False, repr=False)  # a parameter that is declared to be a true constant
    inner: bool = field(default=False, repr=False)  # a state inside a delay or a transfer function: not shown
    tabulated: tuple[float, float] = field(default=(-inf, inf), repr=False)  # the range of the tables read at it
    rank: int | None = field(default=None, repr=False)  # of its limits, if the settings give one


@dataclass(frozen=True)
class Limit:
    """An operating limit. It holds where its excess, sign * (variable - value), is not positive.

    When not all limits can be kept, those with the greatest `rank` are given up first.
    """

    variable: str
    side: Literal["min", "max"]
    value: float
    rank: float = field(default=inf, repr=False, compare=False)

    @property
    def name(self) -> str:
        return f"{self.variable}.{self.side}"

    @property
    def sign(self) -> float:
        return 1.0 if self.side == "max" else -1.0


def rank_levels(limits: Sequence[Limit]) -> list[list[int]]:
    """The limits' positions, grouped by rank. The first group is given up last, and the last group first."""
    ranks = sorted({limit.rank for limit in limits})
    return [[position for position, limit in enumerate(limits) if limit.rank == rank] for rank in ranks]


@dataclass(frozen=True)
class DeadTime:
    """A delay, for whoever can do better than the `states` that approximate it. The last of those is its outlet."""

    states: tuple[str, ...]
    inlet: ca.Function  # point -> (what goes in, the delay in seconds)


@dataclass(frozen=True)
class CompiledModel:
    """What the algorithms see of a model. It can be pickled, so a worker never rereads the user's file.

    A *point* is the vector of states, algebraic variables, inputs, disturbances and parameters, in
    that order. *Values* are a point followed by the outputs. `index` serves both.

    `function(point)` gives (rates, residuals, values, objective): the states' derivatives per second,
    the algebraic equations, the values, and the objective in its own sign and unit.
    """

    name: str
    variables: dict[str, Variable]
    function: ca.Function
    equation_names: tuple[str, ...]  # of the rates, then of the residuals
    time_unit: str
    sense: float  # sense * objective is to be minimised
    objective_unit: str
    objective_seconds: float  # the objective is an amount per this many seconds
    dead_times: tuple[DeadTime, ...] = ()

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.variables)}

    def names(self, *kinds: Kind) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.kind in kinds]

    def shown_names(self, *kinds: Kind) -> list[str]:
        """As `names`, but only those for the user's eyes."""
        return [name for name in self.names(*kinds) if not self.variables[name].inner]

    def positions(self, names: Iterable[str]) -> list[int]:
        return [self.index[name] for name in names]

    @cached_property
    def point_size(self) -> int:
        return int(self.function.numel_in(0))

    @cached_property
    def nominal(self) -> Array:
        """The point made of the first guesses and nominal values. Read-only."""
        point = np.array([variable.value for variable in self.variables.values()][: self.point_size])
        point.flags.writeable = False
        return point

    @cached_property
    def limits(self) -> tuple[Limit, ...]:
        """Once any limit has a rank, an input's limits have rank 0: no valve travels further to keep another limit."""
        ranked = any(variable.rank for variable in self.variables.values())
        limits = []
        for variable in self.variables.values():
            rank = 0 if ranked and variable.kind == "input" else variable.rank or inf
            limits += [Limit(variable.name, "min", variable.min, rank), Limit(variable.name, "max", variable.max, rank)]
        return tuple(limit for limit in limits if isfinite(limit.value))

    def point(self, changes: Mapping[str, float], start: Array | None = None) -> Array:
        """A copy of the point in `start` (by default the nominal one), with some entries replaced."""
        point = np.array(self.nominal if start is None else start[: self.point_size])
        for name, value in changes.items():
            point[self.index[name]] = value
        return point

    def named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.variables, values.tolist(), strict=False))

    def shown(self, values: Array) -> dict[str, float]:
        """As `named`, but only those for the user's eyes."""
        return {name: value for name, value in self.named(values).items() if not self.variables[name].inner}

    def altered(self, changes: Mapping[str, Mapping[str, Any]]) -> "CompiledModel":
        """The same equations, with other nominal values or limits: {name: {field: value}}."""
        variables = {name: replace(old, **changes.get(name, {})) for name, old in self.variables.items()}
        return replace(self, variables=variables)

    def misnamed(self, name: str, *kinds: Kind) -> str | None:
        """Why `name` is not a variable of one of these kinds (of any, if none is given), or None."""
        kinds = kinds or KINDS
        if name not in self.variables:
            return f"the model has no variable {name!r}{suggestion(name, self.shown_names(*kinds))}"
        if (kind := self.variables[name].kind) not in kinds:
            return f"{name} is declared with m.{kind}(), but this takes only: {', '.join(kinds)}"
        return None
