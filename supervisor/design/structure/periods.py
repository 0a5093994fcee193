"""The periods of a study: values of the disturbances, and how often each occurs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np

from supervisor.errors import InputError
from supervisor.model.compiled import Array, CompiledModel
from supervisor.settings.tables.design import MOST_PERIODS, StructureSettings

MOST_UNKNOWNS = 250_000  # in all periods together
USUAL_PERIODS, USUAL_UNKNOWNS = 750, 4_000  # what the default grid stays within, if it can
UNSEEN = 1e-3  # the weight that history leaves to the whole range, so that a law is defined where no data fell

History = Mapping[str, Sequence[float] | Array]


@dataclass(frozen=True)
class Periods:
    """The weighted periods of a study. `d` has a row for each, of (value - nominal) / deviation."""

    names: list[str]
    d: Array
    weights: Array
    kind: Literal["grid", "sample"]
    records: int = 0  # of history behind the weights
    outside: float = 0.0  # the share of them beyond the expected range


def varying(model: CompiledModel) -> list[str]:
    names = [name for name in model.names("disturbance") if model.variables[name].deviation > 0]
    if not names:
        raise InputError("no disturbance of the model has a deviation, so there is no range to study; give one")
    return names


def make_periods(model: CompiledModel, settings: StructureSettings, history: History | None = None) -> Periods:
    """A grid, or a Latin hypercube where that would be too large. `history` has columns, with NaN for a gap."""
    names, size = varying(model), len(model.names("state", "algebraic", "input"))
    points = settings.points or _default_points(len(names), size, settings.order)
    gridded = points ** len(names) <= (MOST_PERIODS if settings.points else USUAL_PERIODS)
    recorded_d = _complete_records(model, names, history or {})
    count = points ** len(names) if gridded else settings.samples * (2 if recorded_d else 1)
    if count * size > MOST_UNKNOWNS:
        raise InputError(
            f"{count:,} periods of {size:,} variables are more than the limit of {MOST_UNKNOWNS:,} unknowns; "
            f"lower {'--points' if gridded else 'design.samples'}"
        )
    outside = float((np.abs(list(recorded_d.values())) > 1 + 1e-9).any(axis=0).mean()) if recorded_d else 0.0
    recorded_d = {place: values.clip(-1, 1) for place, values in recorded_d.items()}
    d, weights = _grid(len(names), points, recorded_d) if gridded else _sample(len(names), settings, recorded_d)
    records = max(map(len, recorded_d.values()), default=0)
    return Periods(names, d, weights / weights.sum(), "grid" if gridded else "sample", records, outside)


def _complete_records(model: CompiledModel, names: list[str], history: History) -> dict[int, Array]:
    """Scaled, by each disturbance's place. One that was never recorded is left out, and then each record with a gap."""
    columns = {
        place: (np.asarray(history[name], dtype=float) - model.variables[name].value) / model.variables[name].deviation
        for place, name in enumerate(names)
        if np.isfinite(history.get(name, ())).any()
    }
    whole = np.isfinite(list(columns.values())).all(axis=0)
    return {place: column[whole] for place, column in columns.items()} if whole.any() else {}


def _default_points(dimensions: int, size: int, order: int) -> int:
    least = max(3, order + 1)
    most = min(USUAL_PERIODS, USUAL_UNKNOWNS // max(size, 1))
    return next((points for points in range(21, least - 1, -2) if points**dimensions <= most), least)


def _grid(dimensions: int, points: int, recorded_d: Mapping[int, Array]) -> tuple[Array, Array]:
    d = np.array(list(product(np.linspace(-1, 1, points), repeat=dimensions)))
    if not recorded_d:
        return d, np.ones(len(d))
    # Each record is shared among the corners of its cell by its nearness to them, which keeps the mean.
    order = sorted(recorded_d)
    places = (np.array([recorded_d[place] for place in order]) + 1) / 2 * (points - 1)
    cells = np.minimum(places.astype(int), points - 2)
    counts = np.zeros((points,) * len(order))
    for corner in product((0, 1), repeat=len(order)):
        nodes = cells + np.array(corner)[:, None]
        np.add.at(counts, tuple(nodes), (1 - np.abs(places - nodes)).prod(axis=0))
    shape = [points if place in recorded_d else 1 for place in range(dimensions)]
    weights = np.broadcast_to(counts.reshape(shape), (points,) * dimensions).ravel()
    return d, (1 - UNSEEN) * weights / weights.sum() + UNSEEN / len(d)


def _sample(dimensions: int, settings: StructureSettings, recorded_d: Mapping[int, Array]) -> tuple[Array, Array]:
    random, count = np.random.default_rng(settings.seed), settings.samples
    d = np.column_stack([random.permutation(2 * (np.arange(count) + 0.5) / count - 1) for _ in range(dimensions)])
    if not recorded_d:
        return d, np.ones(count)
    recorded, share = d.copy(), (np.arange(count) + random.uniform(size=count)) / count
    for place, values in recorded_d.items():
        recorded[:, place] = values[(share * len(values)).astype(int)]
    return np.vstack([recorded, d]), np.repeat([1 - UNSEEN, UNSEEN], count)
