import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal
from support import run, run_json, simulate
from support.records import MATRIX_GAINS, gain_scores, matrix_test, noise, recorded, steps

from supervisor.fitting.identification.identify import Knowledge, identify
from supervisor.fitting.identification.responses import HeldInput, Shape, Transfer
from supervisor.fitting.identification.step_test import StepTest
from supervisor.fitting.noise import NoiseModel
from supervisor.historian.columns import Record, Samples, read_columns
from supervisor.numerics.steady.operated_plant import find_optimum
from supervisor.reports.identified_files import model_text, settings_text
from supervisor.settings.load import load, replay_options

TIMES = np.arange(400.0)
SQUARE = np.sign(np.sin((TIMES - 20) / 14)) * (TIMES > 20)
OTHER = np.sign(np.sin((TIMES - 33) / 23)) * (TIMES > 33)


def lagged(u, gain, lag=8.0):
    return signal.lfilter([0, gain * (1 - np.exp(-1 / lag))], [1, -np.exp(-1 / lag)], u)


def white(size=0.05, seed=0):
    return noise(np.random.default_rng(seed), len(TIMES), size, 0.0)


def identified(y, knowledge=None, before=None, **inputs):
    columns = {name: Samples(TIMES, np.asarray(values, float), "") for name, values in (inputs | {"y": y}).items()}
    return identify(StepTest.of(Record(columns, [], []), list(inputs), ["y"], before=before), knowledge)


def written(result, folder):
    (folder / "model.py").write_text(model_text(result, "test"), encoding="utf-8")
    (folder / "settings.toml").write_text(settings_text(result, replay_options([])), encoding="utf-8")
    return load(folder / "settings.toml")


@pytest.mark.parametrize(
    ("shape", "lead", "denominator"),
    [
        (Shape((5.0,), 2.3), 0.0, [5, 1]),
        (Shape((5.0, 5.0)), 0.0, [25, 10, 1]),
        (Shape((2.0, 7.0), 0.4, lead=True), -3.0, [14, 9, 1]),
        (Shape((), 1.5, integrating=True), 0.0, [1, 0]),
        (Shape((4.0,), lead=True, integrating=True), -6.0, [4, 1, 0]),
    ],
)
def test_responses_agree_with_a_fine_simulation(shape, lead, denominator):
    u, fine = np.random.default_rng(1).normal(size=30), np.arange(300) / 10
    numerator = [2 * lead, 2] if lead else [2]
    _, expected, _ = signal.lsim((numerator, denominator), u.repeat(10), fine, interp=False)
    response = Transfer(shape, 2.0, lead).response(HeldInput(1.0, u), fine + (shape.delay or 0.0))
    assert response == pytest.approx(expected, abs=2e-4)


def test_the_noise_model_has_the_textbook_covariance():
    pole, zero, count = 0.9, 0.6, 40
    variance = (1 + zero**2 - 2 * pole * zero) / (1 - pole**2)
    next_to = (1 - pole * zero) * (pole - zero) / (1 - pole**2)
    covariance = linalg.toeplitz([variance, *next_to * pole ** np.arange(count - 1)])
    model = NoiseModel(pole, zero)
    assert model.covariance(np.eye(count)) == pytest.approx(covariance)
    assert model.whiten(model.whiten(covariance).T) == pytest.approx(np.eye(count), abs=1e-8)


