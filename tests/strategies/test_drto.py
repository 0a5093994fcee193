"""The two levels and the trigger in closed loop, judged on the true plant."""

import numpy as np
import psutil
import pytest
from pytest import approx
from support import Daemon, Emulator, run_json, wait_for
from support.drto import Run, batch, heater, plan, runaway

from supervisor.errors import InputError, NoResult
from supervisor.memory import Memory
from supervisor.strategies.advisor import Advisor
from supervisor.strategies.drto import Drto

slow = pytest.mark.slow
GRADE_CHANGE, STEP = "emulator.scenarios.grade-change", "emulator.scenarios.step"
NOISE = "emulator.sensors={ T = { noise = 0.02 }, Tj = { noise = 0.02 }, D1 = { noise = 0.2 }, Mn = { noise = 50 } }"


def stays_on_grade(run, reached_by=700, within=0.2):
    on_spec = np.abs(np.array(run.true("Mn")) / 20000 - 1) <= 0.02
    first = int(on_spec.argmax())
    assert run.decisions[first].time <= reached_by
    assert on_spec[first:].all()
    assert run.result.final_values["T"] == approx(355, abs=within)
    assert (run.result.holds, run.result.violation["T.max"]) == (0, 0)
    assert run.result.violation["T.min"] < 0.1


@pytest.mark.parametrize(("name", "value"), [("d1", 0.95), ("d1", 1.05), ("d2", 0.95), ("d2", 1.05)])
def test_the_unstable_reactor_reaches_its_grade_with_wrong_kinetics(name, value):
    run = Run("polymer-reactor", f"emulator.values.{name}={value}", until=1500)
    stays_on_grade(run)
    assert name not in run.decisions[-1].measured
    assert run.decisions[-1].proposal.known == approx({"d1": 1, "d2": 1, name: value}, abs=0.01)
    assert run.result.reoptimisations <= 15


@slow
@pytest.mark.parametrize(
    "trouble",
    [
        [NOISE],
        ["emulator.solve_delay=60"],
        ["drto.update=feasible"],
        ["emulator.sensors.Mn={ interval = 300, delay = 120 }", "estimation.filter.delay.Mn=120"],
        [f"{GRADE_CHANGE}.faults=[{{ fault = 'bad', name = 'Mn', at = 100, until = 900 }}]"],
    ],
)
def test_it_stays_there_for_the_whole_hour_in_spite_of(trouble):
    # An update that only stays feasible lets the end values drift between plans.
    within = 0.4 if "drto.update=feasible" in trouble else 0.2
    stays_on_grade(Run("polymer-reactor", "emulator.values.d1=1.05", *trouble), within=within)


@pytest.mark.parametrize("at", [pytest.param(30, marks=slow), 200, pytest.param(450, marks=slow)])
def test_the_reactor_survives_a_shed_in_mid_transition_and_is_taken_on_from_there(at):
    faults = (
        f"[{{ fault = 'bad', name = 'T', at = {at}, until = 800 }}, {{ fault = 'switch-off', at = 800, until = 820 }}]"
    )
    run = Run("polymer-reactor", "emulator.values.d1=1.05", f"{GRADE_CHANGE}.faults={faults}", until=1700)
    assert {(decision.mode, decision.writes) for decision in run.between(at + 60, 800)} == {("shed", ())}
    assert 345 < min(run.true("T")) < max(run.true("T")) < 362.1
    assert run.result.final_values["Mn"] == approx(20000, rel=0.02)


@slow
def test_a_target_arrives_on_a_tag_and_an_unknown_one_changes_nothing():
    changes = [(200, 2), (1300, 7), (1500, 1)]
    listed = ", ".join(f"{{ at = {at}, name = 'grade', to = {grade} }}" for at, grade in changes)
    run = Run("polymer-reactor", f"{GRADE_CHANGE}.changes=[{listed}]", until=2800)
    assert [(time, note.fields["target"]) for time, note in run.notes("target_changed")] == [
        (0, 1),
        (200, 2),
        (1500, 1),
    ]
    assert [time for time, _ in run.notes("target_unknown")] == list(range(1300, 1500, 10))
    assert run.true("Mn", 0, 200) == approx([15000] * 20, rel=1e-3)
    assert run.true("Mn", 1200, 1500) == approx([20000] * 30, rel=0.005)
    assert run.result.final_values["Mn"] == approx(15000, rel=0.005)
    assert run.result.holds == 0


