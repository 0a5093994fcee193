"""Which structure each channel of one output has.

Each input in turn is given every structure, with the other inputs' lags and delays held, and keeps the one with the
lowest Bayesian information criterion (BIC); that may be no response at all. Then all lags and delays are fitted
together, the trend, outliers and noise model are found anew, and the sweep is repeated until no structure changes.

A record need not start at rest. What is left of earlier moves is the response to one more input, `START`, which steps
at the first sample.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from supervisor.fitting.identification.regression import LONGEST_DELAY, Regression, Shapes, Solution
from supervisor.fitting.identification.responses import Shape
from supervisor.fitting.series import spikes

START = ""  # no column has this name
MOST_SWEEPS = 5
LAGS, DELAYS = 7, 11  # in the grid of first guesses: a misfit has many local minima along the delay


@dataclass(frozen=True)
class Selection:
    """The best model, and for each input the best that each structure could do in its place."""

    regression: Regression  # without the outliers, and with the noise model
    solution: Solution
    rivals: dict[str, list[Solution]]


def select(whole: Regression, signs: Mapping[str, float], progress: Callable[[float], None]) -> Selection:
    """`signs` are those that the user has fixed. `progress` is given the share that is done."""
    samples = whole.output
    regression = replace(whole, output=samples[~spikes(samples.values)])
    # With the start allowed for from the first, no input takes an integrator to explain it.
    solution = next(_alternatives(regression, START, None, {})) if START in whole.inputs else regression.solve({})
    rivals: dict[str, list[Solution]] = {}
    for sweep in range(MOST_SWEEPS):
        regression, before = regression.with_noise_of(solution), _structures(solution.shapes)
        for done, name in enumerate(whole.inputs):
            progress((sweep + done / len(whole.inputs)) / MOST_SWEEPS)
            others = {other: shape for other, shape in solution.shapes.items() if other != name}
            rivals[name] = [
                rival
                for rival in _alternatives(regression, name, solution.shapes.get(name), others)
                if rival.transfers[name].gain * signs.get(name, 0.0) >= 0
            ]
            without = [] if name in whole.gains else [regression.solve(others)]
            solution = min(without + rivals[name], key=lambda rival: rival.bic)
        if START in whole.inputs:
            with_and_without = [replace(regression, trend=trend) for trend in (False, True)]
            regression = min(with_and_without, key=lambda option: option.solve(solution.shapes).bic)
        solution = regression.refine([solution.shapes], {})
        residuals = samples.values - regression.explained(solution, samples.times)
        regression = replace(regression, output=samples[~spikes(samples.values, residuals)])
        if sweep and _structures(solution.shapes) == before:
            break
    regression = regression.with_noise_of(solution)
    return Selection(regression, regression.refine([solution.shapes], {}), rivals)


def _alternatives(regression: Regression, name: str, present: Shape | None, others: Shapes) -> Iterator[Solution]:
    """The best fit of each structure. The simpler ones give the first guesses of the others."""

    def best(*guesses: Shape) -> Solution:
        known = [present] if present and _structure(present) == _structure(guesses[0]) else []
        return regression.refine([{name: shape, **start} for shape in (*guesses, *known)], held)

    # The start dies away with the plant's own lag, so its lag is fitted along with each channel's.
    start = {other: shape for other, shape in others.items() if other == START}
    held = {other: shape for other, shape in others.items() if other != START}
    lags = np.geomspace(regression.step, regression.span / 3, LAGS).tolist()
    if name == START:
        yield best(*(Shape((lag,)) for lag in lags))
        return
    delays = np.geomspace(regression.step, LONGEST_DELAY * regression.span, DELAYS).tolist()
    delays += {0.0, regression.inputs[name].earliest}
    first_order = best(*(Shape((lag,), delay) for lag in lags for delay in delays))
    lag, delay = first_order.shapes[name].times
    pure_integrator = best(*(Shape((), delay, integrating=True) for delay in delays))
    (wait,) = pure_integrator.shapes[name].times
    shares = (0.0, 0.5, 0.9)  # of a simpler structure's delay, which may stand for a lag or an inverse response
    pairs = [(slow, fast) for slow in lags for fast in lags if fast <= slow]
    fits = [
        first_order,
        best(*(Shape((lag, (1 - share) * max(delay, 0.0) + lag / 10), share * delay) for share in shares)),
        best(*(Shape(pair, share * delay, lead=True) for pair in pairs for share in shares)),
        pure_integrator,
        best(*(Shape((lag,), share * wait, integrating=True) for lag in lags for share in shares)),
        best(*(Shape((lag,), share * delay, lead=True, integrating=True) for lag in lags for share in shares)),
    ]
    # With a lead as long as the record, an integrator is only a gain in disguise, and its ramp stands for a drift.
    if abs(fits[-1].transfers[name].lead) > LONGEST_DELAY * regression.span:
        fits.pop()
    yield from fits
    yield best(replace(min(fits, key=lambda fit: fit.bic).shapes[name], delay=None))


def _structure(shape: Shape) -> Shape:
    return shape.with_times([0.0] * len(shape.times))


def _structures(shapes: Shapes) -> dict[str, Shape]:
    return {name: _structure(shape) for name, shape in shapes.items()}
