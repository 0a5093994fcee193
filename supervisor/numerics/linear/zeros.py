"""The motions that are left to a plant when some of its variables are held exactly."""

from collections.abc import Sequence

import numpy as np

from supervisor.model.compiled import Array, CompiledModel
from supervisor.numerics.linear.stability import DENSE_UP_TO, poles
from supervisor.numerics.linear.state_space import StateSpace, linearise

RANK = 1e-10  # a singular value of a scaled matrix below this is zero


def transmission_zeros(system: StateSpace) -> np.ndarray:
    """The finite s at which [[a - s I, b], [c, d]] is singular, for a square, invertible, scaled system.

    An output that no input moves at once confines the state, and its rate takes its place. When none is
    left, the zeros are the eigenvalues of a - b inv(d) c. Zeros at infinity thus never meet rounding.
    """
    a, b, c, d = system
    while len(a) and len(d):
        sizes = np.abs(np.hstack([c, d])).max(axis=1, keepdims=True)
        c, d = (one / np.where(sizes > 0, sizes, 1.0) for one in (c, d))
        turn, gains, _ = np.linalg.svd(d)
        rank = int((gains > RANK).sum())
        if rank == len(d):
            return np.linalg.eigvals(a - b @ np.linalg.solve(d, c)).astype(complex)
        c, d = turn.T @ c, turn.T @ d
        directions = np.linalg.svd(c[rank:])[2]
        confined, rest = directions[: len(d) - rank], directions[len(d) - rank :].T
        c, d = np.vstack([c[:rank] @ rest, confined @ a @ rest]), np.vstack([d[:rank], confined @ b])
        a, b = rest.T @ a @ rest, rest.T @ b
    return np.linalg.eigvals(a).astype(complex)


class HeldModes:
    """Transmission zeros, per second, of any square choice among `outputs` and `inputs`; with none, the poles.

    A model with more states than `DENSE_UP_TO` has only its slowest modes examined.
    """

    def __init__(
        self, model: CompiledModel, values: Array, sizes: Array, inputs: Sequence[str], outputs: Sequence[str]
    ) -> None:
        self._model, self._values = model, values
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._system: StateSpace | None = None
        if (count := len(model.names("state"))) <= DENSE_UP_TO:
            a, b, c, d = linearise(model, values, inputs, outputs)
            x, u = sizes[:count], sizes[model.positions(inputs)]
            self._system = StateSpace(a * x / x[:, None], b * u / x[:, None], c * x, d * u)

    def __call__(self, controlled: Sequence[str] = (), manipulated: Sequence[str] = ()) -> np.ndarray:
        if self._system is None:
            still = [name for name in self._model.names("input") if name not in manipulated]
            return poles(self._model, self._values, [*controlled, *still])
        rows = [self._outputs.index(name) for name in controlled]
        columns = [self._inputs.index(name) for name in manipulated]
        a, b, c, d = self._system
        return transmission_zeros(StateSpace(a, b[:, columns], c[rows], d[rows][:, columns]))
