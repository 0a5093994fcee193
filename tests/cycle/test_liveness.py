"""Under any mix of faults the promises hold, and afterwards the plant is moving again or has been shed.

`support.site` has the model of the DCS and the judge. `soak_virtual.py` runs the same for a million cycles.
"""

from collections import Counter

import pytest
from support.site import run_site, site_setup

from supervisor.cycle.guard import Refused


def sites(folder, seeds, rounds=3, drto=False):
    setup = site_setup(folder)
    return sum((run_site(setup, folder / str(seed), seed, rounds, drto) for seed in seeds), Counter())


def test_the_promises_hold_and_nothing_stalls(tmp_path):
    counts = sites(tmp_path, range(12))
    for happening in ("holding", "sheds", "fail-overs", "confirmed", "ignored", "refused"):
        assert counts[happening], counts


@pytest.mark.parametrize("seed", [20014, 20044, 20066])
def test_so_it_is_when_two_instances_claim_at_once_behind_a_slow_gateway(tmp_path, seed):
    assert sites(tmp_path, [seed], rounds=8)["pairs"] == 1


@pytest.mark.parametrize("seed", [480, 553])
def test_so_it_is_when_both_instances_beat_on_a_tag_that_was_deaf(tmp_path, seed):
    assert sites(tmp_path, [seed], rounds=8)["pairs"] == 1


@pytest.mark.slow
def test_so_it_is_with_drto(tmp_path):
    assert sites(tmp_path, range(3), drto=True)["confirmed"] > 300


def refuse(*_):
    raise Refused("any change")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "broken", "complaint"),
    [
        ("supervisor.cycle.step.confirm", refuse, "nothing moves"),
        ("supervisor.cycle.heartbeat.NEVER_WRITTEN", (), "nothing moves"),
        ("supervisor.cycle.step.MOST_RECONNECTS", 10**9, "promise 9"),
        ("supervisor.cycle.handshake.doubt_enable", lambda _, state, time: state, "promise 10"),
        ("supervisor.cycle.readback._late_arrivals", lambda _, state, *rest: (state, []), "was read back"),
    ],
    ids=["drops on any change", "unwritten heartbeat", "flapping", "trusts zeros", "no correction"],
)
def test_the_judge_notices_a_broken_cycle(tmp_path, monkeypatch, target, broken, complaint):
    monkeypatch.setattr(target, broken)
    with pytest.raises(AssertionError, match=complaint):
        sites(tmp_path, range(60))
