"""`[rte]` and `[rto]`: the two strategies that optimise the steady state."""

from typing import Annotated, Literal

from pydantic import Field

from supervisor.settings.tables.base import NotNegative, Table


class RteSettings(Table):
    method: Literal["quadratic", "vertex", "linear"] = "quadratic"
    rotate: bool = True
    seed: Annotated[int, Field(ge=0)] = 0


class RtoSettings(Table):
    min_gain: NotNegative | None = None  # in the objective's unit
