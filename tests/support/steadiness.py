"""Seeded signals, and the error rates of the steady-state tests on them.

Eight signals around 100 are read once a second, and the window is 60 readings. The rate test is given
the same allowance as the statistical one: 0.5 % in a window.
"""

import numpy as np
from scipy.signal import lfilter

from supervisor.estimation.steady.detection import Detector
from supervisor.settings.tables.estimation import SteadySettings

SIGNALS, WINDOW = 8, 60
NOISES = ("none", "white 0.1 %", "white 0.5 %", "white 2 %", "filtered 0.5 %", "analyser 0.5 %")
COURSES = ("steady", "ramp", "steps", "wave", "slow wave")


def course(name: str, times: np.ndarray) -> np.ndarray:
    """Ramps and steps are in one signal alone. A wave of 7 % is in all, each a little later than the last."""
    levels, windows = np.full((len(times), SIGNALS), 100.0), times / WINDOW
    if name == "ramp":  # 2 % in a window, up and down
        levels[:, 0] += 2 * np.abs(windows % 20 - 10)
    elif name == "steps":  # of 3 %
        levels[:, 0] += 3 * (windows // 3.3 % 2)
    elif name != "steady":
        period = 20 if name == "wave" else 40
        levels += 7 * np.sin(2 * np.pi * (windows[:, None] - np.linspace(0, 2, SIGNALS)) / period)
    return levels


def noise(name: str, count: int, seed: int) -> np.ndarray:
    if name == "none":
        return np.zeros((count, SIGNALS))
    kind, size, _ = name.split()
    white = float(size) * np.random.default_rng(seed).normal(size=(count, SIGNALS))
    if kind == "filtered":  # with a time constant of three readings
        keep = np.exp(-1 / 3)
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], white, axis=0)
    return white[np.arange(count) // 5 * 5] if kind == "analyser" else white


def error_rate(test: str, course_name: str, noise_name: str, windows: int = 400, seed: int = 0) -> float:
    """On a steady course, the share of cycles called unsteady.

    On the others, the share called steady of those in whose window a true signal moves by over 1 %.
    """
    times = np.arange(windows * WINDOW, dtype=float)
    levels = course(course_name, times)
    settings = SteadySettings.model_validate({"test": test, "rate": 0.5 * 3600 / WINDOW})
    detector, state = Detector(settings, WINDOW, 1.0, np.ones(SIGNALS), SIGNALS), None
    wrong = []
    for k, readings in enumerate(levels + noise(noise_name, len(times), seed)):
        state, window = detector.update(state, times[k], readings)
        if window is None:
            continue
        if course_name == "steady":
            wrong.append(window.moving.any())
        elif np.ptp(levels[k + 1 - WINDOW : k + 1], axis=0).max() > 1:
            wrong.append(not window.moving.any())
    return float(np.mean(wrong))
