"""The mode table, the input checks and the read-back, one behaviour at a time."""

import math
import random

import pytest
from pytest import approx
from support.tag_table import TagTable

from supervisor.monitor.alarms import Alarms
from supervisor.signals.checks import Reading
from supervisor.strategies.interface import Proposal


@pytest.fixture
def table(tmp_path):
    return TagTable(tmp_path).engage()


def rest(_):
    return Proposal("resting")


def written(decision):
    return {write.name: write.value for write in decision.writes}


def test_start_up_listens_then_claims_the_heartbeat_then_moves_from_what_the_dcs_holds(tmp_path):
    table = TagTable(tmp_path)
    decisions = [table.step() for _ in range(5)]
    assert [(one.mode, bool(one.messages), bool(one.writes)) for one in decisions] == [
        *[("standby", False, False)] * 3,
        ("active", True, False),
        ("active", True, True),
    ]
    assert all(one.proposal for one in decisions)
    table.set("setpoint:b", 2.0)
    assert written(table.step()) == approx({"a": 6.4, "b": 3.0})


def test_the_operators_screen_shows_the_state_the_reason_and_the_advice(table):
    assert [table.tags[key].value for key in ("status", "advice:a")] == [4, 9.0]
    table.set("measurement:feed", 1.0, "bad")
    table.step()
    assert [table.tags[key].value for key in ("status", "reason")] == [5, "feed has the quality Bad"]


def test_off_beats_and_computes_and_never_sheds(table):
    table.set("enable", False)
    decision = table.step()
    assert decision.proposal.moves
    assert not table.cycle_input.in_control
    assert "heartbeat" in decision.messages
    table.set("measurement:feed", math.nan)
    assert set(table.modes(10)) == {"off"}
    table.fault = "down"
    assert set(table.modes(10)) == {"holding"}


def test_a_hold_ends_with_its_cause(table):
    table.set("enable", True, "uncertain")
    decision = table.step()
    assert (decision.mode, decision.cause, decision.writes) == ("holding", "handshake", ())
    assert "heartbeat" in decision.messages
    table.set("enable", True)
    assert table.step().writes


def test_a_long_hold_sheds_until_enable_goes_off_and_on(table):
    assert table.modes(7, strategy=lambda _: Proposal("no luck", hold=True)) == ["holding"] * 5 + ["shed"] * 2
    assert "heartbeat" not in table.step().messages
    assert table.tags["status"].value == 6
    table.set("enable", False, "bad")
    assert table.modes(1) == ["shed"]
    table.set("enable", True)
    assert table.modes(1) == ["shed"]
    table.set("enable", False)
    assert "heartbeat" in table.step().messages
    table.set("enable", True)
    assert table.step().writes


def test_a_dcs_that_is_down_at_start_up_is_waited_for(tmp_path):
    table = TagTable(tmp_path)
    table.fault = "down"
    assert set(table.modes(20)) == {"standby"}
    table.fault = None
    table.engage()


def test_a_link_that_keeps_dropping_sheds_although_each_outage_is_short(table):
    modes = []
    for _ in range(3):
        table.fault, table.session = "down", table.session + 1
        modes += table.modes(1)
        table.fault = None
        modes += table.modes(2)
    assert modes == ["holding", "standby", "standby", "holding", "standby"] + ["shed"] * 4


def test_two_writers_that_start_together_leave_one(tmp_path):
    first = TagTable(tmp_path, seed=1)
    second = TagTable(tmp_path, tags=first.tags, seed=2)
    counts = [0, 0]
    for _ in range(20):
        # The second runs its whole cycle while the first is solving.
        inner = []
        outer = first.step(meanwhile=lambda inner=inner: inner.append(second.step()))
        counts = [counts[0] + len(outer.writes), counts[1] + len(inner[0].writes)]
    assert counts[0] == 0 < counts[1]
    assert (outer.mode, outer.reason) == ("standby", "another writer is moving the heartbeat")
    assert first.modes(4)[-1] == "active"


@pytest.mark.parametrize(
    ("key", "value"), [("enable", False), ("setpoint:b", 4.0), ("high_limit:a", 5.5), ("remote:a", False)]
)
def test_a_change_during_the_solve_drops_the_move(table, key, value):
    assert table.step(meanwhile=lambda: table.set(key, value)).writes == ()


