"""Checks of the tags, and of the columns that `[replay]` maps to them."""

from collections.abc import Iterator

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel
from supervisor.settings.root import Settings
from supervisor.settings.tables.base import misnamed
from supervisor.settings.tables.node import parse_node
from supervisor.settings.tables.tags import WRITTEN_ROLES, Tag


def tag_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    yield from misnamed(model, "measurements", settings.measurements)
    for name in settings.signals.keys() & model.variables.keys():
        yield f"signals.{name}: this is a model variable, so it belongs under [measurements]"
    yield from _setpoint_problems(model, settings)
    yield from _shared_nodes(settings)
    for tag in settings.tags():
        if tag.server is not None and tag.server not in settings.opcua.servers:
            hint = suggestion(tag.server, list(settings.opcua.servers))
            yield f"{tag.setting.removesuffix('.node')}.server: there is no [opcua.servers.{tag.server}]{hint}"


def _setpoint_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    drivers: dict[str, str] = {}
    for name, setpoint in settings.setpoints.items():
        key = f"setpoints.{name}"
        valve = setpoint.manipulates or name
        if reason := model.misnamed(name, "input", "state", "algebraic", "output"):
            yield f"{key}: {reason}"
        elif model.variables[name].kind == "input" and setpoint.manipulates:
            yield f"{key}.manipulates: {name} is an input itself, so it manipulates nothing else"
        elif model.variables[name].kind != "input" and not setpoint.manipulates:
            yield f"{key}: {name} is not an input, so say which input its loop moves: manipulates = ..."
        elif reason := model.misnamed(valve, "input"):
            yield f"{key}.manipulates: {reason}"
        elif drivers.setdefault(valve, name) != name:
            yield f"{key}: the input {valve} is already set by the set-point {drivers[valve]}"
        elif setpoint.manual and valve != name and valve not in settings.measurements:
            yield f"{key}.manual: a loop in manual keeps its valve, so add [measurements.{valve}]"


def _shared_nodes(settings: Settings) -> Iterator[str]:
    """A node that we write must mean one thing. Only a set-point may also be read as a measurement."""
    users: dict[tuple[object, ...], list[Tag]] = {}
    for tag in settings.tags():
        if tag.node:
            users.setdefault((tag.server, parse_node(tag.node), tag.index, tag.member), []).append(tag)
    for tags in users.values():
        written = next((tag for tag in tags if tag.role in WRITTEN_ROLES), None)
        for tag in tags:
            if written and tag is not written and (written.role, tag.role) != ("setpoint", "measurement"):
                yield f"{tag.setting}: {tag.node!r} is already written as {written.setting}"


def replay_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    changes = (change for scenario in settings.emulator.scenarios.values() for change in scenario.changes)
    known = [*settings.recorded_tags(), *(change.name for change in changes if change.file)]
    for name in settings.replay.columns:
        if name not in known:
            yield f"replay.columns: {name!r} is no measurement or set-point{suggestion(name, known)}"
