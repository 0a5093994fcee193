"""`[plant]`: which model, and with what values and limits.

The numerical libraries are imported only when a model is built, since `status` reads the settings without them.
"""

from collections.abc import Iterator
from math import isinf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AllowInfNan, Field

from supervisor.errors import InputError, suggestion
from supervisor.plants import bundled_models
from supervisor.settings.tables.base import Count, PathText, Table, misnamed
from supervisor.settings.text import read_text

if TYPE_CHECKING:
    from supervisor.model.compiled import CompiledModel


class Limits(Table):
    """An infinite limit removes the model's own. Limits of `rank` 1 are given up last, and those with none first."""

    min: Annotated[float, AllowInfNan(), Field(lt=float("inf"))] | None = None
    max: Annotated[float, AllowInfNan(), Field(gt=-float("inf"))] | None = None
    rank: Count | None = None


class PlantSettings(Table):
    """`[plant]`: the model's source, and the values and limits that replace its own."""

    model: PathText
    options: dict[str, Any] = Field(default_factory=dict)
    values: dict[str, float] = Field(default_factory=dict)
    limits: dict[str, Limits] = Field(default_factory=dict)

    def load(self, folder: Path, table: str = "plant") -> "CompiledModel":
        """The model as its file builds it, without our values and limits."""
        from supervisor.model.loader import load_model

        bundled = bundled_models()
        path = bundled.get(self.model, folder / self.model)
        if not self.model.endswith(".py") and self.model not in bundled:
            raise InputError(
                f"{table}.model: {self.model!r} is neither a .py file nor a bundled model"
                + suggestion(self.model, bundled)
            )
        return load_model(path, read_text(path), self.options)

    def mismatches(self, model: "CompiledModel", table: str = "plant") -> Iterator[str]:
        yield from misnamed(
            model, f"{table}.values", self.values, "state", "algebraic", "input", "disturbance", "parameter"
        )
        yield from misnamed(model, f"{table}.limits", self.limits, "state", "algebraic", "input", "output")
        for name, variable in self.altered(model).variables.items():
            if variable.min > variable.max:
                yield f"{table}.limits.{name}: min {variable.min:g} is above max {variable.max:g}"
            if variable.rank and isinf(variable.min) and isinf(variable.max):
                yield f"{table}.limits.{name}.rank: {name} has no limit to rank; give it a min or a max"
            if name in self.limits and (variable.min < variable.tabulated[0] or variable.max > variable.tabulated[1]):
                ends = "from {:g} to {:g}".format(*variable.tabulated)
                yield f"{table}.limits.{name}: a table is read at {name}, and runs only {ends}"
            if not variable.domain[0] <= variable.value <= variable.domain[1]:
                yield f"{table}.values.{name}: {variable.value:g} is outside the domain {variable.domain}"

    def apply(self, model: "CompiledModel") -> "CompiledModel":
        from supervisor.model.draft import at_first_guess

        return at_first_guess(self.altered(model))

    def altered(self, model: "CompiledModel") -> "CompiledModel":
        """The model with these values and limits, not yet evaluated at them."""
        changes = {name: limits.model_dump(exclude_none=True) for name, limits in self.limits.items()}
        for name, value in self.values.items():
            changes.setdefault(name, {})["value"] = value
        return model.altered(changes)
