"""`[rte]`: how Real Time Evolution finds its step."""

from typing import Annotated, Literal

from pydantic import Field

from supervisor.settings.tables.base import Table


class RteSettings(Table):
    method: Literal["quadratic", "vertex", "linear"] = "quadratic"
    rotate: bool = True
    seed: Annotated[int, Field(ge=0)] = 0