@pytest.mark.parametrize(
    ("tags", "expected", "restriction"),
    [
        ({"remote:a": False}, None, "local"),
        ({"manual:a": True}, None, "manual"),
        ({"windup_high:a": True}, None, "wound up high"),
        ({"windup_low:a": True}, 5.7, "wound up low"),
        ({"high_limit:a": 5.25}, 5.25, ""),
        ({"high_limit:a": 2.0}, 4.3, ""),
        ({"low_limit:a": 20.0}, None, "do not overlap"),
    ],
)
def test_a_restricted_loop_does_not_stop_the_others(table, tags, expected, restriction):
    for key, value in tags.items():
        table.set(key, value)
    decision = table.step()
    assert written(decision) == approx({"b": 6.0} | ({"a": expected} if expected else {}))
    assert restriction in decision.loops["a"].restriction


@pytest.mark.parametrize(("when", "remote", "local"), [("[4, 8]", 8, 2), ("['RCAS']", "RCAS ", "AUTO")])
def test_a_mode_tag_can_be_a_code_or_a_word(tmp_path, when, remote, local):
    table = TagTable(tmp_path, f"setpoints.a.remote_when={when}")
    table.set("remote:a", remote)
    assert set(written(table.engage().step())) == {"a", "b"}
    table.set("remote:a", local)
    assert set(written(table.step())) == {"b"}


def test_a_proposal_out_of_reach_is_refused_whole(table):
    decision = table.step(lambda _: Proposal("far", moves={"a": 5.1, "b": 7.0}))
    assert (decision.mode, decision.cause, decision.writes) == ("holding", "guard", ())


@pytest.mark.parametrize(
    ("rule", "readings", "verdicts"),
    [
        ("sigma=1", [1.0] * 3 + [Reading(1.0, age=1e9), 1e6], [None] * 5),
        (
            "sigma=1",
            [math.inf, "1", Reading(1.0, "overridden", "GoodLocalOverride")],
            ["inf", "not a number", "Override"],
        ),
        ("accept_override=true", [Reading(1.0, "overridden", "GoodLocalOverride")], [None]),
        ("max=5", [5.0, 5.1], [None, "above its valid range"]),
        ("max_age=30", [Reading(1.0, age=29), Reading(1.0, age=31), 1.0], [None, "31 s old", "no timestamp"]),
        ("frozen_after=15", [1.0, 1.0, 1.0, 1.1], [None, None, "frozen", None]),
        ("max_jump=1", [1.0, 9.0, 1.2, 5.0, 5.1, 5.2, 5.3], [None, "jumped", None, "jumped", "jumped", None, None]),
    ],
)
def test_input_checks(tmp_path, rule, readings, verdicts):
    table = TagTable(tmp_path, f"measurements.feed.{rule}", "supervisor.mode=advisory")
    for reading, verdict in zip(readings, verdicts, strict=True):
        table.tags["measurement:feed"] = reading if isinstance(reading, Reading) else Reading(reading)
        decision = table.step()
        assert (
            (decision.cause == "")
            if verdict is None
            else (decision.reason.startswith("feed") and verdict in decision.reason)
        )


def test_a_reading_is_scaled_and_a_bad_one_that_is_not_critical_is_left_out(tmp_path):
    table = TagTable(tmp_path, "measurements.feed.scale=2", "measurements.feed.offset=3").engage()
    table.set("measurement:spare", 0.0, "bad")
    decision = table.step()
    assert (decision.mode, decision.measured) == ("active", {"feed": 5.0})


def test_data_that_stop_pulsing_are_not_used(tmp_path):
    table = TagTable(tmp_path, "handshake.pulse=s=pulse", "handshake.pulse_timeout=25")
    for count in range(5):
        table.set("pulse", count % 2 == 0)
        table.step()
    assert table.modes(3) == ["active", "active", "holding"]