def test_with_no_target_yet_nothing_moves():
    run = Run("polymer-reactor", f"{GRADE_CHANGE}.faults=[{{ fault = 'bad', name = 'grade', until = 30 }}]", until=60)
    assert {(decision.mode, "grade" in decision.reason) for decision in run.between(0, 30)} == {("holding", True)}
    assert run.decisions[-1].writes


@slow
def test_on_the_wave_it_earns_what_foresight_would_with_few_solves():
    report = run_json("plant-emulator", "simulate", "williams-otto-drto", "--scenario=wave", "--strategy=drto")
    result = report["results"]["drto"]
    # A separate optimisation of the whole run, with the wave known in advance, earns 928.22 $/s.
    assert 928.1 <= result["mean_objective"] <= 928.23
    assert result["reoptimisations"] <= result["cycles"] / 10
    assert result["holds"] == 0


def test_after_a_step_it_goes_to_the_new_optimum_and_says_so():
    run = Run("williams-otto-drto", scenario="step", until=1000)
    # From a separate calculation: steady optimisation in every cycle earns 903.68 $/s over these 1000 s. The new
    # steady optimum earns 898.858 $/s, and the old set-points 891.412 (Sequeira and others give 898 and 891).
    assert run.result.mean_objective == approx(903.68, abs=0.3)
    proposal = run.between(300)[0].proposal
    assert proposal.target == approx({"Fb": 4.48828, "Tr": 89.0537}, abs=0.01)
    assert proposal.target_gain == approx(898.858 - 891.412, abs=0.1)
    assert proposal.plan["Fb"][-5] == approx(4.488, abs=0.01)
    assert len({len(values) for values in proposal.plan.values()}) == 1
    assert run.decisions[-1].loops["Fb"].value == approx(4.488, abs=0.005)


def decided(run):
    return [decision.proposal.figures["decision"] for decision in run.decisions]


def test_nothing_depends_on_the_units(tmp_path):
    plain, scaled = (Run(heater(tmp_path, *units)) for units in ((1, 1), (1e4, 1e-5)))
    assert decided(plain) == decided(scaled)
    assert scaled.true("T") == approx(plain.true("T"), abs=1e-3)
    assert max(plain.true("T")) == approx(105, abs=0.2)
    assert "T.max" in plain.decisions[-1].proposal.active


def test_the_triggers_differ_in_their_solves_and_each_decision_has_its_figures(tmp_path):
    config = heater(tmp_path)
    never, always = (Run(config, f"drto.trigger={trigger}", until=1200) for trigger in ("never", "always"))
    keen = Run(config, "drto.threshold=1e-4", until=1200)
    assert (never.result.reoptimisations, always.result.reoptimisations) == (2, 60)
    assert 2 < keen.result.reoptimisations < 40
    assert never.result.mean_objective == approx(always.result.mean_objective, rel=1e-3)
    for decision in keen.decisions[1:]:
        figures = decision.proposal.figures
        change = max(abs(figures["lagrangian_change"]), figures["sensitivity_change"])
        assert (figures["decision"] == "reoptimise") == (change > 1e-4 or "half of the horizon" in decision.reason)
    (_, note), *_ = ((time, note) for time, note in keen.notes("reoptimising") if time == 1000)
    assert note.fields["sensitivity_change"] > note.fields["threshold"]
    assert "above the threshold" in note.message


def test_a_failed_check_is_a_trigger_whatever_the_threshold():
    run = Run("polymer-reactor", "emulator.values.d1=1.05", "drto.threshold=1e9", until=100)
    rejected = [decision for decision in run.decisions if decision.proposal.figures.get("update") == "rejected"]
    assert rejected
    assert all(
        decision.request and "last good plan" in decision.reason and "the update breaks" in decision.reason
        for decision in rejected
    )


def test_the_lower_level_stays_inside_the_envelope(tmp_path):
    run = Run(
        heater(tmp_path), "drto.envelope=0.002", "setpoints.duty.max_step=100", "emulator.values.loss=0.08", until=1200
    )
    gaps = [
        abs(decision.proposal.moves["duty"] - decision.proposal.plan["duty"][0])
        for decision in run.decisions
        if decision.writes
    ]
    assert max(gaps) == approx(0.2)


def test_a_measured_limit_holds_under_a_wrong_model(tmp_path):
    corrected, plain = (
        Run(
            heater(tmp_path),
            "emulator.values.loss=0.06",
            f"estimation.modifiers={kind}",
            f"{STEP}.changes=[]",
            until=4000,
        )
        for kind in ("bias", "none")
    )
    assert corrected.result.final_values["T"] == approx(105, abs=0.2)
    assert plain.result.final_values["T"] > 105.5


