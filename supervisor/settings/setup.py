"""Validated settings together with their model: what every command and worker starts from."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING

from supervisor.errors import InputError, suggestion
from supervisor.settings.root import Settings
from supervisor.settings.tables.emulator import Scenario

if TYPE_CHECKING:
    from supervisor.model.compiled import CompiledModel


@dataclass(frozen=True)
class Configuration:
    """Validated settings, whose model has not been built."""

    path: Path
    folder: Path  # of relative paths
    settings: Settings

    @property
    def state_dir(self) -> Path:
        if self.settings.supervisor.state_dir:
            return self.settings.supervisor.state_dir
        if folders := os.environ.get("STATE_DIRECTORY"):
            return Path(folders.split(":")[0])
        base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
        # Two units' files may share a name; they must not share a journal.
        return base / "rto-supervisor" / f"{self.path.stem}-{_digest(str(self.path))[:8]}"


@dataclass(frozen=True)
class Setup(Configuration):
    """A validated configuration with its compiled model."""

    model: "CompiledModel"  # with the values and limits of [plant]

    @cached_property
    def operated(self) -> "CompiledModel":
        """The model with the limits that the strategies must keep, which include the set-points' own ranges."""
        return self.settings.with_setpoint_ranges(self.model)

    @cached_property
    def manipulated(self) -> dict[str, str]:
        """For each set-point, the input that it moves: itself, or the one that its loop manipulates."""
        return {name: setpoint.manipulates or name for name, setpoint in self.settings.setpoints.items()}

    @cached_property
    def fixed_inputs(self) -> list[str]:
        """The inputs that no set-point moves. With no set-points configured, all inputs are free."""
        moved = set(self.manipulated.values())
        return [name for name in self.model.names("input") if moved and name not in moved]

    @property
    def period(self) -> float:
        if self.settings.supervisor.period is None:
            raise InputError("supervisor.period: missing; give the seconds between cycles")
        return self.settings.supervisor.period

    @cached_property
    def steps(self) -> dict[str, float]:
        """`max_step` of the set-points that have one; after `require_cycle`, of all."""
        return {name: setpoint.max_step for name, setpoint in self.settings.setpoints.items() if setpoint.max_step}

    @cached_property
    def model_digest(self) -> str:
        return _digest(self.model.function.serialize() + repr(list(self.model.variables.values())))

    @cached_property
    def settings_digest(self) -> str:
        """Changes with whatever can change a decision."""
        apart = {"opcua": True, "journal": True, "monitor": True, "replay": True, "emulator": True}
        tables = self.settings.model_dump(exclude={**apart, "supervisor": {"state_dir"}}, exclude_defaults=True)
        return _digest(json.dumps(tables, sort_keys=True, default=str))

    def scenario(self, name: str | None) -> tuple[str, Scenario]:
        """The scenario of that name, or the first; with none configured, one in which nothing happens."""
        scenarios = self.settings.emulator.scenarios or {"steady": Scenario(duration=200 * self.period)}
        name = next(iter(scenarios)) if name is None else name
        if name not in scenarios:
            raise InputError(f"--scenario: there is no scenario {name!r}{suggestion(name, scenarios)}")
        return name, scenarios[name]

    def cycle_gaps(self) -> Iterator[str]:
        """What is missing for running cycles, on a plant or in virtual time."""
        if self.settings.supervisor.period is None:
            yield "supervisor.period: missing; give the seconds between cycles"
        if not self.settings.setpoints:
            yield "setpoints: missing; add a table [setpoints.NAME] for each set-point"
        for name in self.settings.setpoints:
            if name not in self.steps:
                yield f"setpoints.{name}.max_step: missing; give the largest move in one cycle"
            for side in ("min", "max"):
                if not isfinite(getattr(self.operated.variables[name], side)):
                    yield f"setpoints.{name}.{side}: missing, and the model gives none"

    def connection_gaps(self) -> Iterator[str]:
        """What is missing for exchanging tags with a server."""
        for tag in self.settings.tags():
            if tag.node is None:
                yield f"{tag.setting}: missing; give the tag's OPC UA node id"
        if self.settings.supervisor.mode == "closed-loop":
            for role in ("enable", "heartbeat"):
                if getattr(self.settings.handshake, role) is None:
                    yield f"handshake.{role}: missing; closed loop needs this tag"

    def require_cycle(self, *, connected: bool = False) -> None:
        if gaps := [*self.cycle_gaps(), *(self.connection_gaps() if connected else ())]:
            raise InputError(*gaps)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
