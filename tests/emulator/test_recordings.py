"""A historian's export as an emulator scenario."""

import pytest
from support import run_json, simulate, unit

from supervisor.errors import InputError

MODEL = """
m = Model("tank", time_unit="s")
d = m.disturbance("d", 5.0)
price = m.parameter("price", 1.0)
u = m.input("u", 1.0, min=0, max=2)
x = m.state("x", 1.0)
m.derivative(x, (u - x) / 20)
m.maximize(d + price - (x - 1) ** 2)
"""
SETTINGS = """
[supervisor]
period = 10
[measurements.d]
node = "s=FI7.PV"
scale = 0.1
[setpoints.u]
max_step = 0.1
[emulator.scenarios.monday]
duration = 100
changes = [{ name = "d", at = 20, file = "monday.csv" }, { name = "price", at = 20, file = "monday.csv" }]
"""
EXPORT = """Time;FI7.PV;Preis
03/02/2025 08:00:45;40;3
03/02/2025 08:00:30;Bad;2
03/02/2025 08:00:15;70;2
03/02/2025 08:00:00;55;1
"""
OPTIONS = ("replay.date_order=day-first", "replay.columns.price=Preis")


@pytest.fixture
def config(tmp_path):
    (tmp_path / "monday.csv").write_text(EXPORT)
    return unit(tmp_path, MODEL, SETTINGS)


def course(config, name, *overrides):
    seen = []
    simulate(config, "none", *OPTIONS, *overrides, watch=lambda dcs, _: seen.append(dcs.plant.process.value(name)))
    return seen


def test_a_disturbance_drifts_between_its_good_samples_and_a_price_steps(config):
    assert course(config, "d") == pytest.approx([5, 5, 5.5, 6.5, 6.5, 5.5, 4.5, 4, 4, 4])
    assert course(config, "price") == pytest.approx([1, 1, 1, 1, 2, 2, 2, 3, 3, 3])


def test_the_true_plant_follows_the_samples_between_cycles_too(config):
    d = 5 * 20 + (5.5 + 7) / 2 * 15 + (7 + 4) / 2 * 30 + 4 * 35
    price = 1 * 35 + 2 * 30 + 3 * 35
    sets = [f"--set={option}" for option in OPTIONS]
    results = run_json("plant-emulator", "simulate", config, *sets, cwd="/")["results"]
    assert [one["mean_objective"] for one in results.values()] == pytest.approx([(d + price) / 100] * 2, rel=1e-6)


def test_a_gap_is_not_bridged(config):
    config.with_name("monday.csv").write_text(
        "time (s),d,Preis\n" + "".join(f"{time},{value},1\n" for time, value in ((0, 50), (5, 50), (10, 60), (70, 90)))
    )
    assert course(config, "d", "replay.max_gap=30") == pytest.approx([5, 5, 5, 6, 6, 6, 6, 6, 6, 9])


def test_a_file_that_cannot_drive_the_scenario_is_refused_with_its_cause(config):
    with pytest.raises(InputError, match=r"monday\.csv, line 2.*replay\.date_order"):
        simulate(config, "none")
    with pytest.raises(InputError, match=r"no good sample of price; replay\.columns\.price"):
        simulate(config, "none", OPTIONS[0])
    config.with_name("monday.csv").unlink()
    with pytest.raises(InputError, match=r"cannot read .*monday\.csv"):
        simulate(config, "none")
