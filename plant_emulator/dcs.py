"""The control system: its tags, its operator, and the watchdog that a site must add."""

import math
import random
from collections import deque
from typing import Any

from plant_emulator.forecasts import ForecastTag
from plant_emulator.plant import Plant
from plant_emulator.truth import Start
from supervisor.cycle.tag_types import nearest
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Fault, FaultKind, Scenario
from supervisor.settings.tables.tags import Measurement, Tag
from supervisor.signals.checks import Reading

WATCHDOG_CYCLES = 10  # the default patience, in periods


class Dcs:
    """The emulated control system: tags, loops, watchdog and scripted faults.

    Values cross its boundary raw, in their tag's own type.

    It takes any write that a real system would, safe or not, so that a test can judge the writer.
    """

    def __init__(self, setup: Setup, scenario: Scenario, start: Start, began: float | None = None) -> None:
        self.setup = setup
        self._coming = deque(sorted(scenario.faults, key=lambda fault: fault.at))
        self._begun: list[Fault] = []
        self._present: dict[tuple[FaultKind, str | None], Fault] = {}
        self.plant = Plant(setup, scenario, start, began)
        self.tags = {tag.key: tag for tag in setup.settings.tags()}
        self._arrays = {
            key: ForecastTag(setup, tag.name, self.plant.schedule, began)
            for key, tag in self.tags.items()
            if tag.role == "forecast"
        }
        self._rules: dict[str, Measurement] = {**setup.settings.measurements, **setup.settings.signals}
        self.setpoints: dict[str, float] = {}  # raw
        self._stored: dict[str, Any] = {"enable": True, "heartbeat": 0, "status": 0, "reason": "", "pulse": 0}
        self._beat_at = 0.0
        self.commands: dict[str, float] = {}  # raw, as last written; see `readback`
        self._stale: dict[str, Reading] | None = None
        self._delayed: deque[tuple[float, str, Any]] = deque()  # writes that a gateway has yet to pass on, with when
        self._ramps: dict[str, tuple[float, float, float]] = {}  # by set-point: from, to (both raw) and since when
        self._jitter = random.Random(scenario.seed)
        self._beaten = False
        self.in_service = True
        for name, value in start.setpoints.items():
            self._set(name, setup.settings.setpoints[name].to_raw(value))
        self.commands |= self.setpoints
        self._scan(0.0)

    def kind(self, tag: Tag) -> str:
        """The tag's OPC UA type."""
        emulator = self.setup.settings.emulator
        if tag.role in ("remote", "manual") and (
            when := getattr(self.setup.settings.setpoints[tag.name], f"{tag.role}_when")
        ):
            return "String" if isinstance(when[0], str) else "Int32"
        if tag.role in ("enable", "remote", "manual", "windup_low", "windup_high"):
            return "Boolean"
        named = {
            "heartbeat": emulator.heartbeat_type,
            "status": "Int16",
            "reason": "String",
            "pulse": "Int16",
            "forecast": "Double",
        }
        return named.get(tag.role, emulator.analogue_type)

    def fault(self, kind: FaultKind, name: str | None = None) -> Fault | None:
        return self._present.get((kind, name))

    @property
    def serving(self) -> int:
        """Which server of a redundant pair is in service."""
        return 1 if self.fault("fail-over") else 0

    def run_to(self, time: float) -> None:
        self._stored["pulse"] = (self._stored["pulse"] + 1) % 2**15
        while True:
            delivery = self._delayed[0][0] if self._delayed else math.inf
            self._scan(min(time, delivery, self.plant.schedule.next_break(self.plant.time)))
            if self.plant.time >= time:
                return

    def read(self, key: str) -> Reading:
        if self._stale and key in self._stale:
            return self._stale[key]
        if key in self._arrays:
            return self._arrays[key].read(self.plant.time)
        tag = self.tags[key]
        kind = self.kind(tag)
        if tag.role == "measurement":
            instrument = self.plant.instruments[tag.name]
            raw = self._rules[tag.name].to_raw(instrument.value)
            quality, status = instrument.quality, instrument.status
            if not math.isfinite(raw) and kind not in ("Float", "Double"):
                raw, quality, status = 0.0, "bad", "BadOutOfRange"
            return Reading(
                nearest(raw, kind) if math.isfinite(raw) else raw,
                quality,
                status,
                kind,
                self.plant.time - instrument.updated,
            )
        if tag.role == "enable" and self.fault("bad-enable"):
            return Reading(self._enabled(), "bad", "BadCommunicationError", kind)
        if tag.role == "heartbeat" and self.fault("unwritten-heartbeat") and not self._beaten:
            return Reading(0, "bad", "BadWaitingForInitialData", kind)
        if tag.role in ("enable", "low_limit", "high_limit") and self.fault("zeros"):
            return Reading(False if kind == "Boolean" else nearest(0.0, kind), type=kind, age=0.0)
        value = self._value(tag, kind)
        if jitter := self.fault("jitter", tag.name):
            local = self.fault("local", tag.name) or self.fault("manual", tag.name)
            if tag.role in ("low_limit", "high_limit") or (tag.role in ("setpoint", "readback") and local):
                size = (jitter.value or 0.0) / self.setup.settings.setpoints[tag.name].scale
                value = nearest(value + self._jitter.uniform(-size, size), kind)
        return Reading(value, type=kind, age=0.0)

    def write(self, key: str, value: Any) -> str:
        """Returns the status code's name."""
        tag = self.tags[key]
        if tag.role == "setpoint":
            if self.fault("refuse", tag.name):
                return "BadNotWritable"
            if not math.isfinite(value):
                return "BadOutOfRange"
            if clamp := self.fault("clamp", tag.name):
                value = min(value, self._raw(tag.name, clamp))
            if self.fault("ignore", tag.name):
                return "Good"
            self.commands[tag.name] = value
        elif tag.role == "heartbeat" and value > (self.setup.settings.handshake.heartbeat_max or math.inf):
            return "BadOutOfRange"
        late = self.fault("late-writes")
        if tag.role != "enable" and (late or self._delayed):  # a gateway keeps the order of the writes
            self._delayed.append((self.plant.time + ((late and late.value) or 0.0), key, value))
        else:
            self._take(key, value)
        return "Good"

    def _take(self, key: str, value: Any) -> None:
        tag = self.tags[key]
        if tag.role != "setpoint":
            if tag.role == "heartbeat" and value != self._stored[key]:
                self._beat_at, self._beaten = self.plant.time, True
            cleared = tag.role == "heartbeat" and self.setup.settings.handshake.heartbeat_cleared
            self._stored[key] = 0 if cleared else value
            self._watch()
        elif self.fault("ramp", tag.name):
            self._ramps[tag.name] = (self.setpoints[tag.name], value, self.plant.time)
        else:
            self._set(tag.name, value)

    def _deliver(self, time: float) -> None:
        """Carry out the writes that take time."""
        while self._delayed and self._delayed[0][0] <= time:
            self._take(*self._delayed.popleft()[1:])
        for name, (start, end, since) in list(self._ramps.items()):
            ramp, scale = self.fault("ramp", name), self.setup.settings.setpoints[name].scale
            travel = abs((ramp.value or 0.0) / scale) * (time - since) if ramp else math.inf
            if travel < abs(end - start):
                self._set(name, start + math.copysign(travel, end - start))
            else:
                self._set(name, self._ramps.pop(name)[1])

    def _enabled(self) -> bool:
        return bool(self._stored["enable"]) and not self.fault("switch-off")

    def _raw(self, name: str, fault: Fault) -> float:
        return nearest(
            self.setup.settings.setpoints[name].to_raw(fault.value or 0.0), self.setup.settings.emulator.analogue_type
        )

    def _value(self, tag: Tag, kind: str) -> Any:
        if tag.role == "enable":
            return self._enabled()
        if not tag.name or tag.role == "advice":
            return self._stored.get(tag.key, nearest(0.0, kind))
        if tag.role in ("setpoint", "readback"):
            return self.setpoints[tag.name]
        settings = self.setup.settings.setpoints[tag.name]
        if tag.role in ("remote", "manual"):
            mode = (
                "manual" if self.fault("manual", tag.name) else "local" if self.fault("local", tag.name) else "remote"
            )
            if kind == "Boolean":
                return mode == tag.role
            # One mode tag may serve as both; its value then says which mode it is.
            when = getattr(settings, f"{mode}_when", None)
            shared = mode == tag.role or settings.remote == settings.manual
            if tag.bit is not None:
                return (mode == tag.role) == bool(getattr(settings, f"{tag.role}_when")[0])
            return when[0] if when and shared else "" if kind == "String" else -1
        # A negative scale turns the raw value's direction round.
        high = (tag.role in ("high_limit", "windup_high")) == (settings.scale > 0)
        if tag.role in ("low_limit", "high_limit"):
            if fault := self.fault("high-limit" if high else "low-limit", tag.name):
                return self._raw(tag.name, fault)
            own = self.setup.operated.variables[tag.name]
            return nearest(settings.to_raw(own.max if high else own.min), kind)
        return self._wound_up(tag.name, high)

    def _wound_up(self, name: str, high: bool) -> bool:
        """Whether the valve is at the end to which moving the set-point that way would push it."""
        loop = self.plant.loops.get(name)
        if loop is None:
            return False
        travel = self.plant.process.model.variables[loop.valve]
        end = travel.max if high == (loop.tuning.gain > 0) else travel.min
        return math.isclose(self.plant.process.value(loop.valve), end, rel_tol=1e-7, abs_tol=1e-7 * abs(travel.value))

    def _set(self, name: str, raw: float) -> None:
        self.setpoints[name] = raw = nearest(raw, self.setup.settings.emulator.analogue_type)
        value = self.setup.settings.setpoints[name].from_raw(raw)
        if name in self.plant.loops:
            self.plant.loops[name].setpoint = value
        else:
            self.plant.set_input(name, value)

    def _scan(self, time: float) -> None:
        self.plant.run_to(time)
        while self._coming and self._coming[0].at <= time:
            fault = self._coming.popleft()
            if fault.fault == "operator-setpoint" and fault.name:
                self._ramps.pop(fault.name, None)
                self._set(fault.name, self._raw(fault.name, fault))
            else:
                self._begun.append(fault)
            if fault.fault == "zeros":
                self._stored |= {"heartbeat": 0, "status": 0}
        self._begun = [fault for fault in self._begun if fault.lasts(time)]
        self._present = {(fault.fault, fault.name): fault for fault in self._begun}
        for name, loop in self.plant.loops.items():
            if loop.auto:
                loop.output = self.plant.process.value(loop.valve)
            loop.auto = not self.fault("manual", name)
        self._deliver(time)
        self._watch()
        if not self.fault("stale-data"):
            self._stale = None
        elif self._stale is None:
            self._stale = {
                key: self.read(key)
                for key, tag in self.tags.items()
                if tag.role in ("measurement", "pulse", "forecast")
            }

    def _watch(self) -> None:
        """The supervisor is in service while it is enabled and its heartbeat moves; otherwise the local loops act."""
        settings = self.setup.settings
        patience = settings.emulator.watchdog or WATCHDOG_CYCLES * self.setup.period
        self.in_service = self._enabled() and self.plant.time - self._beat_at <= patience
        for loop in self.plant.fallbacks:
            if loop.auto:  # the set-point tag tracks, so that handing back is bumpless
                self._set(loop.valve, settings.setpoints[loop.valve].to_raw(self.plant.process.value(loop.valve)))
            elif not self.in_service:
                fixed = settings.emulator.fallback[loop.variable].setpoint
                loop.setpoint = self.plant.process.sensed(loop.variable) + loop.offset if fixed is None else fixed
            loop.auto = not self.in_service
