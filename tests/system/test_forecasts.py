"""Forecasts in the real daemon: an array on a real server, and a file that is replaced under it."""

from datetime import UTC, datetime, timedelta

from support import Daemon, Emulator, run, run_json

from supervisor.journal.reader import read_journal
from supervisor.journal.recompute import recompute
from supervisor.journal.status import utc
from supervisor.settings.load import load

SPEED = 3000


def write_demand(folder, value):
    days = (datetime.now(UTC) + timedelta(days) for days in (-1, 30))
    (folder / "new").write_text("time,demand\n" + "".join(f"{day.isoformat()},{value}\n" for day in days))
    (folder / "new").replace(folder / "demand.csv")


def test_the_daemon_follows_an_array_and_a_file_and_its_cycles_can_be_recomputed(tmp_path):
    overrides = [
        'forecasts.price={node="nsu=urn:plant;s=Price", step="1h"}',
        f"forecasts.demand={{file='{tmp_path / 'demand.csv'}'}}",
        'emulator.scenarios.days.changes=[{at="4h", name="price", to=0.5}]',
    ]
    state = f"supervisor.state_dir={tmp_path / 'state'}"
    write_demand(tmp_path, 100)
    with Emulator("water-tower", *overrides, speed=SPEED) as emulator:
        sets = [f"--set={override}" for override in (*overrides, f"opcua.url={emulator.url}")]
        assert "forecast" not in run("rto-supervisor", "check", "water-tower", *sets).stdout
        planned = run_json("rto-supervisor", "plan", "water-tower", *sets)
        assert (round(planned["values"]["price"][0], 6), round(planned["values"]["price"][-1], 6)) == (0.2, 0.5)
        with Daemon("water-tower", emulator.url, tmp_path / "state", *overrides, speed=SPEED) as daemon:
            emulator.expect("write", lambda write: write["value"] > 150, role="setpoint")  # before the dear hours
            write_demand(tmp_path, 120)
            emulator.go()
            emulator.expect("write", lambda write: write["value"] < 50, role="setpoint")
            (tmp_path / "demand.csv").unlink()
            daemon.expect("forecast_missing", name="demand")
            assert daemon.stop() == 0
    with read_journal(tmp_path / "state") as reader:
        moves = [entry for entry in reader.cycles() if entry.proposal.get("moves")]
        assert [entry.cycle_input().forecasts["demand"].values for entry in (moves[0], moves[-1])] == [[100], [120]]
        assert all(recompute(load("water-tower", overrides), reader, entry).agrees for entry in (moves[0], moves[-1]))
    explained = run("rto-supervisor", "explain", "water-tower", utc(moves[0].wall), *sets, f"--set={state}").stdout
    assert "By its forecast, price would be 0.5 $/kWh in" in explained
    unreachable = run_json("rto-supervisor", "plan", "water-tower", *sets)
    assert (unreachable["status"], len(unreachable["warnings"])) == ("optimal", 2)
