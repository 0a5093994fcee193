"""How wrong a model is expected to be. The constants are ours, chosen on the plants of benchmarks/gauntlet."""

from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

Kind = Literal["disturbance", "parameter", "offset", "gain", "time", "loop", "lag"]


class Size(NamedTuple):
    """Standard deviations: before anything is measured, and of one cycle's random walk."""

    prior: float
    drift: float


PARAMETER = Size(0.25, 5e-4)  # of its value, unless it has a deviation: the usual error of a fitted constant
LISTED_PARAMETER = Size(0.25, 2e-3)  # the user expects this one to change
DISTURBANCE = Size(1.0, 0.06)  # deviations
UNMEASURED = Size(1.0, 0.12)  # quicker, or the gains would learn what such a disturbance does
OFFSET = Size(0.5, 0.003)  # of the equation's unit
GAIN = Size(0.08, 5e-4)  # of the derivative that it corrects
TIME_SCALE = Size(0.5, 0.002)  # a logarithm; hold-ups are usually guessed
# A grade change or a batch is planned on dynamics that the user trusts, and wrong kinetics must not pass for these.
CAMPAIGN_TIME_SCALE = Size(0.05, 2e-4)
LOOP = Size(0.7, 0.002)  # a logarithm; `lag` is rough
GUESSED_LOOP = 2.5  # its prior if no `lag` is given: anywhere within the same bounds
LAG = Size(0.3, 5e-4)  # the pole of a lag that the model lacks, in a sensor or in the plant
# The drifts are for a time constant of so many cycles. On a slower plant, up to the second figure, an unmeasured
# disturbance is taken to drift as far in each time constant.
USUAL_LAG, LONGEST_LAG = 10, 100
SLOWEST_POLE = 0.99
BOUND = 3.5  # priors: no correction goes further


@dataclass(frozen=True)
class Unknown:
    """A parameter of the corrected model that the filter estimates. `subject` is the variable that it concerns."""

    name: str
    kind: Kind
    subject: str
    nominal: float
    prior: float
    drift: float
    low: float = -inf
    high: float = inf
    cause: str = ""  # of a gain, the variable whose effect it corrects; of a loop, which action
    slope: float = 1.0  # of a gain, the derivative that it corrects

    @classmethod
    def correction(cls, name: str, kind: Kind, subject: str, size: Size, scale: float = 1.0) -> "Unknown":
        """Nominally zero. An offset has no bound, so that the estimate can always come to agree with the readings."""
        end = inf if kind == "offset" else BOUND * size.prior * scale
        low, high = (0.0, SLOWEST_POLE) if kind == "lag" else (-end, end)
        return cls(name, kind, subject, 0.0, size.prior * scale, size.drift * scale, low, high)
