"""A whole configuration. The rules that span its tables are in `checks`."""

from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from supervisor.settings.tables.backoff import BackoffSettings
from supervisor.settings.tables.base import Table
from supervisor.settings.tables.design import DesignSettings
from supervisor.settings.tables.drto import DrtoSettings
from supervisor.settings.tables.emulator import EmulatorSettings
from supervisor.settings.tables.estimation import EstimationSettings
from supervisor.settings.tables.forecasts import ForecastSettings
from supervisor.settings.tables.monitor import MonitorSettings
from supervisor.settings.tables.plant import PlantSettings
from supervisor.settings.tables.policy import PolicySettings
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.settings.tables.service import JournalSettings, OpcuaSettings, SupervisorSettings
from supervisor.settings.tables.strategies import RteSettings, RtoSettings
from supervisor.settings.tables.tags import Handshake, Measurement, Setpoint, Signal, Tag

if TYPE_CHECKING:
    from supervisor.model.compiled import CompiledModel

MOST_MEASUREMENTS = 20_000
MOST_SETPOINTS = 500


class Settings(Table):
    """A configuration file: one field for each of its top-level tables."""

    plant: PlantSettings
    supervisor: SupervisorSettings = Field(default_factory=SupervisorSettings)
    opcua: OpcuaSettings = Field(default_factory=OpcuaSettings)
    journal: JournalSettings = Field(default_factory=JournalSettings)
    handshake: Handshake = Field(default_factory=Handshake)
    measurements: Annotated[dict[str, Measurement], Field(max_length=MOST_MEASUREMENTS)] = Field(default_factory=dict)
    signals: Annotated[dict[str, Signal], Field(max_length=MOST_MEASUREMENTS)] = Field(default_factory=dict)
    setpoints: Annotated[dict[str, Setpoint], Field(max_length=MOST_SETPOINTS)] = Field(default_factory=dict)
    forecasts: dict[str, ForecastSettings] = Field(default_factory=dict)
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
                Tag(
                    "measurement",
                    name,
                    f"{table}.{name}.node",
                    entry.node,
                    entry.index,
                    entry.member,
                    entry.bit,
                    entry.server,
                )
                for name, entry in entries.items()
            ]
        for name, setpoint in self.setpoints.items():
            tags += setpoint.tags(name)
        for name, forecast in self.forecasts.items():
            if forecast.node:
                tags.append(Tag("forecast", name, f"forecasts.{name}.node", forecast.node, server=forecast.server))
        return tags

    def recorded_tags(self) -> dict[str, Tag]:
        """The tags that a replay can read, by the names that `replay.columns` and the results give them."""
        recorded = {}
        for tag in self.tags():
            if tag.role == "setpoint" and (readback := self.setpoints[tag.name].readback):
                tag = replace(tag, **vars(readback))
            if tag.role == "measurement" or (tag.role == "setpoint" and tag.name not in self.measurements):
                recorded[tag.name] = tag
            elif tag.name and tag.role not in ("advice", "readback", "forecast"):
                recorded[f"{tag.name}.{tag.role}"] = tag
        return recorded

    def with_setpoint_ranges(self, model: "CompiledModel") -> "CompiledModel":
        """The model with each set-point's own range merged into its variable's limits."""
        ranges = {}
        for name, setpoint in self.setpoints.items():
            if variable := model.variables.get(name):
                ranges[name] = {
                    "min": max(variable.min, -inf if setpoint.min is None else setpoint.min),
                    "max": min(variable.max, inf if setpoint.max is None else setpoint.max),
                }
        return model.altered(ranges)
