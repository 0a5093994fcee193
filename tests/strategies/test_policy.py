"""The policy strategy in closed loop, and the study that it runs on line."""

from itertools import pairwise

import numpy as np
import pytest
from support import Daemon, Emulator, run_json, simulate, unit

from supervisor.design.structure.laws import Form
from supervisor.design.structure.online_study import first_laws
from supervisor.errors import InputError
from supervisor.journal.codec import decode, encode
from supervisor.memory import Memory
from supervisor.settings.load import load
from supervisor.signals.cycle_input import CycleInput, Finished, Loop
from supervisor.strategies.advisor import Advisor

HEATER = """
    m = Model("heater")
    feed, fouling = m.disturbance("feed", 10, deviation=2), m.disturbance("fouling", 0, deviation=1)
    price = m.parameter("price", 1)
    a, b = m.input("a", 5, min=0, max=20), m.input("b", 5, min=0, max=20)
    m.output("total", a + b, max=16)
    m.output("T", a - fouling)
    m.minimize((a - fouling - feed**2 / 20) ** 2 + (b - 5 * price) ** 2)
"""
SETTINGS = """
    [supervisor]
    strategy = "policy"
    period = 10
    [measurements]
    feed = {}
    [setpoints]
    a = { max_step = 0.5 }
    b = { max_step = 0.5 }
    [design]
    points = 5
    [emulator.scenarios.step]
    duration = 400
    start = { a = 5, b = 5 }
    changes = [{ at = 50, name = "feed", to = 12 }]
"""
LAWS = "policy.laws={a=[5, 2], b=[5, 1, 0.5]}"


@pytest.fixture
def heater(tmp_path):
    return unit(tmp_path, HEATER, SETTINGS)


def run_policy(config, *overrides, **options):
    decisions = []
    result = simulate(config, "policy", *overrides, watch=lambda _, decision: decisions.append(decision), **options)
    return result, decisions


def notes(decisions, event):
    return [note for decision in decisions for note in decision.notes if note.event == event]


def final(result, *names):
    return [result.final_values[name] for name in names]


@pytest.mark.parametrize(
    ("F1", "C1"),
    [
        (8, 6),
        (12, 4),
        *(pytest.param(*at, marks=pytest.mark.slow) for at in [(8, 4), (12, 6), (10, 4), (11, 5), (9, 6)]),
    ],
)
def test_the_evaporator_keeps_its_limits_at_steady_state_with_c1_unmeasured(F1, C1):
    ramps = f'[{{name="F1", to={F1}, over=3600}}, {{name="C1", to={C1}, over=3600}}]'
    scenario = f"emulator.scenarios.corner={{duration=24000, changes={ramps}}}"
    result, _ = run_policy("evaporator", scenario, scenario="corner")
    C2, P2, P100, F200, approach = final(result, "C2", "P2", "P100", "F200", "approach")
    assert "C1" not in load("evaporator").settings.measurements
    assert pytest.approx([35, 58.35 + 18.35 * (F1 - 10) / 2], abs=0.02) == [C2, P2]
    assert P2 > 39.99 and P100 < 400 and F200 < 400 and approach > 5
    assert result.holds == 0


def test_the_nominal_set_points_do_not():
    ramps = '[{name="F1", to=12, over=3600}, {name="C1", to=4, over=3600}]'
    result = simulate(
        "evaporator", "none", f"emulator.scenarios.corner={{duration=24000, changes={ramps}}}", scenario="corner"
    )
    P2, F200 = final(result, "P2", "F200")
    # A valve cannot pass its limit: it stays there, and the pressure is lost.
    assert pytest.approx(400) == F200 and P2 > 57.72 + 10


@pytest.mark.slow
def test_the_cracker_follows_its_law_under_pi_loops_and_earns_more():
    result, _ = run_policy("fcc", scenario="step")
    assert final(result, "Trg", "Tcy", "Toil") == pytest.approx([989.656 - 1.013, 1000, 640], abs=0.01)
    assert result.final_objective > simulate("fcc", "none", scenario="step").final_objective + 50


def test_written_laws_are_followed_within_max_step(heater):
    result, decisions = run_policy(heater, LAWS)
    assert final(result, "a", "b") == pytest.approx([7, 6.5])
    assert max(abs(write.value - write.before) for one in decisions for write in one.writes) == pytest.approx(0.5)
    assert (decisions[-1].reason, decisions[-1].writes) == ("on the laws", ())


