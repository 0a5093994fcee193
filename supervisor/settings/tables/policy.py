"""`[policy]`: set-point laws, and the study that keeps them up to date."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from supervisor.settings.tables.base import NotNegative, Positive, Seconds, Table
from supervisor.settings.tables.design import HIGHEST_ORDER
from supervisor.text import listing

if TYPE_CHECKING:
    from supervisor.model.compiled import CompiledModel


class Scale(Table):
    """A law sees a disturbance as d = (value - nominal) / deviation."""

    nominal: float
    deviation: Positive


def measured_scales(model: "CompiledModel", measured: Collection[str]) -> dict[str, Scale]:
    """The disturbances that a new law is written in: those that are measured and have a deviation."""
    return {
        name: Scale(nominal=variable.value, deviation=variable.deviation)
        for name, variable in model.variables.items()
        if variable.kind == "disturbance" and variable.deviation > 0 and name in measured
    }


def miscounted(coefficients: int, disturbances: list[str]) -> str | None:
    """Why a law in these disturbances cannot have so many coefficients, or None."""
    counts = sorted({1 + order * len(disturbances) for order in range(HIGHEST_ORDER + 1)})
    if coefficients in counts:
        return None
    if not disturbances:
        return "no disturbance with a deviation is under [measurements], so a law can only be one constant"
    return f"a law in {listing(disturbances)} has one of {listing(map(str, counts))} coefficients, not {coefficients}"


class PolicySettings(Table):
    """`[policy]`: the set-point laws, and how often they are studied again."""

    laws: dict[str, list[float]] = Field(default_factory=dict)
    disturbances: dict[str, Scale] | None = None
    study_every: Annotated[Seconds, Field(ge=1)] | None = None
    history: Annotated[Seconds, Field(ge=1)] = 7 * 86400.0
    min_gain: NotNegative = 0.0

    def scales(self, model: "CompiledModel", measured: Collection[str]) -> dict[str, Scale]:
        """The disturbances that `laws` are written in."""
        return measured_scales(model, measured) if self.disturbances is None else self.disturbances
