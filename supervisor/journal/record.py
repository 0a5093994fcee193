"""What the journal keeps of a run and of a cycle. These keys are part of its format."""

import hashlib
from dataclasses import fields
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from supervisor.cycle.state import Decision, Readings
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput


def describe_run(setup: Setup, speed: float) -> dict[str, Any]:
    """Enough to read the run's cycles after the model and settings have changed."""
    model, supervisor = setup.operated, setup.settings.supervisor
    shown = {*setup.settings.measurements, *setup.manipulated, *(limit.variable for limit in model.limits)}
    return {
        "version": version("rto-supervisor"),
        "release_digest": release_digest(),
        "model": model.name,
        "model_digest": setup.model_digest,
        "settings_digest": setup.settings_digest,
        "setpoints": list(setup.manipulated),
        "mode": supervisor.mode,
        "strategy": supervisor.strategy,
        "period": setup.period,
        "speed": speed,
        "sense": model.sense,
        "objective_unit": model.objective_unit,
        "objective_seconds": model.objective_seconds,
        "units": {
            name: variable.unit
            for name, variable in model.variables.items()
            if name in shown or variable.kind in ("disturbance", "parameter")
        },
        "limits": {limit.name: limit.value for limit in model.limits},
    }


@cache
def release_digest() -> str:
    """Of our own source. Two builds with one version number may still lay out the working memory differently."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def changes(setup: Setup, run: dict[str, Any]) -> list[str]:
    """Which of "model", "settings" and "release" are no longer those of that run."""
    digests = {"model": setup.model_digest, "settings": setup.settings_digest, "release": release_digest()}
    return [what for what, digest in digests.items() if run.get(f"{what}_digest") != digest]


def shares_working_memory(setup: Setup, run: dict[str, Any]) -> bool:
    """Whether today's strategy can use what was worked out in that run. Otherwise it may not have the right shape."""
    # The strategies number the set-points in the configuration's order, which the digest does not see.
    return not changes(setup, run) and run["setpoints"] == list(setup.manipulated)


def _first(value: Any) -> Any:
    """Of an array. The rest of it is kept with the forecasts."""
    return next(iter(value), None) if isinstance(value, list) else value


def describe_cycle(decision: Decision, readings: Readings, cycle_input: CycleInput | None) -> dict[str, Any]:
    record: dict[str, Any] = {
        "cycle": decision.cycle,
        "measured": decision.measured,
        "readings": {key: [_first(reading.value), reading.status] for key, reading in readings.items()},
        "loops": {name: vars(loop) for name, loop in decision.loops.items()},
        "messages": decision.messages,
        "notes": [vars(note) for note in decision.notes],
        "request": decision.request.kind if decision.request else None,
    }
    if proposal := decision.proposal:
        record["proposal"] = {
            field.name: getattr(proposal, field.name)
            for field in fields(proposal)
            if field.name not in ("notes", "request", "plan")
        }
    if cycle_input is not None:
        finished = cycle_input.finished
        record["situation"] = {
            "in_control": cycle_input.in_control,
            "busy": cycle_input.busy,
            "finished": finished
            and {"request": vars(finished.request), "result": finished.result, "error": finished.error},
        }
        if cycle_input.forecasts:
            record["forecasts"] = {name: vars(forecast) for name, forecast in cycle_input.forecasts.items()}
    return record