def test_a_step_test_becomes_a_model_with_the_true_channels(tmp_path):
    sensors = "sensors = { Y = { noise = 0.2, drift = 5e-5 }, Z = { noise = 0.1, bias = 1 } }"
    _, record = matrix_test(tmp_path, scenario=sensors)
    arguments = "identify", record, "--inputs=A,B", "--outputs=Y,Z", "--output", tmp_path / "made"
    result = run_json("rto-supervisor", *arguments)
    channels = {(channel["output"], channel["input"]): channel for channel in result["channels"]}
    assert {key for key, channel in channels.items() if channel["trusted"]} == set(MATRIX_GAINS)
    for key, gain in MATRIX_GAINS.items():
        assert channels[key]["gain"] == pytest.approx(gain, rel=0.04)
    assert channels["Y", "A"]["lags"] == pytest.approx([480], rel=0.05)
    assert channels["Y", "A"]["delay"] == pytest.approx(210, abs=15)
    assert channels["Y", "B"]["lags"] == pytest.approx([720, 300], rel=0.2)
    assert channels["Z", "A"]["lead"] == pytest.approx(-360, rel=0.15)
    assert result["rms"]["Z"] == pytest.approx(0.1, rel=0.15)

    setup = load(tmp_path / "made/settings.toml")
    setup.require_cycle(connected=True)
    assert setup.model.variables["Y/A.gain"].deviation == pytest.approx(channels["Y", "A"]["gain_error"], rel=0.06)
    values = setup.model.named(find_optimum(setup, {"A": 52, "B": 20}).values)
    assert values["Z"] == pytest.approx(11 + 2 * 0.8, abs=0.06)
    assert "Step responses" in (tmp_path / "made/report.html").read_text()
    assert "already exists" in run("rto-supervisor", *arguments, status=2).stderr


def test_an_integrating_output_is_found_and_written_with_one_integrator(tmp_path):
    model = """
    m = Model("drum", time_unit="min")
    A, B = m.input("A", 50, min=0, max=100), m.input("B", 20, min=0, max=100)
    rate = m.transfer("a", A - 50, gain=0.05, delay=2) - m.transfer("b", B - 20, gain=0.08, lags=[4], lead=-8)
    m.output("L", 40 + m.transfer("level", rate, integrating=True))
    m.minimize((A - 50) ** 2 + m["L"] ** 2)
    """
    tags = "[supervisor]\nperiod = 60\n[measurements.L]\n[setpoints]\nA.max_step = 1\nB.max_step = 1\n"
    start = 'start = { A = 50, B = 20 }\ninitial = { "level.integral" = 0 }\nsensors.L.noise = 0.05'
    _, record = recorded(tmp_path, model, tags, 400, steps({"A": (53, 47), "B": (18, 22)}, 400, 40), start)
    result = identify(StepTest.of(read_columns(record, ["A", "B", "L"]), ["A", "B"], ["L"]))
    assert [(channel.trusted, channel.transfer.shape.integrating) for channel in result.channels] == [(True, True)] * 2
    assert [60 * channel.transfer.gain for channel in result.channels] == pytest.approx([0.05, -0.08], rel=0.02)
    assert result.channels[1].transfer.lead == pytest.approx(-480, rel=0.1)
    setup = written(result, tmp_path)
    assert setup.model.named(find_optimum(setup, {"A": 51.6}).values)["B"] == pytest.approx(21, abs=0.05)
    assert simulate(setup.path, until=5 * setup.period).holds == 0


@pytest.mark.slow
@pytest.mark.parametrize("drift", [0.0, 0.05])
def test_the_errors_cover_the_truth_about_as_often_as_they_claim(tmp_path, drift):
    scores = gain_scores(tmp_path, 30, drift)
    assert np.mean(np.abs(scores) < 2) >= 0.85
    assert 0.5 <= np.mean(np.abs(scores) < 1) <= 0.87


def test_spikes_bad_samples_and_an_unsteady_start_do_not_move_the_gain():
    y = lagged(SQUARE, 1.5) + 4 * np.exp(-TIMES / 8) + white()
    y[[50, 130, 131, 300]], y[200:230] = [900, -40, -40, 7], np.nan
    result = identified(y, u=SQUARE)
    assert result.channels[0].trusted
    assert result.channels[0].transfer.gain == pytest.approx(1.5, rel=0.02)
    assert result.outputs["y"].outliers == 4
    assert result.outputs["y"].level == pytest.approx(0, abs=0.02)


def test_a_record_that_starts_with_its_step_needs_to_be_told():
    u = np.full(len(TIMES), 50.0)
    y = 20 + lagged(u, 0.7, 60) + white(0.1)
    assert identified(y, u=u).input_faults == {"u": "u never moved"}
    (channel,) = identified(y, before={"u": 0}, u=u).channels
    assert channel.trusted
    assert channel.transfer.gain == pytest.approx(0.7, rel=0.01)


