"""What came of a replay. It takes the same room however many cycles there were."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from supervisor.cycle.state import Decision
from supervisor.cycle.statistics import RunStatistics
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant

MOST_POINTS = 2000
MOST_HOLDS = 300  # that are kept with their times
MOST_REASONS = 50
MOST_PLOTTED = 24  # measurements


@dataclass
class Point:
    """One cycle, for the plots. It has no advice if the cycle held."""

    time: float
    measured: dict[str, float]
    setpoints: dict[str, float]
    advice: dict[str, float] = field(default_factory=dict)
    target: dict[str, float] = field(default_factory=dict)
    known: dict[str, float] = field(default_factory=dict)
    manual: frozenset[str] = frozenset()
    baseline: float = math.nan  # the model's steady objective without the advice
    advised: float = math.nan  # and with it


@dataclass
class Reason:
    """Why cycles held. Those that differ only in a figure count as one."""

    first: float
    text: str
    cycles: int = 0
    seconds: float = 0.0


class ReplayResult(RunStatistics):
    """The statistics of a replay, with its advice, its holds and the gain that the model expects."""

    def __init__(self, plant: OperatedPlant, start: dict[str, float], shed_after: float) -> None:
        super().__init__()
        self._plant, self._shed_after = plant, shed_after
        self.start = start  # of the set-points that follow the advice
        self.moves = self.sheds = 0
        self.last_advice: Point | None = None  # the last cycle that gave advice
        self.points: list[Point] = []  # evenly spread over the cycles
        self.spans: list[tuple[float, float]] = []  # of the first holds
        self.reasons: dict[str, Reason] = {}
        self.active: Counter[str] = Counter()  # cycles in which each limit stopped the target
        self.waits: Counter[str] = Counter()  # cycles that neither held nor had a target, by their reason
        self.warned: dict[tuple[str, str], Reason] = {}  # by event and subject, outside holds
        self.mean_gain: float | None = None
        self._stride = 1
        self._held: float | None = None  # seconds, in the present hold

    def count(self, decision: Decision, moves: dict[str, float], seconds: float) -> None:
        setpoints = {name: loop.value for name, loop in decision.loops.items()}
        point = Point(decision.time, dict(list(decision.measured.items())[:MOST_PLOTTED]), setpoints)
        if decision.cause or decision.proposal is None:
            self._hold(decision, seconds)
        else:
            proposal, self._held, self.last_advice = decision.proposal, None, point
            point.advice, point.target, point.known = setpoints | moves, proposal.target, proposal.known
            point.manual = frozenset(name for name, loop in decision.loops.items() if loop.mode == "manual")
            self.active.update(proposal.active.keys())
            if moves:
                self.moves += 1
            self._note(decision, waiting=not moves and not proposal.target)
        if self.cycles % self._stride == 0:
            self.points.append(point)
            if len(self.points) > MOST_POINTS:
                self.points, self._stride = self.points[::2], 2 * self._stride
        self.add(decision)

    def plotted(self) -> Iterator[Point]:
        """The points, with an empty one in each gap so that no line is drawn across it."""
        spacing = self._stride * self._plant.setup.period
        for point, following in pairwise([*self.points, self.points[-1]]):
            yield point
            if following.time - point.time > 1.5 * spacing:
                yield Point(point.time + spacing, {}, {})

    def _note(self, decision: Decision, waiting: bool) -> None:
        if waiting:
            self.waits[decision.reason if decision.reason in self.waits or len(self.waits) < MOST_REASONS else ""] += 1
        for note in (note for note in decision.notes if note.event != "input_bad"):  # the samples' table has those
            key = note.event, str(note.fields.get("name", ""))
            if note.level in ("warning", "error") and (key in self.warned or len(self.warned) < MOST_REASONS):
                self.warned.setdefault(key, Reason(decision.time, note.message)).cycles += 1

    def _hold(self, decision: Decision, seconds: float) -> None:
        kind = re.sub(r"(?<![\w.])-?\d[\d.e+-]*", "#", decision.reason)
        if kind not in self.reasons and len(self.reasons) >= MOST_REASONS:
            kind = ""
        reason = self.reasons.setdefault(kind, Reason(decision.time, decision.reason if kind else "other reasons"))
        reason.cycles += 1
        reason.seconds += seconds
        if self._held is not None and math.isclose(self.spans[-1][1], decision.time):
            self.spans[-1] = (self.spans[-1][0], decision.time + seconds)
        elif len(self.spans) < MOST_HOLDS:
            self.spans.append((decision.time, decision.time + seconds))
        # A gap in the export says nothing of what the live tags did.
        before = self._held or 0.0
        self._held = before if decision.cause == "gap" else before + seconds
        if before <= self._shed_after < self._held:
            self.sheds += 1

    def close(self) -> "ReplayResult":
        """Judge the advice on the steady-state model.

        The baseline has the recorded set-points where they were, and the others where they started. Against it
        stand the recorded ones at the advice's target, and the others where the advice had led them.
        """
        near: list[Array | None] = [None, None]
        gains = []
        for point in self.points:
            if point.advice:
                targets = {name: value for name, value in point.target.items() if name not in self.start}
                point.baseline, near[0] = self._objective(point.setpoints | self.start, point, near[0])
                point.advised, near[1] = self._objective(point.advice | targets, point, near[1])
                gains.append(self._plant.model.sense * (point.baseline - point.advised))
        if gains := [gain for gain in gains if math.isfinite(gain)]:
            self.mean_gain = math.fsum(gains) / len(gains) + 0.0
        return self

    def _objective(self, held: dict[str, float], point: Point, near: Array | None) -> tuple[float, Array | None]:
        steady = self._plant.steady_state(held, point.known, point.manual, near)
        return (math.nan, None) if steady is None else (steady.objective, steady.values)
