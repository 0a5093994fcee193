"""The first half of a cycle: what the readings say, before any strategy is asked."""

from dataclasses import dataclass, field, replace

from supervisor.cycle import heartbeat
from supervisor.cycle.handshake import doubt_enable, new_session, read_handshake
from supervisor.cycle.move_limits import Unreadable, implausible, read_loop
from supervisor.cycle.readback import read_back
from supervisor.cycle.state import Heartbeat, ReadBack, Readings, Scan, State
from supervisor.events import Event, Note
from supervisor.settings.setup import Setup
from supervisor.settings.tables.tags import Measurement, tag_key
from supervisor.signals.checks import Reading, check, number
from supervisor.signals.cycle_input import Loop
from supervisor.signals.forecast import shortcomings
from supervisor.signals.limits import MeasuredLimits
from supervisor.text import listing

INPUT_BAD = Event("input_bad", "warning", ("name", "critical"), lasting=True)
# Noise takes a plant that rests on its limit across it time and again, so this alarm is slow to count as over.
LIMIT_EXCEEDED = Event("limit_exceeded", "warning", ("limit", "value", "bound"), lasting=True, calm_cycles=200)
SETPOINT_RESTRICTED = Event("setpoint_restricted", "info", ("name",), lasting=True)


@dataclass(frozen=True)
class Trouble:
    """A reason to hold. `cause` is one of: link, handshake, input, solver, guard, write, journal."""

    cause: str
    text: str


@dataclass(frozen=True)
class Observation:
    """The checked readings of one cycle, and the state after them."""

    state: State
    time: float
    scan: Scan
    enable: bool | None
    measured: dict[str, float]
    loops: dict[str, Loop]
    troubles: tuple[Trouble, ...]
    heartbeat: Heartbeat = field(default_factory=Heartbeat)  # as this read left it; `state` may take in later ones
    read_backs: tuple[ReadBack, ...] = ()
    notes: tuple[Note, ...] = ()
    exceeded: str = ""  # in words, the limits that readings are beyond


