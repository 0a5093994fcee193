"""Whether a gain can be trusted. A good fit can have a gain of the wrong sign, and the optimiser acts on gains.

A gain must stand out from its error, and agree with that of every other structure that fits about as well. Then the
model is fitted again to each half of the record alone. The two gains must agree, and the channel must not spoil the
prediction of the half that was left out. Disagreement that passes these tests still widens the gain's error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from supervisor.fitting.identification.regression import Regression, Solution
from supervisor.fitting.identification.responses import Transfer
from supervisor.fitting.identification.structure import START, Selection
from supervisor.model.compiled import Array

SIGNIFICANT = 3.0  # standard errors
AS_GOOD = 6.0  # of BIC: a structure that is no further behind than this has odds of at least 1 to 20
FACTOR = 2.0  # gains agree if they are within this factor
EXCITED = 0.05  # of an input's variance over the record: a half with less says nothing of that input


@dataclass(frozen=True)
class Half:
    """The model fitted to one half of the record."""

    solution: Solution
    errors: dict[str, float]  # of the gains of the inputs that moved in this half
    unseen: Regression  # the other half

    def misfit(self, without: str | None = None) -> Array:
        """The other half less its prediction, at its own level, since the plant drifts."""
        transfers = {name: one for name, one in self.solution.transfers.items() if name != without}
        output = self.unseen.output
        misfit = output.values - self.unseen.explained(replace(self.solution, transfers=transfers), output.times)
        baseline = np.vander(output.times, 2 if self.solution.ramp else 1)
        return np.asarray(misfit - baseline @ np.linalg.lstsq(baseline, misfit)[0])


class Validation:
    """The checks of one output's model."""

    def __init__(self, selection: Selection) -> None:
        self._selection, regression = selection, selection.regression
        self._errors = regression.gain_errors(selection.solution)
        middle = len(regression.output) // 2
        parts = [replace(regression, output=regression.output[rows]) for rows in (slice(middle), slice(middle, None))]
        self._halves = [self._refit(parts[0], parts[1]), self._refit(parts[1], parts[0])]

    @property
    def held_out_rms(self) -> float:
        """Of each half's prediction from the other. NaN unless each input with a response moved in both."""
        inputs = self._selection.solution.transfers.keys() - {START}
        if any(inputs - half.errors.keys() for half in self._halves):
            return np.nan
        return float(np.sqrt(np.mean(np.concatenate([half.misfit() for half in self._halves]) ** 2)))

    def half_gains(self, name: str) -> list[float]:
        """The gain from each half in which the input moved."""
        return [half.solution.transfers[name].gain for half in self._halves if name in half.errors]

    def gain_error(self, name: str) -> float:
        """The standard error, with the scatter between structures, and that between halves beyond their errors."""
        gain = self._selection.solution.transfers[name].gain
        gains, handicaps = self._rivals(name)
        odds = np.exp(-handicaps / 2)
        between_structures = odds @ (gains - gain) ** 2 / odds.sum() if len(odds) else 0.0
        difference, error = self._between_halves(name)
        between_halves = max(difference**2 - (2 * error) ** 2, 0.0) / 4
        return float(np.sqrt(self._errors[name] ** 2 + between_structures + between_halves))

    def doubts(self, name: str) -> Iterator[str]:
        """Each check that the channel fails, in words."""
        gain = self._selection.solution.transfers[name].gain
        if abs(gain) < SIGNIFICANT * self.gain_error(name):
            yield f"the gain is less than {SIGNIFICANT:g} times its error"
        if others := [other for other in self._rivals(name)[0] if not _agree(gain, other)]:
            yield f"another structure fits as well with {others[0] / gain:.2g} times the gain"
        if self._may_settle(name):
            yield "the record cannot tell whether the response settles or integrates"
        difference, error = self._between_halves(name)
        if abs(difference) > SIGNIFICANT * error and not _agree(*self.half_gains(name)):
            first, second = (half / gain for half in self.half_gains(name))
            yield f"the two halves of the record give {first:.2g} and {second:.2g} times the gain"
        if any(self._spoils(half, name) for half in self._halves):
            yield "data that were not fitted are predicted better without it"

    def _refit(self, part: Regression, unseen: Regression) -> Half:
        """A channel whose input did not move in this part keeps what the whole record gave."""
        whole, first, last = self._selection.solution, *part.output.times[[0, -1]]
        moved, kept = dict[str, Transfer](), dict[str, Transfer]()
        for name, transfer in whole.transfers.items():
            held = part.inputs[name]
            levels = np.append(0.0, held.values)
            within = levels[int(first / held.step) : int(last / held.step) + 1]
            excited = name != START and (within.var() > EXCITED * levels.var())
            (moved if excited else kept)[name] = transfer
        given = part.explained(replace(whole, transfers=kept, ramp=0.0), part.output.times)
        part = replace(part, output=replace(part.output, values=part.output.values - given), trend=bool(whole.ramp))
        solution = part.refine([{name: transfer.shape for name, transfer in moved.items()}], {})
        errors = part.gain_errors(solution)
        return Half(replace(solution, transfers=kept | solution.transfers), errors, unseen)

    def _rivals(self, name: str) -> tuple[Array, Array]:
        """(the gains of the structures that fit about as well and have the same unit, each one's BIC less the best)."""
        integrating = self._selection.solution.shapes[name].integrating
        rivals = [rival for rival in self._selection.rivals[name] if rival.shapes[name].integrating == integrating]
        bics = np.array([rival.bic for rival in rivals])
        gains, handicaps = np.array([rival.transfers[name].gain for rival in rivals]), bics - bics.min(initial=np.inf)
        return gains[handicaps < AS_GOOD], handicaps[handicaps < AS_GOOD]

    def _may_settle(self, name: str) -> bool:
        """Whether an integrating channel has a rival that settles within the record; a slower one is no other."""
        selection, rivals = self._selection, self._selection.rivals[name]
        return selection.solution.shapes[name].integrating and any(
            rival.bic < min(other.bic for other in rivals) + AS_GOOD
            and not rival.shapes[name].integrating
            and rival.transfers[name].settling < selection.regression.span
            for rival in rivals
        )

    def _between_halves(self, name: str) -> tuple[float, float]:
        """(the difference of the two gains, its standard error); no difference if there are not two."""
        gains = self.half_gains(name)
        if len(gains) < 2:
            return 0.0, 0.0
        return gains[0] - gains[1], float(np.linalg.norm([half.errors[name] for half in self._halves]))

    def _spoils(self, half: Half, name: str) -> bool:
        if abs(half.solution.transfers[name].gain) < SIGNIFICANT * half.errors.get(name, np.inf):
            return False  # this half makes no claim
        kept, dropped = (np.sum(half.unseen.noise.whiten(half.misfit(without)) ** 2) for without in (None, name))
        return bool(kept - dropped > SIGNIFICANT**2 * (dropped / len(half.unseen.output) + half.unseen.least_noise**2))


def _agree(gain: float, other: float) -> bool:
    return gain * other > 0 and 1 / FACTOR <= other / gain <= FACTOR
