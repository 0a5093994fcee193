import tomllib

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import curve_fit
from support import run, run_json, unit
from support.monitor import rehearse
from support.records import TANK, TANK_TAGS, TANK_TRUTH, parameter_scores, recorded, steps, tank_test

from supervisor.errors import InputError
from supervisor.fitting.parameters.fit import fit_parameters
from supervisor.fitting.parameters.records import from_exports
from supervisor.reports.fit import FitReport
from supervisor.settings.load import load

NOISE = "sensors = { T = { noise = 0.2 }, c = { noise = 0.003 } }"


def fitted(config, *paths, overrides=()):
    setup = load(config, overrides)
    records = from_exports(setup, paths, lambda *_: None)
    fit = fit_parameters(setup, records)
    return FitReport(setup, records, fit).as_json() | {"runs": len(records.runs), "method": fit.method}


def export(path, **columns):
    header = ",".join(["Time [s]", *list(columns)[1:]])
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=header, comments="")
    return path


def assert_true_values(result, truth=TANK_TRUTH, precision=0.02):
    for name, value in truth.items():
        assert abs(result["values"][name] - value) < 4 * result["errors"][name] < 4 * precision * value, name


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    return tank_test(tmp_path_factory.mktemp("tank"), scenario=f"{NOISE}\ninitial = {{ T = 30, c = 0.9 }}")


def test_the_command_recovers_the_parameters_and_its_lines_can_be_pasted(tank, tmp_path):
    config, record = tank
    result = run_json("rto-supervisor", "fit", config, record, "--report", tmp_path / "fit.html")
    assert (result["status"], result["unidentified"], result["doubts"]) == ("fitted", [], {})
    assert_true_values(result)
    assert result["rms"] == pytest.approx({"T": 0.2, "c": 0.003}, rel=0.15)
    assert result["held_out_rms"] == pytest.approx(result["rms"], rel=0.1)
    pasted = load(unit(tmp_path, TANK, TANK_TAGS + result["fragment"]))
    assert pasted.model.variables["k"].value == pytest.approx(result["values"]["k"], rel=1e-5)
    assert "Measured against fitted" in (tmp_path / "fit.html").read_text()
    assert 'm.parameter("k", 0.3' in run("rto-supervisor", "fit", config, record).stdout


def test_gaps_bad_samples_spikes_and_several_files(tmp_path):
    faults = [
        '{ fault = "bad", name = "c", at = 1000, until = 2500 }',
        '{ fault = "bad", name = "feed", at = 4000, until = 5500 }',
        '{ fault = "bias", name = "T", at = 7020, until = 7080, value = 500 }',
        '{ fault = "bias", name = "T", at = 8000, until = 8600, value = -15 }',
    ]
    config, record = tank_test(tmp_path, 300, NOISE, faults)
    lines = record.read_text().splitlines(keepends=True)
    (tmp_path / "a.csv").write_text("".join(lines[:170] + lines[200:240]))
    (tmp_path / "b.csv").write_text("".join(lines[:1] + lines[250:]))
    result = fitted(config, tmp_path / "a.csv", tmp_path / "b.csv")
    assert result["runs"] == 4
    assert_true_values(result)


@pytest.mark.parametrize("told", [[], ["estimation.filter.delay.c=420"]])
def test_a_late_analyser(tmp_path, told):
    sensors = "sensors = { T = { noise = 0.2 }, c = { noise = 0.001, interval = 300, delay = 420 } }"
    result = fitted(*tank_test(tmp_path, scenario=sensors), overrides=told)
    assert_true_values(result)
    assert result["rms"]["c"] < 0.0015
    assert result["delays"] == pytest.approx({} if told else {"c": 420}, abs=20)


def test_parameters_that_the_data_cannot_tell_are_named(tank, tmp_path):
    model = TANK.replace("- k * ca.exp", '- k * m.parameter("activity", 1) * ca.exp')
    listed = 'estimation.parameters=["k", "activity", "loss", "price"]'
    result = fitted(unit(tmp_path, model, TANK_TAGS), tank[1], overrides=[listed])
    assert result["unidentified"] == ["k", "activity", "price"]
    assert result["doubts"]["k"] == "cannot be told from activity"
    values = {"k": 0.2, "activity": 1} | tomllib.loads(result["fragment"])["plant"]["values"]
    assert "price" not in values
    assert values["k"] * values["activity"] == pytest.approx(0.31, rel=0.01)
    assert_true_values(result, {"loss": 0.62})


def test_a_parameter_that_changes_within_the_record_is_doubted(tmp_path):
    change = 'start = { duty = 40 }\nchanges = [{ name = "k", at = 7200, to = 0.2 }]\n'
    result = fitted(*recorded(tmp_path, TANK, TANK_TAGS, 240, steps({"duty": (50, 32)}, 240, 40), change + NOISE))
    assert "two halves" in result["doubts"]["k"]
    assert list(tomllib.loads(result["fragment"])["plant"]["values"]) == ["loss"]
    assert result["held_out_rms"]["c"] > 1.5 * result["rms"]["c"]


def test_a_bound_is_kept_and_reported(tank):
    result = fitted(*tank, overrides=["estimation.bounds.k.max=0.25"])
    assert result["values"]["k"] == pytest.approx(0.25)
    assert "at its bound" in result["doubts"]["k"]


def test_a_set_point_that_the_file_lacks_is_named(tank, tmp_path):
    with pytest.raises(InputError, match=r"set-point duty.*replay\.columns\.duty"):
        fitted(tank[0], export(tmp_path / "t.csv", time=[0, 60, 120], T=[60, 61, 62]))