class Observer:
    """Turns a scan into an `Observation`."""

    def __init__(self, setup: Setup, handshake: bool) -> None:
        self._setup, self._handshake, self._limits = setup, handshake, MeasuredLimits(setup)
        measurements: dict[str, Measurement] = {**setup.settings.measurements, **setup.settings.signals}
        self._measurements = [(name, tag_key("measurement", name), rules) for name, rules in measurements.items()]

    def __call__(self, state: State, scan: Scan, time: float) -> Observation:
        if scan.fault is not None:
            return Observation(state, time, scan, None, {}, {}, (Trouble("link", scan.fault),))
        troubles: list[Trouble] = []
        notes = list(shortcomings(scan.forecasts))
        if scan.session != state.session:
            state = new_session(self._setup, state, scan.session, time)
        state = self._check_pulse(state, scan.readings, time, troubles)
        if troubles:
            state = doubt_enable(self._setup, state, time)
        state = self._check_handshake(state, scan.readings, time, troubles)
        enable = state.enabled if self._handshake else True
        state, read_backs = read_back(self._setup, state, scan.readings, time)
        state, measured = self._measure(state, scan.readings, time, troubles, notes)
        exceeded = self._check_limits(measured, notes)
        loops, pinned = {}, self._pinned(state)
        for name in self._setup.settings.setpoints:
            try:
                loop = read_loop(self._setup, name, scan.readings, state.cycle, state.clamps.get(name))
            except Unreadable as error:
                troubles.append(Trouble("input", str(error)))
                continue
            loops[name] = replace(loop, low=loop.value, high=loop.value) if name in pinned else loop
            if mismatch := implausible(self._setup, name, loop, measured.get(name)):
                troubles.append(Trouble("input", mismatch))
            if loop.restriction:
                notes.append(SETPOINT_RESTRICTED(f"{name} is not free to move: {loop.restriction}", name=name))
            valve = self._setup.manipulated[name]
            if loop.mode == "manual" and valve != name and valve not in measured:
                troubles.append(
                    Trouble("input", f"the loop of {name} is in manual, and its valve {valve} has no good reading")
                )
        return Observation(
            state,
            time,
            scan,
            enable,
            measured,
            loops,
            tuple(troubles),
            state.heartbeat,
            read_backs,
            tuple(notes),
            exceeded,
        )

    def _pinned(self, state: State) -> set[str]:
        """The set-points that the strategy must leave alone in this cycle, because their last write has not shown.

        Usually none, and the whole move waits. But one that moves only every few cycles could then miss every turn.
        """
        awaited = set(state.awaited)
        turns = (rules.every for name, rules in self._setup.settings.setpoints.items() if name not in awaited)
        return awaited if awaited and any(every > 1 and state.cycle % every == 0 for every in turns) else set()

    def _check_limits(self, measured: dict[str, float], notes: list[Note]) -> str:
        """The words leave the readings out, so that the operator's reason tag does not change with each one."""
        words = []
        for limit in self._limits.exceeded(measured):
            name, value = limit.variable, measured[limit.variable]
            beyond = f"{'above' if limit.side == 'max' else 'below'} its limit of {limit.value:g}"
            notes.append(
                LIMIT_EXCEEDED(f"{name} is {value:g}, {beyond}", limit=limit.name, value=value, bound=limit.value)
            )
            words.append(f"{name} is {beyond}")
        return listing(words, most=4)

    def _check_handshake(self, state: State, readings: Readings, time: float, troubles: list[Trouble]) -> State:
        beat, before = heartbeat.value_of(readings.get("heartbeat")), state.heartbeat
        if self._handshake:
            state, faults = read_handshake(self._setup, state, readings, time)
            troubles += [Trouble("handshake", fault) for fault in faults]
        if isinstance(beat, str):
            return state
        form = heartbeat.form_of(self._setup.settings.handshake, readings)
        if not self._handshake:  # an adviser leaves the operator's screen to whoever is in control
            state = replace(state, heartbeat=heartbeat.hear(before, beat, time, form))
        if heartbeat.is_foreign(before, beat, form):
            return state
        return replace(state, heartbeat=replace(state.heartbeat, quiet=state.heartbeat.quiet + 1))

    def _check_pulse(self, state: State, readings: Readings, time: float, troubles: list[Trouble]) -> State:
        handshake = self._setup.settings.handshake
        if handshake.pulse is None or "pulse" not in readings:
            return state
        pulse = number(readings["pulse"])
        if isinstance(pulse, str):
            troubles.append(Trouble("handshake", f"the DCS pulse {pulse}"))
            return state
        if state.pulse is None:
            state = replace(state, pulse=(pulse, -1e300))  # it counts as stale until it has changed once
        elif state.pulse[0] != pulse:
            state = replace(state, pulse=(pulse, time))
        if state.pulse and time - state.pulse[1] > (handshake.pulse_timeout or 5 * self._setup.period):
            troubles.append(Trouble("handshake", "the DCS pulse is not changing, so the data may be stale"))
        return state

    def _measure(
        self, state: State, readings: Readings, time: float, troubles: list[Trouble], notes: list[Note]
    ) -> tuple[State, dict[str, float]]:
        measured, tracks = {}, {}
        for name, key, rules in self._measurements:
            reading = readings.get(key)
            if reading and reading.quality == "limited" and self._is_beyond(name, rules, reading):
                reading = reading._replace(quality="good")
            value, track = check(reading, rules, state.tracks.get(name), time)
            if track is not None:
                tracks[name] = track
            if isinstance(value, str):
                notes.append(INPUT_BAD(f"{name} {value}", name=name, critical=rules.critical))
                if rules.critical:
                    troubles.append(Trouble("input", f"{name} {value}"))
            else:
                measured[name] = value
        return replace(state, tracks=tracks), measured

    def _is_beyond(self, name: str, rules: Measurement, reading: Reading) -> bool:
        """A saturated transmitter gives no true value, but it can still show that a limit is broken (promise 8)."""
        value = reading.value
        return isinstance(value, float | int) and bool(self._limits.exceeded({name: rules.from_raw(value)}))
