"""The flexibility index: the largest multiple of the disturbances' ranges within which fixed laws keep every limit.

The steady state is followed outwards along rays until a limit is reached. The worst case need not lie
on a ray, least of all under a polynomial law, so each limit's excess is then climbed inside the box
that remains. Whatever that finds becomes one more ray.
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

FARTHEST = 100.0
ALLOWANCE = 1e-7  # of a variable's size; without it, a set-point on its limit would give an index of zero
ENOUGH = 1 - 1e-4  # the best laws put a corner exactly on a limit, and rounding may fall on either side
STARTS = 6  # of the climb, for each limit


@dataclass(frozen=True)
class Flexibility:
    """With a worst case but no limit, the steady state ends there. With neither, the index is at least this."""

    index: float
    limit: str | None = None
    worst_case: dict[str, float] = field(default_factory=dict)
    ray: tuple[float, ...] = ()  # the direction of the worst case, on the surface of the unit box

    @classmethod
    def at(cls, ensemble: ScenarioModel, index: float, ray: Array, limit: int | None) -> "Flexibility":
        name = None if limit is None else ensemble.limits[limit].name
        return cls(index, name, ensemble.disturbed(index * ray), tuple(ray.tolist()))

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
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (32, count))
        rays = np.vstack([np.eye(count), -np.eye(count), corners, -corners])
    return np.asarray(rays[np.argsort(np.abs(rays).sum(axis=1), kind="stable")])


def flexibility(ensemble: ScenarioModel, laws: Laws, start: Array) -> Flexibility | None:
    """`start` is an x near the nominal steady state under the laws. None if that state is not found."""
    search = _Search(ensemble, laws, start)
    centre = search.centre
    if not search.branch:
        return None
    if centre.excess.max(initial=0.0) > ALLOWANCE:
        return Flexibility.at(ensemble, 0.0, centre.d[0], int(centre.excess.argmax()))
    rays = directions(len(ensemble.disturbances))
    # For each limit, the corner that is worst to first order.
    rays = np.vstack([rays, np.unique(np.where(search.drift(centre)[0] < 0, -1.0, 1.0), axis=0)])
    found, seen = search.march(rays, FARTHEST)
    for _ in range(30):
        suspect = search.climb(seen, found.index)
        if suspect is None or not (size := float(np.abs(suspect).max())):
            break
        rays = np.vstack([rays, suspect / size])
        nearer, seen = search.march(rays, size)
        if not nearer.worst_case or nearer.index > found.index - 1e-7:
            break
        found = nearer
    return found


def worst_in_range(ensemble: ScenarioModel, laws: Laws, start: Array) -> Array | None:
    """The d within the deviations at which the laws break a limit most, if they break one."""
    search, rays = _Search(ensemble, laws, start), directions(len(ensemble.disturbances))
    seen = [search.noted(search.centre)]
    for index in (0.25, 0.5, 0.75, 1.0):
        seen.append(search.noted(search.settle(seen[-1].x, index * rays)))
    return search.climb(seen, 1.0)


class _Seen(NamedTuple):
    """What the climb needs of some steady states. Their factors would take far more memory."""

    d: Array
    x: Array
    excess: Array
    slopes: Array


class _Search:
    def __init__(self, ensemble: ScenarioModel, laws: Laws, start: Array) -> None:
        self._ensemble, self._laws, self._holding = ensemble, laws, ScenarioSteadyMap(ensemble, laws.held)
        self._sizes = ensemble.sizes[self._holding.slots]
        self._stride = 0.25 if laws.form.order < 2 else 0.125
        self.centre = self.settle(start, np.zeros((1, len(ensemble.disturbances))))
        self.branch = self.centre.branches[0]

    def settle(self, start: Array, d: Array) -> ScenarioStates:
        ensemble = self._ensemble
        s = self._laws.values(ensemble.disturbances, ensemble.nominal + d * ensemble.deviations)
        return self._holding.settle(start, d, s / self._sizes)

    def drift(self, settled: ScenarioStates) -> Array:
        ensemble = self._ensemble
        slopes = self._laws.slopes(ensemble.disturbances, ensemble.nominal + settled.d * ensemble.deviations)
        return np.nan_to_num(settled.drift(slopes * ensemble.deviations / self._sizes[:, None]), posinf=0, neginf=0)

    def noted(self, settled: ScenarioStates) -> _Seen:
        return _Seen(settled.d, settled.x, settled.excess, self.drift(settled))

    def march(self, rays: Array, end: float) -> tuple[Flexibility, list[_Seen]]:
        """Outwards along all rays together, up to `end`: what stops them first, and the states passed."""
        reached, stride, x, seen = 0.0, self._stride, self.centre.x, [self.noted(self.centre)]
        while reached < end:
            ahead = min(reached + stride, end)
            settled = self.settle(x, ahead * rays)
            lost = settled.branches != self.branch
            if lost.any():
                if stride < 1e-5 * max(reached, 1.0):
                    return Flexibility.at(self._ensemble, reached, rays[lost.argmax()], None), seen
                stride /= 4
            elif (broken := settled.excess > ALLOWANCE).any():
                found = self._crossing(rays, x, reached, ahead, broken)
                return found, [*seen, self.noted(self.settle(x, found.index * rays))]
            else:
                if ahead - np.abs(seen[-1].d).max() > self._stride / 2:
                    seen.append(self.noted(settled))
                reached, x, stride = ahead, settled.x, min(1.5 * stride, self._stride * max(ahead, 1.0))
        return Flexibility(end), seen

    def _crossing(self, rays: Array, x: Array, inside: float, beyond: float, broken: Mask) -> Flexibility:
        which = np.flatnonzero(broken.any(axis=1))
        starts, rays, broken = x[which] if len(x) > 1 else x, rays[which], broken[which]

        def excesses(index: float) -> Array:
            excess = np.nan_to_num(self.settle(starts, index * rays).excess, nan=1.0)
            return np.where(broken, excess, -np.inf)

        # The allowance decides whether a limit is broken. Where it is reached is found without, if it can be.
        level = 0.0 if excesses(inside).max() < -ALLOWANCE else ALLOWANCE
        if excesses(inside).max() < level:
            inside = brentq(lambda index: excesses(index).max() - level, inside, beyond, xtol=1e-9)
        there = excesses(inside)
        ray, limit = np.unravel_index(np.argmax(there >= there.max() - 1e-10), there.shape)
        return Flexibility.at(self._ensemble, inside if inside > 1e-4 else 0.0, rays[ray], int(limit))

    def climb(self, seen: list[_Seen], index: float) -> Array | None:
        """A point within `index` where a limit is broken or the steady state lost, if ascent finds one.

        Each coordinate steps by the sign of its slope, and halves its step when that turns.
        """
        if not (self._ensemble.limits and index):
            return None
        d, x, excess, slopes = (np.vstack(part) for part in zip(*seen, strict=True))
        steps = np.broadcast_to(self._stride * np.maximum(np.abs(d).max(axis=1, keepdims=True), 1.0), d.shape)
        hopes = np.nan_to_num(_hope(excess, slopes, d[:, None], index, 2 * steps[:, None]), nan=-np.inf)
        points = np.argsort(-hopes, axis=0, kind="stable")[:STARTS]
        limits = np.broadcast_to(np.arange(hopes.shape[1]), points.shape).ravel()
        points = points.ravel()
        d, x, steps, slope, hope = d[points], x[points], steps[points], slopes[points, limits], hopes[points, limits]
        worst: tuple[float, Array | None] = (2 * ALLOWANCE, None)
        for _ in range(40):
            going = (hope > worst[0]) & (steps.max(axis=1) > 1e-4)
            if not going.any():
                break
            limits, steps, before = limits[going], steps[going], np.sign(slope[going])
            settled = self.settle(x[going], np.clip(d[going] + steps * before, -index, index))
            d, x, each = settled.d, settled.x, np.arange(len(limits))
            if (lost := settled.branches != self.branch).any():
                return np.asarray(d[lost.argmax()]) if worst[1] is None else worst[1]
            excess, slope = settled.excess[each, limits], self.drift(settled)[each, limits]
            if excess.max() > worst[0]:
                worst = (float(excess.max()), d[excess.argmax()])
            steps = np.where(slope * before < 0, steps / 2, steps)
            hope = _hope(excess, slope, d, index, np.full(d.shape, 2 * index))
        return worst[1]


def _hope(excess: Array, slopes: Array, d: Array, index: float, reach: Array) -> Array:
    """Generously, the excess that a move of at most `reach` inside the box could lead to."""
    room = np.minimum(index - np.sign(slopes) * d, reach)
    return np.asarray(excess + 2 * (np.abs(slopes) * room).sum(axis=-1))
