"""`design structure`: which variables to hold, and on what laws."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.progress import MofNCompleteColumn, Progress

from supervisor.cli.app import design
from supervisor.cli.common import AsJson, Config, Overrides, Scheduler, console, emit, positive, show, table
from supervisor.cli.report_option import Report
from supervisor.errors import InputError

if TYPE_CHECKING:
    from supervisor.design.structure.evaluate import EvaluatedStructure
    from supervisor.design.structure.periods import History
    from supervisor.design.structure.study import Ranking
    from supervisor.settings.setup import Setup


@design.command()
def structure(
    config: Config,
    order: Annotated[int | None, typer.Option(metavar="Q", help="Of the laws; 0 for constants. Default: 1.")] = None,
    points: Annotated[int | None, typer.Option(metavar="N", help="Periods along each disturbance.")] = None,
    history: Annotated[
        float | None,
        typer.Option(metavar="DAYS", help="Weight the periods by the journal's last days.", callback=positive),
    ] = None,
    scheduler: Scheduler = None,
    report: Report = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Rank the sets of variables that could be held, each with its best set-point laws."""
    from supervisor.design.structure.study import select
    from supervisor.executor import executor_for
    from supervisor.settings.load import load

    flags = [f"design.{key}={value}" for key, value in (("order", order), ("points", points)) if value is not None]
    setup = load(config, [*(overrides or ()), *flags])
    records = _records(setup, history) if history else None
    errors = console(stderr=True)
    columns = *Progress.get_default_columns()[:2], MofNCompleteColumn()
    # The display has no thread of its own, so that the study may fork.
    with Progress(*columns, console=errors, transient=True, auto_refresh=False, disable=not errors.is_terminal) as bar:
        task = bar.add_task("structures", total=None)
        ranking = select(
            setup,
            records,
            executor_for(scheduler),
            lambda done, total: bar.update(task, completed=done, total=total, refresh=True),
        )
    if report:
        from supervisor.reports.structure import structure_report

        structure_report(setup, ranking).write(report)
    if as_json:
        emit(_as_json(setup, ranking))
    else:
        _show(setup, ranking)
    if ranking.recommended is None:
        raise typer.Exit(1)


def _records(setup: "Setup", days: float) -> "History":
    from supervisor.design.structure.periods import varying
    from supervisor.journal.disturbances import recorded

    names, settings = varying(setup.model), setup.settings
    measured = [name for name in names if name in settings.measurements]
    estimated = [name for name in names if name in settings.estimation.parameters and name not in measured]
    if not measured and not estimated:
        raise InputError("--history: no disturbance with a deviation is measured or estimated")
    return recorded(setup.state_dir, measured, estimated, days * 86400)


def _as_json(setup: "Setup", ranking: "Ranking") -> dict[str, Any]:
    from supervisor.reports.toml_snippet import fragment

    best, present, periods = ranking.recommended, ranking.present, ranking.periods
    return {
        "status": "optimal" if best else "infeasible",
        "unit": setup.model.objective_unit,
        "bound": ranking.bound,
        "periods": {"count": len(periods.d), "kind": periods.kind, "records": periods.records},
        "terms": ranking.form.names(),
        "possible": ranking.possible,
        "solves": ranking.solves,
        "structures": [_row(structure, structure is best) for structure in ranking.structures],
        "fragment": best and fragment(setup, best),
        "present_fragment": present and fragment(setup, present),
    }


def _row(structure: "EvaluatedStructure", recommended: bool) -> dict[str, Any]:
    flexibility = structure.flexibility
    return {
        "held": structure.controlled,
        "status": structure.status,
        "message": structure.message,
        "recommended": recommended,
        "objective": structure.objective,
        "loss": structure.loss,
        "laws": structure.laws.listed() if structure.laws else {},
        "flexibility": flexibility and flexibility.index,
        "limit": flexibility and flexibility.limit,
        "worst_case": flexibility.worst_case if flexibility else {},
        "pairing": {name: asdict(pair) for name, pair in structure.pairing.items()},
    }


def _show(setup: "Setup", ranking: "Ranking") -> None:
    from supervisor.reports import structure_text

    rows = structure_text.rows(setup, ranking)
    show(
        structure_text.scope(setup, ranking),
        *([table(structure_text.headings(setup), rows)] if rows else []),
        *structure_text.gaps(ranking),
        *structure_text.refusals(ranking),
        structure_text.verdict(setup, ranking),
    )
    for title, text in structure_text.fragments(setup, ranking).items():
        print(f"\n# {title}\n{text}", end="")  # not through the console, which would wrap it
