"""Margins give way before limits do.

A strategy keeps each limit and its margin as one constraint, so it might break one limit to gain another's margin. For
each rank in turn, the shortfalls s are therefore taken off the margins beforehand:

    min |s|^2   subject to   g + G du + margin - s <= 0,   0 <= s <= margin,   du within the set-points' ranges

g and G are the predicted excess and its response, at the end of the horizon. The higher ranks keep their margins.
"""

from dataclasses import replace

import numpy as np

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.limits.margins import BACKOFF_SHORT
from supervisor.model.compiled import Array, rank_levels
from supervisor.numerics.solvers.qp import solve_qp
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput
from supervisor.strategies.governor.transient_qp import Room

MOVE_WEIGHT = 1e-6  # on |du|^2 in max_steps, which only makes the solution unique
NOTICEABLE = 0.01  # of what one max_step does to a limit: a smaller shortfall is none


def cut_margins(setup: Setup, cycle_input: CycleInput, corrected: CorrectedModel) -> None:
    """Narrow the margins of `corrected` to what the set-points can attain, with a note for each."""
    prediction, steps = corrected.prediction, np.array(list(setup.steps.values()))
    assert prediction is not None
    limits, room = prediction.limits, Room.of(cycle_input.loops, steps)
    response = prediction.response[-1] * steps * room.movable
    units = np.linalg.norm(response, axis=1)
    units = np.where((units > 0) & prediction.binding, units, np.inf)  # the other limits drop out
    excess, response = prediction.excess[-1] / units, response / units[:, None]
    margins, counted = np.array([corrected.backoff.get(limit.name, 0.0) for limit in limits]) / units, []
    near = prediction.margins.copy()
    for level in rank_levels(limits):
        counted += level
        if (excess + margins)[counted].max() <= 0 or not margins[level].any():
            continue
        yielding = np.where(np.isin(counted, level), margins[counted], 0.0)
        shortfalls = _shortfalls(response[counted], -(excess + margins)[counted], yielding, room)
        for at, shortfall in zip(counted, shortfalls.tolist(), strict=True):
            if shortfall > NOTICEABLE:
                name, margins[at] = limits[at].name, margins[at] - shortfall
                wanted, most = corrected.backoff[name], float(margins[at] * units[at])
                message = f"the margin of {name} is cut from {wanted:.3g} to {most:.3g}: no set-points give it more"
                corrected.backoff[name] = most
                corrected.notes.append(BACKOFF_SHORT(message, limit=name, wanted=wanted, most=most))
                near[:, at] = near[:, at].clip(max=most)
    corrected.prediction = replace(prediction, margins=near)


def _shortfalls(response: Array, free: Array, most: Array, room: Room) -> Array:
    """All zero if even the bare limits cannot be kept."""
    count, moves = response.shape
    result = solve_qp(
        np.diag(np.append(np.full(moves, MOVE_WEIGHT), np.ones(count))),
        np.zeros(moves + count),
        (np.append(room.ever[0], np.zeros(count)), np.append(room.ever[1], most)),
        np.hstack([response, -np.eye(count)]),
        (np.full(count, -np.inf), free),
    )
    return result.x[moves:] if result else np.zeros(count)
