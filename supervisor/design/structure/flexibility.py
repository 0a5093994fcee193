"""The flexibility index (Swaney and Grossmann 1985; recalled), for fixed set-point laws.

    F = the largest f such that every limit is kept at steady state for all d with max_i |d_i| <= f

d are the disturbances, as (value - nominal) / deviation. The textbook searches the corners of that box, but the worst
case need not be a corner, least of all under a polynomial law. So the steady state is followed outwards along rays
until a limit is reached, and each limit's excess is then maximised inside the box that remains. A violation that this
ascent finds gives one more ray. The search is local, and a very narrow violation can escape it.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from supervisor.design.structure.laws import Laws
from supervisor.model.compiled import Array
from supervisor.numerics.multiperiod.scenarios import ScenarioModel, ScenarioStates, ScenarioSteadyMap
from supervisor.numerics.solvers.batched_lu import Mask

FARTHEST = 100.0  # the largest index that is searched for
ALLOWANCE = 1e-7  # of a variable's size; without it, a set-point on its limit would give an index of zero
ENOUGH = 1 - 1e-4  # the best laws put a corner exactly on a limit, and rounding may fall on either side
STARTS = 6  # of the ascent, for each limit
ASCENT_STEPS, SHORTEST_STEP = 40, 1e-4  # an ascent ends after so many steps, or at one this short
MOST_ADDED_RAYS = 30
RANDOM_CORNERS = 32  # pairs of rays, where there are too many disturbances for a grid
STEP, CURVED_STEP = 0.25, 0.125  # along the rays, in deviations: shorter under laws of order two or more
STEP_GROWTH, STEP_CUT = 1.5, 4  # after a step that kept the steady state, and after one that lost it
FOLD_TOLERANCE = 1e-5  # relative: how closely the end of the steady state is located


@dataclass(frozen=True)
class Flexibility:
    """A flexibility index, with the limit and the disturbances that set it.

    With a worst case but no limit, the steady state ends there. With neither, the index is at least this.
    """

    index: float
    limit: str | None = None
    worst_case: dict[str, float] = field(default_factory=dict)
    ray: tuple[float, ...] = ()  # the direction of the worst case, on the surface of the unit box

    @classmethod
    def at(cls, scenarios: ScenarioModel, index: float, ray: Array, limit: int | None) -> "Flexibility":
        name = None if limit is None else scenarios.limits[limit].name
        return cls(index, name, scenarios.disturbed(index * ray), tuple(ray.tolist()))

    @property
    def enough(self) -> bool:
        return self.index >= ENOUGH

    def in_words(self) -> str:
        if not self.worst_case:
            return f"no limit is reached within {self.index:g} times the deviations"
        place = ", ".join(f"{name} = {value:.6g}" for name, value in self.worst_case.items())
        if self.limit is None:
            return f"the steady state is lost at {place}"
        return f"{self.limit} is {'reached' if self.index else 'already met or passed'} at {place}"


def directions(count: int, sides: tuple[int, ...] = (2, 9, 5, 3, 3)) -> Array:
    """Points on the surface of the unit box, the nearest to an axis first: a grid, or axes and seeded corners."""
    if count <= len(sides):
        grid = np.array(list(product(np.linspace(-1, 1, sides[count - 1]), repeat=count)))
        rays = grid[np.abs(grid).max(axis=1) == 1]
    else:
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (RANDOM_CORNERS, count))
        rays = np.vstack([np.eye(count), -np.eye(count), corners, -corners])
    return np.asarray(rays[np.argsort(np.abs(rays).sum(axis=1), kind="stable")])


def flexibility(scenarios: ScenarioModel, laws: Laws, start: Array) -> Flexibility | None:
    """`start` is an x near the nominal steady state under the laws. None if that state is not found."""
    search = _WorstCaseSearch(scenarios, laws, start)
    centre = search.centre
    if not search.branch:
        return None
    if centre.excess.max(initial=0.0) > ALLOWANCE:
        return Flexibility.at(scenarios, 0.0, centre.d[0], int(centre.excess.argmax()))
    rays = directions(len(scenarios.disturbances))
    # For each limit, the corner that is worst to first order.
    rays = np.vstack([rays, np.unique(np.where(search.excess_gradients(centre)[0] < 0, -1.0, 1.0), axis=0)])
    result, visited = search.march(rays, FARTHEST)
    for _ in range(MOST_ADDED_RAYS):
        suspect = search.ascend(visited, result.index)
        if suspect is None or not (size := float(np.abs(suspect).max())):
            break
        rays = np.vstack([rays, suspect / size])
        nearer, visited = search.march(rays, size)
        if not nearer.worst_case or nearer.index > result.index - 1e-7:
            break
        result = nearer
    return result


def worst_in_range(scenarios: ScenarioModel, laws: Laws, start: Array) -> Array | None:
    """The d within the deviations at which the laws break a limit most, if they break one."""
    search, rays = _WorstCaseSearch(scenarios, laws, start), directions(len(scenarios.disturbances))
    visited = [search.visit(search.centre)]
    for index in (0.25, 0.5, 0.75, 1.0):
        visited.append(search.visit(search.steady_states(visited[-1].x, index * rays)))
    return search.ascend(visited, 1.0)


class _Visited(NamedTuple):
    """What the ascent needs of some steady states. Their LU factors would take far more memory."""

    d: Array
    x: Array
    excess: Array
    gradients: Array


class _WorstCaseSearch:
    """Follows one branch of steady states under the laws, in search of the disturbances that break a limit."""

    def __init__(self, scenarios: ScenarioModel, laws: Laws, start: Array) -> None:
        self._scenarios, self._laws, self._steady_map = scenarios, laws, ScenarioSteadyMap(scenarios, laws.controlled)
        self._sizes = scenarios.sizes[self._steady_map.slots]
        self._step = STEP if laws.form.order < 2 else CURVED_STEP
        self.centre = self.steady_states(start, np.zeros((1, len(scenarios.disturbances))))
        self.branch = self.centre.branches[0]

    def steady_states(self, start: Array, d: Array) -> ScenarioStates:
        scenarios = self._scenarios
        s = self._laws.values(scenarios.disturbances, scenarios.nominal + d * scenarios.deviations)
        return self._steady_map.solve(start, d, s / self._sizes)

    def excess_gradients(self, states: ScenarioStates) -> Array:
        """The gradient of each limit's excess by d, with the set-points following their laws."""
        scenarios = self._scenarios
        gradients = self._laws.jacobian(scenarios.disturbances, scenarios.nominal + states.d * scenarios.deviations)
        return np.nan_to_num(states.drift(gradients * scenarios.deviations / self._sizes[:, None]), posinf=0, neginf=0)

    def visit(self, states: ScenarioStates) -> _Visited:
        return _Visited(states.d, states.x, states.excess, self.excess_gradients(states))

    def march(self, rays: Array, end: float) -> tuple[Flexibility, list[_Visited]]:
        """Outwards along all rays together, up to `end`: what stops them first, and the states passed."""
        reached, step, x, visited = 0.0, self._step, self.centre.x, [self.visit(self.centre)]
        while reached < end:
            ahead = min(reached + step, end)
            states = self.steady_states(x, ahead * rays)
            lost = states.branches != self.branch
            if lost.any():
                if step < FOLD_TOLERANCE * max(reached, 1.0):
                    return Flexibility.at(self._scenarios, reached, rays[lost.argmax()], None), visited
                step /= STEP_CUT
            elif (broken := states.excess > ALLOWANCE).any():
                result = self._crossing(rays, x, reached, ahead, broken)
                return result, [*visited, self.visit(self.steady_states(x, result.index * rays))]
            else:
                if ahead - np.abs(visited[-1].d).max() > self._step / 2:
                    visited.append(self.visit(states))
                reached, x, step = ahead, states.x, min(STEP_GROWTH * step, self._step * max(ahead, 1.0))
        return Flexibility(end), visited

    def _crossing(self, rays: Array, x: Array, inside: float, beyond: float, broken: Mask) -> Flexibility:
        which = np.flatnonzero(broken.any(axis=1))
        starts, rays, broken = x[which] if len(x) > 1 else x, rays[which], broken[which]

        def excesses(index: float) -> Array:
            excess = np.nan_to_num(self.steady_states(starts, index * rays).excess, nan=1.0)
            return np.where(broken, excess, -np.inf)

        # Locate the limit itself. Only if the last point was already on it, locate the limit plus the allowance.
        level = 0.0 if excesses(inside).max() < -ALLOWANCE else ALLOWANCE
        if excesses(inside).max() < level:
            inside = brentq(lambda index: excesses(index).max() - level, inside, beyond, xtol=1e-9)
        there = excesses(inside)
        ray, limit = np.unravel_index(np.argmax(there >= there.max() - 1e-10), there.shape)
        return Flexibility.at(self._scenarios, inside if inside > 1e-4 else 0.0, rays[ray], int(limit))

    def ascend(self, visited: list[_Visited], index: float) -> Array | None:
        """A point within `index` where a limit is broken or the steady state lost, if ascent finds one.

        Each coordinate steps by the sign of its slope, and halves its step when that turns.
        """
        if not (self._scenarios.limits and index):
            return None
        d, x, excess, gradients = (np.vstack(part) for part in zip(*visited, strict=True))
        steps = np.broadcast_to(self._step * np.maximum(np.abs(d).max(axis=1, keepdims=True), 1.0), d.shape)
        prospects = np.nan_to_num(
            _optimistic_excess(excess, gradients, d[:, None], index, 2 * steps[:, None]), nan=-np.inf
        )
        points = np.argsort(-prospects, axis=0, kind="stable")[:STARTS]
        limits = np.broadcast_to(np.arange(prospects.shape[1]), points.shape).ravel()
        points = points.ravel()
        d, x, steps, gradient, prospect = (
            d[points],
            x[points],
            steps[points],
            gradients[points, limits],
            prospects[points, limits],
        )
        worst: tuple[float, Array | None] = (2 * ALLOWANCE, None)
        for _ in range(ASCENT_STEPS):
            going = (prospect > worst[0]) & (steps.max(axis=1) > SHORTEST_STEP)
            if not going.any():
                break
            limits, steps, before = limits[going], steps[going], np.sign(gradient[going])
            states = self.steady_states(x[going], np.clip(d[going] + steps * before, -index, index))
            d, x, each = states.d, states.x, np.arange(len(limits))
            if (lost := states.branches != self.branch).any():
                return np.asarray(d[lost.argmax()]) if worst[1] is None else worst[1]
            excess, gradient = states.excess[each, limits], self.excess_gradients(states)[each, limits]
            if excess.max() > worst[0]:
                worst = (float(excess.max()), d[excess.argmax()])
            steps = np.where(gradient * before < 0, steps / 2, steps)
            prospect = _optimistic_excess(excess, gradient, d, index, np.full(d.shape, 2 * index))
        return worst[1]


def _optimistic_excess(excess: Array, gradients: Array, d: Array, index: float, reach: Array) -> Array:
    """The excess after a move of at most `reach` inside the box, if it grew twice as fast as its gradient says."""
    room = np.minimum(index - np.sign(gradients) * d, reach)
    return np.asarray(excess + 2 * (np.abs(gradients) * room).sum(axis=-1))
