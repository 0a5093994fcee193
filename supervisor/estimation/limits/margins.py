"""Back-off: how far inside each limit to stay, from what the prediction's error can do before the set-points undo it.

    s(t)^2 = max(V(t) + rho P(0), rho P(t))
    margin = max over t of  alpha s(t) - AUTHORITY U(t - 1)

V(t) is the mean square error that predictions made t cycles ahead have had lately. P(t) is the filter's own variance
for that lead, and rho the mean square of its normalised innovations, so both terms die away on a quiet plant with a
right model. U(t) is how far the set-points can move the variable in t cycles. alpha is a normal quantile.

A prediction's error is the sum of the revisions that it gets on its way to lead 0. That leaves out the transients that
the model predicts and the supervisor's own moves, so a margin does not feed itself.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel, LimitPrediction
from supervisor.events import Event
from supervisor.memory import Memory, Slot
from supervisor.model.compiled import Array, Limit
from supervisor.numerics.dynamic.leads import Leads
from supervisor.settings.setup import Setup
from supervisor.settings.tables.backoff import FEWEST_CYCLES
from supervisor.signals.cycle_input import CycleInput

BACKOFF_SHORT = Event("backoff_short", "warning", ("limit", "wanted", "most"), lasting=True)
ALPHA = 2.5  # about 99 % confidence
AUTHORITY = 0.7  # the share of the set-points' modelled effect that is counted on
MEMORY_CYCLES = 60  # about six time constants at the advised period
ADAPTED_CYCLES = 200  # the default `memory` of an adapted margin
WARM_UP = 0.1  # the share of its memory over which a new adapted margin comes down from its most
# The first errors are those of a model that has learnt nothing. So, until it is full, the memory is only this share
# of the cycles so far, which are counted from PRIOR_CYCLES.
YOUNG_MEMORY, PRIOR_CYCLES = 0.4, 10
OUTLIER = 3.0  # standard deviations, at which an error is cut off: one upset must not widen the margin for long
QUICKER = 2.0  # rho has a sample in every cycle, so it needs only a shorter memory
# An average forgets too slowly when the predictions are all but exact. So rho is at most so many times their worst.
IMPLAUSIBLE, PEAK_FADING = 100.0, 0.8
LARGEST_SCORE = 4.0  # the same for an innovation
PREDICTIONS = 4  # of each lead that are followed at a time
WIDEST = 0.25  # of the distance from a limit to the variable's other limit, or to the end of its domain
NEGLIGIBLE = 4e-3  # of the variable's unit: a smaller margin is none


@dataclass(frozen=True)
class ErrorStatistics:
    """Of one limit's predictions: the cycles counted, V at each lead, and rho. Release 0.1 stored a single variance."""

    count: float
    variance: Array | float
    consistency: float = 0.0
    peak: float = 1.0  # of the squared normalised innovations, lately
    first_room: float = 0.0  # how far inside the limit the plant was first found
    scatter: float = 0.0  # the mean square of its residuals, which the filter has put down to its sensor


@dataclass(frozen=True)
class Evidence:
    """For each limit, from its sensor: the normalised innovation, the sigma and the residual. NaN is no news."""

    scores: Array
    sigmas: Array
    residuals: Array


@dataclass(frozen=True)
class PendingErrors:
    """The revisions so far of each prediction that is being followed: (predictions, leads, limits)."""

    revisions: Array


PENDING = Slot("margins.pending", PendingErrors)


