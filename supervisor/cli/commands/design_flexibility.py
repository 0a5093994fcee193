"""`design flexibility`: how far the disturbances may go under given set-points or laws."""

from math import isfinite
from typing import TYPE_CHECKING, Annotated

import typer

from supervisor.cli.app import design
from supervisor.cli.common import AsJson, Config, Overrides, emit, show, table
from supervisor.cli.report_option import Report
from supervisor.errors import InputError

if TYPE_CHECKING:
    from supervisor.design.structure.laws import Laws
    from supervisor.settings.setup import Setup


@design.command()
def flexibility(
    config: Config,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=V",
            help="Hold a variable at V, or on the law V0,V1,... One for each input. Default: [policy.laws].",
        ),
    ] = None,
    report: Report = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Find the largest multiple of the disturbances' deviations within which every limit is kept."""
    from supervisor.design.structure.flexibility_of_laws import try_laws
    from supervisor.reports import structure_text
    from supervisor.settings.load import load

    setup = load(config, overrides or ())
    trial = try_laws(setup, _laws(setup, hold or []))
    flexibility = trial.flexibility
    if report:
        from supervisor.reports.structure import flexibility_report

        flexibility_report(setup, trial).write(report)
    if as_json:
        figures = {"index": flexibility.index, "limit": flexibility.limit, "worst_case": flexibility.worst_case}
        emit({"status": "optimal", "message": flexibility.in_words(), **figures})
    else:
        worst = [table(*structure_text.worst_case(setup, flexibility))] if flexibility.worst_case else []
        show(f"{setup.model.name} with {'; '.join(trial.laws.in_words())}", structure_text.index(flexibility), *worst)


def _laws(setup: "Setup", texts: list[str]) -> "Laws":
    from supervisor.design.structure.laws import Laws
    from supervisor.settings.tables.policy import miscounted

    model, policy = setup.model, setup.settings.policy
    scales = policy.scales(model, setup.settings.measurements)
    if not texts and not policy.laws:
        raise InputError("--hold: missing; give NAME=V for as many variables as the model has inputs")
    if not texts:
        return Laws.of(scales, policy.laws | {name: [model.variables[name].value] for name in setup.fixed_inputs})
    laws, problems = {}, []
    for text in texts:
        name, _, numbers = (part.strip() for part in text.partition("="))
        try:
            law = [float(number) for number in numbers.strip("[]").split(",")]
        except ValueError:
            law = []
        if not law or not all(map(isfinite, law)):
            problems.append(f"--hold {text!r}: write it as NAME=NUMBER, or NAME=NUMBER,NUMBER,... for a law")
        elif reason := model.misnamed(name, "state", "algebraic", "output", "input"):
            problems.append(f"--hold: {reason}")
        elif name in laws:
            problems.append(f"--hold: {name} is given twice")
        elif reason := miscounted(len(law), list(scales)):
            problems.append(f"--hold {name}: {reason}")
        laws[name] = law
    if problems:
        raise InputError(*problems)
    return Laws.of(scales, laws)