def test_laws_worked_out_at_the_start_keep_a_limit_that_peaks_between_the_periods(tmp_path):
    body = HEATER + "    m.output('peak', b - (fouling - 0.2) ** 2, max=4)"
    structure = first_laws(load(unit(tmp_path, body, SETTINGS)), Form({}, 0))
    assert structure.usable and structure.laws.listed()["b"] == pytest.approx([4], abs=1e-5)


def test_a_law_keeps_its_own_scale_when_the_models_nominal_value_moves(heater):
    scale = "policy.disturbances.feed={nominal=11, deviation=0.5}"
    assert final(run_policy(heater, "policy.laws={a=[5, 1], b=[4]}", scale)[0], "a", "b") == pytest.approx([7, 4])


@pytest.mark.parametrize("margin", [0, 1])
def test_laws_that_would_break_a_limit_stop_at_the_nearest_point_inside_its_back_off(heater, margin):
    result, decisions = run_policy(
        heater, "policy.laws={a=[5, 6], b=[5, 2]}", f'backoff.fixed={{"total.max"={margin}}}'
    )
    assert final(result, "a", "b") == pytest.approx([10 - margin / 2, 6 - margin / 2], abs=1e-3)
    assert result.violation.get("total.max", 0) < 1e-5
    assert "kept off by total.max" in decisions[-1].reason


def test_a_loop_in_local_is_left_alone_and_the_other_makes_room_for_it(heater):
    local = ['setpoints.b.remote="s=b.remote"', 'emulator.scenarios.step.faults=[{fault="local", name="b"}]']
    result, decisions = run_policy(heater, "policy.laws={a=[5, 8], b=[1]}", *local)
    assert final(result, "a", "b") == pytest.approx([11, 5], abs=1e-3)
    assert {write.name for one in decisions for write in one.writes} == {"a"}
    assert "b: its loop is in local" in decisions[-1].reason


def test_a_disturbance_beyond_its_range_is_said_and_the_set_points_range_holds(heater):
    far = 'emulator.scenarios.step.changes=[{name="feed", to=30}]'
    result, decisions = run_policy(heater, "policy.laws={a=[5, 2], b=[5]}", "setpoints.a.max=8", far)
    assert final(result, "a") == pytest.approx([8])
    assert "a.max" in decisions[-1].reason
    assert notes(decisions, "law_extrapolated")[-1].fields == {"name": "feed", "value": 30}


def test_a_law_waits_for_its_disturbances_first_good_reading(heater):
    bad = 'emulator.scenarios.step.faults=[{fault="bad", name="feed", until=100}]'
    _, decisions = run_policy(heater, LAWS, "measurements.feed.critical=false", bad)
    assert {one.mode for one in decisions[:10]} == {"holding"} and "feed" in decisions[0].reason
    assert decisions[-1].reason == "on the laws"


def test_a_law_does_not_lead_the_plant_past_the_end_of_its_steady_states(tmp_path):
    body = """
        m = Model("edge")
        m.disturbance("feed", 10, deviation=2)
        a, b = m.input("a", 5, min=0, max=20), m.input("b", 5, min=0, max=20)
        x = m.state("x", 2, domain=(0, None))
        m.derivative(x, 9 - a - x**2)
        m.minimize((a - 5) ** 2 + (b - 5) ** 2)
    """
    _, decisions = run_policy(unit(tmp_path, body, SETTINGS), "policy.laws={a=[5, 10], b=[5]}")
    assert not [write for one in decisions for write in one.writes]
    assert (decisions[5].mode, "no path of steady states" in decisions[5].reason) == ("holding", True)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("policy.laws={a=[5]}", "missing for b"),
        ("policy.laws={a=[5], b=[5], T=[1]}", "T is not a set-point"),
        ("policy.laws={a=[], b=[5]}", "policy.laws.a: a law in feed has one of 1, 2"),
        ("policy.disturbances.fouling={nominal=0, deviation=1}", r"add \[measurements.fouling\]"),
        ("plant.limits.T={min=4.5, max=5.5}", "none could be worked out for a, b"),
    ],
)
def test_unusable_laws_are_refused_at_the_start(heater, override, words):
    with pytest.raises(InputError, match=words):
        Advisor(load(heater, [override]))


def test_the_study_refits_the_laws_to_where_the_disturbance_has_been(heater):
    result, decisions = run_policy(heater, "policy.study_every=200", "policy.history=100", "emulator.solve_delay=30")
    before, (refreshed,) = decisions[19].loops["a"].value, notes(decisions, "laws_refreshed")
    # The best a is feed^2 / 20. A straight line over the whole range misses its 7.2 at feed = 12.
    assert before == pytest.approx(7.1) and final(result, "a") == pytest.approx([7.2], abs=1e-3)
    assert refreshed.fields["gain"] == pytest.approx(0.1**2, rel=0.01) and refreshed.fields["records"] == 10
    assert result.reoptimisations == 1


