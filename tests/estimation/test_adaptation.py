"""Biases, faulty sensors and parameters, in closed loop on plants that differ from their models."""

import pickle
from itertools import pairwise

import pytest
from pytest import approx
from support import Daemon, Emulator, unit
from support.closed_loop import OVEN, OVEN_TAGS, RUN, mismatched, oven, record, spied

from supervisor.journal.reader import read_journal
from supervisor.memory import Memory
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor

HOTTER = "emulator.values.gain=1.2"
FROM_COLD = f"{RUN}.start.duty=10"
WAVE = f'{RUN}.changes=[{{name = "feed", amplitude = 1, period = 500}}]'
GAIN = 'estimation.parameters=["gain"]'
QUICK = ["supervisor.period=20", "setpoints.Fb.max_step=0.1", "setpoints.Tr.max_step=1"]
STEP = "emulator.scenarios.step"


@pytest.mark.parametrize(("strategy", "gain"), [("rte", 0.7), ("rte", 3), ("rto", 1.2)])
def test_the_plants_limit_holds_and_not_the_models(tmp_path, strategy, gain):
    run = record(oven(tmp_path), strategy, f"emulator.values.gain={gain}", until=5000)
    assert run.final["T"] == approx(100, abs=0.1)
    assert max(values["T"] for values in run.truth[200:]) < 100.2


def test_without_modifiers_only_the_models_limit_holds(tmp_path):
    assert record(oven(tmp_path), "rte", HOTTER, "estimation.modifiers=none", until=600).final["T"] == approx(116)


@pytest.mark.parametrize(
    "trap",
    ["emulator.sensors.T={}", "emulator.sensors.T={delay = 60, noise = 0.1}", "estimation.steady={tolerance = 20.0}"],
)
def test_a_transient_or_a_lagging_reading_is_not_taken_for_a_bias(tmp_path, trap):
    run = record(oven(tmp_path), "rte", FROM_COLD, trap, until=3000)
    assert run.result.violation["T.max"] < 0.2
    assert run.final["T"] == approx(100, abs=0.7)


@pytest.mark.parametrize(
    "trap",
    [
        "emulator.sensors.T={interval = 300, delay = 300}",
        "emulator.sensors.T={delay = 600, noise = 0.1}",
        f'{RUN}.faults=[{{fault = "frozen", name = "T", at = 50}}]',
    ],
)
def test_a_reading_that_stands_still_is_reported_and_earns_a_margin(tmp_path, trap):
    run = record(oven(tmp_path), "rte", FROM_COLD, trap, until=2200)
    assert run.result.violation["T.max"] < 0.2
    assert run.events("reading_stuck")[0][1]["name"] == "T"
    assert 80 < run.final["T"] < 99.8


def test_a_plant_that_never_settles_is_judged_against_the_dynamic_model(tmp_path):
    run = record(oven(tmp_path), "rte", HOTTER, WAVE, until=2500)
    assert {fields["against"] for _, fields in run.events("bias_updated")} == {"dynamic"}
    margin = max(decision.proposal.backoff.get("T.max", 0.0) for decision in run.decisions[-100:])
    assert all(98.5 - margin < values["T"] < 100.5 for values in run.truth[-50:])


@pytest.mark.slow
def test_an_unstable_model_is_still_corrected_at_steady_state(tmp_path):
    # Its loop holds T; left alone, T would run away. The valve's limit is the one that the model gets wrong.
    model = """
        m = Model("runaway")
        heat = m.parameter("heat", 1.0)
        cooling = m.input("cooling", 50.0, min=0, max=100)
        T = m.state("T", 50.0)
        m.derivative(T, (heat * T - cooling) / 200)
        m.output("load", 2 * cooling, max=150)
        m.maximize(T)
    """
    tags = """
        [supervisor]
        period = 10
        [measurements]
        load = {}
        [setpoints.T]
        manipulates = "cooling"
        lag = 60
        min = 0
        max = 95
        max_step = 1.0
        [emulator]
        values.heat = 1.2
        scenarios.run.duration = 6000
    """
    assert record(unit(tmp_path, model, tags), "rte").final["load"] == approx(150, abs=0.15)


@pytest.mark.slow
def test_a_valve_at_the_end_of_its_travel_is_relieved():
    fouled = f'{STEP}={{duration = 30000, changes = [{{at = 600, name = "UA1", to = 5.6}}]}}'
    run = record("evaporator", "rte", "estimation.parameters=[]", fouled)
    assert min(values["C2"] for values in run.truth) < 33
    assert (run.final["C2"], run.final["P100"]) == approx((35, 400), rel=3e-3)


def biased(name, size, *overrides):
    scenario = f'{STEP}={{duration = 5000, faults = [{{at = 500, fault = "bias", name = "{name}", value = {size}}}]}}'
    return record("williams-otto", "rte", *QUICK, "measurements.Fa.sigma=0.01", scenario, *overrides)


