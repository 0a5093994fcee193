"""`stress`: the strategies against many plants that differ from the model."""

import shlex
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from plant_emulator.commands.simulate import Strategies
from supervisor.cli.common import AsJson, Config, Overrides, ScenarioName, Scheduler, Until, emit, show, table
from supervisor.cli.progress import staged_progress
from supervisor.cli.report_option import Report

if TYPE_CHECKING:
    from plant_emulator.stress.study import Sample, Study
    from plant_emulator.stress.summary import Summary

MOST_SAMPLES = 100_000
MOST_FAILURES = 5  # that are printed


def stress(
    config: Config,
    scenario: ScenarioName = None,
    strategy: Strategies = None,
    samples: Annotated[int, typer.Option(metavar="N", min=1, max=MOST_SAMPLES, help="How many plants.")] = 100,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed draws the same plants.")] = 0,
    until: Until = None,
    scheduler: Scheduler = None,
    report: Report = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Simulate many plants that differ from the model, and report the spread of the gain and the limits passed."""
    from plant_emulator import truth
    from plant_emulator.simulation import advisor_for, run_length, strategies_named
    from plant_emulator.stress.population import Population
    from plant_emulator.stress.study import Study
    from plant_emulator.stress.summary import summarise
    from supervisor.executor import executor_for
    from supervisor.settings.load import load

    setup, executor = load(config, overrides or ()), executor_for(scheduler)
    setup.require_cycle()
    names = list(dict.fromkeys(["none", *strategies_named(setup, strategy)]))
    title, script = setup.scenario(scenario)
    for name in names[1:]:
        advisor_for(setup, name)  # a refusal is the settings' fault, not that of every plant
    population = Population(setup, script, truth.start(setup, script), seed)
    study = Study(population, names, run_length(setup, script, until))
    with staged_progress() as progress:
        progress(f"0 of {samples} plants", 0.0)
        ran = study.run(samples, executor, lambda done: progress(f"{done} of {samples} plants", done / samples))
    summaries = summarise(study, ran)

    def repeat(number: int) -> str:
        flags = [f"--scenario={title}", f"--strategy={','.join(names)}", *([f"--until={until!r}"] if until else [])]
        flags += [*(f"--set={override}" for override in overrides or ()), f"--seed={seed}", f"--sample={number}"]
        return shlex.join(["plant-emulator", "simulate", config, *flags])

    heading = f"{setup.model.name}, scenario {title}, {study.until:g} s, {samples} plants of seed {seed}"
    if report:
        from plant_emulator.stress.report import stress_report

        stress_report(study, ran, summaries, heading, repeat).write(report)
    if as_json:
        emit({"scenario": title, **_as_json(study, ran, summaries, repeat)})
    else:
        _show(heading, study, ran, summaries, repeat)
    if any(summary.failed == samples for name, summary in summaries.items() if name != "none" or len(names) == 1):
        raise typer.Exit(1)


def _as_json(
    study: "Study", samples: list["Sample"], summaries: dict[str, "Summary"], repeat: Callable[[int], str]
) -> dict[str, Any]:
    population = study.population
    factors = {f.name: {"low": f.low, "high": f.high, "unit": f.unit} for f in population.factors}
    results = {name: asdict(summary) for name, summary in summaries.items()}
    for name, summary in summaries.items():
        results[name]["in_common"] = {
            outcome: [vars(trait) | {"factor": trait.factor.name} for trait in traits]
            for outcome, traits in summary.in_common.items()
        }
    plants = [
        {
            "sample": sample.number,
            "command": repeat(sample.number),
            "drawn": dict(zip(factors, population.values(sample.number), strict=True)),
            "results": {
                name: {key: value for key, value in vars(outcome).items() if key != "earning"}
                for name, outcome in sample.outcomes.items()
            },
        }
        for sample in samples
    ]
    run = {"until": study.until, "seed": population.seed, "unit": population.setup.model.objective_unit}
    return run | {"samples": len(samples), "results": results, "factors": factors, "plants": plants}


def _show(
    heading: str, study: "Study", samples: list["Sample"], summaries: dict[str, "Summary"], repeat: Callable[[int], str]
) -> None:
    from plant_emulator.stress import text

    model = study.population.setup.model
    headings, limits = text.limits_table(model, summaries)
    failures = list(text.failures(samples))
    if len(failures) > MOST_FAILURES:
        failures[MOST_FAILURES:] = [f"and {len(failures) - MOST_FAILURES} more, which --report and --json list"]
    show(
        f"{heading}\n{text.what_was_drawn(study.population)}",
        table(*text.overview_table(model, summaries)),
        table(headings, limits) if limits else "No limit was passed in a run that came to its end.",
        *("\n".join(lines) for lines in (list(text.worst_cases(summaries)), failures) if lines),
    )
    worst = summaries[study.strategies[-1]].worst_sample or 1
    print(f"\nTo repeat a plant, give its number to --sample:\n{repeat(worst)}")  # the console would wrap it
