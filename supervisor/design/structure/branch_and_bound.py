"""The integer part of structure selection: list every structure, or branch and bound.

Holding one more variable only adds constraints, so the cost of a few held variables bounds that of every
structure which contains them.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb, inf, isfinite

from supervisor.design.structure.evaluate import Held, Structure, StructureEvaluator

TIE = 1e-8  # scaled costs this close are equal, and the order of the candidates decides
ROUND = 8  # solves between looks at the best so far; fixed, so that the number of cores changes nothing
FEW = 2  # so few structures are quicker to solve than to bound

Task = tuple[Held, float]  # and the cost above which a structure is of no interest
Spread = Callable[[Iterable[Task]], Iterator[Structure | float]]
Advance = Callable[[int], None]  # so many more structures are settled


def perform(appraiser: StructureEvaluator, task: Task) -> Structure | float:
    held, cutoff = task
    complete = len(held) == len(appraiser.ensemble.free)
    return appraiser.appraise(held, cutoff) if complete else appraiser.least_cost(held)


def ranked(structures: Iterable[Structure], candidates: Sequence[str]) -> list[Structure]:
    """By cost, with ties in the order of the candidates; those with no cost last."""
    keyed, level = [], -inf
    for one in sorted(structures, key=lambda one: one.cost):
        level = one.cost if one.cost > level + TIE else level
        keyed.append((level, [candidates.index(name) for name in one.held], one))
    return [one for *_, one in sorted(keyed, key=lambda entry: entry[:2])]


def list_all(candidates: Sequence[str], size: int, spread: Spread, advance: Advance) -> list[Structure]:
    found = []
    for structure in spread((held, inf) for held in combinations(candidates, size)):
        assert isinstance(structure, Structure)
        found.append(structure)
        advance(1)
    return ranked(found, candidates)


@dataclass(frozen=True)
class _Node:
    """The structures that hold `chosen`, and otherwise only later candidates."""

    chosen: tuple[int, ...]
    bound: float


class Pruning:
    """Finds the `keep` best usable structures, and any cheaper one that fails the flexibility test."""

    def __init__(self, candidates: Sequence[str], size: int, keep: int, spread: Spread, advance: Advance) -> None:
        self._candidates, self._size, self._keep = candidates, size, keep
        self._spread, self._advance = spread, advance
        self._alone = [-inf] * len(candidates)  # the bound from holding each candidate by itself
        self._known: dict[tuple[int, ...], float] = {}  # and from each larger set that was solved
        self._open: list[tuple[float, tuple[int, ...], _Node]] = []
        self._found: list[Structure] = []
        self._best: list[tuple[float, tuple[int, ...]]] = []
        self.solves = 0

    def run(self, bound: float) -> list[Structure]:
        if self._size > 1:
            for place, cost in enumerate(self._solve([(place,) for place in range(len(self._candidates))])):
                assert isinstance(cost, float)
                self._alone[place] = cost
                self._advance(0)
        self._branch(_Node((), bound))
        while self._open:
            nodes = self._next_round()
            for node, answer in zip(nodes, self._solve([node.chosen for node in nodes]), strict=True):
                if isinstance(answer, Structure):
                    self._record(node, answer)
                else:
                    self._known[node.chosen] = answer
                    self._branch(_Node(node.chosen, max(node.bound, answer)))
        found = ranked(self._found, self._candidates)
        usable = [place for place, one in enumerate(found) if one.usable]
        return found[: usable[self._keep - 1] + 1] if len(usable) >= self._keep else found

    def _solve(self, sets: list[tuple[int, ...]]) -> Iterator[Structure | float]:
        self.solves += len(sets)
        cutoff = self._best[self._keep - 1][0] + 2 * TIE if len(self._best) >= self._keep else inf
        return self._spread([(tuple(self._candidates[place] for place in chosen), cutoff) for chosen in sets])

    def _next_round(self) -> list[_Node]:
        nodes: list[_Node] = []
        while self._open and len(nodes) < ROUND:
            queued = heapq.heappop(self._open)[-1]
            node = self._tightened(queued)
            if self._beaten(node):
                self._advance(self._count(node))
            elif node.bound > queued.bound + TIE:
                self._queue(node)
            elif len(node.chosen) < self._size and (len(node.chosen) == 1 or self._count(node) <= FEW):
                self._branch(node)
            else:
                nodes.append(node)
        return nodes

    def _branch(self, node: _Node) -> None:
        first, missing = node.chosen[-1] + 1 if node.chosen else 0, self._size - len(node.chosen) - 1
        for place in range(first, len(self._candidates) - missing):
            # Whichever later candidates complete it, one of them costs at least this by itself.
            rest = sorted(self._alone[place + 1 :])[missing - 1] if missing else -inf
            self._queue(_Node((*node.chosen, place), max(node.bound, self._alone[place], rest)))
        self._advance(0)

    def _queue(self, node: _Node) -> None:
        """Equal bounds are taken in the order of the tie-break, so that a wide tie ends early."""
        level = round(node.bound / (10 * TIE)) if isfinite(node.bound) else node.bound
        heapq.heappush(self._open, (level, node.chosen, node))

    def _tightened(self, node: _Node) -> _Node:
        """With what other branches have shown meanwhile about its pairs, and about all but one of its variables."""
        parts = (*combinations(node.chosen, 2), *combinations(node.chosen, len(node.chosen) - 1))
        return _Node(node.chosen, max(node.bound, *(self._known.get(part, -inf) for part in parts)))

    def _record(self, node: _Node, structure: Structure) -> None:
        self._advance(1)
        if structure.laws is not None:
            self._found.append(structure)
        if structure.usable:
            self._best = sorted([*self._best, (structure.cost, node.chosen)])

    def _beaten(self, node: _Node) -> bool:
        """Whether `keep` usable structures already rank ahead of all that this node holds."""
        ahead = sum(
            cost < node.bound - 2 * TIE or (cost < node.bound + TIE / 2 and chosen < node.chosen)
            for cost, chosen in self._best
        )
        return node.bound == inf or ahead >= self._keep

    def _count(self, node: _Node) -> int:
        return comb(len(self._candidates) - node.chosen[-1] - 1, self._size - len(node.chosen))
