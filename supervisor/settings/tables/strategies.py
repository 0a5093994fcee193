"""`[rte]` and `[rto]`: the two strategies that optimise the steady state."""

from typing import Annotated, Literal

from pydantic import Field

from supervisor.settings.tables.base import NotNegative, Table


class RteSettings(Table):
    """`[rte]`: how Real Time Evolution finds its step."""

    method: Literal["quadratic", "vertex", "linear"] = "quadratic"
    rotate: bool = True
    seed: Annotated[int, Field(ge=0)] = 0


class RtoSettings(Table):
    """`[rto]`: when a new steady optimum is worth a move."""

    min_gain: NotNegative | None = None  # in the objective's unit
