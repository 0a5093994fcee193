"""`demo`: the emulator and the daemon together."""

import asyncio
import signal
import tempfile
import threading
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Overrides, ScenarioName, Until, console, emit, positive, show, table

if TYPE_CHECKING:
    from supervisor.service.demo import Demo, DemoState
    from supervisor.settings.setup import Setup

WALL_SECONDS = 35.0  # what a run takes at the default speed...
CYCLES_A_SECOND = 22.0  # ...unless that needs more cycles than this
ROWS = 30
COLUMNS = 6  # of disturbances and set-points


@app.command()
def demo(
    config: Annotated[
        str, typer.Argument(metavar="[CONFIG]", help="A TOML file, or a bundled example.")
    ] = "williams-otto",
    scenario: ScenarioName = None,
    speed: Annotated[float | None, typer.Option(help="Plant seconds per wall second.", callback=positive)] = None,
    until: Until = None,
    stay: Annotated[bool, typer.Option("--stay", help="Keep the status page up afterwards, until Ctrl-C.")] = False,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Run the daemon against the emulator over OPC UA on loopback, and show what it earns.

    It never connects to the configuration's server, and keeps no journal unless
    --set supervisor.state_dir=... says where. Its status page takes a free port on
    loopback, unless --set monitor.port=... says otherwise.
    """
    from supervisor.service.demo import Demo
    from supervisor.settings.load import load

    overrides = overrides or []
    # The file's own address may be public, or in use by the real daemon.
    setup = load(config, ["monitor.port=0", "monitor.bind=127.0.0.1", *overrides])
    setup.require_cycle(connected=True)
    title, script = setup.scenario(scenario)
    until = until or script.duration
    speed = speed or script.speed or min(max(until, script.duration) / WALL_SECONDS, CYCLES_A_SECOND * setup.period)
    console(stderr=True).print(
        f"{setup.model.name}, scenario {title}: {until:g} s of plant time at {speed:.3g} times real time. "
        "Starting the emulator and the daemon..."
    )
    # What a rehearsal learns must never reach the real plant's journal by default.
    keep = any(override.partition("=")[0].strip() == "supervisor.state_dir" for override in overrides)
    with tempfile.TemporaryDirectory(prefix="rto-demo-") as scratch:
        session = Demo(setup, overrides, scenario, speed, until, setup.state_dir if keep else Path(scratch))
        with closing(session):
            shown = [*session.ending.aims, *(change.name for change in script.changes)]
            asyncio.run(session.run(_Ticker(setup, shown, until)))
            if session.progress.end is None:
                raise typer.Exit(130)
            _conclude(setup, session, session.progress.end, until, as_json)
            if stay:
                _stay(session.progress.page)


def _stay(page: str | None) -> None:
    ended = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: ended.set())
    console(stderr=True).print(f"\nThe status page stays at {page} until Ctrl-C.")
    while not ended.wait(0.2):  # a signal that lands on another thread would not end a wait without limit
        pass


class _Ticker:
    """A row every so often, on standard error."""

    def __init__(self, setup: "Setup", changing: list[str], until: float) -> None:
        self._setpoints = list(setup.manipulated)[: COLUMNS - 2]
        self._changing = list(dict.fromkeys(changing))[: COLUMNS - len(self._setpoints)]
        self._stride, self._next = until / ROWS, 0.0
        self._console = console(stderr=True)
        model = setup.model
        names = [*self._changing, *self._setpoints]
        self._headings = ["Time", *names, "Cost" if model.sense > 0 else "Profit"]
        self._units = [
            "s",
            *(model.variables[name].unit if name in model.variables else "" for name in names),
            model.objective_unit,
        ]

    def __call__(self, progress: "DemoState") -> None:
        sample, decision = progress.sample, progress.last
        if not progress.running or decision is None or sample["time"] < self._next:
            return
        if not self._next:
            self._console.print(f"The status page is at {progress.page}\n", soft_wrap=True)
            self._row(self._headings, "Daemon")
            self._row(self._units, "")
        self._next = (sample["time"] // self._stride + 1) * self._stride
        values = [
            *map(sample["values"].get, self._changing),
            *map(sample["setpoints"].get, self._setpoints),
            sample["objective"],
        ]
        self._row(
            [f"{sample['time']:.0f}", *("-" if value is None else f"{value:.6g}" for value in values)],
            f"{decision.mode}: {decision.reason}",
        )

    def _row(self, cells: list[str], remark: str) -> None:
        widths = (max(9, len(heading), len(unit)) for heading, unit in zip(self._headings, self._units, strict=True))
        line = " ".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))
        self._console.print(f"{line}  {remark}".rstrip(), no_wrap=True, overflow="ellipsis")


def _conclude(setup: "Setup", session: "Demo", end: dict[str, Any], until: float, as_json: bool) -> None:
    progress, ending = session.progress, session.ending
    model, result, baseline = setup.model, end["result"], end["baseline"]
    gain = model.sense * (baseline["mean_objective"] - result["mean_objective"]) + 0.0
    if as_json:
        true = ("final_objective", "mean_objective", "final_values", "violation", "off_spec")
        result, baseline = (run | {"off_spec": ending.off_spec(run["final_values"])} for run in (result, baseline))
        counts = {"cycles": progress.cycles, "writes": progress.writes, "holds": progress.holds}
        emit(
            {
                **counts,
                **{key: result[key] for key in true},
                "gain": gain,
                "warnings": progress.warnings,
                "no_action": {key: baseline[key] for key in true},
            }
        )
        return
    word, unit = "cost" if model.sense > 0 else "profit", model.objective_unit
    rows = [
        (f"{moment.capitalize()} {word}", baseline[f"{moment}_objective"], result[f"{moment}_objective"], unit)
        for moment in ("final", "mean")
    ]
    finals, violations = ([baseline[key], result[key]] for key in ("final_values", "violation"))
    rows += [(title, alone, supervised, unit) for title, unit, alone, supervised in ending.rows(finals, violations)]
    verdict = f"{'Gained' if gain >= 0 else 'Lost'} {abs(gain):.4g} {unit} on average over no action"
    if ending.aims:
        verdict = "With no action the campaign is never run, so its final values say more than the mean"
    if setup.settings.supervisor.mode == "advisory":
        verdict = "Nothing moved, because the mode is advisory; add --set supervisor.mode=closed-loop"
    console(stderr=True).print()
    show(
        table(("True plant", "No action", "Supervised", "Unit"), rows),
        f"{verdict}: {until:.7g} s, {progress.cycles} cycles, {progress.writes} writes, {progress.holds} holds.",
        *(f"The daemon warned {message}" for message in progress.warnings.values()),
    )
