"""`[policy]`: set-point laws, and the study that keeps them up to date."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.base import NotNegative, Positive, Table, misnamed
from supervisor.settings.tables.design_structure import HIGHEST_ORDER
from supervisor.text import listing

if TYPE_CHECKING:
    from supervisor.settings.root import Settings


class Scale(Table):
    """A law sees a disturbance as d = (value - nominal) / deviation."""

    nominal: float
    deviation: Positive


def measured_scales(model: CompiledModel, settings: "Settings") -> dict[str, Scale]:
    """The disturbances that a new law is written in: those that are measured and have a deviation."""
    return {
        name: Scale(nominal=one.value, deviation=one.deviation)
        for name, one in model.variables.items()
        if one.kind == "disturbance" and one.deviation > 0 and name in settings.measurements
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
    laws: dict[str, list[float]] = Field(default_factory=dict)
    disturbances: dict[str, Scale] | None = None
    study_every: Annotated[float, Field(ge=1)] | None = None
    history: Annotated[float, Field(ge=1)] = 7 * 86400.0
    min_gain: NotNegative = 0.0

    def scales(self, model: CompiledModel, settings: "Settings") -> dict[str, Scale]:
        """The disturbances that `laws` are written in."""
        return measured_scales(model, settings) if self.disturbances is None else self.disturbances

    def problems(self, model: CompiledModel, settings: "Settings") -> Iterator[str]:
        yield from misnamed(model, "policy.disturbances", self.disturbances or (), "disturbance")
        yield from misnamed(model, "policy.laws", self.laws, "state", "algebraic", "output", "input")
        if self.disturbances is not None and not self.laws:
            yield "policy.disturbances: these scale the laws, and there is no [policy.laws]"
        for name in self.disturbances or ():
            if name in model.variables and name not in settings.measurements:
                yield f"policy.disturbances: a law needs the value of {name}, so add [measurements.{name}]"
            elif name in model.variables and self.study_every and not model.variables[name].deviation:
                yield f"policy.study_every: the model gives {name} no deviation, so there is no range to study"
        for name, law in self.laws.items():
            if reason := miscounted(len(law), list(self.scales(model, settings))):
                yield f"policy.laws.{name}: {reason}"
        if self.laws and settings.setpoints:
            for name in self.laws:
                if name in model.variables and name not in settings.setpoints:
                    yield f"policy.laws: {name} is not a set-point{suggestion(name, settings.setpoints)}"
            if lawless := [name for name in settings.setpoints if name not in self.laws]:
                yield f"policy.laws: missing for {listing(lawless)}; give every set-point a law, or none"
