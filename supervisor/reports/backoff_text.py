"""The back-off studies' results as sentences and tables, which the terminal and the report both show."""

import json
from collections.abc import Mapping, Sequence
from decimal import ROUND_DOWN, Context
from math import isfinite, log, pi
from typing import Any

from supervisor.design.backoff.operating_point import OperatingPoint, OperatingPointStudy
from supervisor.design.backoff.penalty import EconomicPenalty
from supervisor.design.backoff.ranking import Assessment, BackoffStudy, recommended
from supervisor.text import listing, quantity, rounded

Rows = tuple[Sequence[str], list[Sequence[Any]]]  # headings, then rows
Part = str | Rows
KEEP = "To keep these margins on line, add this to the configuration:"


def label(assessment: Assessment) -> str:
    structure = assessment.structure
    return (
        f"{', '.join(structure.controlled)} by {', '.join(structure.manipulated)}"
        if structure.controlled
        else "open loop"
    )


def fragment(margins: Mapping[str, float]) -> str:
    """Settings to paste. Rounded down, so that two margins which just meet do not overlap."""
    shorter = Context(prec=5, rounding=ROUND_DOWN).create_decimal_from_float
    lines = [
        f"{json.dumps(name, ensure_ascii=False)} = {float(shorter(size * (1 + 1e-12)))}"
        for name, size in margins.items()
    ]
    return "\n".join(["[backoff.fixed]", *lines])


def present(study: BackoffStudy, ranking: list[Assessment]) -> Assessment | None:
    """The configured loops, if they have margins that a real controller could come close to."""
    return recommended([assessment for assessment in ranking if study.configured(assessment)])


def offers(study: BackoffStudy, ranking: list[Assessment]) -> dict[str, dict[str, float]]:
    """Margins to paste, under the words that introduce them. They hold only for the loops that they were found for."""
    best, now = recommended(ranking), present(study, ranking)
    if best is None:
        return {}
    if best is now or study.loops is None:
        return {KEEP: study.penalty.named(best.margins)}
    choices = {f"Only once the loops are changed to {label(best)}, add this to the configuration:": best}
    if now:
        choices[f"For the loops as they are configured ({label(now)}), add this instead:"] = now
    return {words: study.penalty.named(assessment.margins) for words, assessment in choices.items()}


def ranking_account(study: BackoffStudy, ranking: list[Assessment], listed: int) -> list[Part]:
    """The first `listed` structures and any other that was refined, then the margins of the one to use."""
    penalty, band = study.penalty, study.response.band
    model, usable = penalty.model, sum(assessment.status in ("optimal", "screened") for assessment in ranking)
    waves = listing(
        f"{name} +-{quantity(rounded(size, 5), model.variables[name].unit, 6)}"
        for name, size in study.amplitudes.items()
    )
    periods = f"at periods down to {2 * pi / band[-1]:.3g} s" if band[-1] else "at steady state"
    rows: list[Sequence[Any]] = [
        (
            place,
            ", ".join(assessment.structure.controlled) or "(open loop)",
            ", ".join(assessment.structure.manipulated),
            *(_cell(figure) for figure in (assessment.nonlinear, assessment.linear, assessment.quadratic)),
            _remark(assessment, study.configured(assessment)),
        )
        for place, assessment in enumerate(ranking, 1)
        if place <= listed
        or assessment.status == "optimal"
        or not assessment.structure.controlled
        or study.configured(assessment)
    ]
    parts: list[Part] = [
        f"{_nominal(penalty)} Against {waves}, {periods}, {usable} of {len(ranking)} structures can keep the limits."
        + (f" Penalties are in {model.objective_unit}." if model.objective_unit else ""),
        (("Rank", "Controlled", "Manipulated", "Penalty", "Linear", "Quadratic", "Remark"), rows),
    ]
    if (best := recommended(ranking)) is None:
        return [
            *parts,
            "No structure that was refined both keeps the limits and is free of unstable zeros. The swings are linear "
            "in the deviations, all at once and with constant set-points; for wide, slow ones see design structure.",
        ]
    moved = [
        (name, model.variables[name].unit, _nominal_value(penalty, name), value) for name, value in best.chosen.items()
    ]
    return [
        *parts,
        f"The best with no unstable zero is {label(best)}. Its margins assume perfect control: real loops need more.",
        (("Variable", "Unit", "At the optimum", "Backed off"), list(moved)),
    ]


