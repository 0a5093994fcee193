"""Rank control structures by the cost of the back-off that each needs (Kookos and Perkins, 2016)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from math import comb, inf, isnan, nan

import numpy as np

from supervisor.design.backoff.penalty import Penalty
from supervisor.design.backoff.perfect_control import Response, Structure, frequencies, moving, resonances
from supervisor.errors import InputError
from supervisor.model.compiled import Array
from supervisor.numerics.linear.descriptor import DescriptorSystem
from supervisor.settings.setup import Setup

MOST_STRUCTURES = 200_000
MOST_MARGINS = 10_000_000  # structures times limits
PATIENCE = 10  # times the leaders: how far down the list to look for structures with no unstable zero
FAR = 100  # times the top of the band: a zero beyond it hinders no controller that works within the band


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
        self.penalty = penalty = Penalty(setup, list(self.amplitudes))
        self._modes = DescriptorSystem(penalty.model, penalty.optimum.values, penalty.inputs, self.candidates).zeros
        self.response = self._response(frequencies(self._modes(), design.shortest_period))
        loops = {name: valve for name, valve in setup.manipulated.items() if name != valve}
        self.loops = (set(loops), set(loops.values())) if setup.manipulated else None

    def configured(self, one: Assessment) -> bool:
        """Whether these are the loops under `[setpoints]`."""
        return (set(one.structure.controlled), set(one.structure.manipulated)) == self.loops

    def structures(self) -> Iterator[Structure]:
        inputs = self.penalty.inputs
        for size in range(len(inputs) + 1):
            for controlled in combinations(self.candidates, size):
                for manipulated in combinations(inputs, size):
                    yield Structure(controlled, manipulated)

    def rank(self, leaders: int) -> list[Assessment]:
        """Best first by the linear penalty; the refined then change places among themselves by the nonlinear one.

        Of equals, the structure with fewer loops comes first.
        """
        structures = list(self.structures())
        found = [Assessment(*pair) for pair in zip(structures, self.response.margins(structures), strict=True)]
        for one in found:
            self._screen(one)
        screened = self._ordered(found, "linear", "quadratic")
        for one in self._leaders(screened, leaders):
            self._refine(one)
        refined = iter(self._ordered([one for one in found if one.status == "optimal"], "nonlinear"))
        return [
            next(refined) if one.status == "optimal" else one for one in self._ordered(found, "linear", "quadratic")
        ]

    def _response(self, band: Array) -> Response:
        return Response(self.penalty, self.candidates, np.array(list(self.amplitudes.values())), band)

    def _screen(self, one: Assessment) -> None:
        one.status, one.message, one.linear, one.quadratic = "screened", "", nan, nan
        if np.isnan(one.margins).any():
            one.status = "singular"
            one.message = (
                "these inputs cannot hold these variables, or holding them leaves part of the plant adrift"
                if one.structure.controlled
                else "with its inputs fixed, part of the plant drifts without end"
            )
        elif linear := self.penalty.retreat(one.margins, curved=False):
            quadratic = self.penalty.retreat(one.margins)
            one.linear, one.quadratic = linear.loss, quadratic.loss if quadratic else nan
        else:
            one.status = "infeasible"
            one.message = self._too_wide(one) or "on the linearised model, no steady state keeps these margins"

    def _too_wide(self, one: Assessment) -> str:
        """In words, a variable that swings further than its limits are apart, if there is one."""
        for limit, margin in zip(self.penalty.limits, one.margins.tolist(), strict=True):
            variable = self.penalty.model.variables[limit.variable]
            if 2 * margin > variable.max - variable.min:
                return f"{variable.name} would swing +-{margin:.4g}, and has only {variable.min:g} to {variable.max:g}"
        return ""

    def _leaders(self, screened: list[Assessment], count: int) -> Iterator[Assessment]:
        """The best `count`; if some are unstable, also the next that are not; and the open and configured loops."""
        stable = 0
        for place, one in enumerate(one for one in screened if one.status != "singular"):
            wanted = place < count or not one.structure.controlled or self.configured(one)
            if wanted or (stable < count and place < PATIENCE * count and one.status == "screened"):
                self._examine(one)
                stable += not one.unstable
                if (wanted or not one.unstable) and one.status != "singular":
                    yield one

    def _examine(self, one: Assessment) -> None:
        """Under perfect control the zeros are the plant's modes, so they may resonate as well as grow."""
        top = self.response.band[-1] or inf
        zeros = moving(self._modes(one.structure.controlled, one.structure.manipulated))
        growing = zeros[(zeros.real > 1e-7 * np.abs(zeros)) & (zeros.imag >= 0)]
        near = [zero for zero in growing.tolist() if abs(zero) < FAR * top or not one.structure.controlled]
        held = one.structure.held(self.penalty.free)
        one.unstable = sorted((zero for zero in near if self.penalty.tangent.resonates(zero, held)), key=abs)
        if len(peaks := np.array([peak for peak in resonances(zeros) if peak < top])):
            band = np.concatenate([self.response.band, peaks])
            (one.margins,) = self._response(band).margins([one.structure])
            self._screen(one)

    def _refine(self, one: Assessment) -> None:
        optimum, one.nonlinear = self.penalty.reoptimised(one.margins)
        one.status, one.message = optimum.status, "" if optimum.solved else self._too_wide(one) or optimum.message
        if optimum.solved:
            values = self.penalty.model.named(optimum.values)
            one.chosen = {name: values[name] for name in (*one.structure.controlled, *self.penalty.free)}

    def _ordered(self, found: list[Assessment], *forms: str) -> list[Assessment]:
        """By these forms of the penalty in turn. Ties keep their order, and the unusable go last."""
        levels = [_levels([getattr(one, form) for one in found], 10 * self.penalty.resolution) for form in forms]
        keys = [
            (one.status == "singular", one.status not in ("optimal", "screened"), *key)
            for one, *key in zip(found, *levels, strict=True)
        ]
        return [found[place] for place in sorted(range(len(found)), key=keys.__getitem__)]


def recommended(ranking: list[Assessment]) -> Assessment | None:
    """The best refined structure that a real controller could come close to."""
    return next((one for one in ranking if one.status == "optimal" and not one.unstable), None)


def _levels(numbers: list[float], tolerance: float) -> list[float]:
    """Each number lowered to the first of its run of near-equal ones; NaN becomes the highest."""
    levels, level = [inf] * len(numbers), -inf
    for number, place in sorted((number, place) for place, number in enumerate(numbers) if not isnan(number)):
        level = levels[place] = number if number > level + tolerance else level
    return levels


def _candidates(setup: Setup) -> list[str]:
    """As configured; or else what is measured or held; or else all that the inputs move. Never an input."""
    settings, responding = setup.settings, setup.model.names("state", "algebraic", "output")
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
