"""Back-off on line: every strategy keeps a margin, an adapted one follows the noise, and the log prices it."""

import numpy as np
import pytest
from support import simulate, unit
from support.closed_loop import record, spied

from supervisor.errors import InputError
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor

STILL = ("emulator.scenarios.still={duration=7200, start={C2=25.1}}", "emulator.sensors={}", "backoff.adapted={}")
NO_DEFAULTS = "estimation.modifiers=none"
OVEN = """
    m = Model("oven")
    d, u, T = m.disturbance("d", 0), m.input("u", 5, min=0, max=40), m.state("T", 10, max=20)
    m.derivative(T, (2 * u + d - T) / m.parameter("tau", 30))
    m.maximize(u)
"""
OVEN_SETTINGS = """
    [supervisor]
    period = 10
    [measurements.T]
    [setpoints.u]
    max_step = 1
    [backoff.adapted]
    T.max = { most = 5 }
    [emulator.scenarios.noisy]
    duration = 10000
    start = { u = 7 }
    changes = [{ name = "d", noise = 1, correlation_time = 10 }]
"""


class Trace:
    def __init__(self, variable):
        self.variable, self.values, self.proposals = variable, [], []

    def __call__(self, dcs, decision):
        self.values.append(dcs.plant.process.value(self.variable))
        self.proposals.append(decision.proposal)

    def notes(self, event):
        return [note for one in self.proposals for note in one.notes if note.event == event]


def cost_of(*limits):
    """What tighter limits cost, by the optimiser that `optimize` uses."""
    return find_optimum(load("evaporator-backoff", [f"plant.limits.{one}" for one in limits])).objective


@pytest.mark.parametrize("strategy", ["rte", "rto", "drto", "policy"])
def test_every_strategy_keeps_a_margin_on_a_set_point_and_logs_its_cost(strategy):
    trace, horizon = Trace("C2"), "drto={horizon=3600, intervals=15}"
    result = simulate(
        "evaporator-stochastic", strategy, *STILL, horizon, "backoff.fixed.C2.min=0.5", scenario="still", watch=trace
    )
    assert result.final_values["C2"] == pytest.approx(25.5, abs=0.01) and result.holds == 0
    (note,) = trace.notes("backoff")
    cost = pytest.approx(cost_of("C2.min=25.5") - cost_of(), rel=1e-3)
    assert note.fields == {"limit": "C2.min", "margin": 0.5, "cost": cost, "spread": None}
    assert trace.proposals[-1].figures["backoff_cost"] == cost


def test_a_margin_costs_only_for_the_part_that_binds():
    trace = Trace("F200")
    margins = 'backoff.fixed={"F200.max"=230, "P2.min"=1}'
    simulate("evaporator-stochastic", "rte", *STILL, NO_DEFAULTS, margins, scenario="still", watch=trace)
    assert trace.values[-1] == pytest.approx(170, abs=0.5)
    costs = {note.fields["limit"]: note.fields["cost"] for note in trace.notes("backoff")}
    assert costs == pytest.approx({"F200.max": cost_of("F200.max=170") - cost_of(), "P2.min": 0}, rel=1e-3)


def test_margins_that_cannot_be_kept_have_no_price():
    trace = Trace("C2")
    margins = 'backoff.fixed={"F200.max"=290, "P2.max"=39}'
    simulate("evaporator-stochastic", "rte", *STILL, margins, scenario="still", until=600, watch=trace)
    assert [note.fields["cost"] for note in trace.notes("backoff")] == [None, None]


def test_with_no_margins_nothing_is_added():
    trace = Trace("C2")
    simulate("evaporator-stochastic", "rte", *STILL, NO_DEFAULTS, scenario="still", until=600, watch=trace)
    assert not trace.notes("backoff") and "backoff_cost" not in trace.proposals[-1].figures


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_the_noisy_evaporator_breaks_its_purity_as_often_as_asked(seed):
    trace = Trace("C2")
    simulate("evaporator-stochastic", "rte", f"emulator.scenarios.noisy.seed={seed}", until=172800, watch=trace)
    assert np.mean(np.array(trace.values) < 25) == pytest.approx(0.05, abs=0.025)


@pytest.mark.slow
def test_when_the_noise_drops_the_adapted_margin_costs_less_than_the_worst_case():
    """The fixed margin is the one that the noisy day needs, not the configured most."""
    trace = Trace("C2")
    adapted = simulate("evaporator-stochastic", "rte", scenario="calming", watch=trace)
    margins = [one.backoff["C2.min"] for one in trace.proposals]
    worst = np.median(margins[:720])
    fixed = simulate(
        "evaporator-stochastic", "rte", "backoff.adapted={}", f"backoff.fixed.C2.min={worst}", scenario="calming"
    )
    assert adapted.mean_objective < fixed.mean_objective - 50
    assert margins[-1] == pytest.approx(worst / 4, rel=0.3)
    assert np.mean(np.array(trace.values) < 25) < 0.07


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        (),
        ("emulator.values.d=1", "estimation.modifiers=none"),
        ("measurements.d={}", "setpoints.u.max_step=0.03", "plant.values.tau=1"),
    ],
    ids=["unmeasured noise", "a wrong model", "measured noise that outruns the moves"],
)
def test_a_limit_that_no_loop_holds(tmp_path, overrides):
    """Three seeds together: one run holds only a few dozen excursions."""
    traces = [Trace("T") for _ in range(3)]
    for seed, trace in enumerate(traces):
        simulate(
            unit(tmp_path, OVEN, OVEN_SETTINGS), None, *overrides, f"emulator.scenarios.noisy.seed={seed}", watch=trace
        )
    assert np.mean(np.array([trace.values[100:] for trace in traces]) > 20) == pytest.approx(0.05, abs=0.025)


