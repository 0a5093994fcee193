"""What each estimated parameter is allowed to do."""

from dataclasses import dataclass
from math import inf

from supervisor.numerics.solvers.scaling import typical_sizes
from supervisor.settings.setup import Setup

DEVIATIONS = 3  # a disturbance stays within this many of its deviations
FACTOR = 10  # anything else within this factor of its nominal value


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    step: float  # the most in one window
    precision: float  # an estimate with a larger standard error tells nothing

    def towards(self, wanted: float, present: float, windows: float = 1.0) -> float:
        reach = windows * self.step
        return min(max(wanted, present - reach, self.low), present + reach, self.high)


def ranges(setup: Setup) -> dict[str, Range]:
    """For each of `estimation.parameters`."""
    estimation, found = setup.settings.estimation, {}
    sizes = setup.model.named(typical_sizes(setup.model)) if estimation.parameters else {}
    for name in estimation.parameters:
        variable = setup.model.variables[name]
        value, deviation = variable.value, variable.deviation
        if deviation:
            low, high = value - DEVIATIONS * deviation, value + DEVIATIONS * deviation
            step = precision = deviation / 2
        else:
            low, high = sorted((value / FACTOR, value * FACTOR)) if value else (-inf, inf)
            step, precision = sizes[name] / 10, sizes[name] / 4
        if own := estimation.bounds.get(name):
            low, high = low if own.min is None else own.min, high if own.max is None else own.max
            if own.min is not None and own.max is not None:
                precision = (high - low) / 4
                step = min(step, precision) if value or deviation else precision
            step = own.max_step or step
        found[name] = Range(low, high, step, precision)
    return found