def point_account(study: OperatingPointStudy, point: OperatingPoint) -> list[Part]:
    penalty, plant = study.penalty, study.plant
    model, values = penalty.model, penalty.model.named(point.values)
    unit = model.objective_unit
    others = (("on the nonlinear model", point.loss_nonlinear), ("with no feedback", study.open_loop_loss))
    compared = "; ".join(
        f"{how}, {quantity(rounded(loss, 5), unit, 6) if isfinite(loss) else 'nothing fits'}" for how, loss in others
    )
    spreads = dict(zip(study.constrained, zip(point.stds.tolist(), point.weights.tolist(), strict=True), strict=True))
    variables: list[Sequence[Any]] = [
        (
            name,
            model.variables[name].unit,
            _nominal_value(penalty, name),
            values[name],
            *map(_cell, spreads.get(name, (None, None))),
        )
        for name in dict.fromkeys([*study.constrained, *penalty.free])
    ]
    margins: list[Sequence[Any]] = [
        (limit.name, limit.value, _cell(margin), "touched" if limit.name in point.active else "")
        for limit, margin in zip(penalty.limits, point.margins.tolist(), strict=True)
    ]
    gains: list[Sequence[Any]] = [
        (name, *map(_cell, row)) for name, row in zip(plant.states, point.gain.T.tolist(), strict=True)
    ]
    return [
        f"{_nominal(penalty)} Keeping each limit {100 * study.confidence:g} % of the time "
        f"loses {quantity(rounded(point.loss, 5), unit, 6)} ({compared}).",
        _assumptions(study, point),
        (("Variable", "Unit", "At the optimum", "Backed off", "Spread", "MPC weight"), variables),
        (("Limit", "At", "Margin", ""), margins) if margins else "The model has no limits.",
        (("Gain from", *(f"to {name}" for name in penalty.inputs)), gains),
        *(
            f"Nothing restrains {name}, so its gain is unrealistic: give it limits, or design.max_spread."
            for name in study.unbounded
            if spreads[name][0]
        ),
    ]


def _assumptions(study: OperatingPointStudy, point: OperatingPoint) -> str:
    noises = listing(
        f"{name} (white, intensity {noise.intensity:g})"
        if noise.intensity
        else f"{name} (spread {noise.spread:g}, correlation time {noise.correlation_time:.4g} s)"
        for name, noise in study.plant.disturbances.items()
    )
    seen = (
        f"sees {listing(study.plant.sensors)} through a Kalman filter"
        if study.plant.sensors
        else "knows every state and disturbance exactly; design.sensors would make it more realistic"
    )
    ideal = (
        " It all but cancels the loss, so nothing bounds the gain and weights: do not tune with them."
        if point.loss < 1e-3 * study.open_loop_loss or (point.loss == 0 and study.penalty.multipliers.any())
        else ""
    )
    return f"The plant is disturbed by {noises}. The feedback {seen}.{ideal}"


def _remark(assessment: Assessment, configured: bool) -> str:
    remarks = [text for text in ("as configured" * configured, assessment.message) if text]
    if assessment.unstable and assessment.structure.controlled:
        remarks.append(f"right-half-plane zero at {abs(assessment.unstable[0]):.3g} rad/s")
    elif assessment.unstable:
        remarks.append(
            f"unstable: an upset doubles every {log(2) / max(pole.real for pole in assessment.unstable):.3g} s"
        )
    return "; ".join(remarks)


def _nominal(penalty: EconomicPenalty) -> str:
    model, optimum = penalty.model, penalty.optimum
    objective = quantity(optimum.objective, model.objective_unit, 7)
    best = f"{'least cost' if model.sense > 0 else 'greatest profit'} is {objective}"
    return f"{model.name}: the {best}, {f'at {listing(optimum.active)}' if optimum.active else 'at no limit'}."


def _nominal_value(penalty: EconomicPenalty, name: str) -> float:
    return float(penalty.optimum.values[penalty.model.index[name]])


def _cell(value: float | None) -> float | None:
    return None if value is None else rounded(value)
