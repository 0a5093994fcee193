import numpy as np
import pytest
from support import run

from supervisor.historian.columns import read_columns

FAULTS = (
    "emulator.scenarios.feed.faults=[{fault='operator-setpoint', name='R', at=120, value=2.0},"
    "{fault='bad', name='xB', at=180, until=300}]"
)


def test_a_run_is_written_as_an_export_that_reads_back(tmp_path):
    path = tmp_path / "run.csv"
    run("plant-emulator", "simulate", "wood-berry", "--strategy=none", "--until=20min", "--set", FAULTS, "--csv", path)
    columns = read_columns(path, ["R", "xD", "xB"]).columns
    assert columns["R"].times.tolist() == list(range(0, 1200, 60))
    assert columns["R"].values.tolist() == [1.95] * 2 + [2.0] * 18
    assert columns["R"].unit == "lb/min"
    assert np.flatnonzero(np.isnan(columns["xB"].values)).tolist() == [3, 4]
    assert columns["xD"].values[-1] == pytest.approx(96.25 + 0.05 * 12.8 * (1 - np.exp(-16 / 16.7)), abs=1e-3)


def test_another_file_is_not_replaced(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text("when,R\n0,1\n")
    result = run("plant-emulator", "simulate", "wood-berry", "--strategy=none", "--csv", path, status=2)
    assert "not the record of an earlier run" in result.stderr
    assert path.read_text() == "when,R\n0,1\n"
