"""Disturbance preview: what a plan takes each forecast variable to be in each of its intervals.

    d_k = (the forecast's mean over interval k) + (d(0) - forecast(0)) * exp(-t_k / fade)

d(0) is the present value as it is measured or estimated, and t_k is when the interval begins. So a measurement corrects
the present interval in full, and later ones less and less. Where the forecast has not begun, d stays at d(0); so it
does throughout once the forecast is stale.
"""

from collections.abc import Mapping, Sequence
from math import ceil

import numpy as np

from supervisor.model.compiled import Array
from supervisor.numerics.dynamic.closed_loop import Dynamics
from supervisor.numerics.dynamic.collocation import Trajectory
from supervisor.signals.forecast import Forecast

FADE_SHARE = 1 / 8  # of the horizon, by default: three hours of a day (ours)
SHORTEST_SHARE = 0.01  # of the usual interval: without a cycle to round to, a step this near an edge gets none


class Preview:
    """`varying` names the columns of a trajectory's `ahead`."""

    def __init__(self, dynamics: Dynamics, varying: Sequence[str], horizon: float) -> None:
        self._dynamics, self._varying = dynamics, list(varying)
        forecasts = dynamics.plant.setup.settings.forecasts
        self._fades = {name: settings.fade or FADE_SHARE * horizon for name, settings in forecasts.items()}

    def ahead(self, forecasts: Mapping[str, Forecast], p: Array, edges: Array) -> Array | float:
        """d_k - d(0) for the intervals between these `edges`, in seconds from now. What is over does not count."""
        if not forecasts:
            return 0.0
        edges, ahead = np.maximum(edges, 0.0), np.zeros((len(edges) - 1, len(self._varying)))
        for name, forecast in forecasts.items():
            if forecast.times and forecast.end > 0:
                present, expected = float(p[self._dynamics.slots([name])[0]]), forecast.at(0.0)
                error = 0.0 if expected is None else present - expected
                levels = _means(forecast, edges, present) + error * np.exp(-edges[:-1] / self._fades[name])
                least = 0.0 if min(present, *forecast.values) >= 0 else -np.inf  # a correction reverses no flow
                ahead[:, self._varying.index(name)] = np.maximum(levels, least) - present
        return ahead

    def along(self, path: Trajectory) -> dict[str, list[float]]:
        """Each forecast variable in each interval, and once more for the end."""
        levels = np.tile(path.p[self._dynamics.slots(self._varying)], (len(path.lengths), 1)) + path.ahead
        return {name: np.vstack([levels, levels[-1]])[:, self._varying.index(name)].tolist() for name in self._fades}

    def typical(self, forecasts: Mapping[str, Forecast], p: Array, horizon: float) -> Array:
        """`p` with each forecast variable at its mean over the horizon."""
        p, edges = p.copy(), np.array([0.0, horizon])
        for name, forecast in forecasts.items():
            if forecast.times and forecast.end > 0:
                (slot,) = self._dynamics.slots([name])
                p[slot] = _means(forecast, edges, p[slot])[0]
        return p


def _means(forecast: Forecast, edges: Array, before: float) -> Array:
    """Between each two edges; where they coincide, the value there. `before` holds until the first value."""
    times, values = np.array([0.0, *forecast.times]), np.array([before, *forecast.values])
    integrals, slots = np.append(0.0, np.cumsum(values[:-1] * np.diff(times))), times.searchsorted(edges, "right") - 1
    areas = np.diff(integrals[slots] + values[slots] * (edges - times[slots]))
    return np.asarray(np.divide(areas, np.diff(edges), out=values[slots[:-1]], where=np.diff(slots) > 0))


def aligned_lengths(forecasts: Mapping[str, Forecast], horizon: float, count: int, period: float | None) -> list[float]:
    """Intervals that end where the forecasts step, so that a plan can act at those very times.

    The first `count` steps get an edge each, and longer stretches are divided as `count` equal intervals would be. With
    a `period`, each edge is moved to the nearest cycle, since nothing can be moved between cycles.
    """
    usual, times = horizon / count, {time for forecast in forecasts.values() for time in forecast.times}
    steps = sorted(time for time in times if 0 < time < horizon)[:count]
    stretches = zip([0.0, *steps], [*steps, horizon], strict=True)
    edges = np.concatenate(
        [np.linspace(begin, end, ceil((end - begin) / usual - 1e-9) + 1) for begin, end in stretches]
    )
    edges = np.round(edges / period) * period if period else edges
    least = period / 2 if period else SHORTEST_SHARE * usual
    inner = edges[1:][(np.diff(edges) >= least) & (edges[1:] <= horizon - least)]
    return list(np.diff([0.0, *inner, horizon]).tolist())
