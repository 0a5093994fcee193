"""The reported estimates of `estimation.parameters`: bounded, rate-limited, and kept across a restart.

The filter shares any misfit among all its unknowns. What is reported for a listed parameter p is its value if the
other corrections c were zero, which is what a fit of the listed parameters alone would give:

    p_reported = p - P_pc inv(P_cc) c
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from supervisor.estimation.ekf.augmented import AugmentedModel
from supervisor.estimation.parameter_bounds import ranges
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.numerics.solvers.square_root import Gaussian
from supervisor.settings.setup import Setup

PARAMETER_UPDATED = Event("parameter_updated", "info", ("name", "value", "previous", "error"))
PARAMETER_REFUSED = Event("parameter_refused", "warning", ("name", "cause"), lasting=True)
PARAMETER_AT_BOUND = Event("parameter_at_bound", "warning", ("name", "value"), lasting=True)
NEGLIGIBLE = 0.02  # of its max_step: a smaller change in an estimate is not logged
UNINFORMED = 0.9  # of its prior variance: the readings have said nothing about a combination that keeps this much
VAGUE = 1e6  # prior variances, which stand for no knowledge at all
IDENTIFYING = 3  # windows that the readings are given to identify a parameter, before it is said that they cannot


@dataclass(frozen=True)
class ParameterEstimate:
    """`nominal` is the model's value when this was estimated. A new one, as after a cleaning, starts it afresh."""

    value: float
    nominal: float


@dataclass(frozen=True)
class Reported:
    """The values that were last logged, and since when each parameter that is not identified has been so."""

    time: float
    logged_at: float
    logged: dict[str, float]
    unidentified_since: dict[str, float] = field(default_factory=dict)


ESTIMATES = Slot("parameters.estimates", dict[str, ParameterEstimate], lasting=True)
REPORTED = Slot("parameters.reported", Reported)


class Parameters:
    """The listed parameters that are not measured. One that is measured is read, not estimated."""

    def __init__(self, setup: Setup, window: float, pace: float) -> None:
        """An estimate may change by its max_step in `pace` seconds."""
        self._pace = pace
        self._variables, self._window = setup.model.variables, window
        self.ranges = {name: own for name, own in ranges(setup).items() if name not in setup.settings.measurements}

    def values(self, memory: Memory) -> dict[str, float]:
        kept, values = ESTIMATES.read(memory) or {}, {}
        for name, allowed in self.ranges.items():
            nominal = self._variables[name].value
            value = kept[name].value if name in kept and kept[name].nominal == nominal else nominal
            values[name] = min(max(value, allowed.low), allowed.high)
        return values

    def follow(self, augmented: AugmentedModel, belief: Gaussian, time: float, due: bool, memory: Memory) -> list[Note]:
        """Move each estimate that is identified towards the filter's, if an update is `due`."""
        values, (wanted, errors) = self.values(memory), self._listed_alone(augmented, belief)
        last = REPORTED.read(memory) or Reported(time, time, dict(values))
        windows, unidentified, notes = min((time - last.time) / self._pace, 1.0), {}, []
        for name, allowed in self.ranges.items():
            if errors.get(name, np.inf) == np.inf:
                unidentified[name] = last.unidentified_since.get(name, time)
                if time - unidentified[name] >= IDENTIFYING * self._window:
                    message = f"{name} stays at {values[name]:.6g}: the measurements cannot identify it"
                    notes.append(PARAMETER_REFUSED(message, name=name, cause="unidentified"))
                continue
            if due:
                values[name] = allowed.towards(wanted[name], values[name], windows)
            if min(values[name] - allowed.low, allowed.high - values[name]) < NEGLIGIBLE * allowed.step:
                message = f"the estimate of {name} is at its bound, {values[name]:.6g}"
                notes.append(PARAMETER_AT_BOUND(message, name=name, value=values[name]))
        logged, logged_at = dict(last.logged), last.logged_at
        if due and time - logged_at >= self._pace:
            logged_at = time
            for name, value in values.items():
                if abs(value - logged[name]) > NEGLIGIBLE * self.ranges[name].step:
                    message = f"{name} is now taken to be {value:.6g}, from {logged[name]:.6g}"
                    notes.append(
                        PARAMETER_UPDATED(
                            message, name=name, value=value, previous=logged[name], error=errors.get(name)
                        )
                    )
                    logged[name] = value
        REPORTED.write(memory, Reported(time if due else last.time, logged_at, logged, unidentified))
        ESTIMATES.write(
            memory, {name: ParameterEstimate(value, self._variables[name].value) for name, value in values.items()}
        )
        return notes

    def _listed_alone(self, augmented: AugmentedModel, belief: Gaussian) -> tuple[dict[str, float], dict[str, float]]:
        """(the values given that the other corrections are zero, the standard errors that the readings alone give).

        The belief's root is lower triangular, with the other corrections first and the listed parameters next.
        """
        names = [name for name in augmented.names if name in self.ranges]
        if not names:
            return {}, {}
        first = augmented.names.index(names[0])
        rows, prior = (
            slice(first, first + len(names)),
            augmented.prior[first : first + len(names)] + np.finfo(float).tiny,
        )
        others = (belief.mean - np.append(augmented.nominal, np.zeros(len(belief.mean) - len(augmented.nominal))))[
            :first
        ]
        shares = (
            solve_triangular(belief.root[:first, :first], others, lower=True, check_finite=False) if first else others
        )
        weight = min(1.0, (first / (shares @ shares + np.finfo(float).tiny)) ** 2) if shares @ shares > first else 1.0
        values = belief.mean[rows] - weight * belief.root[rows, :first] @ shares
        # Take the prior out again: 1 / (variance from the readings) = 1 / variance - 1 / prior variance.
        directions, stds, _ = np.linalg.svd(belief.root[rows, rows] / prior[:, None])
        variances = np.divide(stds**2, 1 - stds**2, out=np.full(len(stds), VAGUE), where=stds**2 < UNINFORMED)
        errors = np.sqrt(directions**2 @ variances)
        errors = np.where(errors < 2, prior * errors, np.inf)
        return dict(zip(names, values.tolist(), strict=True)), dict(zip(names, errors.tolist(), strict=True))
