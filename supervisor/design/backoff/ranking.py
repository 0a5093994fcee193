"""Rank control structures by the economic penalty of the back-off that each needs (Kookos and Perkins 2016).

Every structure gets its margins from `perfect_control`, and is screened by the linear and quadratic forms of the
`penalty`. The leaders are then refined on the nonlinear model, and tested for right-half-plane zeros, with which no
real controller comes close to perfect control. The structures are enumerated, so no mixed-integer solver is needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from math import comb, inf, isnan, nan

import numpy as np

from supervisor.design.backoff.penalty import EconomicPenalty
from supervisor.design.backoff.perfect_control import (
    PerfectControl,
    Structure,
    frequencies,
    non_integrating,
    resonances,
)
from supervisor.errors import InputError
from supervisor.executor import ONE_CORE, Executor
from supervisor.model.compiled import Array
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.numerics.steady.optimum import Optimum
from supervisor.settings.setup import Setup

MOST_STRUCTURES = 200_000
MOST_MARGINS = 10_000_000  # structures times limits
SEARCH_DEPTH = 10  # times the leaders: how far down the list to look for structures with no unstable zero
FAR = 100  # times the top of the band: a zero beyond it hinders no controller that works within the band
UNDAMPED = 1e-7  # a zero whose real part is a smaller share of its size lies on the imaginary axis
TIE = 10  # penalties within this many times their resolution are equal


@dataclass
class Assessment:
    """A structure's figures; one that does not exist, or was not worked out, is NaN or None."""

    structure: Structure
    margins: Array
    status: str = "screened"
    message: str = ""
    linear: float = nan
    quadratic: float = nan
    nonlinear: float = nan
    unstable: list[complex] | None = None  # its right-half-plane zeros, per second; for the open loop, poles
    chosen: dict[str, float] = field(default_factory=dict)  # the controlled and free variables, backed off


