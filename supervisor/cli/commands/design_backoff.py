"""`design backoff` and `design operating-point`: how near its limits the plant can run."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.live import Live

from supervisor.cli.app import design
from supervisor.cli.common import AsJson, Config, Overrides, Scheduler, console, emit, show, table
from supervisor.cli.report_option import Report

if TYPE_CHECKING:
    from supervisor.design.backoff.operating_point import OperatingPoint, OperatingPointStudy
    from supervisor.design.backoff.penalty import EconomicPenalty
    from supervisor.design.backoff.ranking import Assessment
    from supervisor.reports.backoff_text import Part

Refine = Annotated[
    int, typer.Option(metavar="N", min=1, help="How many of the leading structures to solve on the nonlinear model.")
]


def _probability(value: float | None) -> float | None:
    if value is not None and not 0.5 < value < 1:
        raise typer.BadParameter("must be a share of the time above 0.5 and below 1, such as 0.95")
    return value


Confidence = Annotated[
    float | None,
    typer.Option(
        metavar="P",
        help="The share of the time for which each limit holds. By default design.confidence, or 0.95.",
        callback=_probability,
    ),
]


@design.command()
def backoff(
    config: Config,
    refine: Refine = 30,
    scheduler: Scheduler = None,
    report: Report = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Rank control structures by the cost of the back-off that each needs."""
    from supervisor.design.backoff.ranking import BackoffStudy, recommended
    from supervisor.executor import executor_for
    from supervisor.reports.backoff_text import offers, present, ranking_account
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    with _busy("ranking the structures"):
        study = BackoffStudy(setup)
        ranking = study.rank(refine, executor_for(scheduler))
    best, parts = recommended(ranking), ranking_account(study, ranking, refine)
    now = present(study, ranking)
    solved = any(assessment.status == "optimal" for assessment in ranking)
    if report:
        from supervisor.reports.backoff import ranking_report

        ranking_report(study, ranking, parts).write(report)
    if as_json:
        emit(
            {
                "status": "optimal" if solved else "infeasible",
                **_nominal(study.penalty),
                "frequencies": study.response.band,
                "structures": [_row(study.penalty, assessment) for assessment in ranking],
                "margins": best and study.penalty.named(best.margins),
                "present_margins": now and study.penalty.named(now.margins),
            }
        )
    else:
        _show(parts, offers(study, ranking))
    if not solved:
        raise typer.Exit(1)


@design.command("operating-point")
def operating_point(
    config: Config,
    confidence: Confidence = None,
    report: Report = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Choose the backed-off operating point and the feedback gain together."""
    from supervisor.design.backoff.operating_point import Infeasible, OperatingPointStudy
    from supervisor.reports.backoff_text import KEEP, point_account
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    with _busy("searching for the point and the gain"):
        study = OperatingPointStudy(setup, confidence or setup.settings.design.confidence)
        try:
            point = study.solve()
        except Infeasible as refusal:
            if not as_json:
                raise
            emit({"status": "infeasible", "message": str(refusal), "loss": None, "values": {}, "gain": None})
            raise typer.Exit(1) from None
    parts = point_account(study, point)
    if report:
        from supervisor.reports.backoff import point_report

        point_report(study, point, parts).write(report)
    if as_json:
        emit(_point(study, point))
    else:
        _show(parts, {KEEP: study.penalty.named(point.margins)})


def _busy(doing: str) -> AbstractContextManager[Any]:
    """A line that stands while the work lasts. A spinner would need a thread, and the study could then not fork."""
    errors = console(stderr=True)
    return (
        Live(f"{doing} ...", console=errors, transient=True, auto_refresh=False)
        if errors.is_terminal
        else nullcontext()
    )


def _show(parts: "list[Part]", offers: dict[str, dict[str, float]]) -> None:
    from supervisor.reports.backoff_text import fragment

    show(*(part if isinstance(part, str) else table(*part) for part in parts))
    for words, margins in offers.items():
        if margins:
            print(f"\n{words}\n\n{fragment(margins)}")


def _nominal(penalty: "EconomicPenalty") -> dict[str, Any]:
    return {"objective": penalty.optimum.objective, "unit": penalty.model.objective_unit}


def _row(penalty: "EconomicPenalty", assessment: "Assessment") -> dict[str, Any]:
    return {
        "controlled": assessment.structure.controlled,
        "manipulated": assessment.structure.manipulated,
        "status": assessment.status,
        "message": assessment.message,
        "penalty": assessment.nonlinear,
        "penalty_linear": assessment.linear,
        "penalty_quadratic": assessment.quadratic,
        "margins": None if assessment.status == "singular" else penalty.named(assessment.margins),
        "rhp_zeros": None if assessment.unstable is None else [(zero.real, zero.imag) for zero in assessment.unstable],
        "values": assessment.chosen,
    }


def _point(study: "OperatingPointStudy", point: "OperatingPoint") -> dict[str, Any]:
    penalty, plant = study.penalty, study.plant
    return {
        "status": "optimal",
        **_nominal(penalty),
        "confidence": study.confidence,
        "loss": point.loss,
        "loss_nonlinear": point.loss_nonlinear,
        "loss_open_loop": study.open_loop_loss,
        "values": penalty.model.shown(point.values),
        "margins": penalty.named(point.margins),
        "touched": point.active,
        "spreads": dict(zip(study.constrained, point.stds, strict=True)),
        "weights": dict(zip(study.constrained, point.weights, strict=True)),
        "inputs": penalty.inputs,
        "states": plant.states,
        "gain": point.gain,
        "sensors": plant.sensors,
        "filter_gain": plant.filter_gain,
    }
