"""What a DCS does every day neither stalls the cycle nor makes it misjudge a write or forget a shed."""

import random
from collections import deque
from dataclasses import replace

import pytest
from support.tag_table import TagTable, upward

from supervisor.signals.checks import Reading
from supervisor.strategies.advisor import Answer
from supervisor.strategies.interface import Proposal


@pytest.fixture
def table(tmp_path):
    return TagTable(tmp_path, "setpoints.b.max=100").engage()


def failing(_):
    return Proposal("no luck", hold=True)


def shed(table):
    assert table.modes(6, strategy=failing)[-1] == "shed"


def value(table, name):
    return table.tags[f"setpoint:{name}"].value


def verdicts(decisions, name="b"):
    return [verdict.outcome for decision in decisions for verdict in decision.read_backs if verdict.write.name == name]


def delay_writes(table, reads, keys):
    """Each write of these tags is missed by so many cycles' reads."""
    take, step, queue = table.take, table.step, deque()

    def late_take(key, value):
        if key not in keys:
            return take(key, value)
        queue.append((table.time + 10 * reads, key, value))
        return "Good"

    def late_step(*arguments, **options):
        while queue and queue[0][0] <= table.time:
            take(*queue.popleft()[1:])
        return step(*arguments, **options)

    table.take, table.step = late_take, late_step


@pytest.mark.parametrize(("key", "remote"), [("high_limit:a", True), ("setpoint:a", False)])
def test_a_limit_that_jitters_or_a_set_point_that_tracks_stops_no_move(table, key, remote):
    rng, middle = random.Random(0), table.tags[key].value
    table.set("remote:a", remote)
    for _ in range(6):
        assert table.step(meanwhile=lambda: table.set(key, middle + rng.uniform(-2, 2))).writes
    assert value(table, "b") == 11


@pytest.mark.parametrize("every", [1, 3])
def test_a_run_of_dropped_moves_is_a_hold_and_sheds(tmp_path, every):
    table, decisions = TagTable(tmp_path, f"setpoints.a.every={every}").engage(), []
    table.set("setpoint:b", 10.0)
    for _ in range(18):
        table.set("high_limit:a", 100.0)
        decisions.append(table.step(meanwhile=lambda: table.set("high_limit:a", 5.1)))
    assert (value(table, "a"), decisions[-1].mode) == (5, "shed")
    held = next(decision for decision in decisions if decision.mode == "holding")
    assert (held.cause, "setpoints.a.high_limit changed" in held.reason) == ("guard", True)


def test_a_set_point_that_the_dcs_ramps_is_waited_for_and_confirmed(table):
    take, aims, decisions = table.take, [5.0], []
    table.take = lambda key, raw: (aims.append(raw) or "Good") if key == "setpoint:b" else take(key, raw)

    def ramp():
        table.set("setpoint:b", min(value(table, "b") + 0.15, aims[-1]))

    for _ in range(20):
        decisions.append(table.step(meanwhile=ramp))
        ramp()
    assert {decision.mode for decision in decisions} == {"active"}
    assert verdicts(decisions) == ["confirmed"] * 4


@pytest.mark.parametrize(
    "reading",
    [Reading(None, "bad", "BadWaitingForInitialData"), Reading(0, "uncertain", "UncertainInitialValue"), Reading(None)],
)
def test_a_heartbeat_that_was_never_written_is_quiet(tmp_path, reading):
    table = TagTable(tmp_path)
    table.tags["heartbeat"] = reading
    table.engage().set("heartbeat", table.tags["heartbeat"].value)
    assert table.step().writes


def test_a_heartbeat_that_stays_unreadable_sheds(tmp_path):
    table = TagTable(tmp_path)
    table.set("heartbeat", 0, "bad")
    assert table.modes(7)[-1] == "shed"


def pair(folder, *overrides, status=True):
    first = TagTable(folder, *overrides)
    if not status:
        del first.tags["status"]
    second = TagTable(folder, *overrides, tags=first.engage().tags, seed=2)
    for _ in range(5):
        first.step()
        assert second.step().proposal.moves  # it works everything out, and writes nothing
    return first, second


@pytest.mark.parametrize("status", [True, False])
def test_a_stand_by_adopts_a_shed_until_the_operator_ends_it(tmp_path, status):
    first, second = pair(tmp_path, "setpoints.b.max=100", status=status)
    before = value(first, "b")
    for _ in range(20):
        modes = first.step(failing).mode, second.step().mode
    assert (modes, value(first, "b")) == (("shed", "shed"), before)
    for enable in (False, *[True] * 12):
        first.set("enable", enable)
        modes = first.step().mode, second.step().mode
    assert sorted(modes) == ["active", "standby"]
    assert value(first, "b") > before


def test_an_instance_that_starts_after_the_shed_adopts_it(table, tmp_path):
    shed(table)
    assert set(TagTable(tmp_path, tags=table.tags).modes(10)) == {"shed"}


def test_a_take_over_does_not_restart_the_clock_of_a_hold(tmp_path):
    first, second = pair(tmp_path, "supervisor.shed_after=95")
    for _ in range(4):
        first.step(failing), second.step(failing)
    assert second.modes(7, strategy=failing) == ["standby"] * 3 + ["holding"] * 3 + ["shed"]


