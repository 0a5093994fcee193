"""`simulate`: strategies side by side, in virtual time."""

from collections import defaultdict
from contextlib import nullcontext
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.progress import Progress, TaskID

from supervisor.cli.common import AsJson, Config, Overrides, ScenarioName, Until, console, emit, show, table
from supervisor.cli.report_option import Report
from supervisor.errors import InputError, NoResult

if TYPE_CHECKING:
    from plant_emulator.dcs import Dcs
    from plant_emulator.simulation import Result
    from supervisor.cycle.state import Decision
    from supervisor.reports.campaign_text import RunEnding
    from supervisor.settings.setup import Setup

MOST_SAMPLES = 50_000  # of each variable in a report

Strategies = Annotated[
    str | None, typer.Option("--strategy", help="Comma-separated; by default none and the configured one.")
]


def simulate(
    config: Config,
    scenario: ScenarioName = None,
    strategy: Strategies = None,
    until: Until = None,
    sample: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Run on the plant that stress drew with this number.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="The seed of that stress.")] = None,
    report: Report = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the last strategy's tags, as a historian would.")
    ] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run the daemon's cycle against the emulated plant, as if enabled, and report the true figures."""
    from plant_emulator import truth
    from plant_emulator.historian import exporting
    from plant_emulator.simulation import advisor_for, leave_alone, run_length, strategies_named, supervise
    from supervisor.reports.campaign_text import RunEnding
    from supervisor.settings.load import load

    if seed is not None and sample is None:
        raise InputError("--seed goes with --sample; the seed of a scenario's noise is its key seed")
    setup = load(config, overrides or ())
    setup.require_cycle()
    names = strategies_named(setup, strategy)
    title, script = setup.scenario(scenario)
    until = run_length(setup, script, until)
    advisors = {name: advisor_for(setup, name) for name in names if name != "none"}  # a refusal comes before any run
    start, heading = truth.start(setup, script), f"{setup.model.name}, scenario {title}, {until:g} s"
    differences = []
    if sample is not None:
        from plant_emulator.stress.population import Population
        from plant_emulator.stress.text import differences_table

        population = Population(setup, script, start, seed or 0)
        setup, script, start = population.plant(sample)
        heading += f", sample {sample} of seed {population.seed}"
        differences = [table(*differences_table(population, sample))]
    results, ending = {}, RunEnding(setup, names)
    recorder = (
        _Recorder(setup, [*ending.aims, *setup.settings.forecasts, *(change.name for change in script.changes)], until)
        if report
        else None
    )
    errors = console(stderr=True)
    with (
        exporting(setup, csv) if csv else nullcontext() as export,
        Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress,
    ):
        for name in names:
            task = progress.add_task(name, total=until)

            def watch(dcs: "Dcs", decision: "Decision | None", task: TaskID = task, name: str = name) -> None:
                progress.update(task, completed=dcs.plant.time)
                if decision:
                    ending.note(decision.notes)
                if recorder:
                    recorder(name, dcs, decision)
                if export and name == names[-1]:
                    export(dcs, decision)

            try:
                if name == "none":
                    results[name] = leave_alone(setup, script, start, until, watch)
                else:
                    results[name] = supervise(setup, script, start, until, name, watch, advisors.pop(name))
            except NoResult as error:
                raise NoResult(f"under the strategy {name}, {error}") from None
    rows, holds = _rows(setup, results, ending), _holds(results)
    if report and recorder:
        from supervisor.reports.simulation import simulation_report

        simulation_report(setup, heading, recorder.traces, rows, holds).write(report)
    if as_json:
        outcomes = {
            name: run.public() | {"off_spec": ending.off_spec(run.final_values)} for name, run in results.items()
        }
        emit({"scenario": title, "until": until, "unit": setup.model.objective_unit, "results": outcomes})
    else:
        show(heading, *differences, table(["", "Unit", *results], rows), *(["\n".join(holds)] if holds else []))


class _Recorder:
    """Keeps each strategy's trends for the report."""

    def __init__(self, setup: "Setup", changing: list[str], until: float) -> None:
        from supervisor.reports.simulation import Trace, shown

        self._names, self._period = shown(setup, changing), setup.period
        self._stride = ceil(until / setup.period / MOST_SAMPLES)
        self.traces: dict[str, Trace] = defaultdict(Trace)

    def __call__(self, strategy: str, dcs: "Dcs", decision: "Decision | None") -> None:
        plant, process = dcs.plant, dcs.plant.process
        if round(plant.time / self._period) % self._stride == 0:
            values = {name: process.value(name) for name in self._names if name in process.model.variables}
            held = decision is not None and decision.mode in ("holding", "shed")
            self.traces[strategy].add(plant.time, process.objective, process.earned, held, values)


def _rows(setup: "Setup", results: dict[str, "Result"], ending: "RunEnding") -> list[list[Any]]:
    model, runs = setup.model, list(results.values())
    word, unit = "cost" if model.sense > 0 else "profit", model.objective_unit
    rows = [
        [f"Mean {word}", unit, *(run.mean_objective for run in runs)],
        [f"Final {word}", unit, *(run.final_objective for run in runs)],
    ]
    if "none" in results and len(runs) > 1 and ending.objective_counts:
        gains = (model.sense * (results["none"].mean_objective - run.mean_objective) for run in runs)
        rows.insert(1, ["Mean gain over none", unit, *(gain + 0.0 for gain in gains)])
    rows += [
        [f"Final {name}", model.variables[name].unit, *(run.final_values[name] for run in runs)]
        for name in setup.manipulated
    ]
    rows += ending.rows([run.final_values for run in runs], [run.violation for run in runs])
    rows += [
        [f"Time beyond {limit}", "s", *(run.time_beyond[limit] for run in runs)]
        for limit in runs[0].time_beyond
        if any(run.time_beyond[limit] for run in runs)
    ]
    rows += [
        [key.capitalize(), "", *(getattr(run, key) for run in runs)]
        for key in ("cycles", "writes", "holds", "reoptimisations")
    ]
    return rows


def _holds(results: dict[str, "Result"]) -> list[str]:
    return [
        f"{name} held {count} times: {reason}"
        for name, run in results.items()
        for reason, count in run.hold_reasons.items()
    ] + [f"{name} warned {message}" for name, run in results.items() for message in run.warnings.values()]
