"""Promise 8: which readings are beyond their limits."""

from collections.abc import Mapping

from supervisor.model.compiled import Limit
from supervisor.settings.setup import Setup

RESOLUTION = 1e-4  # of the limit's size: a plant that rests on its limit is not beyond it


class MeasuredLimits:
    """The limits of the model and of `[plant]` whose variables are measured. A set-point's own range is not one.

    A disturbance or parameter has no limits of its own, but the ends of a table that is read at it count here.
    """

    def __init__(self, setup: Setup) -> None:
        variables = setup.model.variables
        ranges = {name: variables[name].tabulated for name in setup.model.names("disturbance", "parameter")}
        model = setup.model.altered({name: {"min": low, "max": high} for name, (low, high) in ranges.items()})
        self._tolerances = {
            limit: RESOLUTION * (abs(limit.value) or abs(variables[limit.variable].value))
            for limit in model.limits
            if limit.variable in setup.settings.measurements
        }

    def exceeded(self, measured: Mapping[str, float]) -> list[Limit]:
        return [
            limit
            for limit, tolerance in self._tolerances.items()
            if limit.variable in measured and limit.sign * (measured[limit.variable] - limit.value) > tolerance
        ]
