import pytest
from soak import failures, soak


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("strategy", "cycles"), [("rte", 4000), ("drto", 2000)])
def test_a_short_soak(tmp_path, strategy, cycles):
    report = soak(tmp_path, cycles, seed=1, strategy=strategy, upset_every=700)
    assert failures(report) == [], report
    assert report["scripted_faults"] >= 2
    assert report["modes"]["standby"]
