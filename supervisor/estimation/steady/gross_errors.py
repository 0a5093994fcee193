"""Gross-error detection at a steady state: is a misfit a sensor's fault, or the model's?

The filter takes in whatever the sensors say, so it cannot judge them. A window's means are therefore reconciled with
the *baseline*: the model with the corrections that it had when it last needed new ones. If that fails and leaving out
some sensors would mend it, the model's own errors compete as an explanation. They are chosen one at a time, each for
the most misfit that it removes (orthogonal matching pursuit), on the linearised model. The sensors are blamed only if
about as few of those errors cannot pass the same chi-square test. Otherwise the filter's estimate is the new baseline.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import hypot

import numpy as np
from scipy.special import chdtri

from supervisor.errors import NoResult
from supervisor.estimation.corrections.error_model import ErrorModel
from supervisor.estimation.corrections.priors import BOUND, Unknown
from supervisor.estimation.ekf.outliers import SPIKE_CYCLES
from supervisor.estimation.ekf.tracker import Estimate, Learnt
from supervisor.estimation.steady.reconciliation import SIGNIFICANCE, Reconciled, Reconciler
from supervisor.estimation.steady.window import WindowStatistics
from supervisor.events import Event, Note
from supervisor.memory import Memory, Slot
from supervisor.numerics.steady.least_squares import SteadyFit
from supervisor.text import listing, quantity

SENSOR_SUSPECT = Event("sensor_suspect", "warning", ("name", "error"), lasting=True)
DATA_INCONSISTENT = Event("data_inconsistent", "warning", ("verdict", "statistic", "threshold", "suspects"), True)
NEGLIGIBLE = 0.02  # of its standard error: a smaller change in a sensor's error is not followed
FURTHER_ERRORS = 2  # that a baseline may have beyond the number of suspects, until it has passed the test once


@dataclass(frozen=True)
class Verdict:
    """What the steady states so far have shown."""

    errors: dict[str, float] = field(default_factory=dict)  # by how much each faulty sensor reads high
    baseline: Learnt | None = None  # with none, the nominal model
    confirmed: bool = False  # the baseline has passed the test
    renewed: bool = False  # it failed in the last window, and was replaced
    inconsistent: Note | None = None
    inputs: dict[str, float] = field(default_factory=dict)  # where the baseline last fitted, or was made


VERDICT = Slot("gross_errors.verdict", Verdict, lasting=True)


class GrossErrorDetection:
    """For the `measured` variables. The `estimated` parameters are adjusted in every reconciliation."""

    def __init__(self, errors: ErrorModel, measured: list[str], estimated: list[str]) -> None:
        self._errors, self._plant, self._measured, self._estimated = errors, errors.plant, measured, estimated
        self._corrects = errors.plant.setup.settings.estimation.modifiers != "none"
        self._rivals = [
            unknown
            for unknown in errors.unknowns
            if unknown.kind in ("parameter", "disturbance", "offset") and unknown.name not in {*measured, *estimated}
        ]
        inputs = errors.plant.model.names("input")
        self._gains = [unknown for unknown in errors.unknowns if unknown.kind == "gain" and unknown.cause in inputs]
        self._solvers: dict[frozenset[str], tuple[Reconciler, SteadyFit]] = {}
        self._solvers_for(frozenset())

    def verdict(self, memory: Memory) -> Verdict:
        """Without what was found for sensors or equations that are no longer there."""
        verdict = VERDICT.read(memory) or Verdict()
        errors = {name: error for name, error in verdict.errors.items() if name in self._measured}
        if verdict.baseline and verdict.baseline.digest != self._errors.digest:
            return Verdict(errors)
        return replace(verdict, errors=errors)

    def check(
        self,
        window: WindowStatistics,
        known: Mapping[str, float],
        manual: frozenset[str],
        estimate: Estimate,
        memory: Memory,
    ) -> Verdict:
        """Judge one steady window, in which the model is given the `known` values."""
        last, model = self.verdict(memory), self._plant.model
        learnt = replace(estimate.learnt, states=None, responses={}) if self._corrects else None
        # While the filter is leaving out a sensor that has jumped, its estimate is untouched by that sensor.
        stepped = bool((estimate.update.ignored & (estimate.update.state.outliers.count > SPIKE_CYCLES)).any())
        baseline = learnt if stepped else last.baseline
        corrections = {
            name: value for name, value in (baseline.values if baseline else {}).items() if name in model.index
        }
        readings = {name: signal.mean for name, signal in window.measured.items()}
        # A loop's variable is where it is measured to be: its valve may be at the end of its travel.
        specified = {name: readings.get(name, value) for name, value in window.setpoints.items()}
        start = self._plant.steady_state(specified, corrections | dict(known), manual)
        if start is None:
            raise NoResult("the model has no steady state where the plant is steady")
        uncertainties = {name: signal.uncertainty for name, signal in window.measured.items()}
        reconciled = self._solvers_for(manual)[0].reconcile(start, readings, uncertainties, last.errors)
        blamed = reconciled.verdict in ("isolated", "ambiguous")
        allowed = len(reconciled.suspects) if reconciled.verdict == "isolated" else 1
        inputs = {gain.cause: float(reconciled.steady.values[model.index[gain.cause]]) for gain in self._gains}
        if blamed and not stepped and set(reconciled.suspects) != set(last.errors):
            before = {cause: estimate.learnt.values[origin] for origin, cause in self._errors.origins.items()}
            moves = {name: value - last.inputs.get(name, before[name]) for name, value in inputs.items()}
            allowed += 0 if last.confirmed else FURTHER_ERRORS
            blamed = not self._model_explains(reconciled, window, manual, moves, allowed)
        if reconciled.verdict in ("consistent", "unchecked"):
            verdict = Verdict({}, baseline, confirmed=True, inputs=inputs)
        elif blamed and reconciled.verdict == "isolated":
            errors = self._sensor_errors(reconciled, window, last.errors)
            verdict = Verdict(errors, baseline, last.confirmed, inputs=last.inputs)
        elif blamed:
            verdict = replace(last, errors={}, inconsistent=_inconsistent(reconciled))
        else:
            # New corrections ought to mend the misfit. If the last ones did not, something else is wrong.
            unmended = last.renewed and reconciled.verdict == "unexplained" and not self._corrects
            note = _inconsistent(reconciled) if unmended else None
            verdict = Verdict({}, learnt, renewed=True, inconsistent=note, inputs=inputs)
        VERDICT.write(memory, verdict)
        return verdict

    def notes(self, memory: Memory) -> Iterator[Note]:
        verdict = self.verdict(memory)
        probing = self._plant.setup.settings.estimation.modifiers == "gradient"
        for name, error in verdict.errors.items():
            size, side = quantity(abs(error), self._plant.model.variables[name].unit), "high" if error > 0 else "low"
            message = f"the sensor of {name} reads {size} too {side}, by the model and the other measurements"
            if probing and name in self._errors.responses:
                message += f"; probing learns nothing from it, so if the model errs, raise measurements.{name}.sigma"
            yield SENSOR_SUSPECT(message, name=name, error=error)
        if verdict.inconsistent:
            yield verdict.inconsistent

    def _sensor_errors(
        self, reconciled: Reconciled, window: WindowStatistics, before: Mapping[str, float]
    ) -> dict[str, float]:
        values = self._plant.model.named(reconciled.steady.values)
        errors = {name: window.measured[name].mean - values[name] for name in reconciled.suspects}
        uncertainties = [
            window.measured[name].uncertainty if name in window.measured else 0.0 for name in self._measured
        ]
        # A correction that followed noise, or the transient of its own last change, would keep the plant moving.
        for name in errors.keys() & before.keys() & reconciled.gains.keys():
            std = np.hypot(np.linalg.norm(reconciled.gains[name] * uncertainties), window.measured[name].uncertainty)
            if abs(errors[name] - before[name]) <= 3 * std + NEGLIGIBLE * reconciled.errors[name]:
                errors[name] = before[name]
        return errors

    def _model_explains(
        self,
        reconciled: Reconciled,
        window: WindowStatistics,
        manual: frozenset[str],
        moves: Mapping[str, float],
        allowed: int,
    ) -> bool:
        """Whether at most so many of the model's errors, each of a likely size, explain the misfit.

        The inputs have made these `moves` since the baseline fitted.
        """
        reconciler, fit = self._solvers_for(manual)
        values, read = (
            self._plant.model.named(reconciled.steady.values),
            [name in window.measured for name in self._measured],
        )
        signals = {name: window.measured[name] for name in self._measured if name in window.measured}
        sigmas = np.array([np.hypot(reconciled.sigmas[name], signal.uncertainty) for name, signal in signals.items()])
        misfit = np.array([signal.mean - values[name] for name, signal in signals.items()]) / sigmas
        effects = fit.sensitivity(reconciled.steady)[read] / sigmas[:, None]

        # A parameter may always be wrong. An equation that needed a correction may need as much again, and a wrong
        # gain adds to that in proportion to the move.
        def offset_size(offset: Unknown) -> float:
            gains = [gain for gain in self._gains if gain.subject == offset.subject]
            made = (values[gain.name] * (values[gain.cause] - values[f"origin={gain.cause}"]) for gain in gains)
            return hypot(values[offset.name], *made, *(gain.prior * moves[gain.cause] for gain in gains))

        sizes = [offset_size(rival) if rival.kind == "offset" else rival.prior for rival in self._rivals]
        adjusted, rivals = effects[:, : len(reconciler.unknowns)], effects[:, len(reconciler.unknowns) :] * sizes
        misfit, rivals = (part - adjusted @ np.linalg.lstsq(adjusted, part)[0] for part in (misfit, rivals))

        def statistic(chosen: list[int]) -> float:
            """The misfit that is left, plus the prior's cost: a ridge regression."""
            columns = rivals[:, chosen] * BOUND / 2
            return float(misfit @ np.linalg.solve(np.eye(len(misfit)) + columns @ columns.T, misfit))

        chosen: list[int] = []
        for _ in range(min(allowed, len(self._rivals))):
            chosen.append(
                min(
                    (at for at in range(len(self._rivals)) if at not in chosen), key=lambda at: statistic([*chosen, at])
                )
            )
        return bool(statistic(chosen) <= chdtri(reconciled.redundancy, SIGNIFICANCE))

    def _solvers_for(self, manual: frozenset[str]) -> tuple[Reconciler, SteadyFit]:
        if manual not in self._solvers:
            steady_map = self._plant.steady_map(manual)
            reconciler = Reconciler(self._plant, steady_map, self._measured, self._estimated)
            unknowns = [*reconciler.unknowns, *(rival.name for rival in self._rivals)]
            self._solvers[manual] = reconciler, SteadyFit(steady_map, self._measured, unknowns)
        return self._solvers[manual]


def _inconsistent(reconciled: Reconciled) -> Note:
    fields = {key: getattr(reconciled, key) for key in DATA_INCONSISTENT.fields}
    return DATA_INCONSISTENT(f"the measurements do not fit the model: {explain_failure(reconciled)}", **fields)


def explain_failure(reconciled: Reconciled) -> str:
    """For a failed global test that isolates no sensor."""
    if reconciled.verdict == "ambiguous":
        sensors = (
            f"{'the sensor of' if len(reconciled.suspects) == 1 else 'the sensors of'} {listing(reconciled.suspects)}"
        )
        return f"the fault is in the model or in {sensors}, and there are too few readings to tell which"
    return "no faulty sensor explains it, so the model is wrong or a sigma is too small"