def test_a_stand_by_that_was_cut_off_is_a_stand_by_again(tmp_path):
    first, second = pair(tmp_path)
    second.fault, second.session = "down", 2
    for count in range(30):
        second.fault = second.fault if count < 20 else None
        first.step()
        decision = second.step()
    assert (decision.mode, decision.cause, second.state.held_since) == ("standby", "", None)


@pytest.mark.parametrize("sign", ["new session", "cleared tags", "bad quality"])
def test_a_dcs_that_starts_with_enable_false_does_not_end_a_shed(table, sign):
    shed(table)
    if sign == "new session":
        table.session += 1
    elif sign == "cleared tags":
        table.set("heartbeat", 0)
    else:
        table.set("enable", True, "bad")
        table.step()
    table.set("enable", False)
    modes = table.modes(6)
    table.set("enable", True)
    assert set(modes + table.modes(10)) == {"shed"}


def test_an_enable_that_stays_off_after_a_reconnect_does(table):
    shed(table)
    table.session += 1
    table.set("enable", False)
    assert table.modes(11) == ["shed"] * 10 + ["off"]


def test_off_and_on_between_two_cycles_ends_a_shed(table):
    shed(table)
    for enable in (False, True):
        table.set("enable", enable)
        table.glance()
    assert [bool(table.step().writes) for _ in range(2)] == [False, True]


def test_limits_that_both_read_zero_are_a_hold_but_a_pinned_set_point_is_not(table):
    for end, mode in ((0.0, "holding"), (5.0, "active")):
        table.set("low_limit:a", end)
        table.set("high_limit:a", end)
        assert (table.step().mode, value(table, "a")) == (mode, 5)


@pytest.mark.parametrize("status", ["Good", None])
def test_a_heartbeat_that_ends_the_session_is_a_fault(table, status):
    take = table.take

    def fatal(key, raw):
        table.session += key == "heartbeat"
        return take(key, raw) and (status if key == "heartbeat" else "Good")

    table.take = fatal
    decisions = [table.step() for _ in range(16)]
    assert all(
        decision.cause == "handshake" and "session keeps ending" in decision.reason for decision in decisions[5:10]
    )
    assert decisions[-1].mode == "shed"


def test_a_read_soon_after_a_write_gives_no_verdict(table):
    delay_writes(table, 1, ["setpoint:b"])
    table.step()
    seen = table.cycle.observe(table.state, table.scan(), table.time + 0.16)
    assert [verdict.write.name for verdict in seen.read_backs] == ["a"]


@pytest.mark.parametrize("reads", [1, 2])
def test_writes_that_show_late_are_confirmed_and_paced(table, reads):
    delay_writes(table, reads, table.tags)
    decisions = [table.step() for _ in range(30)]
    assert {decision.mode for decision in decisions} == {"active"}
    assert set(verdicts(decisions)) == {"confirmed"}
    assert value(table, "b") >= 5 + 30 // (reads + 1) - 2


def test_a_late_arrival_corrects_the_verdict_and_the_pace_is_learnt(table):
    delay_writes(table, 4, ["setpoint:b"])
    decisions = [table.step() for _ in range(21)]
    assert verdicts(decisions) == ["ignored", *["confirmed"] * 4]
    assert [decision.mode for decision in decisions].count("holding") == 2


@pytest.mark.parametrize("phase", range(2))
def test_a_set_point_with_rare_turns_gets_them_on_a_slow_dcs(tmp_path, phase):
    table = TagTable(tmp_path, "setpoints.a.every=2", "setpoints.b.max=100").engage()
    table.state = replace(table.state, cycle=table.state.cycle + phase)
    delay_writes(table, 1, ["setpoint:a", "setpoint:b"])
    table.modes(10, strategy=upward)
    assert value(table, "a") > 7 < value(table, "b")


def test_writes_that_something_else_keeps_undoing_end_in_a_shed(table):
    take = table.take
    table.take = lambda key, raw: take(key, value(table, "b") - 0.2 if key == "setpoint:b" else raw)
    assert table.modes(30)[-1] == "shed"


def test_a_shed_is_shown_again_before_a_new_instance_can_start(table, tmp_path):
    shed(table)
    table.session += 1
    table.set("status", 0)
    newcomer = TagTable(tmp_path, tags=table.tags)
    assert [(newcomer.step().mode, table.step())[0] for _ in range(6)] == ["standby"] * 2 + ["shed"] * 4


def test_advice_is_not_written_because_the_heartbeat_showed_during_the_solve(tmp_path):
    table = TagTable(tmp_path)
    delay_writes(table, 1, ["heartbeat"])
    beat = [table.step() for _ in range(4)][-1].messages["heartbeat"]
    seen = table.cycle.observe(table.state, table.scan(), 50.0)
    asked = table.cycle.cycle_input(seen)
    table.set("heartbeat", beat)
    seen = replace(seen, state=table.cycle.glance(seen.state, table.scan(), 51.0))
    _, decision = table.cycle.commit(seen, Answer(upward(asked)), table.scan(), 52.0)
    assert (asked.in_control, decision.mode, decision.writes) == (False, "active", ())


def test_the_late_end_of_one_write_does_not_make_the_next_look_clamped(table):
    take = table.take
    table.take = lambda key, raw: "Good" if key == "setpoint:b" else take(key, raw)
    decisions = [table.step()]
    for shown in (5.95, 6.0, 6.0, 6.0):
        table.set("setpoint:b", shown)
        decisions.append(table.step())
    assert verdicts(decisions) == ["rounded", "confirmed", "ignored"]