class Margins:
    """For the `limits` that are predicted. Without `by_default`, only those named under `[backoff]` get a margin."""

    def __init__(self, setup: Setup, limits: list[Limit], leads: Leads, units: Array, by_default: bool) -> None:
        self._setup, self._limits, self._leads, self._units = setup, limits, leads, units
        self._settings = settings = setup.settings.backoff
        self._slots = [Slot(f"margins.{limit.name}", ErrorStatistics, lasting=True) for limit in limits]
        adapted = [settings.adapted.get(limit.name) for limit in limits]
        self._alpha = np.array([NormalDist().inv_cdf(own.confidence) if own else ALPHA for own in adapted])
        self._memory = np.array(
            [(own.memory / setup.period if own.memory else ADAPTED_CYCLES) if own else MEMORY_CYCLES for own in adapted]
        )
        variables = [setup.operated.variables[limit.variable] for limit in limits]
        rooms = [min(own.max, own.domain[1]) - max(own.min, own.domain[0]) for own in variables]
        self._widest = WIDEST * np.array(rooms) if by_default else np.zeros(len(limits))
        # With no sigma, what looks like a sensor's noise may be the plant's. An adapted margin allows for that.
        sigmas = {name: measurement.sigma for name, measurement in setup.settings.measurements.items()}
        self._undeclared = np.array(
            [bool(own) and not sigmas.get(limit.variable) for own, limit in zip(adapted, limits, strict=True)]
        )
        self._full_rate = leads.convolution(np.ones(leads.horizon))[1:]
        self._phases = np.arange(PREDICTIONS)[:, None] * leads.cycles[1:] // PREDICTIONS

    def update(self, cycle_input: CycleInput, corrected: CorrectedModel, evidence: Evidence, memory: Memory) -> None:
        """Give `corrected` its margins."""
        prediction = corrected.prediction
        assert prediction is not None
        learnt = self._learn(cycle_input.cycle, prediction, evidence, memory)
        count, variance, consistency = _columns(learnt, "count", "variance", "consistency")
        first_room, scatter = _columns(learnt, "first_room", "scatter")
        # At first P is only the prior. That is a reason not to go nearer to a limit, but none to leave it.
        most = np.where(count < MEMORY_CYCLES, (first_room / self._alpha) ** 2, np.inf)
        own = np.minimum(consistency * prediction.variance, most)
        spread = self._alpha * np.sqrt(np.maximum(variance + own[0], own[1:]) + self._undeclared * scatter)
        setpoints, steps = self._setup.settings.setpoints, self._setup.steps
        rates = [
            steps[name] / setpoints[name].every * (loop.max > loop.min) for name, loop in cycle_input.loops.items()
        ]
        effect = np.abs(prediction.response) @ rates
        undone = AUTHORITY * (self._full_rate @ effect - effect[1:])
        # Once the set-points have caught up with the error, what comes later is a matter for later cycles.
        wanted = (spread - undone).max(axis=0, where=np.logical_and.accumulate(spread > undone), initial=0.0)
        # While its loop is open nothing can move a valve, and a margin would only jump when the loop closes.
        movable = effect.any(axis=0)
        margins = np.where(movable & (wanted > NEGLIGIBLE * self._units), np.minimum(wanted, self._widest), 0.0)
        floors = np.zeros(len(margins))
        for at, limit in enumerate(self._limits):
            if limit.name in self._settings.fixed:
                margins[at] = floors[at] = self._settings.fixed[limit.name]
                continue
            if limit.name in self._settings.adapted:
                margins[at], floors[at] = self._adapted(at, float(wanted[at]), count[at], corrected)
            if margins[at] or limit.name in self._settings.adapted:
                corrected.backoff[limit.name] = float(margins[at])
                corrected.spread[limit.name] = float(np.sqrt(variance[0, at]))
        # The near future is better known, so a transient may use the part of the margin that is not needed yet.
        corrected.prediction = replace(prediction, margins=np.vstack([0 * margins, spread.clip(floors, margins)]))

    def _adapted(self, at: int, wanted: float, count: float, corrected: CorrectedModel) -> tuple[float, float]:
        """(the margin, the part of it that holds at every lead)."""
        name = self._limits[at].name
        own = self._settings.adapted[name]
        trust = min((count - 1) / max(WARM_UP * self._memory[at], FEWEST_CYCLES), 1.0)
        if wanted > own.most and trust == 1:
            message = (
                f"keeping {name} {100 * own.confidence:g} % of the time needs a margin of at least {wanted:.3g}, "
                f"but its most is {own.most:g}"
            )
            corrected.notes.append(BACKOFF_SHORT(message, limit=name, wanted=wanted, most=own.most))
        floor = trust * own.least + (1 - trust) * own.most
        return max(min(wanted, own.most), floor), floor

    def _learn(
        self, cycle: int, prediction: LimitPrediction, evidence: Evidence, memory: Memory
    ) -> list[ErrorStatistics]:
        """Each limit's statistics after this cycle, by exponential forgetting."""
        rooms = zip(self._slots, np.maximum(-prediction.excess[0], 0.0).tolist(), strict=True)
        learnt = [slot.read(memory) or ErrorStatistics(0.0, 0.0, 1.0, first_room=room) for slot, room in rooms]
        count, consistency, peak, scatter = _columns(learnt, "count", "consistency", "peak", "scatter")
        weight = 1 / np.minimum(YOUNG_MEMORY * (count + 1 + PRIOR_CYCLES), self._memory)
        news = np.minimum(np.abs(evidence.scores), LARGEST_SCORE) ** 2
        consistency += np.maximum(weight, QUICKER / self._memory) * np.nan_to_num(news - consistency)
        peak = np.where(np.isnan(news), peak, np.maximum(news, PEAK_FADING * peak))
        consistency = np.minimum(consistency, IMPLAUSIBLE * peak)
        scatter += weight * np.nan_to_num(
            np.minimum(np.abs(evidence.residuals), OUTLIER * evidence.sigmas) ** 2 - scatter
        )

        cycles = self._leads.cycles[1:]
        stored = [np.atleast_1d(own.variance) for own in learnt]  # the horizon may have changed since
        variance = np.array([own[np.arange(len(cycles)).clip(max=len(own) - 1)] for own in stored]).T
        remaining = (self._phases - cycle) % cycles
        pending = PENDING.read(memory) or PendingErrors(np.zeros((*remaining.shape, len(learnt))))
        revisions = pending.revisions + self._leads.interpolation[remaining] @ np.nan_to_num(prediction.revision)
        due = (remaining == 0)[:, :, None]
        squares = np.fmin(revisions**2, OUTLIER**2 * (variance + evidence.sigmas**2 + prediction.variance[0]))
        # Each finished prediction stands for the cycles since the last one of its lead.
        shares = np.minimum(weight * cycles[:, None], 1.0) / PREDICTIONS
        variance = variance + shares * (due * (squares - variance)).sum(axis=0)
        PENDING.write(memory, PendingErrors(np.where(due, 0.0, revisions)))
        for at, (own, slot) in enumerate(zip(learnt, self._slots, strict=True)):
            rho, most, noise = (float(column[at]) for column in (consistency, peak, scatter))
            learnt[at] = ErrorStatistics(own.count + 1, variance[:, at], rho, most, own.first_room, noise)
            slot.write(memory, learnt[at])
        return learnt


def _columns(statistics: list[ErrorStatistics], *fields: str) -> list[Array]:
    """Each of these fields as an array, whose last axis is the limit."""
    return [np.array([getattr(own, field) for own in statistics], float).T for field in fields]