def test_a_biased_flowmeter_is_named_and_does_not_drag_the_optimum():
    run = biased("Fa", 0.2)
    assert run.events("sensor_suspect")[-1][1] == {"name": "Fa", "error": approx(0.2, abs=5e-3)}
    assert (run.final["Fb"], run.final["Tr"]) == approx((4.7933, 89.882), abs=0.02)


def test_a_biased_analyser_does_not_drag_a_parameter():
    run = biased("XP", 0.01, 'estimation.parameters=["A1", "A2"]')
    assert {fields["name"] for _, fields in run.events("sensor_suspect")} == {"XP"}
    assert not run.write_times


@pytest.mark.slow
@pytest.mark.parametrize(("size", "trust", "XG"), [(-0.01, "false", 0.08), (0.01, "false", 0.07), (0.01, "true", 0.08)])
def test_a_suspect_sensor_on_a_limit_is_obeyed_only_on_the_safe_side(size, trust, XG):
    run = biased("XG", size, "plant.limits.XG.max=0.08", f"estimation.trust_model={trust}")
    assert run.events("sensor_suspect")[-1][1]["name"] == "XG"
    assert run.final["XG"] == approx(XG - run.decisions[-1].proposal.backoff["XG.max"], abs=3e-4)
    assert run.final["XG"] > XG - 2e-3


@pytest.mark.slow
def test_a_repaired_sensor_is_trusted_again():
    run = biased(
        "Fa",
        0.2,
        f'{STEP}.faults=[{{at = 500, until = 4000, fault = "bias", name = "Fa", value = 0.2}}]',
        f"{STEP}.duration=9000",
    )
    assert {fields["name"] for _, fields in run.events("sensor_suspect")} == {"Fa"}
    assert run.events("sensor_suspect")[-1][0] < 7000
    assert (run.final["Fb"], run.final["Tr"]) == approx((4.7933, 89.882), abs=0.05)


@pytest.mark.slow
def test_of_two_sensors_that_explain_a_misfit_the_one_that_needs_no_other_change_is_named():
    run = record("evaporator", "rte", scenario="biased-sensor")
    assert {fields["name"] for _, fields in run.events("sensor_suspect")} == {"F1"}
    assert (run.final["P2"], run.known["C1"]) == approx((57.72, 5), rel=5e-3)


def test_a_fouling_exchanger_is_tracked():
    run = record("evaporator", "rte", scenario="fouling", until=30000)
    estimates = [decision.proposal.known["UA1"] for decision in run.decisions]
    assert run.final["UA1"] < 8.9
    assert estimates == approx([values["UA1"] for values in run.truth], rel=0.015)
    assert (run.known["C1"], run.known["UA2"]) == approx((5, 6.84), rel=2e-3)


@pytest.mark.parametrize("strategy", ["rte", "rto"])
def test_estimation_goes_on_with_a_loop_in_manual(strategy):
    manual = [
        'setpoints.P2.manual="s=P2.manual"',
        f'{STEP}={{duration = 4000, faults = [{{fault = "manual", name = "P2"}}]}}',
    ]
    run = record("evaporator", strategy, *manual, "emulator.values.UA1=9.0")
    assert (run.result.holds, run.known["UA1"]) == (0, approx(9, abs=0.01))


def test_an_estimate_keeps_its_rate_and_its_bounds(tmp_path):
    run = record(oven(tmp_path), "rte", HOTTER, GAIN, "estimation.bounds.gain={max = 1.15, max_step = 0.05}")
    assert [fields["value"] for _, fields in run.events("parameter_updated")] == approx([1.05, 1.1, 1.15])
    assert run.events("parameter_at_bound")
    assert run.final["T"] == approx(100, abs=0.02)  # the bias makes up the rest


@pytest.mark.slow
@pytest.mark.parametrize("method", ["steady", "filter"])
def test_parameters_that_the_data_cannot_identify_are_refused(method):
    both = ['estimation.parameters=["A1", "A2", "B2"]', "emulator.values={A1 = 1.5e6, A2 = 6e8}", f"{STEP}.changes=[]"]
    run = record("williams-otto", "rte", *QUICK, *both, f"estimation.method={method}", until=1500)
    assert {fields["name"] for _, fields in run.events("parameter_refused")} == {"A2", "B2"}
    assert (run.known["A1"], run.known["A2"], run.known["B2"]) == (approx(1.5e6, rel=5e-3), 7.211e8, 8333)


@pytest.mark.parametrize(("method", "gain"), [("auto", 1.2), ("filter", 1.2), ("steady", 1.0)])
def test_the_filter_follows_a_plant_that_never_settles(tmp_path, method, gain):
    run = record(oven(tmp_path), "rte", HOTTER, WAVE, GAIN, f"estimation.method={method}", until=2000)
    estimates = [decision.proposal.known["gain"] for decision in run.decisions]
    assert estimates[-1] == approx(gain, abs=5e-3)
    assert max(abs(b - a) for a, b in pairwise(estimates)) <= 0.1 * 10 / 120 + 1e-9


