"""A table of tags with no plant behind it, for driving the cycle by hand."""

from supervisor.cycle.state import Heartbeat, Scan, State
from supervisor.cycle.step import Cycle
from supervisor.settings.load import load
from supervisor.settings.tables.tags import tag_key
from supervisor.signals.checks import Reading
from supervisor.strategies.advisor import Answer
from supervisor.strategies.interface import Proposal
from support import unit

MODEL = """
    m = Model("table")
    feed, spare = m.disturbance("feed", 1.0), m.disturbance("spare", 1.0)
    m.maximize(feed * m.output("y", m.input("a", 5.0)) + spare * m.input("b", 5.0))
"""
SETTINGS = """
    [supervisor]
    mode = "closed-loop"
    period = 10
    shed_after = 45
    [handshake]
    enable = "s=enable"
    heartbeat = "s=heartbeat"
    status = "s=status"
    reason = "s=reason"
    [measurements]
    feed = {}
    spare = {critical = false}
    [setpoints.a]
    min = 0.1
    max = 9.7
    max_step = 0.7
    remote = "s=remote"
    manual = "s=manual"
    low_limit = "s=low"
    high_limit = "s=high"
    windup_low = "s=windup_low"
    windup_high = "s=windup_high"
    advice = "s=advice"
    [setpoints.b]
    min = 0
    max = 10
    max_step = 1
"""
HEALTHY = {
    "enable": Reading(True, type="Boolean"),
    "heartbeat": Reading(0, type="Int16"),
    "status": Reading(0, type="Int16"),
    "reason": Reading("", type="String"),
    "measurement:feed": Reading(1.0),
    "measurement:spare": Reading(1.0),
    "setpoint:a": Reading(5.0),
    "setpoint:b": Reading(5.0),
    "remote:a": Reading(True),
    "manual:a": Reading(False),
    "low_limit:a": Reading(-100.0),
    "high_limit:a": Reading(100.0),
    "windup_low:a": Reading(False),
    "windup_high:a": Reading(False),
    "advice:a": Reading(0.0),
}


def upward(cycle_input):
    return Proposal("up", moves={name: loop.high for name, loop in cycle_input.loops.items()}, target={"a": 9.0})


class TagTable:
    def __init__(self, folder, *overrides, tags=None, seed=1):
        self.setup = load(unit(folder, MODEL, SETTINGS), overrides)
        self.cycle, self.state = Cycle(self.setup), State(Heartbeat(seed))
        self.tags = dict(HEALTHY) if tags is None else tags
        self.time, self.session, self.fault = 0.0, 1, None

    def set(self, key, value, quality="good"):
        self.tags[key] = self.tags.get(key, Reading(0))._replace(
            value=value, quality=quality, status=quality.capitalize()
        )

    def take(self, key, value):
        """The DCS's side of a write; returns its status."""
        self.set(key, value, self.tags[key].quality)
        return "Good"

    def scan(self):
        return Scan(fault=self.fault) if self.fault else Scan(dict(self.tags), session=self.session)

    def step(self, strategy=upward, meanwhile=None, journal_fault=None):
        self.time += 10
        seen = self.cycle.observe(self.state, self.scan(), self.time)
        self.cycle_input = cycle_input = self.cycle.cycle_input(seen)
        answer = cycle_input and Answer(strategy(cycle_input), seen.state.memory)
        if meanwhile:
            meanwhile()
        self.state, decision = self.cycle.commit(seen, answer, self.scan(), self.time, journal_fault)
        values = {tag_key("setpoint", write.name): write.raw for write in decision.writes} | decision.messages
        statuses = {key: status for key, value in values.items() if (status := self.take(key, value))}
        self.state = self.cycle.sent(self.state, decision, statuses)
        return decision

    def glance(self):
        """A read between two cycles, if the cycle asks for those."""
        if self.cycle.watchful(self.state):
            self.state = self.cycle.glance(self.state, self.scan(), self.time + 5)

    def modes(self, count, **options):
        return [self.step(**options).mode for _ in range(count)]

    def engage(self):
        assert self.modes(4) == ["standby"] * 3 + ["active"]
        return self
