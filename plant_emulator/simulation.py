"""The daemon's own cycle against the emulated control system, in virtual time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from plant_emulator.dcs import Dcs
from plant_emulator.truth import Start
from supervisor.cycle.state import Decision, Heartbeat, Scan, State
from supervisor.cycle.statistics import MOST_CYCLES, RunStatistics, troubled
from supervisor.cycle.step import Cycle
from supervisor.cycle.virtual import VirtualWorker
from supervisor.errors import InputError, suggestion
from supervisor.registry import STRATEGIES
from supervisor.settings.setup import Setup
from supervisor.settings.tables.address import Address
from supervisor.settings.tables.emulator import Scenario
from supervisor.settings.tables.tags import tag_key
from supervisor.strategies.advisor import Advisor

MOST_REASONS = 5
Watcher = Callable[[Dcs, Decision | None], None]


@dataclass
class Result(RunStatistics):
    """The statistics of a simulated run, and the true plant's figures."""

    mean_objective: float = math.nan
    final_objective: float = math.nan
    final_values: dict[str, float] = field(default_factory=dict)
    violation: dict[str, float] = field(default_factory=dict)
    time_beyond: dict[str, float] = field(default_factory=dict)
    hold_reasons: dict[str, int] = field(default_factory=dict)  # the first few, with their counts

    def close(self, dcs: Dcs) -> "Result":
        process = dcs.plant.process
        self.mean_objective, self.final_objective = dcs.plant.mean_objective, process.objective
        self.final_values, self.violation = process.model.shown(process.values), dcs.plant.violation
        self.time_beyond = dcs.plant.time_beyond
        self.warnings |= dcs.plant.warnings
        return self

    def add(self, decision: Decision) -> None:
        super().add(decision)
        listed = decision.reason in self.hold_reasons or len(self.hold_reasons) < MOST_REASONS
        if listed and troubled(decision.mode, decision.cause):
            self.hold_reasons[decision.reason] = self.hold_reasons.get(decision.reason, 0) + 1

    def public(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("time", "last")}


def leave_alone(setup: Setup, scenario: Scenario, start: Start, until: float, watch: Watcher | None = None) -> Result:
    """No supervisor: the set-points stay where they started, and any local loops take over."""
    dcs = Dcs(_as_if_enabled(setup, setup.settings.supervisor.strategy), scenario, start)
    dcs.write("enable", False)
    for time in _times(setup.period, until):
        dcs.run_to(time)
        if watch:
            watch(dcs, None)
    dcs.run_to(until)
    return Result().close(dcs)


def strategies_named(setup: Setup, text: str | None) -> list[str]:
    """The names in `--strategy`; by default none and the configured one."""
    known, text = ["none", *STRATEGIES], text or f"none,{setup.settings.supervisor.strategy}"
    names = list(dict.fromkeys(name.strip() for name in text.split(",")))
    if unknown := [name for name in names if name not in known]:
        raise InputError(*(f"--strategy: there is no strategy {name!r}{suggestion(name, known)}" for name in unknown))
    return names


def run_length(setup: Setup, scenario: Scenario, until: float | None) -> float:
    """The seconds of `--until`; by default the scenario's."""
    until = until or scenario.duration
    if until / setup.period > MOST_CYCLES:
        raise InputError(f"{until:g} s is more than the limit of {MOST_CYCLES:,} cycles")
    return until


def advisor_for(setup: Setup, strategy: str) -> Advisor:
    """Building it refuses a strategy that does not suit the model or the settings."""
    return Advisor(_as_if_enabled(setup, strategy))


def supervise(
    setup: Setup,
    scenario: Scenario,
    start: Start,
    until: float,
    strategy: str,
    watch: Watcher | None = None,
    advisor: Advisor | None = None,
) -> Result:
    """Closed loop from time zero, whatever the configuration's mode. `watch` is called after each cycle.

    `advisor` is the strategy's, if that is built already.
    """
    setup = _as_if_enabled(setup, strategy)
    dcs, cycle, result = Dcs(setup, scenario, start), Cycle(setup), Result()
    worker = VirtualWorker(advisor or Advisor(setup), setup.settings.emulator.solve_delay)
    listened = setup.settings.handshake.listen_cycles
    state = State(Heartbeat(scenario.seed, shown=0.0, quiet=listened, echoes=1), session=0, pulse=(None, 0.0))
    session, serving, forecasts = 0, dcs.serving, start.files.forecasts(setup, rehearsal=True)
    for time in _times(setup.period, until):
        dcs.run_to(time)
        session, serving = session + (dcs.serving != serving), dcs.serving
        if dcs.fault("silent-link") or dcs.fault("restart") or (serving and len(setup.settings.opcua.urls) < 2):
            scan, session = Scan(fault="the link to the DCS is down"), session + 1
        else:
            forecasts.read_files()
            scan = forecasts.added_to(Scan({key: dcs.read(key) for key in dcs.tags}, session=session), time)
        state, decision = worker.step(cycle, state, scan, time)
        values: dict[str, Any] = {tag_key("setpoint", write.name): write.raw for write in decision.writes}
        state = cycle.sent(
            state, decision, {key: dcs.write(key, value) for key, value in (values | decision.messages).items()}
        )
        result.add(decision)
        if watch:
            watch(dcs, decision)
    dcs.run_to(until)
    return result.close(dcs)


def _times(period: float, until: float) -> list[float]:
    return [count * period for count in range(math.ceil(until / period - 1e-9))]


def _as_if_enabled(setup: Setup, strategy: str) -> Setup:
    settings = setup.settings
    supervisor = settings.supervisor.model_copy(update={"mode": "closed-loop", "strategy": strategy})
    handshake = settings.handshake.model_copy(
        update={"enable": Address("s=enable"), "heartbeat": Address("s=heartbeat")}
    )
    return replace(setup, settings=settings.model_copy(update={"supervisor": supervisor, "handshake": handshake}))
