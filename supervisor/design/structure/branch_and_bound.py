"""The integer part of structure selection: complete enumeration, or best-first branch and bound.

Controlling one more variable only adds constraints, so for sets of controlled variables

    cost(A) <= cost(B)   whenever A is a subset of B

The cost of a partial structure is thus a lower bound for every structure that contains it. The bounds come from local
solves, so on a non-convex model they are not proofs.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb, inf, isfinite

from supervisor.design.structure.evaluate import Controlled, EvaluatedStructure, StructureEvaluator

TIE = 1e-8  # scaled costs this close are equal, and the order of the candidates decides
ROUND = 8  # solves between looks at the best so far; fixed, so that the number of cores changes nothing
FEW = 2  # so few structures are quicker to solve than to bound

Subproblem = tuple[Controlled, float]  # and the cost above which a structure is of no interest
ParallelMap = Callable[[Iterable[Subproblem]], Iterator[EvaluatedStructure | float]]
Advance = Callable[[int], None]  # so many more structures are solved or ruled out


def solve_subproblem(evaluator: StructureEvaluator, subproblem: Subproblem) -> EvaluatedStructure | float:
    """A complete structure's evaluation, or a partial one's lower bound."""
    controlled, cutoff = subproblem
    complete = len(controlled) == len(evaluator.scenarios.free)
    return evaluator.evaluate(controlled, cutoff) if complete else evaluator.least_cost(controlled)


def ranked(structures: Iterable[EvaluatedStructure], candidates: Sequence[str]) -> list[EvaluatedStructure]:
    """By cost, with ties in the order of the candidates; those with no cost last."""
    keyed, level = [], -inf
    for structure in sorted(structures, key=lambda structure: structure.cost):
        level = structure.cost if structure.cost > level + TIE else level
        keyed.append((level, [candidates.index(name) for name in structure.controlled], structure))
    return [structure for *_, structure in sorted(keyed, key=lambda entry: entry[:2])]


def list_all(
    candidates: Sequence[str], size: int, parallel_map: ParallelMap, advance: Advance
) -> list[EvaluatedStructure]:
    structures = []
    for structure in parallel_map((controlled, inf) for controlled in combinations(candidates, size)):
        assert isinstance(structure, EvaluatedStructure)
        structures.append(structure)
        advance(1)
    return ranked(structures, candidates)


@dataclass(frozen=True)
class _Node:
    """The structures that control `chosen` and otherwise only later candidates, with a lower bound on their cost."""

    chosen: tuple[int, ...]
    bound: float


class BranchAndBound:
    """Finds the `keep` best usable structures, and any cheaper one that fails the flexibility test."""

    def __init__(
        self, candidates: Sequence[str], size: int, keep: int, parallel_map: ParallelMap, advance: Advance
    ) -> None:
        self._candidates, self._size, self._keep = candidates, size, keep
        self._parallel_map, self._advance = parallel_map, advance
        self._alone = [-inf] * len(candidates)  # the bound from controlling each candidate by itself
        self._known: dict[tuple[int, ...], float] = {}  # and from each larger set that was solved
        self._open: list[tuple[float, tuple[int, ...], _Node]] = []
        self._structures: list[EvaluatedStructure] = []
        self._best: list[tuple[float, tuple[int, ...]]] = []
        self.solves = 0

    def run(self, bound: float) -> list[EvaluatedStructure]:
        if self._size > 1:
            for place, cost in enumerate(self._solve([(place,) for place in range(len(self._candidates))])):
                assert isinstance(cost, float)
                self._alone[place] = cost
                self._advance(0)
        self._branch(_Node((), bound))
        while self._open:
            nodes = self._next_round()
            for node, answer in zip(nodes, self._solve([node.chosen for node in nodes]), strict=True):
                if isinstance(answer, EvaluatedStructure):
                    self._record(node, answer)
                else:
                    self._known[node.chosen] = answer
                    self._branch(_Node(node.chosen, max(node.bound, answer)))
        structures = ranked(self._structures, self._candidates)
        usable = [place for place, structure in enumerate(structures) if structure.usable]
        return structures[: usable[self._keep - 1] + 1] if len(usable) >= self._keep else structures

    def _solve(self, sets: list[tuple[int, ...]]) -> Iterator[EvaluatedStructure | float]:
        self.solves += len(sets)
        cutoff = self._best[self._keep - 1][0] + 2 * TIE if len(self._best) >= self._keep else inf
        return self._parallel_map([(tuple(self._candidates[place] for place in chosen), cutoff) for chosen in sets])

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
            # It needs `missing` more of the later candidates, so the dearest of them has at least this bound.
            rest = sorted(self._alone[place + 1 :])[missing - 1] if missing else -inf
            self._queue(_Node((*node.chosen, place), max(node.bound, self._alone[place], rest)))
        self._advance(0)

    def _queue(self, node: _Node) -> None:
        """Equal bounds are taken in the order of the tie-break, so that a wide tie ends early."""
        level = round(node.bound / (10 * TIE)) if isfinite(node.bound) else node.bound
        heapq.heappush(self._open, (level, node.chosen, node))

    def _tightened(self, node: _Node) -> _Node:
        """The node with the bounds that other branches have found for its pairs, and for all but one of its
        variables.
        """
        parts = (*combinations(node.chosen, 2), *combinations(node.chosen, len(node.chosen) - 1))
        return _Node(node.chosen, max(node.bound, *(self._known.get(part, -inf) for part in parts)))

    def _record(self, node: _Node, structure: EvaluatedStructure) -> None:
        self._advance(1)
        if structure.laws is not None:
            self._structures.append(structure)
        if structure.usable:
            self._best = sorted([*self._best, (structure.cost, node.chosen)])

    def _beaten(self, node: _Node) -> bool:
        """Whether `keep` usable structures already rank ahead of every structure in this node."""
        ahead = sum(
            cost < node.bound - 2 * TIE or (cost < node.bound + TIE / 2 and chosen < node.chosen)
            for cost, chosen in self._best
        )
        return node.bound == inf or ahead >= self._keep

    def _count(self, node: _Node) -> int:
        return comb(len(self._candidates) - node.chosen[-1] - 1, self._size - len(node.chosen))