def test_a_response_in_the_row_of_its_step_is_not_taken_for_a_late_answer_to_the_step_before():
    (channel,) = identified(2 * SQUARE + white(), u=SQUARE).channels
    assert channel.transfer.gain == pytest.approx(2, rel=0.01)
    assert channel.transfer.settling < 2


def test_inputs_that_moved_together_are_named_and_not_trusted():
    result = identified(lagged(SQUARE, 1) + lagged(OTHER, 1) + white(), a=SQUARE, b=-2 * SQUARE, c=OTHER)
    assert result.input_faults == {"a": "a moved together with b", "b": "b moved together with a"}
    assert [channel.in_model for channel in result.channels] == [False, False, True]


def test_an_input_under_feedback_is_named():
    upset, u, y, state = noise(np.random.default_rng(0), len(TIMES), 0.05, 0.05), 0 * TIMES, 0 * TIMES, 0.0
    for k in range(1, len(TIMES)):
        state += 0.12 * (1.5 * u[k - 1] - state)
        y[k] = state + upset[k]
        u[k] = u[k - 1] - 0.8 * (y[k] - y[k - 1]) - 0.1 * y[k]
    result = identified(y, u=u)
    assert result.input_faults == {"u": "u was under feedback from y"}
    assert not result.channels[0].trusted


def test_one_sine_wave_is_no_test_of_a_gain():
    u = np.sin(TIMES / 9)
    assert "one sine wave" in identified(lagged(u, 1, 40) + white(0.01), u=u).input_faults["u"]


def test_a_gain_that_changes_sign_is_left_out_unless_it_is_kept(tmp_path):
    y = lagged(SQUARE * np.where(TIMES < 200, 2, -0.5), 1) + lagged(OTHER, 3) + white()
    result = identified(y, a=SQUARE, b=OTHER)
    doubted, sound = result.channels
    assert sound.trusted
    assert any("two halves" in doubt for doubt in doubted.doubts)
    setup = written(result, tmp_path)
    assert "y/a" not in setup.model.variables
    assert list(setup.manipulated) == ["b"]
    assert "y/a" in written(replace(result, channels=[replace(doubted, keep=True), sound]), tmp_path).model.variables


def test_what_the_user_knows_is_kept_to():
    y = lagged(SQUARE, 1) + lagged(OTHER, 3) + white()
    a, b = identified(y, {("y", "a"): Knowledge(sign=-1), ("y", "b"): Knowledge(gain=2.9)}, a=SQUARE, b=OTHER).channels
    assert not a.in_model
    assert (b.transfer.gain, b.gain_error, b.trusted) == (2.9, 0.0, True)
    assert identified(y, {("y", "a"): Knowledge(gain=0)}, a=SQUARE, b=OTHER).channels[0].transfer is None


def test_headings_stay_text_in_the_model(tmp_path):
    name = "FC 1/\"SP\"\\ '{é}' # x"
    setup = written(identified(lagged(SQUARE, 1) + white(), **{name: SQUARE}), tmp_path)
    assert list(setup.manipulated) == [name]


def test_with_nothing_to_trust_there_is_a_report_but_no_model(tmp_path):
    rows = np.column_stack([TIMES / 60, SQUARE, white()])
    np.savetxt(tmp_path / "noise.csv", rows, delimiter=",", header="t,T,y", comments="")
    options = "--inputs=T", "--outputs=y", "--output=made", "--set=replay.time_unit=min", "--json"
    result = json.loads(run("rto-supervisor", "identify", "noise.csv", *options, status=1, cwd=tmp_path).stdout)
    assert result["files"] == ["made/report.html"]
    assert not result["channels"][0]["trusted"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--disturbances=u", "u is named twice"),
        ("--channel=u/y=+", "not OUTPUT/INPUT"),
        ("--channel=y/u=up", "a gain, or keep"),
        ("--set=replay.unit=s", "replay.unit"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, option, message):
    arguments = "identify", "absent.csv", "--inputs=u", "--outputs=y", "--output=made", option
    assert message in run("rto-supervisor", *arguments, status=2, cwd=tmp_path).stderr
    assert not (tmp_path / "made").exists()
