import pytest
from soak import failures, soak


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_a_short_soak(tmp_path):
    report = soak(tmp_path, cycles=4000, seed=1, upset_every=700)
    assert failures(report) == [], report
    assert report["scripted_faults"] >= 5
    assert report["modes"]["holding"]
