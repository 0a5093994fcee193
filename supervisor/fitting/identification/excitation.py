"""What keeps a test from showing an input's effect: it moved too little, with others, or under feedback."""

from collections.abc import Iterator, Mapping

import numpy as np

from supervisor.fitting.identification.responses import HeldInput
from supervisor.fitting.identification.step_test import StepTest
from supervisor.fitting.series import Series
from supervisor.model.compiled import Array
from supervisor.text import listing

# The share of an input's variance that the others may explain. Steps at different times tell inputs apart even if
# their levels are much alike, so levels are allowed more than moves.
COLLINEAR_MOVES, COLLINEAR_LEVELS = 0.9, 0.99
PARTNER = 0.1  # an input that explains another is named if its standardised coefficient is at least this
ONE_WAVE = 0.95  # of an input's variance; a square wave has 0.81 in its fundamental
PADDING = 16  # of the spectrum, so that a frequency between two of the record's harmonics is not missed
FEEDBACK_LAGS = 5  # samples
FEEDBACK = 4.5  # standard deviations: chance passes this in about one of 100,000 tests


def input_faults(test: StepTest, innovations: Mapping[str, Series]) -> dict[str, str]:
    """For each input whose effects cannot be trusted, why. `innovations` are those of each output's fitted model."""
    faults = {name: f"{name} never moved" for name in test.inputs if name not in test.moved}
    for name in test.moved:
        if partners := _moved_with(test, name):
            faults[name] = f"{name} moved together with {listing(partners)}"
        elif _is_one_wave(test.inputs[name].values):
            faults[name] = f"{name} moved as one sine wave, which shows no steady gain"
        elif outputs := [output for output, news in innovations.items() if _answers(test.inputs[name], news)]:
            faults[name] = f"{name} was under feedback from {listing(outputs)}"
    return faults


def _moved_with(test: StepTest, name: str) -> list[str]:
    others = [other for other in test.moved if other != name]
    levels = np.column_stack([np.append(0.0, test.inputs[column].values) for column in (name, *others)])
    for signals, most in ((np.diff(levels, axis=0), COLLINEAR_MOVES), (levels - levels.mean(axis=0), COLLINEAR_LEVELS)):
        signals = signals / np.linalg.norm(signals, axis=0)
        weights = np.linalg.lstsq(signals[:, 1:], signals[:, 0], 1e-6)[0]
        if np.sum((signals[:, 1:] @ weights) ** 2) > most:
            return [other for other, weight in zip(others, weights, strict=True) if abs(weight) >= PARTNER]
    return []


def _is_one_wave(values: Array) -> bool:
    """A wave gives an amplitude and a phase: too little for a gain, a lag and a delay."""
    change = values - values.mean()
    amplitudes = np.abs(np.fft.rfft(change, PADDING * len(change)))[PADDING:]  # from one period in the record up
    return bool(2 * amplitudes.max() ** 2 / len(change) > ONE_WAVE * (change @ change))


def _answers(held: HeldInput, innovations: Series) -> bool:
    """Whether the input's moves are correlated with the output's earlier innovations, which only feedback explains."""
    return any(abs(terms.sum()) > FEEDBACK * np.linalg.norm(terms) for terms in _products(held, innovations))


def _products(held: HeldInput, innovations: Series) -> Iterator[Array]:
    """Each innovation times the move so many samples later. Their own scatter is the test's yardstick."""
    moves, slots = held.moves, np.round(innovations.times / held.step).astype(int)
    for lag in range(1 if held.earliest < 0 else 0, FEEDBACK_LAGS + 1):
        within = slots + lag < len(moves)
        yield innovations.values[within] * moves[slots[within] + lag]
