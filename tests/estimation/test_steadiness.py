"""The steady-state tests: their error rates on seeded signals, and what they must not depend on."""

import numpy as np
import pytest
from pytest import approx
from support.steadiness import error_rate

from supervisor.estimation.steady.detection import Detector
from supervisor.settings.tables.estimation import SteadySettings


def watch(signals, times=None, floor=1e-3, **settings):
    """Each cycle's window, for readings a second apart and a window of a minute."""
    signals = np.array(signals, dtype=float).reshape(len(signals), -1)
    count = signals.shape[1]
    detector, state, windows = Detector(SteadySettings(**settings), 60.0, 1.0, np.full(count, floor), count), None, []
    for time, row in zip(times or range(len(signals)), signals, strict=True):
        state, window = detector.update(state, float(time), row)
        windows.append(window)
    return windows


def steady(windows):
    return [window is not None and not window.moving.any() for window in windows]


@pytest.mark.parametrize("noise", ["white 0.1 %", "white 2 %", "analyser 0.5 %"])
def test_noise_of_any_size_is_seldom_taken_for_a_transient(noise):
    assert error_rate("statistical", "steady", noise, windows=40) < 0.05


@pytest.mark.parametrize("course", ["ramp", "steps", "wave", "slow wave"])
def test_a_movement_is_seldom_taken_for_noise(course):
    assert error_rate("statistical", course, "white 0.5 %", windows=40) < 0.1


def test_the_rate_test_cannot_bear_noise():
    assert error_rate("rate", "steady", "white 0.1 %", windows=5) == 1


@pytest.mark.parametrize(("rate", "expected"), [(7.0, True), (7.4, False)])
def test_the_rate_test_draws_the_line_at_the_chapters_figure(rate, expected):
    assert steady(watch(50 * np.exp(rate / 100 * np.arange(100) / 3600), test="rate"))[-1] == expected


@pytest.mark.parametrize("test", ["statistical", "rate"])
def test_a_step_shows_at_once_and_for_a_whole_window(test):
    verdicts = steady(watch([10.0] * 102 + [10.2] * 100, test=test))
    assert all(verdicts[59:102])
    assert not any(verdicts[:59] + verdicts[102:158])
    assert all(verdicts[166:])


def test_the_verdict_does_not_depend_on_the_unit():
    signal = 5 + np.random.default_rng(1).normal(size=900) * 0.03 + np.exp(-np.arange(900) / 100)
    verdicts = steady(watch(signal))
    assert 0.2 < np.mean(verdicts) < 0.8
    assert verdicts == steady(watch(-1e9 * signal, floor=1e6))


def test_the_mean_and_its_error_are_those_of_the_window():
    signals = 20 + np.random.default_rng(2).normal(size=(600, 50))
    last = watch(signals)[-1]
    assert last.mean == approx(signals[-60:].mean(axis=0))
    assert last.error.mean() == approx(1 / np.sqrt(60), rel=0.15)


def test_a_signal_with_a_gap_has_no_mean_and_no_vote():
    signals = np.column_stack([np.full(100, 3.0), np.arange(100.0)])
    signals[50:70, 1] = np.nan
    last = watch(signals)[-1]
    assert last.mean == approx([3, np.nan], nan_ok=True)
    assert not last.moving.any()


def test_a_break_in_the_readings_starts_a_new_window():
    verdicts = steady(watch([1.0] * 160, [*range(80), *range(500, 580)]))
    assert verdicts[79]
    assert not any(verdicts[80:139])
    assert verdicts[139]