def test_a_quiet_plant_closes_in_and_its_own_moves_do_not_widen_the_margin(tmp_path):
    trace, quiet = Trace("T"), "emulator.scenarios.noisy.changes=[]"
    path = unit(tmp_path, OVEN, OVEN_SETTINGS)
    simulate(path, None, quiet, "backoff.adapted.T.max={most=5, least=0.2, memory=300}", until=3000, watch=trace)
    margins = [one.backoff["T.max"] for one in trace.proposals]
    assert (margins[0], margins[-1]) == (5, 0.2) and max(trace.values) < 20
    assert trace.values[-1] == pytest.approx(19.8, abs=0.01)


def margins_of(run):
    return [decision.proposal.backoff.get("T.max", 0.0) for decision in run.decisions]


def test_the_default_margin_follows_the_predictions_error_and_dies_away_in_calm(tmp_path):
    upsets = 'emulator.scenarios.noisy.changes=[{name = "d", noise = 1, correlation_time = 10, until = 2000}]'
    exact = "measurements.T.sigma=0.02"  # or else some of the plant's noise passes for the sensor's
    run = record(unit(tmp_path, OVEN, OVEN_SETTINGS), None, "backoff.adapted={}", exact, upsets, until=9000)
    scatter = np.std([values["T"] for values in run.truth[100:200]])
    assert 1.5 * scatter < np.mean(margins_of(run)[100:200]) < 4 * scatter
    assert np.mean([values["T"] > 20 for values in run.truth[:200]]) < 0.04
    assert (margins_of(run)[-1], run.final["T"]) == (pytest.approx(0, abs=0.02), pytest.approx(20, abs=0.02))


def test_a_higher_confidence_widens_an_adapted_margin_by_its_normal_quantile(tmp_path):
    config, confidences = unit(tmp_path, OVEN, OVEN_SETTINGS), (0.95, 0.999)
    runs = [record(config, None, f"backoff.adapted.T.max.confidence={own}", until=2000) for own in confidences]
    assert margins_of(runs[1])[-1] / margins_of(runs[0])[-1] == pytest.approx(3.090 / 1.645, rel=0.15)


def test_a_restart_keeps_the_margin(tmp_path):
    config = unit(tmp_path, OVEN, OVEN_SETTINGS)
    with spied() as asked:
        record(config, None, until=2000)
    cycle_input, memory, before = asked[-1]
    after = Advisor(load(config)).propose(cycle_input, Memory(lasting=memory["lasting"])).proposal
    assert 0.9 < after.backoff["T.max"] / before.backoff["T.max"] < 2  # the correlations of the estimate are lost
    assert before.backoff["T.max"] < 1  # and not the 5 from which it started


def test_a_wild_reading_does_not_widen_the_margin(tmp_path):
    spike = 'emulator.scenarios.noisy.faults=[{fault = "bias", name = "T", value = -1e9, at = 1500, until = 1510}]'
    margins = margins_of(record(unit(tmp_path, OVEN, OVEN_SETTINGS), None, spike, until=2000))
    assert max(margins[155:]) < 1.5 * max(margins[100:150])


def test_a_margin_that_is_too_small_for_the_noise_says_so(tmp_path):
    run = record(unit(tmp_path, OVEN, OVEN_SETTINGS), None, "backoff.adapted.T.max.most=0.1", until=1000)
    assert margins_of(run)[-1] == 0.1
    assert run.events("backoff_short")[-1][1]["limit"] == "T.max"


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("backoff.fixed.P2=1", "no limit 'P2'; choose from|did you mean 'P2.m"),
        ("backoff.fixed.T4.max=1", "no limit 'T4.max'"),
        ("backoff.fixed.P2.min=-1", "greater than or equal to 0"),
        ("backoff.fixed.P2={min=25, max=25}", "leave P2 no room"),
        ("backoff.fixed.C2.min=1", "also has a fixed margin"),
        ("backoff.adapted.P100.max.most=9", r"add \[measurements.P100\]"),
        ("backoff.adapted.P2.max.least=1", "most: missing"),
        ("backoff.adapted.C2.min.least=3", "least 3 is above most 2"),
        ("backoff.adapted.C2.min.memory=200", "at least 10 cycles"),
        ("backoff.adapted.C2.min.confidance=0.9", "did you mean 'confidence'"),
    ],
)
def test_bad_margins_are_explained(override, words):
    with pytest.raises(InputError, match=words):
        load("evaporator-stochastic", [override])
