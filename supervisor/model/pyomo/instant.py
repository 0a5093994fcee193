"""One instant of a Pyomo.DAE model, which holds all of its equations.

That is the last point of its time set, since a model often leaves its equations out at the first.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar

from supervisor.errors import InputError
from supervisor.text import listing


class Instant:
    """The items of a block at one time. An item is one variable, parameter, expression or constraint.

    It varies if it, or a block that it is in, is indexed by `time`. With no `time` the model is steady.
    """

    def __init__(self, block: Any, time: Any = None) -> None:
        self.time = time
        self.state_of: dict[int, Any] = {}  # by the id of its derivative
        self._discretising: set[tuple[int, str]] = set()  # the block and name of each constraint that discretises time
        for derivative in _derivatives(block):
            sets = derivative.get_continuousset_list()
            if any(member is time for member in sets):
                if len(sets) > 1:
                    raise InputError(f"{derivative.name} is of second order; give the first derivative a state")
                states = derivative.get_state_var()
                self.state_of |= {id(item): states[index] for index, item in derivative.items()}
                names = f"{derivative.local_name}_disc_eq", f"{states.local_name}_{time.local_name}_cont_eq"
                self._discretising |= {(id(derivative.parent_block()), name) for name in names}

    @classmethod
    def of(cls, block: Any, inputs: Sequence[Any]) -> "Instant":
        """Time is the continuous set that is not discretised, or else the one along which all the `inputs` vary."""
        sets = {id(over): over for derivative in _derivatives(block) for over in derivative.get_continuousset_list()}
        continuous = [over for over in sets.values() if not over.get_discretization_info()]
        if len(continuous) > 1:
            raise InputError(f"{listing(over.name for over in continuous)} are all continuous; discretise all but time")
        if continuous:
            return cls(block, continuous[0])
        for time in sets.values():
            if all(_timed(item, time) for item in inputs):
                return cls(block, time)
        return cls(block)

    def varies(self, item: Any) -> bool:
        return _timed(item, self.time) is not None

    def has(self, item: Any) -> bool:
        return self.now(item) is item

    def now(self, item: Any) -> Any:
        """The same item at this instant; None if there is none."""
        return self._at(item, self.time.last()) if self.varies(item) else item

    def initial(self, item: Any) -> Any:
        return self._at(item, self.time.first()) if self.varies(item) else item

    def constraints(self, block: Any) -> Iterator[Any]:
        """The active constraints of this instant, without initial conditions or any discretisation in time."""
        for constraint in block.component_data_objects(pyo.Constraint, active=True):
            place = id(constraint.parent_block()), constraint.parent_component().local_name
            points = self.points_in(constraint)
            initial_condition = points and all(self.initial(item) is item for item in points)
            if self.has(constraint) and place not in self._discretising and not initial_condition:
                yield constraint

    def points_in(self, constraint: Any) -> list[Any]:
        """If a constraint does not hold at all times, its variables that vary."""
        if self.time is None or self.varies(constraint):
            return []
        return [item for item in identify_variables(constraint.body) if self.varies(item)]

    def name(self, item: Any) -> str:
        """Pyomo's name, without the time: x[3,10.0] is x[3], and b[10.0].y is b.y."""
        if (timed := _timed(item, self.time)) is None:
            return str(item.name)
        member, before, after = timed
        rest = ",".join(map(str, before + after))
        return str(member.parent_component().name + (f"[{rest}]" if rest else "") + item.name[len(member.name) :])

    def _at(self, item: Any, time: float) -> Any:
        timed, owner = _timed(item, self.time), item.parent_component()
        assert timed is not None
        member, before, after = timed
        if member is item:
            index = (*before, time, *after) if before or after else time
        else:
            block, index = self._at(item.parent_block(), time), item.index()
            owner = None if block is None else block.component(owner.local_name)
        return owner[index] if owner is not None and index in owner else None


def _timed(item: Any, time: Any) -> tuple[Any, tuple[Any, ...], tuple[Any, ...]] | None:
    """The item or the block around it that is indexed by time, with its indices before and after the time."""
    while item is not None and time is not None:
        owner, place = item.parent_component(), 0
        for subset in owner.index_set().subsets() if owner.is_indexed() else ():
            if subset is time:
                index = item.index() if isinstance(item.index(), tuple) else (item.index(),)
                return item, index[:place], index[place + 1 :]
            place += subset.dimen if isinstance(subset.dimen, int) else 1
        item = item.parent_block()
    return None


def _derivatives(block: Any) -> list[Any]:
    """Discretisation turns a `DerivativeVar`'s declared type into `Var`."""
    return [part for part in block.component_objects((pyo.Var, DerivativeVar)) if isinstance(part, DerivativeVar)]