def test_another_structure_is_advised_if_it_pays_enough_but_never_applied(heater):
    study = ("policy.study_every=200", 'design.candidates=["T"]')
    _, decisions = run_policy(heater, *study)
    (advice,) = notes(decisions, "structure_advice")
    assert (advice.fields["held"], advice.fields["gain"]) == (["T", "b"], pytest.approx(0.5))
    assert advice.fields["pairing"]["T"]["manipulates"] == "a"
    assert {write.name for one in decisions for write in one.writes} <= {"a", "b"}
    assert not notes(run_policy(heater, *study, "policy.min_gain=0.6")[1], "structure_advice")


def test_the_study_uses_todays_prices(heater):
    dearer = 'emulator.scenarios.step.changes=[{name="price", to=1.2}]'
    result, _ = run_policy(heater, "policy.study_every=100", "measurements.price={}", dearer)
    assert final(result, "b") == pytest.approx([6], abs=1e-3)


def test_a_study_with_no_result_leaves_the_laws_as_they_were(heater):
    result, decisions = run_policy(heater, LAWS, "policy.study_every=150", "plant.limits.T={min=4.5, max=5.5}")
    assert len(notes(decisions, "laws_kept")) == 2 and not notes(decisions, "laws_refreshed")
    assert (result.holds, decisions[-1].proposal.figures["law.a"]) == (0, 7)


def cycle(advisor, memory, time, feed=12.0, finished=None):
    loops = {name: Loop(5.0, 0, 20, 4.5, 5.5) for name in "ab"}
    return advisor.propose(CycleInput(time, 0, {"feed": feed}, loops, finished=finished), memory)


def test_refreshed_laws_survive_a_restart_but_not_a_change_of_the_written_ones(heater):
    def started(*overrides):
        return Advisor(load(heater, ["policy.study_every=100", "policy.laws={a=[1, 0], b=[1]}", *overrides]))

    advisor = started()
    asked = cycle(advisor, cycle(advisor, Memory(), 0).memory, 100)
    done = advisor.work(asked.proposal.request)
    finished = Finished(done.request, decode(encode(done.result)))
    stored = decode(encode(cycle(advisor, asked.memory, 110, finished=finished).memory.lasting))
    assert cycle(started(), Memory(lasting=stored), 120).proposal.figures["law.b"] == pytest.approx(5)
    rewritten = started("policy.laws.b=[2]")
    assert cycle(rewritten, Memory(lasting=stored), 120, finished=finished).proposal.figures["law.b"] == 2


def test_the_history_stays_bounded_and_recent(heater):
    advisor, memory = Advisor(load(heater, [LAWS, "policy.study_every=1e9", "policy.history=1000"])), Memory()
    for time in np.arange(0, 1500, 1.25):
        memory = cycle(advisor, memory, time).memory
    times = memory.lasting["policy.history"]["times"]
    assert 300 < len(times) <= 500 and times[0] > 490
    assert {later - earlier for earlier, later in pairwise(times)} == {2.5}


@pytest.mark.slow
def test_the_daemon_studies_in_its_second_worker_and_its_journal_weights_the_command(tmp_path):
    fast = (
        "policy.study_every=600",
        "estimation.parameters=[]",
        "design.points=5",
        'emulator.scenarios.high={duration=1e6, changes=[{name="F1", to=11}]}',
    )
    with (
        Emulator("evaporator", *fast, speed=300, scenario="high") as plant,
        Daemon("evaporator", plant.url, tmp_path, "supervisor.strategy=policy", *fast, speed=300) as daemon,
    ):
        plant.go()
        assert set(daemon.expect("laws_refreshed")["laws"]) == {"C2", "P2"}
        assert daemon.expect("structure_advice")["gain"] > 0
        assert daemon.stop() == 0
    sets = (f"--set=supervisor.state_dir={tmp_path}", "--points=5", "--history=1")
    found = run_json("rto-supervisor", "design", "structure", "evaporator", *sets)
    assert found["periods"]["records"] > 5 and found["bound"] > 85_000


@pytest.mark.slow
def test_the_cracker_runs_in_demo():
    found = run_json("rto-supervisor", "demo", "fcc", "--until=7200", "--speed=600")
    assert found["writes"] > 0 and found["final_objective"] > 79_000
