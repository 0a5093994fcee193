"""A whole configuration, and the rules that span its tables."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import Field

from supervisor.model.compiled import CompiledModel
from supervisor.settings.tables.backoff import BackoffSettings
from supervisor.settings.tables.base import Table, misnamed
from supervisor.settings.tables.design import DesignSettings
from supervisor.settings.tables.drto import DrtoSettings
from supervisor.settings.tables.emulator import EmulatorSettings
from supervisor.settings.tables.estimation import EstimationSettings
from supervisor.settings.tables.monitor import MonitorSettings
from supervisor.settings.tables.node import NodeAddress, parse_node
from supervisor.settings.tables.plant import PlantSettings
from supervisor.settings.tables.policy import PolicySettings
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.settings.tables.rte import RteSettings
from supervisor.settings.tables.rto import RtoSettings
from supervisor.settings.tables.service import JournalSettings, OpcuaSettings, SupervisorSettings
from supervisor.settings.tables.tags import WRITTEN_ROLES, Handshake, Measurement, Setpoint, Signal, Tag

MOST_MEASUREMENTS = 20_000
MOST_SETPOINTS = 500


class Settings(Table):
    plant: PlantSettings
    supervisor: SupervisorSettings = Field(default_factory=SupervisorSettings)
    opcua: OpcuaSettings = Field(default_factory=OpcuaSettings)
    journal: JournalSettings = Field(default_factory=JournalSettings)
    handshake: Handshake = Field(default_factory=Handshake)
    measurements: Annotated[dict[str, Measurement], Field(max_length=MOST_MEASUREMENTS)] = Field(default_factory=dict)
    signals: Annotated[dict[str, Signal], Field(max_length=MOST_MEASUREMENTS)] = Field(default_factory=dict)
    setpoints: Annotated[dict[str, Setpoint], Field(max_length=MOST_SETPOINTS)] = Field(default_factory=dict)
    estimation: EstimationSettings = Field(default_factory=EstimationSettings)
    backoff: BackoffSettings = Field(default_factory=BackoffSettings)
    rte: RteSettings = Field(default_factory=RteSettings)
    rto: RtoSettings = Field(default_factory=RtoSettings)
    drto: DrtoSettings = Field(default_factory=DrtoSettings)
    policy: PolicySettings = Field(default_factory=PolicySettings)
    design: DesignSettings = Field(default_factory=DesignSettings)
    monitor: MonitorSettings = Field(default_factory=MonitorSettings)
    replay: ReplaySettings = Field(default_factory=ReplaySettings)
    emulator: EmulatorSettings = Field(default_factory=EmulatorSettings)

    def tags(self) -> list[Tag]:
        tags = list(self.handshake.tags())
        for table, entries in (("measurements", self.measurements), ("signals", self.signals)):
            tags += [
                Tag("measurement", name, f"{table}.{name}.node", one.node, one.index) for name, one in entries.items()
            ]
        for name, setpoint in self.setpoints.items():
            tags += setpoint.tags(name)
        return tags

    def all_problems(self, model: CompiledModel) -> Iterator[str]:
        yield from self.plant.mismatches(model)
        yield from misnamed(model, "measurements", self.measurements)
        for name in self.signals.keys() & model.variables.keys():
            yield f"signals.{name}: this is a model variable, so it belongs under [measurements]"
        yield from self._setpoint_problems(model)
        yield from self._shared_nodes()
        for _, table in self:
            if isinstance(table, Table):
                yield from table.problems(model, self)

    def _setpoint_problems(self, model: CompiledModel) -> Iterator[str]:
        drivers: dict[str, str] = {}
        for name, setpoint in self.setpoints.items():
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
            elif setpoint.manual and valve != name and valve not in self.measurements:
                yield f"{key}.manual: a loop in manual keeps its valve, so add [measurements.{valve}]"

    def _shared_nodes(self) -> Iterator[str]:
        """A node that we write must mean one thing. Only a set-point may also be read as a measurement."""
        users: dict[NodeAddress, list[Tag]] = {}
        for tag in self.tags():
            if tag.node:
                users.setdefault(parse_node(tag.node), []).append(tag)
        for tags in users.values():
            written = next((tag for tag in tags if tag.role in WRITTEN_ROLES), None)
            for tag in tags:
                if written and tag is not written and (written.role, tag.role) != ("setpoint", "measurement"):
                    yield f"{tag.setting}: {tag.node!r} is already written as {written.setting}"
