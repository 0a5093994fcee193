"""`design operating-point`: reference figures, a second method, and simulation of the gain that it prints."""

import re

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are
from support import run, run_json, unit
from support.backoff_models import EXCHANGER, REACTOR, SPRING, TANK, heater, rod
from support.two_stage import least_loss

from supervisor.design.backoff.operating_point import Infeasible, OperatingPointStudy
from supervisor.errors import InputError, NoResult
from supervisor.numerics.solvers.casadi_calls import BufferedFunction
from supervisor.reports.backoff import ellipse, point_report
from supervisor.reports.backoff_text import point_account
from supervisor.settings.load import load

ONE_SIGMA, TWO_SIGMA = 0.8413447460685429, 0.9772498680518208
WHITE = "[design.disturbances]\nw = { intensity = 10 }\n"


def study_of(config, *overrides, confidence=0.95):
    return OperatingPointStudy(load(config, overrides), confidence)


def sampled(a, noise, step, paths=4000, steps=150):
    """Exact samples of dx/dt = a x + white noise, from rest, with the first half left out."""
    n, small = len(a), step / 2**12
    loan = expm(np.block([[-a, noise], [0 * a, a.T]]) * small)
    move = loan[n:, n:].T
    spread = move @ loan[:n, n:]
    for _ in range(12):
        move, spread = move @ move, move @ spread @ move.T + spread
    gains, axes = np.linalg.eigh(spread)
    random, x, kept = np.random.default_rng(0), np.zeros((n, paths)), []
    for _ in range(steps):
        x = move @ x + axes * np.sqrt(gains.clip(0)) @ random.normal(size=x.shape)
        kept.append(x)
    return np.hstack(kept[steps // 2 :])


@pytest.mark.parametrize(
    ("low", "high", "confidence", "r", "f", "gain", "spreads"),
    [
        (0, 15, ONE_SIGMA, 0.64072, 11.7222, (-6.432, -2.107), (0.35928, 3.2778)),
        (0, 18, ONE_SIGMA, 0.83453, 12.3036, (-22.885, -5.055), (0.16547, 5.6964)),
        (9.5, 15, ONE_SIGMA, 0.36724, 10.9017, (-1.633, -0.696), (0.63276, 1.4017)),
        (0, 15, 0.95, 0.28047, 10.6414, (-4.339, -1.561), (0.43745, 2.6498)),
    ],
)
def test_the_spring(tmp_path, low, high, confidence, r, f, gain, spreads):
    study = study_of(unit(tmp_path, SPRING, WHITE), f"plant.limits.f={{min={low}, max={high}}}", confidence=confidence)
    point = study.solve()
    values = study.penalty.model.named(point.values)
    assert (point.loss, values["r"], values["f"]) == pytest.approx((1 - r, r, f), abs=1e-4)
    assert point.gain[0] == pytest.approx(gain, abs=2e-3)
    assert point.stds == pytest.approx(spreads, abs=1e-4)
    assert least_loss(study.problem) == pytest.approx(point.loss, rel=1e-4)

    x = sampled(np.array([[0, 1], [-3, -2]]) + np.array([[0], [1]]) @ point.gain, np.diag([0, 10.0]), 0.5)
    force = values["f"] + point.gain[0] @ x
    broken = [(values["r"] + x[0] > 1).mean(), max((force > high).mean(), (force < low).mean())]
    assert broken == pytest.approx([1 - confidence] * 2, abs=0.004)


def test_a_spread_that_cannot_fit_is_refused(tmp_path):
    path = unit(tmp_path, SPRING, f"limits.f.min = 9.5\n[design]\nconfidence = {TWO_SIGMA}\n{WHITE}")
    result = run_json("rto-supervisor", "design", "operating-point", path, status=1)
    assert (result["status"], result["loss"]) == ("infeasible", None)
    assert "r.max" in result["message"] and "f.min" in result["message"]
    assert least_loss(study_of(path, confidence=TWO_SIGMA).problem) == np.inf


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return tmp_path_factory.mktemp("report") / "point.html"


@pytest.fixture(scope="module")
def evaporator(report):
    return run_json("rto-supervisor", "design", "operating-point", "evaporator-stochastic", "--report", report)


def test_the_evaporator_at_95_per_cent(evaporator):
    assert evaporator["loss"] == pytest.approx(187.4, abs=0.1)
    assert evaporator["loss_nonlinear"] == pytest.approx(186.5, abs=0.1)
    assert evaporator["loss_open_loop"] == pytest.approx(2269.6, abs=0.1)
    point = [evaporator["values"][name] for name in ("C2", "P2", "P100", "F200")]
    assert point == pytest.approx([25.408, 51.09, 197.15, 206.63], rel=2e-3)
    assert evaporator["margins"]["C2.min"] == pytest.approx(point[0] - 25)
    assert 60 * np.array(evaporator["filter_gain"])[:4] == pytest.approx(
        np.array([[1.031048, 0.000951], [0.000951, 0.015653], [-0.634955, -0.049713], [0.075258, -0.086114]]), abs=1e-5
    )


def test_the_evaporator_at_99_per_cent():
    assert study_of("evaporator-stochastic", confidence=0.99).solve().loss == pytest.approx(272.18, rel=0.005)


def test_the_two_stage_method_agrees_on_the_evaporator(evaporator):
    assert evaporator["loss"] <= least_loss(study_of("evaporator-stochastic").problem) <= 1.005 * evaporator["loss"]


def test_the_evaporators_spreads_under_fixed_weights():
    study = study_of("evaporator-stochastic")
    loop = study.plant.system.regulated(np.array([1, 1e-4, 2e-6, 1e-6]) * study.units**2)
    assert loop.std * study.units == pytest.approx([0.25128, 1.89357, 51.2365, 16.2510], rel=1e-4)
    margins = [
        study.alpha * (loop.std * study.units)[study.constrained.index(limit.variable)]
        for limit in study.penalty.limits
    ]
    assert study.penalty.back_off(np.array(margins)).loss == pytest.approx(189.674, abs=0.01)


def evaporator_per_minute():
    """(A, B, W) for C2, P2, F1, C1 and the two valves, from the matrices of test_linear."""
    a = np.diag([0, 0, -1 / 20, -1 / 20, -1 / 1.2, -1 / 1.2])
    a[0] = -0.199580, -0.188186, -1.102215, 0.5, 0.048289, 0
    a[1] = -0.019916, -0.055861, -0.020443, 0, 0.009658, -0.001840
    return a, np.eye(6, 2, -4) / 1.2, np.diag([0, 0, 0.025, 0.00625, 0, 0])


def test_the_weights_give_the_gain(evaporator):
    a, b, _ = evaporator_per_minute()
    weights = evaporator["weights"]
    q, r = np.diag([weights["C2"], weights["P2"], 0, 0, 0, 0]), np.diag([weights["P100"], weights["F200"]])
    gain = -np.linalg.solve(r, b.T @ solve_continuous_are(a, b, q, r))
    assert gain == pytest.approx(np.array(evaporator["gain"]), rel=0.01)


def test_monte_carlo_on_the_linear_evaporator_breaks_each_touched_limit_5_per_cent_of_the_time(evaporator):
    a, b, noise = evaporator_per_minute()
    gain, learning = np.array(evaporator["gain"]), 60 * np.array(evaporator["filter_gain"])
    seen = learning @ np.eye(2, 6)
    joint = np.block([[a, b @ gain], [seen, a + b @ gain - seen]])
    x = sampled(joint, np.block([[noise, 0 * a], [0 * a, 0.05 * learning @ learning.T]]), 10.0)
    swings = dict(zip(("C2", "P100", "F200"), [x[0], *(gain @ x[6:])], strict=True))
    for name, floor in (("C2", 25), ("P100", 100), ("F200", 100)):
        below = (evaporator["values"][name] + swings[name] < floor).mean()
        assert below == pytest.approx(0.05, abs=0.003) if f"{name}.min" in evaporator["touched"] else below < 0.05


def test_monte_carlo_on_the_nonlinear_evaporator(evaporator):
    model, paths, step, random = load("evaporator-stochastic").model, 100, 0.02, np.random.default_rng(0)
    a, b, noise = evaporator_per_minute()
    gain, learning = np.array(evaporator["gain"]), 60 * np.array(evaporator["filter_gain"])
    rates = BufferedFunction(model.function.slice("rates", [0], [0]).map(paths))
    points = np.tile(
        model.point({name: evaporator["values"][name] for name in model.names("state", "input")}), (paths, 1)
    )
    slots = model.positions(evaporator["states"])
    centre, x, estimate, below = points[0, slots], np.zeros((paths, 6)), np.zeros((paths, 6)), []
    for _ in range(10_000):
        points[:, slots] = centre + x
        command = (centre[4:] + estimate @ gain.T).clip(1, 400) - centre[4:]
        drift = x @ a.T + command @ b.T
        drift[:, :2] = 60 * rates(points.ravel())[0].reshape(paths, 2)
        measured = x[:, :2] + np.sqrt(0.05 / step) * random.normal(size=(paths, 2))
        estimate = estimate + step * (estimate @ a.T + command @ b.T + (measured - estimate[:, :2]) @ learning.T)
        x = x + step * drift + np.sqrt(step * np.diag(noise)) * random.normal(size=x.shape)
        below.append((centre[0] + x[:, 0] < 25).mean())
    assert np.mean(below[4000:]) == pytest.approx(0.05, abs=0.015)


def test_the_report_draws_the_ellipse_up_to_the_limit(evaporator, report):
    assert "operating region" in report.read_text()
    centre, covariance = np.array([1.0, -2.0]), np.array([[4.0, -1.5], [-1.5, 1.0]])
    offsets = ellipse(centre, covariance, 1.5) - centre[:, None]
    assert (offsets * np.linalg.solve(covariance, offsets)).sum(axis=0) == pytest.approx(1.5**2)
    assert offsets.max(axis=1) == pytest.approx([3, 1.5], rel=1e-3)


def test_an_ideal_feedback_is_called_so_and_its_rounding_error_is_not_drawn():
    study = study_of("evaporator-backoff")
    point = study.solve()
    parts = point_account(study, point)
    assert "do not tune with them" in parts[1]
    plot = next(block["figure"] for block in point_report(study, point, parts).blocks if "figure" in block)
    assert np.ptp(plot["layout"]["xaxis"]["range"]) > 0.25


def test_a_cap_on_an_inputs_spread_costs_little_and_is_kept():
    point = study_of("evaporator-stochastic", "design.max_spread={P100=30, F200=10}").solve()
    assert (point.stds[2:] <= np.array([30, 10]) * (1 + 1e-6)).all()
    assert "design.max_spread.P100" in point.active and 188 < point.loss < 250


def test_a_users_model_needs_no_settings_and_gets_a_fragment_to_paste(tmp_path):
    path = unit(tmp_path, SPRING)
    printed = run("rto-supervisor", "design", "operating-point", path, "--confidence", "0.99").stdout
    assert re.search(r"99 % of the time.*spread 0.5, correlation time 0.5774 s", printed, re.DOTALL)
    path.write_text(path.read_text() + printed[printed.index("[backoff") :])
    assert set(load(path).settings.backoff.fixed) == {"r.min", "r.max", "f.min", "f.max"}


@pytest.mark.parametrize(
    ("model", "sensors"),
    [(TANK, ["h", "T"]), (REACTOR, ["T"]), (heater(), ["T"])],
    ids=["integrator", "unstable", "free"],
)
def test_the_two_methods_agree_on_harder_plants(tmp_path, model, sensors):
    overrides = [f"design.sensors.{name}={{sigma=0.1, interval=10}}" for name in sensors]
    study = study_of(unit(tmp_path, model), *overrides)
    assert study.solve().loss == pytest.approx(least_loss(study.problem, passes=25), rel=0.005)


def test_the_answer_does_not_depend_on_units(tmp_path):
    plain = study_of(unit(tmp_path, heater()), "design.sensors.T={sigma=0.05, interval=5}").solve()
    other = heater(flow=1e6, degree=1e-4, zero=0.03, money=1e-7, time_unit="h")
    strange = study_of(unit(tmp_path, other), "design.sensors.T={sigma=0.05e-4, interval=5}").solve()
    assert 1e7 * strange.loss == pytest.approx(plain.loss, rel=1e-3)


def test_design_variables_move_with_the_point(tmp_path):
    settings = "[design]\nvariables.area = { min = 0.5, max = 10 }\nsensors.spare = { sigma = 1, interval = 1 }\n"
    study = study_of(unit(tmp_path, EXCHANGER, settings))
    point = study.solve()
    margin = study.penalty.named(point.margins)["spare.min"]
    assert (point.loss, point.loss_nonlinear) == pytest.approx((margin / 2, 2 * np.sqrt(4 + margin) - 4), rel=1e-4)
    assert study.penalty.model.named(point.values)["area"] == pytest.approx(2 + margin / 4, rel=1e-3)


def test_the_slopes_of_the_variances_match_differences():
    system, weights = study_of("evaporator-stochastic").plant.system, np.array([1, 0.1, 1e-3, 1e-2])
    slopes = system.regulated(weights).variance_jacobian(weights)
    for j, nudge in enumerate(1e-4 * np.diag(weights)):
        change = system.regulated(weights + nudge).std ** 2 - system.regulated(weights - nudge).std ** 2
        assert slopes[:, j] == pytest.approx(change / (2 * nudge[j]), rel=1e-3)


RUNAWAY = SPRING + '    e = m.state("e", 0)\n    m.derivative(e, e + w)\n'


@pytest.mark.parametrize(
    ("model", "override", "error", "words"),
    [
        (SPRING, "design.disturbances.w.spread=0", InputError, "nothing disturbs the plant"),
        (SPRING, "design.disturbances.w={spread=1, intensity=1}", InputError, "intensity alone"),
        (SPRING, "design.disturbances.damping={}", InputError, "spread: missing"),
        (SPRING, "design.disturbances.f.spread=1", InputError, "takes only: disturbance, parameter"),
        (SPRING, "design.sensors.R={sigma=1, interval=1}", InputError, "did you mean 'r'"),
        (SPRING, "design.confidence=95", InputError, "less than 1"),
        (SPRING + '    m.output("y", w, max=9)', "design.disturbances.w.intensity=1", InputError, "reaches y"),
        (SPRING, "design.max_spread={r=1e-3, f=1e-3}", Infeasible, "design.max_spread.r"),
        (TANK, "design.sensors.T={sigma=1, interval=1}", NoResult, "no filter can follow"),
        (RUNAWAY, "design={}", NoResult, "no feedback to f steadies"),
        (rod(250), "design={}", InputError, "at most 200"),
        (rod(80, limits=70), "design={}", InputError, "at most 60"),
    ],
)
def test_what_cannot_be_studied_is_explained(tmp_path, model, override, error, words):
    with pytest.raises(error, match=words):
        study_of(unit(tmp_path, model), override).solve()


@pytest.mark.parametrize("confidence", ["95", "0.5", "nan"])
def test_a_confidence_must_be_a_share(confidence):
    done = run(
        "rto-supervisor", "design", "operating-point", "evaporator-stochastic", "--confidence", confidence, status=2
    )
    assert "such as 0.95" in done.stderr
