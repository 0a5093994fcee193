"""Everything that would stop the daemon or make it hold, found at once and without a single write."""

import asyncio
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from supervisor.cycle import heartbeat
from supervisor.cycle.observe import Observation, Observer
from supervisor.cycle.state import Scan, State
from supervisor.errors import LinkError, SupervisorError
from supervisor.forecasts.feed import ForecastFeed
from supervisor.journal.schema import FILE_NAME, inspect
from supervisor.numerics.linear.stability import growth
from supervisor.numerics.solvers.switches import jump_warnings
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.opcua.security import Security, securities
from supervisor.opcua.session import connect
from supervisor.opcua.tagmap import TagMap
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.checks import Reading, bad
from supervisor.signals.forecast import present_values, shortcomings
from supervisor.strategies.advisor import Advisor, unsafe_hold
from supervisor.strategies.interface import runs_batches, strategy_class
from supervisor.text import assignments

MISMATCH = 0.1  # of the larger value; a measurement must also be four sigmas out

Securities = Mapping[str | None, Security]  # by the server's name


@dataclass
class Findings:
    """What `check` has to report."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    comparison: dict[str, dict[str, float]] = field(default_factory=dict)  # name to plant and model
    tags: int = 0  # that were read

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except SupervisorError as error:
            self.problems += error.problems


def check_files(setup: Setup, findings: Findings, connecting: bool) -> Securities | None:
    """The model, settings, certificates and journal. Off line, a table that is wholly absent is only remarked on."""
    given = setup.settings.model_fields_set
    (findings.problems if connecting or {"supervisor", "setpoints"} & given else findings.warnings).extend(
        setup.cycle_gaps()
    )
    plant = OperatedPlant(setup)
    findings.warnings += jump_warnings(plant.model)
    if not any(setup.cycle_gaps()):
        with findings.noting():
            advisor = Advisor(setup)
            plant, unstable = advisor.plant, advisor.instability()
            _note_instability(setup, unstable, findings)
    if not runs_batches(setup) and not plant.optimum.solved:
        steady = not strategy_class(setup.settings.supervisor.strategy).needs.dynamics
        (findings.problems if steady else findings.warnings).append(f"at the nominal values, {plant.optimum.message}")
    with findings.noting():
        forecasts = ForecastFeed(setup).checked().at(time.time())
        off_line = {name: forecast for name, forecast in forecasts.items() if not setup.settings.forecasts[name].node}
        findings.warnings += [note.message for note in shortcomings(off_line)]
    if (journal := setup.state_dir / FILE_NAME).exists():
        with findings.noting():
            inspect(journal, thorough=True)
    if not connecting and "opcua" not in given:
        findings.warnings.append("there is no [opcua] table, so this file can be studied and simulated, but not run")
        return None
    findings.problems += setup.connection_gaps()
    with findings.noting():
        security = securities(setup.settings.opcua)
        findings.warnings += _security_warnings(security)
        return security
    return None


def _security_warnings(security: Securities) -> list[str]:
    warnings: list[str] = []
    for server in security.values():
        doubts = filter(None, map(server.doubt, server.settings.urls))
        warnings += [*server.expiring().values(), *server.weaknesses().values(), *doubts]
    return warnings


def _note_instability(setup: Setup, unstable: str | None, findings: Findings) -> None:
    if problem := unsafe_hold(setup, unstable):
        findings.problems.append(problem)
    elif unstable:
        findings.warnings.append(f"{unstable}; the DCS needs a loop of its own that takes over after a shed")


def check_plant(setup: Setup, security: Securities, findings: Findings) -> None:
    """The connection, every tag, and the model against the plant as it is now."""
    with findings.noting():
        scan, faulty, read_only = asyncio.run(_read(setup, security, findings))
        findings.warnings += [text for text in _security_warnings(security) if text not in findings.warnings]
        if any(setup.cycle_gaps()):
            return
        # The pulse and the heartbeat need time to show anything; here they only have to be readable.
        state = State(pulse=(None, 0.0))
        feed = ForecastFeed(setup)
        feed.read_files()
        forecasts = feed.added_to(scan, time.time()).forecasts
        scan = replace(
            scan, forecasts={name: forecasts[name] for name in forecasts if setup.settings.forecasts[name].node}
        )
        seen = Observer(setup, setup.settings.supervisor.mode == "closed-loop")(state, scan, 0.0)
        findings.problems += [
            trouble.text for trouble in seen.troubles if not any(status in trouble.text for status in faulty)
        ]
        findings.warnings += [
            note.message
            for note in seen.notes
            if not note.fields.get("critical") and not any(status in note.message for status in faulty)
        ]
        if seen.enable is False:
            findings.warnings.append("the operator's enable is off")
        findings.problems += _excluded(setup, seen)
        for name, loop in seen.loops.items():
            if (
                setup.settings.setpoints[name].remote
                and loop.mode == "remote"
                and tag_key("setpoint", name) in read_only
            ):
                closed = setup.settings.supervisor.mode == "closed-loop"
                (findings.problems if closed else findings.warnings).append(
                    f"setpoints.{name}.node: its loop is in remote, but this user may not write it"
                )
        if len(seen.loops) == len(setup.manipulated) and not any(trouble.cause == "input" for trouble in seen.troubles):
            _compare(setup, seen, present_values(forecasts), findings)


def read_forecast_tags(setup: Setup) -> dict[str, Reading]:
    """The arrays of the forecasts, as they are now. Those of a server that cannot be reached read as bad."""
    readings: dict[str, Reading] = {}
    for name, security in securities(setup.settings.opcua).items():
        if keys := [tag.key for tag in setup.settings.tags() if tag.role == "forecast" and tag.server == name]:
            try:
                readings |= asyncio.run(_read_best(setup, name, security, Findings()))[1]
            except LinkError as error:
                readings |= dict.fromkeys(keys, bad(f"BadNoCommunication ({error})"))
    return readings


async def _read(setup: Setup, security: Securities, findings: Findings) -> tuple[Scan, set[str], set[str]]:
    """(the readings, the statuses of those whose fault has been reported, the keys that we may not write)."""
    readings: dict[str, Reading] = {}
    reported, read_only = {"was not read"}, set[str]()
    for name, server in security.items():
        try:
            tags, own = await _read_best(setup, name, server, findings)
        except LinkError as error:
            if name is None:
                raise
            findings.problems += [f"{server.table}: {problem}" for problem in error.problems]
            continue
        readings |= own
        read_only |= tags.read_only
        reported |= {own[tag.key].status for tag in setup.settings.tags() if tag.setting in tags.problems}
    findings.tags = len(readings)
    return Scan(readings), reported, read_only


async def _read_best(
    setup: Setup, name: str | None, security: Security, findings: Findings
) -> tuple[TagMap, dict[str, Reading]]:
    """Each server of a pair is examined. The readings are those of the one that the daemon would use."""
    served, faults, idle = [], [], []
    for url in security.settings.urls:
        place = f"{url}: " if len(security.settings.urls) > 1 else ""
        try:
            async with connect(security, url) as session:
                if session.out_of_service:
                    idle.append(session)
                    continue
                tags = TagMap(session, setup.settings, server=name)
                await tags.examine()
                findings.problems += [f"{place}{setting}: {text}" for setting, text in tags.problems.items()]
                readings = await tags.read()
                if name is None:
                    findings.warnings += [place + text for text in await _write_warnings(setup, tags, readings)]
                served.append((tags, readings))
        except LinkError as error:
            faults.append(f"{place}{error}")
    if not served:
        raise LinkError(*faults, *(session.out_of_service for session in idle))
    findings.problems += faults
    findings.warnings += [f"{session.url} is standing by, so its tags were not examined" for session in idle]
    return max(served, key=lambda server: server[0].session.service_level)


async def _write_warnings(setup: Setup, tags: TagMap, readings: Mapping[str, Reading]) -> list[str]:
    settings, warnings = setup.settings, []
    if settings.supervisor.mode == "advisory":
        closed = settings.supervisor.model_copy(update={"mode": "closed-loop"})
        later = TagMap(tags.session, settings.model_copy(update={"supervisor": closed}))
        await later.examine()
        warnings += [
            f"{setting}: {text}, as closed loop will need"
            for setting, text in later.problems.items()
            if setting not in tags.problems
        ]
    if "heartbeat" in readings:
        form, top = heartbeat.form_of(settings.handshake, readings), await tags.stated_maximum("heartbeat")
        if top is not None and top < form.size - 1:
            warnings.append(f"handshake.heartbeat: its range ends at {top:g}; set handshake.heartbeat_max to that")
        if form.cleared or form.two_valued:
            warnings.append("handshake.heartbeat: one of this kind cannot keep two instances apart, so run only one")
    return warnings


def _excluded(setup: Setup, seen: Observation) -> Iterator[str]:
    for name, loop in seen.loops.items():
        own = setup.operated.variables[name]
        if not own.min <= loop.value <= own.max:
            yield (
                f"setpoints.{name}: its limits, {own.min:g} to {own.max:g}, exclude the present value {loop.value:g}; "
                "closed loop would begin by moving it there"
            )
        elif not loop.min <= loop.value <= loop.max:
            yield f"setpoints.{name}: the DCS's limits exclude the present value {loop.value:g}"


def _compare(setup: Setup, seen: Observation, forecast: Mapping[str, float], findings: Findings) -> None:
    plant, model = OperatedPlant(setup), setup.model
    given = {
        name: seen.measured[name] for name in model.names("disturbance", "parameter", "input") if name in seen.measured
    }
    manual = frozenset(name for name, loop in seen.loops.items() if loop.mode == "manual")
    steady = plant.steady_state({name: loop.value for name, loop in seen.loops.items()}, {**forecast, **given}, manual)
    for name, value in given.items():
        expected = model.variables[name]
        if expected.deviation and abs(value - expected.value) > 3 * expected.deviation:
            findings.warnings.append(
                f"{name} is {value:g}, far from the model's {expected.value:g} +- {expected.deviation:g}; "
                "check its unit and scale"
            )
    if steady is None:
        shown = assignments(given | {name: loop.value for name, loop in seen.loops.items()})
        dynamic = strategy_class(setup.settings.supervisor.strategy).needs.dynamics
        (findings.warnings if dynamic else findings.problems).append(
            f"the model has no steady state at the present {shown}"
        )
        return
    if growth(plant, steady.values) and not any("unstable" in text for text in findings.problems + findings.warnings):
        _note_instability(setup, "with its set-points frozen the model is unstable at the present point", findings)
    predicted = model.named(steady.values)
    solved = {*model.names("state", "algebraic", "output"), *setup.manipulated.values()}
    findings.comparison = {
        name: {"plant": value, "model": predicted[name]} for name, value in seen.measured.items() if name in solved
    }
    findings.problems += _mismatches(setup, findings.comparison, plant)


def _mismatches(setup: Setup, comparison: Mapping[str, Mapping[str, float]], plant: OperatedPlant) -> Iterator[str]:
    for name, pair in comparison.items():
        size = max(abs(pair["plant"]), abs(pair["model"]), 0.1 * plant.steady_map().sizes[setup.model.index[name]])
        if abs(pair["plant"] - pair["model"]) > max(
            MISMATCH * size, 4 * (setup.settings.measurements[name].sigma or 0)
        ):
            yield (
                f"{name} reads {pair['plant']:g}, but the model's steady state at the present set-points has "
                f"{pair['model']:g}; if the plant is steady, check the tag, its unit, its sigma and the model"
            )
