"""A restart, a reload or a solver's error forgets nothing that keeps a limit."""

from unittest.mock import patch

import pytest
from pytest import approx
from support import unit
from support.closed_loop import OVEN, OVEN_TAGS, RUN, oven, record

from supervisor.memory import Memory
from supervisor.settings.load import load
from supervisor.strategies.advisor import Advisor
from supervisor.strategies.rte import Rte

PRICED = OVEN.replace("0.5 * T", 'm.parameter("price", 0.5) * T')
LOST_FEED = [
    "measurements={feed = {critical = false}}",
    f'{RUN}.changes=[{{at = 200, name = "feed", to = 8}}]',
    f'{RUN}.faults=[{{at = 600, name = "feed", fault = "bad"}}]',
]


def restarted(at, config, *overrides, **options):
    """A run whose advisor is replaced at this time, keeping only the lasting memory. `reload` are its new settings."""
    propose, successor = Advisor.propose, Advisor(load(config, [*overrides, *options.pop("reload", ())]))

    def interrupted(advisor, cycle_input, memory):
        memory = Memory(lasting=memory.lasting) if cycle_input.time == at else memory
        return propose(successor if cycle_input.time >= at else advisor, cycle_input, memory)

    with patch.object(Advisor, "propose", interrupted):
        return record(config, "rte", *overrides, **options)


def test_a_disturbance_that_has_gone_bad_keeps_its_last_value_across_a_restart(tmp_path):
    run = restarted(1000, oven(tmp_path), *LOST_FEED, until=2000)
    assert (run.known["feed"], run.final["T"]) == approx((8, 100), abs=0.01)


@pytest.mark.parametrize("measured", ["", ", T = {}"])
def test_a_solvers_error_costs_one_hold_and_nothing_else(tmp_path, measured):
    decide, hotter = Rte.decide, [f"emulator.values.gain={1.2 if measured else 1}"]

    def failing(strategy, cycle_input, *others):
        return 1 / 0 if cycle_input.time == 1500 else decide(strategy, cycle_input, *others)

    with patch.object(Rte, "decide", failing):
        run = record(
            oven(tmp_path),
            "rte",
            *LOST_FEED,
            *hotter,
            f"measurements={{feed = {{critical = false}}{measured}}}",
            until=2200,
        )
    assert run.result.holds == 1
    assert [values["T"] for values in run.truth[150:]] == approx([100] * 70, abs=0.3)


def test_a_disturbance_that_has_never_been_good_is_estimated_or_else_holds(tmp_path):
    never = [
        f'{RUN}.faults=[{{name = "feed", fault = "bad"}}]',
        "emulator.values.feed=8",
        "measurements.feed.critical=false",
    ]
    assert record(oven(tmp_path), "rte", *never, until=2000).final["T"] == approx(100, abs=0.1)
    blind = record(oven(tmp_path), "rte", *never, "measurements={feed = {critical = false}}", until=50)
    assert not blind.write_times
    assert "feed has had no good reading" in blind.decisions[-1].reason


@pytest.mark.parametrize("change", ["plant.values.price=0.51", "plant.values.gain=0.8", "plant.limits.T.max=100"])
def test_a_reload_keeps_the_plant_on_its_limit(tmp_path, change):
    config = unit(tmp_path, PRICED, OVEN_TAGS)
    run = restarted(1500, config, "emulator.values.gain=1.2", reload=[change], until=3000)
    assert max(values["T"] for values in run.truth[150:]) < 100.5
    assert run.final["T"] == approx(100, abs=0.1)


def test_a_faulty_sensor_is_still_distrusted_after_a_restart():
    quick = [
        "supervisor.period=20",
        "setpoints.Fb.max_step=0.1",
        "setpoints.Tr.max_step=1",
        "measurements.Fa.sigma=0.01",
    ]
    fault = 'emulator.scenarios.step={duration = 6000, faults = [{at = 500, fault = "bias", name = "Fa", value = 0.2}]}'
    run = restarted(5000, "williams-otto", *quick, fault)
    assert [values["Fb"] for values in run.truth[245:]] == approx([4.7933] * 55, abs=0.01)