def test_it_holds_too_when_the_estimated_parameters_cannot_explain_the_error():
    wrong = ["emulator.values.A3=3.2e12", "estimation.parameters=['A1']", "plant.limits.XG.max=0.08"]
    run = Run("williams-otto-drto", *wrong, "supervisor.period=15", "drto.intervals=15", until=3000)
    assert run.result.final_values["XG"] == approx(0.08, abs=2e-4)


def test_a_back_off_is_kept(tmp_path):
    run = Run(heater(tmp_path), "backoff.fixed={ 'T.max' = 3 }")
    assert run.result.final_values["T"] == approx(102, abs=0.02)


def test_a_limit_that_cannot_be_kept_is_broken_as_little_as_possible(tmp_path):
    run = Run(heater(tmp_path), "setpoints.duty.max=30", f"{STEP}.start.duty=25", until=800)
    assert (run.result.holds, run.result.final_values["duty"]) == (0, approx(30, abs=0.01))
    assert run.notes("plan_out_of_reach")[-1][1].fields["name"] == "waste"


def test_a_set_point_outside_its_limits_comes_back_and_every_is_obeyed(tmp_path):
    run = Run(heater(tmp_path), "setpoints.duty.max=60", "setpoints.duty.every=3", f"{STEP}.start.duty=67", until=900)
    assert run.result.holds == 0
    assert {decision.cycle % 3 for decision in run.decisions if decision.writes} == {0}
    assert run.true("duty", 300)[0] <= 60


@pytest.mark.parametrize("fault", ["local", "manual"])
def test_the_other_loops_are_optimised_around_one_that_is_taken_away(fault):
    tags = [f"setpoints.P2.{role}='ns=2;s={role}'" for role in ("remote", "manual")]
    script = [f"{STEP}.faults=[{{ fault = '{fault}', name = 'P2', at = 900, until = 5400 }}]", f"{STEP}.start.C2=37"]
    run = Run("evaporator", "drto.horizon=3600", "drto.intervals=12", *tags, *script, until=9000)
    assert run.result.holds == 0
    assert {write.name for decision in run.between(900, 5400) for write in decision.writes} == {"C2"}
    assert np.ptp(run.true("F200" if fault == "manual" else "P2", 4800, 5400)) < 0.2
    assert 34.95 < run.true("C2", 5300)[0] < 35.2  # from 37 to its limit, while the slow pressure loop still swings
    assert "P2" in {write.name for decision in run.between(5400) for write in decision.writes}


def test_out_of_control_it_advises_and_the_campaign_waits():
    run = Run("polymer-reactor", f"{GRADE_CHANGE}.faults=[{{ fault = 'switch-off', until = 800 }}]", until=1500)
    for decision in run.between(10, 800):
        assert (decision.mode, decision.writes) == ("off", ())
        assert decision.proposal.moves["FI"] == approx(0.0005, abs=1e-4)
        assert decision.proposal.target["Fcw"] == approx(0.186412, abs=1e-3)
    assert run.result.reoptimisations < 8
    assert run.result.final_values["Mn"] == approx(20000, rel=0.02)


def test_a_batch_runs_on_a_shrinking_horizon_across_a_restart_and_then_stops(tmp_path, monkeypatch):
    propose = Advisor.propose

    def restarting(advisor, cycle_input, memory):
        return propose(advisor, cycle_input, Memory(lasting=memory.lasting) if cycle_input.time == 1800 else memory)

    monkeypatch.setattr(Advisor, "propose", restarting)
    run = Run(batch(tmp_path), "estimation.parameters=['activity']", "emulator.values.activity=1.2", until=4000)
    assert [note.fields["duration"] for _, note in run.notes("plan_adopted")][-1] <= 1800
    foresight = plan(batch(tmp_path), A=1, B=0, activity=1.2)
    assert run.true("B", 3600)[0] == approx(foresight.values["B"][-1], abs=1e-3)
    assert {("is over" in decision.reason, decision.writes) for decision in run.between(3600)} == {(True, ())}


def test_a_signal_starts_and_stops_batches(tmp_path):
    changes = ", ".join(f"{{ at = {at}, name = 'running', to = {to} }}" for at, to in ((120, 1), (600, 0), (900, 1)))
    signal = ["signals.running.value=0", "drto.campaign.signal=running", f"emulator.scenarios.one.changes=[{changes}]"]
    run = Run(batch(tmp_path), *signal, until=1200)
    assert {
        ("no batch" in decision.reason, decision.writes) for decision in run.between(0, 120) + run.between(600, 900)
    } == {(True, ())}
    for begin in (120, 900):
        assert run.between(begin + 60)[0].proposal.plan["time"][-1] == approx(3540)