def misbehave(table, answer):
    """`answer(value)` gives what the DCS stores in b, and the status."""
    honest = table.take

    def take(key, value):
        stored, status = answer(value) if key == "setpoint:b" else (value, "Good")
        honest(key, table.tags[key].value if stored is None else stored)
        return status

    table.take = take


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        (lambda value: (value, "Good"), "confirmed"),
        (lambda value: (value, None), "confirmed"),
        (lambda value: (None, None), "lost"),
        (lambda value: (None, "BadNotWritable"), "refused"),
        (lambda value: (None, "Good"), "ignored"),
        (lambda value: (5.5, "Good"), "clamped"),
        (lambda value: (2.0, "Good"), "overridden"),
    ],
)
def test_each_write_is_judged_by_its_read_back(table, answer, outcome):
    misbehave(table, answer)
    table.step()
    verdicts = [verdict for _ in range(3) for verdict in table.step(rest).read_backs]
    assert [(verdict.write.name, verdict.outcome) for verdict in verdicts] == [("a", "confirmed"), ("b", outcome)]


@pytest.mark.parametrize(("status", "waits"), [("BadNotWritable", 0), ("Good", 2)])
def test_writes_that_never_take_end_in_a_shed(table, status, waits):
    misbehave(table, lambda value: (None, status))
    assert table.modes(8 + waits) == ["active"] * (1 + waits) + [*["holding"] * 3, "active", "holding", "shed", "shed"]


def test_a_clamp_is_respected_and_tried_again_now_and_then(table):
    misbehave(table, lambda value: (min(value, 5.5), "Good"))
    decisions = [table.step() for _ in range(250)]
    assert {one.mode for one in decisions} == {"active"}
    assert sum("b" in written(one) for one in decisions) == 4  # two show that it is a clamp


def test_an_operators_value_on_the_way_to_ours_is_no_clamp(table):
    once = [5.5]
    misbehave(table, lambda value: (once.pop() if once else value, "Good"))
    decisions = [table.step() for _ in range(12)]
    assert decisions[-1].loops["b"].value > 5.5


def test_a_refused_heartbeat_stops_the_moves(table):
    honest = table.take
    table.take = lambda key, value: "BadUserAccessDenied" if key == "heartbeat" else honest(key, value)
    assert table.modes(3) == ["active", "holding", "holding"]
    table.take = honest
    assert table.modes(2) == ["holding", "active"]


def test_a_hold_that_turns_into_a_blind_standby_still_sheds(table):
    table.fault, table.session = "down", 2
    table.step()
    table.fault = None
    table.set("heartbeat", 0, "bad")
    assert table.modes(6) == ["standby"] * 4 + ["shed"] * 2


def test_the_tracking_set_point_of_a_loop_in_manual_does_not_drop_the_others_moves(tmp_path):
    ends = "min = 0, max = 10, max_step = 1"
    loop = f"setpoints={{b = {{{ends}}}, y = {{manipulates = 'a', manual = 's=m', {ends}}}}}"
    table = TagTable(tmp_path, loop, "measurements.a={}")
    for key, value in {"setpoint:y": 5.0, "manual:y": True, "measurement:a": 5.0}.items():
        table.set(key, value)
    assert written(table.engage().step(meanwhile=lambda: table.set("setpoint:y", 5.01))) == {"b": 6}


def test_a_value_beyond_a_clamp_refutes_it(table):
    honest = table.take
    misbehave(table, lambda value: (min(value, 5.5), "Good"))
    table.modes(2)
    table.take = honest
    table.set("setpoint:b", 8.0)
    decision = table.step()
    assert (written(decision)["b"], decision.loops["b"].low, decision.loops["b"].restriction) == (9, 7, "")


def test_a_dcs_that_rounds_is_neither_a_clamp_nor_a_fault(table):
    def towards(cycle_input):
        return Proposal("on", moves={"b": min(cycle_input.loops["b"].value + 0.933, 8.04)})

    misbehave(table, lambda value: (round(value, 1), "Good"))
    assert set(table.modes(20, strategy=towards)) == {"active"}
    assert table.tags["setpoint:b"].value == 8.0


def test_a_clamp_just_short_of_a_write_is_still_found(table):
    misbehave(table, lambda value: (min(value, 5.97), "Good"))
    assert set(table.modes(20)) == {"active"}
    assert "clamps it at 5.97" in table.step().loops["b"].restriction