class BackoffStudy:
    """The ranking of all of a plant's control structures, for sinusoidal disturbances as large as their deviations."""

    def __init__(self, setup: Setup) -> None:
        model, design = setup.operated, setup.settings.design
        self.amplitudes = {
            name: deviation for name in model.names("disturbance") if (deviation := model.variables[name].deviation)
        }
        if not self.amplitudes:
            raise InputError(
                "no disturbance has a deviation, so there is nothing to back off from: "
                "declare one as m.disturbance(name, value, deviation=...)"
            )
        self.candidates = _candidates(setup)
        _refuse_too_many(len(self.candidates), len(model.names("input")) - len(setup.fixed_inputs), len(model.limits))
        self.penalty = penalty = EconomicPenalty(setup, list(self.amplitudes))
        self._modes = DescriptorSystem(penalty.model, penalty.optimum.values, penalty.inputs, self.candidates).zeros
        self.response = self._response(frequencies(self._modes(), design.shortest_period))
        loops = {name: valve for name, valve in setup.manipulated.items() if name != valve}
        self.loops = (set(loops), set(loops.values())) if setup.manipulated else None

    def configured(self, assessment: Assessment) -> bool:
        """Whether these are the loops under `[setpoints]`."""
        return (set(assessment.structure.controlled), set(assessment.structure.manipulated)) == self.loops

    def structures(self) -> Iterator[Structure]:
        inputs = self.penalty.inputs
        for size in range(len(inputs) + 1):
            for controlled in combinations(self.candidates, size):
                for manipulated in combinations(inputs, size):
                    yield Structure(controlled, manipulated)

    def rank(self, leaders: int, executor: Executor = ONE_CORE) -> list[Assessment]:
        """Best first by the linear penalty; the refined then change places among themselves by the nonlinear one.

        Of equals, the structure with fewer loops comes first.
        """
        structures = list(self.structures())
        assessments = [Assessment(*pair) for pair in zip(structures, self.response.margins(structures), strict=True)]
        for assessment in assessments:
            self._screen(assessment)
        screened = self._ordered(assessments, "linear", "quadratic")
        leading = list(self._leaders(screened, leaders))
        with executor.sharing(self.penalty.reoptimised) as parallel_map:
            solutions = parallel_map([assessment.margins for assessment in leading])
            for assessment, (optimum, loss) in zip(leading, solutions, strict=True):
                self._refine(assessment, optimum, loss)
        refined = iter(
            self._ordered([assessment for assessment in assessments if assessment.status == "optimal"], "nonlinear")
        )
        return [
            next(refined) if assessment.status == "optimal" else assessment
            for assessment in self._ordered(assessments, "linear", "quadratic")
        ]

    def _response(self, band: Array) -> PerfectControl:
        return PerfectControl(self.penalty, self.candidates, np.array(list(self.amplitudes.values())), band)

    def _screen(self, assessment: Assessment) -> None:
        assessment.status, assessment.message, assessment.linear, assessment.quadratic = "screened", "", nan, nan
        if np.isnan(assessment.margins).any():
            assessment.status = "singular"
            assessment.message = (
                "these inputs cannot hold these variables, or holding them leaves part of the plant adrift"
                if assessment.structure.controlled
                else "with its inputs fixed, part of the plant drifts without end"
            )
        elif linear := self.penalty.back_off(assessment.margins, quadratic=False):
            quadratic = self.penalty.back_off(assessment.margins)
            assessment.linear, assessment.quadratic = linear.loss, quadratic.loss if quadratic else nan
        else:
            assessment.status = "infeasible"
            assessment.message = (
                self._too_wide(assessment) or "on the linearised model, no steady state keeps these margins"
            )

    def _too_wide(self, assessment: Assessment) -> str:
        """In words, a variable that swings further than its limits are apart, if there is one."""
        for limit, margin in zip(self.penalty.limits, assessment.margins.tolist(), strict=True):
            variable = self.penalty.model.variables[limit.variable]
            if 2 * margin > variable.max - variable.min:
                return f"{variable.name} would swing +-{margin:.4g}, and has only {variable.min:g} to {variable.max:g}"
        return ""

    def _leaders(self, screened: list[Assessment], count: int) -> Iterator[Assessment]:
        """The structures to refine: the best `count`, the open loop and the configured loops.

        For each of those that has an unstable zero, the next one down the list that has none is added.
        """
        stable = 0
        for place, assessment in enumerate(assessment for assessment in screened if assessment.status != "singular"):
            wanted = place < count or not assessment.structure.controlled or self.configured(assessment)
            if wanted or (stable < count and place < SEARCH_DEPTH * count and assessment.status == "screened"):
                self._examine(assessment)
                if not assessment.unstable:
                    stable += 1
                if (wanted or not assessment.unstable) and assessment.status != "singular":
                    yield assessment

    def _examine(self, assessment: Assessment) -> None:
        """Find the structure's unstable zeros, and add its resonances to the band.

        Under perfect control the plant's zeros are the closed loop's poles, so they may resonate as well as grow.
        """
        top = self.response.band[-1] or inf
        zeros = non_integrating(self._modes(assessment.structure.controlled, assessment.structure.manipulated))
        growing = zeros[(zeros.real > UNDAMPED * np.abs(zeros)) & (zeros.imag >= 0)]
        near = [zero for zero in growing.tolist() if abs(zero) < FAR * top or not assessment.structure.controlled]
        constant = assessment.structure.constant(self.penalty.free)
        assessment.unstable = sorted(
            (zero for zero in near if self.penalty.linearisation.resonates(zero, constant)), key=abs
        )
        if len(peaks := np.array([peak for peak in resonances(zeros) if peak < top])):
            band = np.concatenate([self.response.band, peaks])
            (assessment.margins,) = self._response(band).margins([assessment.structure])
            self._screen(assessment)

    def _refine(self, assessment: Assessment, optimum: Optimum, loss: float) -> None:
        assessment.nonlinear = loss
        assessment.status, assessment.message = (
            optimum.status,
            "" if optimum.solved else self._too_wide(assessment) or optimum.message,
        )
        if optimum.solved:
            values = self.penalty.model.named(optimum.values)
            assessment.chosen = {name: values[name] for name in (*assessment.structure.controlled, *self.penalty.free)}

    def _ordered(self, assessments: list[Assessment], *forms: str) -> list[Assessment]:
        """By these forms of the penalty in turn. Ties keep their order, and the unusable go last."""
        levels = [
            _levels([getattr(assessment, form) for assessment in assessments], TIE * self.penalty.resolution)
            for form in forms
        ]
        keys = [
            (assessment.status == "singular", assessment.status not in ("optimal", "screened"), *key)
            for assessment, *key in zip(assessments, *levels, strict=True)
        ]
        return [assessments[place] for place in sorted(range(len(assessments)), key=keys.__getitem__)]


def recommended(ranking: list[Assessment]) -> Assessment | None:
    """The best refined structure that a real controller could come close to."""
    return next(
        (assessment for assessment in ranking if assessment.status == "optimal" and not assessment.unstable), None
    )


def _levels(numbers: list[float], tolerance: float) -> list[float]:
    """Each number lowered to the first of its run of near-equal ones; NaN becomes the highest."""
    levels, level = [inf] * len(numbers), -inf
    for number, place in sorted((number, place) for place, number in enumerate(numbers) if not isnan(number)):
        level = levels[place] = number if number > level + tolerance else level
    return levels


def _candidates(setup: Setup) -> list[str]:
    """As configured; or else the measured variables and set-points; or else all that the inputs move. Never an
    input.
    """
    settings, responding = setup.settings, setup.model.shown_names("state", "algebraic", "output")
    if settings.design.candidates:
        return [name for name in settings.design.candidates if name in responding]
    return [name for name in responding if name in settings.measurements or name in settings.setpoints] or responding


def _refuse_too_many(candidates: int, inputs: int, limits: int) -> None:
    count, most = comb(candidates + inputs, inputs), min(MOST_STRUCTURES, MOST_MARGINS // max(limits, 1))
    if count > most:
        raise InputError(
            f"design.candidates: {candidates} candidates and {inputs} inputs make {count:,} structures, "
            f"and the most for this model is {most:,}; list fewer candidates"
        )