def test_a_late_plan_is_adopted_for_the_time_that_has_passed(tmp_path):
    run = Run(heater(tmp_path), "emulator.solve_delay=200", until=1600)
    assert {note.fields["age"] for _, note in run.notes("plan_adopted")} == {200}
    assert run.between(200)[0].proposal.plan["time"][-1] == approx(1000)
    assert any(decision.writes and decision.proposal.figures["decision"] == "wait" for decision in run.decisions)
    assert run.result.holds == 0


def failing(monkeypatch, start, end=float("inf")):
    work = Drto.work

    def broken(strategy, request):
        if start <= request.payload["time"] < end:
            raise NoResult("no luck")
        return work(strategy, request)

    monkeypatch.setattr(Drto, "work", broken)


def test_after_failed_solves_the_plan_stays_until_it_expires_and_the_hold_ends_with_its_cause(tmp_path, monkeypatch):
    failing(monkeypatch, 1, 1300)
    run = Run(heater(tmp_path), f"{STEP}.changes=[]", until=1600)
    assert {decision.mode for decision in run.between(0, 1200)} == {"active"}
    assert {(decision.mode, decision.writes) for decision in run.between(1200, 1300)} == {("holding", ())}
    assert all(words in run.between(1200)[0].reason for words in ("expired", "no luck"))
    assert run.decisions[-1].mode == "active"
    assert 3 < len(run.notes("plan_failed")) < 10


def test_after_a_failed_solve_a_plan_that_fails_its_check_is_not_followed(monkeypatch):
    failing(monkeypatch, 1)
    run = Run("polymer-reactor", "emulator.values.d1=1.05", until=600)
    first_hold = next(decision for decision in run.decisions if decision.mode == "holding")
    assert "the last plan no longer holds: the update breaks" in first_hold.reason
    assert not any(decision.writes for decision in run.between(first_hold.time))
    assert run.result.violation["T.max"] == 0


def test_an_unstable_plant_is_kept_in_place_until_the_first_plan_comes():
    run = Run("polymer-reactor", "emulator.values.d1=1.05", "emulator.solve_delay=600", until=590)
    assert run.true("T") == approx([360] * 59, abs=0.5)


@slow
def test_a_plant_too_unstable_for_updates_is_still_controlled(tmp_path):
    result = Run(runaway(tmp_path), until=300).result
    assert (result.holds, result.final_values["x"]) == (0, approx(0.8, abs=0.005))
    assert result.violation["x.max"] < 0.02


def test_a_horizon_of_a_few_cycles_is_refused(tmp_path):
    with pytest.raises(InputError, match="at least 4 cycles"):
        Run(heater(tmp_path), "drto.horizon=50")


def test_cycles_and_heartbeat_go_on_while_a_re_optimisation_takes_its_time(tmp_path):

    settings = ["drto.trigger=always", "supervisor.shed_after=1e6", "drto.horizon=9000", "supervisor.deadline=100"]
    with (
        Emulator("williams-otto-drto", scenario="wave", speed=10) as emulator,
        Daemon("williams-otto-drto", emulator.url, tmp_path, *settings, speed=10) as daemon,
    ):
        daemon.expect("plan_adopted")
        daemon.expect("cycle", mode="active")
        emulator.go()
        second = max(psutil.Process(daemon.pid).children(), key=lambda child: (child.create_time(), child.pid))
        second.suspend()
        try:
            mark = len(daemon.events)
            stalled = daemon.expect("cycle", lambda event: event["figures"].get("decision") == "wait", after=mark)
            mark, beats = daemon.events.index(stalled), len(emulator.all("write", role="heartbeat"))
            wait_for(lambda: len(daemon.all("cycle", mark)) > 10, daemon.tail)
            cycles = daemon.all("cycle", mark)[2:11]
            wait_for(lambda: len(emulator.all("write", role="heartbeat")) >= beats + 8, emulator.tail)
        finally:
            second.resume()
        assert {(event["mode"], event["figures"]["decision"], event["figures"]["update"]) for event in cycles} == {
            ("active", "wait", "optimal")
        }
        assert np.median(np.diff([event["time"] for event in cycles])) == approx(4, abs=1)
        assert daemon.expect("plan_adopted", lambda event: event["age"] > 30, after=mark)


@slow
def test_the_demo_makes_the_grade_change_over_opc_ua():
    report = run_json("rto-supervisor", "demo", "polymer-reactor", "--until=1500", "--set=emulator.values.d1=0.95")
    assert report["final_objective"] == approx(59.6, rel=0.03)  # F * D1 on grade B with these kinetics