def test_a_heartbeat_that_does_not_show_is_a_fault_not_a_rival(table):
    honest = table.take
    table.take = lambda key, value: "Good" if key == "heartbeat" else honest(key, value)
    table.step()
    assert [(decision.mode, decision.writes) for decision in (table.step(), table.step())] == [("active", ())] * 2
    decisions = [table.step() for _ in range(3)]
    assert all(decision.mode == "holding" and "has not read back" in decision.reason for decision in decisions)
    assert len({decision.messages["heartbeat"] for decision in decisions}) == 1
    table.set("heartbeat", decisions[0].messages["heartbeat"])
    assert table.step().writes
    assert table.modes(20)[-1] == "shed"


def test_nan_in_an_unused_limit_is_no_change(table):
    table.set("remote:a", False)
    table.set("low_limit:a", float("nan"))
    assert written(table.step(meanwhile=lambda: table.set("low_limit:a", float("nan")))) == {"b": 6}


def test_refused_writes_shed_also_if_the_set_point_seldom_has_its_turn(tmp_path):
    table = TagTable(tmp_path, "setpoints.b.every=7").engage()
    misbehave(table, lambda value: (None, "BadNotWritable"))
    assert table.modes(20)[-1] == "shed"


@pytest.mark.parametrize(
    ("value", "measured", "mode"), [(-99, 5, "active"), (-101, 5, "holding"), (-1, 11, "holding"), (11, -1, "holding")]
)
def test_a_set_point_in_the_wrong_unit_is_not_ramped_to_its_limits(tmp_path, value, measured, mode):
    table = TagTable(tmp_path, "measurements.b={}")
    table.set("measurement:b", measured)
    table.engage().set("setpoint:b", value)
    decision = table.step()
    assert (decision.mode, "scale and offset" in decision.reason) == (mode, mode == "holding")


def test_writes_that_each_break_the_link_end_in_a_shed(table):
    def lose(_):
        table.session += 1
        return None, None

    misbehave(table, lose)
    assert table.modes(14)[-1] == "shed"


def test_an_enable_that_goes_bad_while_off_sheds(table):
    table.set("enable", False)
    table.step()
    table.set("enable", True, "uncertain")
    assert table.modes(7)[-1] == "shed"


def test_an_adviser_leaves_the_screen_to_the_instance_in_control(table, tmp_path):
    adviser = TagTable(tmp_path, "supervisor.mode=advisory", tags=table.tags)
    adviser.step()
    for _ in range(5):
        table.step()
        assert adviser.step().messages == {}
    adviser.modes(6)
    assert table.tags["status"].value == 1


def test_a_step_below_one_count_is_a_fault(table):
    table.tags["setpoint:a"] = Reading(5, type="Int16")
    assert "could never move" in table.step().reason


def limited(folder, *overrides):
    table = TagTable(folder, "measurements.y={}", "plant.limits.y.max=90", *overrides)
    table.set("measurement:y", 92.0)
    return table


def test_a_reading_beyond_its_limit_is_reported_in_every_mode(tmp_path):
    table = limited(tmp_path)
    decisions = [limited(tmp_path, "supervisor.mode=advisory").step(), *(table.step() for _ in range(5))]
    table.set("measurement:feed", 1.0, "bad")
    decisions += [table.step() for _ in range(7)]
    table.set("enable", False)
    decisions += [table.step() for _ in range(3)]
    assert {decision.mode for decision in decisions} == {"advising", "standby", "active", "holding", "shed", "off"}
    for decision in decisions:
        assert "y is above its limit of 90" in decision.reason
        (note,) = (note for note in decision.notes if note.event == "limit_exceeded")
        assert (note.lasting, note.fields) == (True, {"limit": "y.max", "value": 92, "bound": 90})


@pytest.mark.parametrize(("value", "quality"), [(90.001, "good"), (95.0, "bad")])
def test_rounding_and_bad_readings_exceed_no_limit(tmp_path, value, quality):
    table = limited(tmp_path)
    table.set("measurement:y", value, quality)
    assert "limit_exceeded" not in {note.event for note in table.step().notes}


@pytest.mark.parametrize("backoff", [0, 1, 2])
def test_noise_about_a_limit_does_not_flood_the_log(tmp_path, backoff):
    table, alarms, rng, lines = limited(tmp_path), Alarms(), random.Random(0), []
    for _ in range(1000):
        table.set("measurement:y", rng.gauss(90 - backoff, 1))
        lines += alarms.update(table.step().notes, table.time, math.inf)
    assert 1 <= len(lines) <= 6