@pytest.mark.parametrize("upset", [f"{RUN}.changes=[]", WAVE], ids=["steady", "wave"])
def test_an_error_is_not_corrected_twice_by_a_bias_and_a_parameter(tmp_path, upset):
    run = record(oven(tmp_path), "rte", "emulator.values.gain=0.7", GAIN, upset, until=3000)
    assert run.known["gain"] == approx(0.7, abs=0.01)
    assert run.result.violation["T.max"] < 1
    assert run.final["T"] > 99 - run.decisions[-1].proposal.backoff.get("T.max", 0.0)


STATIC = OVEN.replace('m.state("T"', 'm.algebraic("T"').replace("m.derivative(T, ", "m.equation(")


@pytest.mark.parametrize("method", ["auto", "filter"])
def test_a_model_without_states_learns_the_plants_gain_and_its_lag(tmp_path, method):
    config = mismatched(tmp_path, STATIC, OVEN, OVEN_TAGS)
    run = record(config, "rte", HOTTER, GAIN, FROM_COLD, f"estimation.method={method}", until=3000)
    assert run.result.violation["T.max"] < 1
    assert (run.final["T"], run.known["gain"]) == (approx(100, abs=0.2), approx(1.2, abs=0.03))
    lag = next(entry for entry in run.decisions[-1].proposal.corrections if entry["what"] == "the lag of T")
    assert float(lag["amount"].removesuffix(" s")) == approx(120, rel=0.2)


def test_a_model_whose_dynamics_cannot_be_simulated_is_corrected_as_a_steady_one(tmp_path):
    # Its equation fixes a state, so it has index 2.
    high_index = OVEN.replace("m.derivative(T, (20", 'm.derivative(T, m.algebraic("slack", 0.0))\n    m.equation((20')
    run = record(mismatched(tmp_path, high_index, OVEN, OVEN_TAGS), "rte", HOTTER, FROM_COLD, until=3000)
    assert (run.result.holds, run.final["T"]) == (0, approx(100, abs=0.2))


@pytest.mark.slow
def test_a_plant_much_slower_than_its_model_does_not_wind_the_bias_up(tmp_path):
    config = mismatched(tmp_path, OVEN, OVEN.replace("/ 120", "/ 600"), OVEN_TAGS)
    run = record(config, "rte", FROM_COLD, until=7000)
    assert run.result.violation["T.max"] < 2
    assert run.final["T"] == approx(100, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "settings"), [("rte", [GAIN, WAVE]), ("rto", ["estimation.modifiers=gradient", GAIN])]
)
def test_all_that_is_learnt_is_in_the_memory(tmp_path, strategy, settings):
    config, settings = oven(tmp_path), [HOTTER, f"supervisor.strategy={strategy}", *settings]
    with spied() as asked:
        record(config, strategy, *settings, until=1200 if strategy == "rte" else 4000)
    fresh = Advisor(pickle.loads(pickle.dumps(load(config, settings))))
    for cycle_input, memory, proposal in reversed(asked):
        again = fresh.propose(cycle_input, Memory(**memory)).proposal
        assert (again.reason, again.moves) == (proposal.reason, approx(proposal.moves))


@pytest.mark.slow
def test_the_daemon_logs_a_faulty_sensor_and_keeps_its_estimates_across_a_restart(tmp_path):
    truth = ["emulator.values.UA1=9.0", "emulator.scenarios.biased-sensor.duration=1e6"]
    with Emulator("evaporator", *truth, speed=600, scenario="biased-sensor") as plant:
        with Daemon("evaporator", plant.url, tmp_path, "estimation.steady.window=2400", speed=600) as daemon:
            daemon.expect("cycle")
            plant.go()
            found = daemon.events.index(daemon.expect("sensor_suspect", name="F1"))
            daemon.expect("parameter_updated", lambda one: abs(one["value"] - 9) < 0.1, after=found, name="UA1")
            assert daemon.stop() == 0
        with Daemon(
            "evaporator", plant.url, tmp_path, "estimation.method=steady", "estimation.steady.window=1e6", speed=600
        ) as daemon:
            daemon.expect("cycle", mode="active")
            assert daemon.stop() == 0
    with read_journal(tmp_path) as journal:
        assert journal.latest().record["proposal"]["known"]["UA1"] == approx(9, abs=0.1)


def test_a_coarse_reading_is_not_taken_for_a_late_one(tmp_path):
    run = record(oven(tmp_path), "rte", FROM_COLD, "emulator.analogue_type=Int16", "setpoints.duty.every=3", until=3000)
    assert not run.events("reading_stuck")
    assert run.final["T"] == approx(99.5, abs=1)
