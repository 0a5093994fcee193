"""The times ahead at which a prediction is made: every cycle at first, then ever further apart."""

from functools import cached_property

import numpy as np

from supervisor.model.compiled import Array


class Leads:
    """`cycles` are 0, 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on, up to the first that reaches `horizon`.

    Each gap is a power of two, so a transition matrix can be had by squaring the last.
    """

    def __init__(self, horizon: float) -> None:
        cycles = [0, 1]
        while cycles[-1] < horizon:
            cycles.append(cycles[-1] + max(1 << cycles[-1].bit_length() >> 2, 1))
        self.cycles, self.horizon = np.array(cycles), cycles[-1]

    @cached_property
    def interpolation(self) -> Array:
        """Row t gives the value at a lead of t cycles from those at the leads."""
        every = np.arange(self.horizon + 1)
        return np.array([np.interp(every, self.cycles, column) for column in np.eye(len(self.cycles))]).T

    def convolution(self, moves: Array) -> Array:
        """The matrix from a step response at the leads to the response to these moves, one in each cycle from now."""
        rows = [moves[:lead] @ self.interpolation[lead:0:-1] for lead in self.cycles.tolist()]
        return np.array(rows)