def test_sparse_samples_and_guesses_a_hundred_times_too_large(tmp_path):
    """Against the matrix exponential, fitted by SciPy from the true values."""
    model = """
    m = Model("chain")
    first, second = m.parameter("first", 0.01), m.parameter("second", 0.01)
    a, b, c = m.state("a", 100), m.state("b", 0, scale=50), m.state("c", 0, scale=50)
    m.derivative(a, -first * a); m.derivative(b, first * a - second * b); m.derivative(c, second * b)
    m.input("unused", 0, min=0, max=1)
    m.maximize(b)
    """
    times = np.array([0, 1200, 3000, 5000, 8000, 11000, 15000, 23000, 36000.0])

    def exact(_, first, second, *start):
        rates = 1e-4 * np.array([[-first, 0, 0], [first, -second, 0], [0, second, 0]])
        return np.ravel([expm(rates * time) @ start for time in times])

    readings = exact(None, 0.9, 2.5, 100, 0, 0) + 0.5 * np.random.default_rng(3).normal(size=27)
    expected, covariance = curve_fit(exact, times, readings, [0.9, 2.5, 100, 0, 0])
    settings = '[estimation]\nparameters = ["first", "second"]\n[measurements]\na.sigma = 1\nb.sigma = 1\nc.sigma = 1'
    path = export(tmp_path / "batch.csv", time=times, **dict(zip("abc", readings.reshape(-1, 3).T, strict=True)))
    result = fitted(unit(tmp_path, model, settings), path)
    assert [*result["values"].values()] == pytest.approx(1e-4 * expected[:2], rel=1e-3)
    # SciPy pools the noise of all 27 readings, where each signal's is found here from its own nine.
    assert [*result["errors"].values()] == pytest.approx(1e-4 * np.sqrt(np.diag(covariance))[:2], rel=0.5)


STEADY = """
m = Model("pump")
speed = m.input("speed", 50, min=0, max=100)
flow = m.algebraic("flow", 10, domain=(0, None))
m.equation(m.parameter("head", 0.1) * speed**2 - 40 - m.parameter("friction", 2) * flow**2)
m.output("pressure", 40 + m["friction"] * flow**2)
m.maximize(flow - 0.002 * speed**2)
"""
STEADY_TAGS = """
[measurements]
flow = {}
pressure = {}
[setpoints.speed]
[estimation]
parameters = ["head", "friction"]
"""


def pump(speed, lag=0.0):
    random, pressure = np.random.default_rng(0), 0.12 * speed**2
    for k in range(1, len(speed)):
        pressure[k] += lag * (pressure[k - 1] - pressure[k])
    flow = np.sqrt((pressure - 40) / 2.6) + 0.02 * random.normal(size=len(speed))
    pressure += 0.5 * random.normal(size=len(speed))
    return {"time": 60.0 * np.arange(len(speed)), "speed": speed, "flow": flow, "pressure": pressure}


def test_a_model_with_no_states_is_fitted_where_the_plant_was_steady(tmp_path):
    path = export(tmp_path / "pump.csv", **pump(np.repeat([40.0, 55, 70, 45, 60], 70), lag=0.75))
    result = fitted(unit(tmp_path, STEADY, STEADY_TAGS), path)
    assert "steady windows" in result["method"]
    assert result["values"] == pytest.approx({"head": 0.12, "friction": 2.6}, rel=0.003)
    assert result["rms"]["pressure"] < 0.4


def test_a_table_of_steady_states_is_fitted_row_by_row(tmp_path):
    path = export(tmp_path / "pump.csv", **pump(np.random.default_rng(1).uniform(35, 75, 40)))
    result = fitted(unit(tmp_path, STEADY, STEADY_TAGS), path)
    assert "each sample is taken as a steady state" in result["warnings"][0]
    assert_true_values(result, {"head": 0.12, "friction": 2.6})


def test_a_set_point_that_a_loop_holds(tmp_path):
    tags = TANK_TAGS.replace(
        "duty = { max_step = 1 }", 'T = { manipulates = "duty", min = 40, max = 80, max_step = 1, lag = 180 }'
    )
    tags = tags.replace("feed = {}", "feed = {}\nduty = {}")
    scenario = f"start = {{ T = 60 }}\n{NOISE}"
    result = fitted(*recorded(tmp_path, TANK, tags, 200, steps({"T": (66, 56)}, 200, 40), scenario))
    assert result["values"] == pytest.approx(TANK_TRUTH, rel=0.01)


def test_the_journal_of_a_closed_loop_with_a_restart(tmp_path):
    scenario = f"[emulator.scenarios.test]\nduration = 3600\nstart = {{ duty = 20 }}\n{NOISE}"
    config = unit(tmp_path, TANK, TANK_TAGS + scenario)
    rehearse(config, tmp_path / "state", restarts=[30])
    result = run_json("rto-supervisor", "fit", config, "--set", f"supervisor.state_dir={tmp_path / 'state'}")
    assert_true_values(result)
    assert result["rms"]["T"] == pytest.approx(0.2, rel=0.25)


def test_a_column_in_another_unit_is_named(tank, tmp_path):
    (tmp_path / "kelvin.csv").write_text(tank[1].read_text().replace("T [degC]", "T [K]"))
    assert "T is in 'K' in the file" in fitted(tank[0], tmp_path / "kelvin.csv")["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_the_errors_cover_the_truth_about_as_often_as_they_claim(tmp_path, memory):
    scores = parameter_scores(tmp_path, 30, memory)
    assert np.mean(np.abs(scores) < 2) >= 0.85
    assert 0.5 <= np.mean(np.abs(scores) < 1) <= 0.87
