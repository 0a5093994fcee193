"""An exact dead time: a record of what went in, read back later (the method of steps).

The record joins its points with straight lines, and has two points at the time of a jump. The plant is integrated in
steps so short that both what goes in and what comes out are straight within each. For a set-point that moves in steps
this is exact. For a curve the error is under `BEND` of its change within one step.
"""

from bisect import bisect_left, bisect_right
from math import inf

import casadi as ca
import numpy as np

from supervisor.model.compiled import Array, CompiledModel, Expression
from supervisor.numerics.solvers.casadi_calls import BufferedFunction

BEND = 0.005  # of a signal's change over a step: how far it may stray from a straight line
NEGLIGIBLE = 1e-6  # of the signal's typical size: a departure that is always allowed
SAME_TIME = 1e-7  # seconds: times that differ by less do so only by rounding
SHORTEST_STEP = 0.01  # of the shortest dead time: so short a step is taken however the signals bend
LEAST_DEAD_TIME = 1e-3  # seconds
KEPT = 10  # of the longest dead times so far: how far the record goes back, since a dead time may grow


class DelayLine:
    """Before time zero its inlet stood at `value`."""

    def __init__(self, value: float, size: float) -> None:
        self._times, self._values = [0.0], [value]
        self._negligible, self._longest = NEGLIGIBLE * size, 0.0

    def record(self, time: float, value: float, dead_time: float) -> None:
        if (time, value) != (self._times[-1], self._values[-1]):
            self._times.append(time)
            self._values.append(value)
        self._longest = max(self._longest, dead_time)
        expired = bisect_left(self._times, time - KEPT * self._longest) - 2
        if expired > len(self._times) / 2:
            del self._times[:expired], self._values[:expired]

    def before(self, time: float) -> float:
        """The inlet at `time`, before any jump there."""
        return self._between(bisect_left(self._times, time - SAME_TIME), time)

    def after(self, time: float) -> float:
        """The inlet at `time`, after any jump there."""
        return self._between(bisect_right(self._times, time + SAME_TIME), time)

    def straight_for(self, time: float, seconds: float) -> float:
        """For how many of the `seconds` from `time` on the record is straight. It always is up to its next point."""
        first = bisect_right(self._times, time + SAME_TIME)
        last = bisect_left(self._times, time + seconds - SAME_TIME)
        start, reached = self.after(time), seconds
        ends = [(self._times[k] - time, self._values[k]) for k in range(first, last)]
        ends.append((seconds, self.before(time + seconds)))
        for count, (length, end) in enumerate(ends):
            for at, value in ends[:count]:
                if not self.close(value, start + (end - start) * at / length, end - start):
                    return reached
            reached = length
        return reached

    def close(self, value: float, on_line: float, change: float) -> bool:
        """Whether a value is near enough to a straight line that changes by so much."""
        return abs(value - on_line) <= BEND * abs(change) + self._negligible

    def _between(self, later: int, time: float) -> float:
        """On the line that leads to the point `later`. Past the record's end, its last line goes on."""
        if later == 0 or len(self._times) == 1:
            return self._values[0]
        later = min(later, len(self._times) - 1)
        (t0, t1), (v0, v1) = self._times[later - 1 : later + 1], self._values[later - 1 : later + 1]
        return v1 if t1 - t0 < SAME_TIME else v1 + (v1 - v0) * (time - t1) / (t1 - t0)


class DeadTimes:
    """A model's dead times, each with its line. The `outlets` are positions in a point; the lines set them."""

    def __init__(self, model: CompiledModel, point: Array, sizes: Array) -> None:
        self._dead_times = model.dead_times
        self.outlets = model.positions(dead_time.states[-1] for dead_time in model.dead_times)
        self._lines = [DelayLine(point[outlet], sizes[outlet]) for outlet in self.outlets]
        symbols = ca.SX.sym("point", model.point_size)
        self._evaluate = BufferedFunction.of([symbols], self.expressions(symbols))
        self._inlets, self.seconds = self._measure(point)

    def expressions(self, point: Expression) -> list[Expression]:
        """The inlets and the dead times, as two columns."""
        pairs = [dead_time.inlet(point) for dead_time in self._dead_times]
        return [ca.vertcat(ca.SX(0, 1), *(pair[side] for pair in pairs)) for side in (0, 1)]

    def record(self, time: float, point: Array) -> None:
        self._inlets, self.seconds = self._measure(point)
        for line, inlet, seconds in zip(self._lines, self._inlets.tolist(), self.seconds.tolist(), strict=True):
            line.record(time, inlet, seconds)

    def before(self, time: float) -> list[float]:
        """The outlets at `time`, before any jump there."""
        return [line.before(time - seconds) for line, seconds in zip(self._lines, self.seconds.tolist(), strict=True)]

    def after(self, time: float) -> list[float]:
        return [line.after(time - seconds) for line, seconds in zip(self._lines, self.seconds.tolist(), strict=True)]

    def straight_for(self, time: float, step: float) -> float:
        """For how much of a step from `time` every outlet is straight."""
        for line, seconds in zip(self._lines, self.seconds.tolist(), strict=True):
            step = line.straight_for(time - seconds, step)
        return step

    def accepts(self, step: float, end: Array, integrals: Array) -> bool:
        """Whether a step from the last record to the point `end` was short enough. `integrals` are of the inlets."""
        if step <= SHORTEST_STEP * self.seconds.min(initial=inf):
            return True
        rows = zip(self._inlets, self._measure(end)[0], integrals / step, self.seconds, end[self.outlets], strict=True)
        for line, (first, last, mean, seconds, outlet) in zip(self._lines, rows, strict=True):
            change = last - first
            # In a step longer than the dead time, the outlet was a guess at what had yet to go in.
            well_guessed = step <= seconds or line.close(outlet, last - change * seconds / step, change)
            if not (well_guessed and line.close(mean, first + change / 2, change)):
                return False
        return True

    def _measure(self, point: Array) -> tuple[Array, Array]:
        inlets, seconds = self._evaluate(point)
        return inlets, np.fmax(seconds, LEAST_DEAD_TIME)
